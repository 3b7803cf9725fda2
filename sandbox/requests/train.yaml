# Needs all four GPU nodes at once. Its priority has them reserved for it without delay.
apiVersion: batch/v1
kind: Job
metadata:
  name: train
  namespace: vision
spec:
  parallelism: 4
  completions: 4
  activeDeadlineSeconds: 7200
  template:
    spec:
      priorityClassName: high
      restartPolicy: Never
      tolerations: [{key: nvidia.com/gpu, operator: Exists}]
      containers:
        - name: main
          image: busybox
          command: [sleep, 10m]
          resources:
            limits: {cpu: "8", memory: 64Gi, nvidia.com/gpu: "4"}
