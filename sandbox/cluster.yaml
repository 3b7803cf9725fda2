# The sandbox's cluster: two racks, each with a CPU node, two GPU nodes and a storage node.
apiVersion: v1
kind: Namespace
metadata: {name: speech}
---
apiVersion: v1
kind: Namespace
metadata: {name: vision}
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata: {name: high}
value: 1000
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: networked
  annotations: {coupled-scheduler/reach: cluster}
provisioner: csi.example.com
volumeBindingMode: WaitForFirstConsumer
---
apiVersion: v1
kind: Node
metadata:
  name: cpu-a
  labels: {kubernetes.io/hostname: cpu-a, coupled-scheduler/rack: rack-a, topology.kubernetes.io/zone: zone-1}
status:
  capacity: {cpu: "32", memory: 128Gi, pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: gpu-a1
  labels: {kubernetes.io/hostname: gpu-a1, coupled-scheduler/rack: rack-a, topology.kubernetes.io/zone: zone-1}
spec: {taints: [{key: nvidia.com/gpu, effect: NoSchedule}]}
status:
  capacity: {cpu: "32", memory: 256Gi, nvidia.com/gpu: "4", pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: gpu-a2
  labels: {kubernetes.io/hostname: gpu-a2, coupled-scheduler/rack: rack-a, topology.kubernetes.io/zone: zone-1}
spec: {taints: [{key: nvidia.com/gpu, effect: NoSchedule}]}
status:
  capacity: {cpu: "32", memory: 256Gi, nvidia.com/gpu: "4", pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: store-a
  labels: {kubernetes.io/hostname: store-a, coupled-scheduler/rack: rack-a, topology.kubernetes.io/zone: zone-1}
  annotations: {coupled-scheduler/storage-capacity: 2Ti}
spec: {taints: [{key: storage, effect: NoSchedule}]}
status:
  capacity: {cpu: "4", memory: 16Gi, pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: cpu-b
  labels: {kubernetes.io/hostname: cpu-b, coupled-scheduler/rack: rack-b, topology.kubernetes.io/zone: zone-1}
status:
  capacity: {cpu: "32", memory: 128Gi, pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: gpu-b1
  labels: {kubernetes.io/hostname: gpu-b1, coupled-scheduler/rack: rack-b, topology.kubernetes.io/zone: zone-1}
spec: {taints: [{key: nvidia.com/gpu, effect: NoSchedule}]}
status:
  capacity: {cpu: "32", memory: 256Gi, nvidia.com/gpu: "4", pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: gpu-b2
  labels: {kubernetes.io/hostname: gpu-b2, coupled-scheduler/rack: rack-b, topology.kubernetes.io/zone: zone-1}
spec: {taints: [{key: nvidia.com/gpu, effect: NoSchedule}]}
status:
  capacity: {cpu: "32", memory: 256Gi, nvidia.com/gpu: "4", pods: "110"}
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Node
metadata:
  name: store-b
  labels: {kubernetes.io/hostname: store-b, coupled-scheduler/rack: rack-b, topology.kubernetes.io/zone: zone-1}
  annotations: {coupled-scheduler/storage-capacity: 2Ti}
spec: {taints: [{key: storage, effect: NoSchedule}]}
status:
  capacity: {cpu: "4", memory: 16Gi, pods: "110"}
  conditions: [{type: Ready, status: "True"}]
