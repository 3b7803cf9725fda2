# One pod with a scratch volume. The scheduler chooses a node for each.
apiVersion: v1
kind: Pod
metadata:
  name: etl
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: busybox
      command: [sleep, 2m]
      resources:
        requests: {cpu: "8", memory: 32Gi}
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      ephemeral:
        volumeClaimTemplate:
          spec:
            accessModes: [ReadWriteOnce]
            storageClassName: networked
            resources:
              requests: {storage: 500Gi}
