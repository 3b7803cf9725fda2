# Declares that it ends within five minutes, so it may use room that is reserved for later.
apiVersion: v1
kind: Pod
metadata:
  name: eval
  namespace: speech
spec:
  activeDeadlineSeconds: 300
  restartPolicy: Never
  tolerations: [{key: nvidia.com/gpu, operator: Exists}]
  containers:
    - name: main
      image: busybox
      command: [sleep, 10s]
      resources:
        limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
