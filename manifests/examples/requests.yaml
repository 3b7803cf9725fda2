# Requests for cluster.yaml, made up to show how policies differ. Only a simulation reads `arrival` and `runtime`.
apiVersion: v1
kind: Pod
metadata:
  name: train
  annotations:
    coupled-scheduler/value: "20"
    coupled-scheduler/io-weight: "0.8"
    coupled-scheduler/runtime: 3h
spec:
  restartPolicy: Never
  tolerations: [{key: nvidia.com/gpu, operator: Exists}]
  containers:
    - name: main
      image: example.com/train:1
      resources:
        requests: {cpu: "8", memory: 64Gi}
        limits: {nvidia.com/gpu: "2"}
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - name: data
      ephemeral:
        volumeClaimTemplate:
          spec:
            storageClassName: networked
            accessModes: [ReadWriteOnce]
            resources: {requests: {storage: 500Gi}}
---
# All four pods start together, or none does.
apiVersion: batch/v1
kind: Job
metadata:
  name: etl
  annotations:
    coupled-scheduler/value: "3"
    coupled-scheduler/arrival: 1m
    coupled-scheduler/runtime: 20m
spec:
  parallelism: 4
  completions: 4
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: main
          image: example.com/etl:1
          resources:
            requests: {cpu: "12", memory: 32Gi}
          volumeMounts: [{name: scratch, mountPath: /scratch}]
      volumes:
        - name: scratch
          ephemeral:
            volumeClaimTemplate:
              spec:
                storageClassName: networked
                accessModes: [ReadWriteOnce]
                resources: {requests: {storage: 200Gi}}
---
# Finds no room at first, and is placed when the Job ends.
apiVersion: v1
kind: Pod
metadata:
  name: report
  annotations:
    coupled-scheduler/value: "8"
    coupled-scheduler/max-wait: 30m
    coupled-scheduler/arrival: 5m
    coupled-scheduler/runtime: 10m
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/report:1
      resources:
        requests: {cpu: "24", memory: 64Gi}
---
# Fits no node, and is rejected with the reason.
apiVersion: v1
kind: Pod
metadata:
  name: too-large
  annotations:
    coupled-scheduler/max-wait: 0s
    coupled-scheduler/arrival: 10m
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/report:1
      resources:
        requests: {cpu: "2", memory: 1Ti}
---
# `spread` puts the two notebooks on different nodes, and then no node has room for `backtest`.
apiVersion: v1
kind: Pod
metadata:
  name: notebook-1
  annotations:
    coupled-scheduler/value: "1"
    coupled-scheduler/arrival: 30m
    coupled-scheduler/runtime: 2h
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/notebook:1
      resources:
        requests: {cpu: "12", memory: 32Gi}
---
apiVersion: v1
kind: Pod
metadata:
  name: notebook-2
  annotations:
    coupled-scheduler/value: "1"
    coupled-scheduler/arrival: 35m
    coupled-scheduler/runtime: 2h
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/notebook:1
      resources:
        requests: {cpu: "12", memory: 32Gi}
---
apiVersion: v1
kind: Pod
metadata:
  name: backtest
  annotations:
    coupled-scheduler/value: "10"
    coupled-scheduler/arrival: 45m
    coupled-scheduler/runtime: 1h30m
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/backtest:1
      resources:
        requests: {cpu: "24", memory: 64Gi}
---
# `index` takes most of one rack's storage. `binpack` puts `join` beside it, a rack away from the storage that is left.
apiVersion: v1
kind: Pod
metadata:
  name: index
  annotations:
    coupled-scheduler/value: "6"
    coupled-scheduler/io-weight: "0.8"
    coupled-scheduler/arrival: 3h10m
    coupled-scheduler/runtime: 2h
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/index:1
      resources:
        requests: {cpu: "8", memory: 32Gi}
      volumeMounts: [{name: scratch, mountPath: /scratch}]
  volumes:
    - name: scratch
      ephemeral:
        volumeClaimTemplate:
          spec:
            storageClassName: networked
            accessModes: [ReadWriteOnce]
            resources: {requests: {storage: 1500Gi}}
---
apiVersion: v1
kind: Pod
metadata:
  name: join
  annotations:
    coupled-scheduler/value: "12"
    coupled-scheduler/io-weight: "0.8"
    coupled-scheduler/arrival: 3h15m
    coupled-scheduler/runtime: 2h
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: example.com/join:1
      resources:
        requests: {cpu: "16", memory: 64Gi}
      volumeMounts: [{name: scratch, mountPath: /scratch}]
  volumes:
    - name: scratch
      ephemeral:
        volumeClaimTemplate:
          spec:
            storageClassName: networked
            accessModes: [ReadWriteOnce]
            resources: {requests: {storage: 1Ti}}
