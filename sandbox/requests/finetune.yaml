# Takes three of the four GPU nodes, for an hour at most.
apiVersion: batch/v1
kind: Job
metadata:
  name: finetune
  namespace: speech
spec:
  parallelism: 3
  completions: 3
  activeDeadlineSeconds: 3600
  template:
    spec:
      restartPolicy: Never
      tolerations: [{key: nvidia.com/gpu, operator: Exists}]
      containers:
        - name: main
          image: busybox
          command: [sleep, 55m]
          resources:
            limits: {cpu: "8", memory: 64Gi, nvidia.com/gpu: "4"}
