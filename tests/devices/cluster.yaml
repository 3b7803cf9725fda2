apiVersion: v1
kind: Node
metadata: {name: a}
status: {allocatable: {cpu: 8, memory: 32Gi, pods: 110}}
---
apiVersion: v1
kind: Node
metadata: {name: b}
status: {allocatable: {cpu: 8, memory: 32Gi, pods: 110}}
---
apiVersion: resource.k8s.io/v1
kind: DeviceClass
metadata: {name: gpu.example.com}
spec:
  selectors:
    - cel: {expression: 'device.driver == "gpu.example.com"'}
---
apiVersion: resource.k8s.io/v1
kind: ResourceSlice
metadata: {name: b}
spec:
  driver: gpu.example.com
  nodeName: b
  pool: {name: b, generation: 1, resourceSliceCount: 1}
  devices:
    - name: gpu-0
      allowMultipleAllocations: true
      attributes:
        index: {int: 0}
        driverVersion: {version: 1.10.0}
      capacity:
        cores: {value: 4, requestPolicy: {default: 1, validValues: [1, 2, 4]}}
---
apiVersion: resource.k8s.io/v1
kind: ResourceClaimTemplate
metadata: {name: half}
spec:
  spec:
    devices:
      requests:
        - name: gpu
          exactly:
            deviceClassName: gpu.example.com
            capacity: {requests: {cores: 1.5}}
            selectors:
              - cel:
                  expression: device.attributes["gpu.example.com"].driverVersion.isGreaterThan(semver("1.9.0"))
---
apiVersion: v1
kind: Pod
metadata: {name: pending, annotations: {coupled-scheduler/runtime: 1m}}
spec:
  schedulerName: coupled-scheduler
  resourceClaims: [{name: gpu, resourceClaimTemplateName: half}]
  containers: [{name: main, image: x}]
