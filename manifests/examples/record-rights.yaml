# All that `coupled-scheduler record` asks for. It needs the first rule, and does without the others.
apiVersion: v1
kind: ServiceAccount
metadata: {name: coupled-scheduler-record, namespace: default}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: coupled-scheduler-record}
rules:
  - {verbs: [list, watch], apiGroups: [""], resources: [nodes, pods]}
  - {verbs: [list, watch], apiGroups: [""], resources: [namespaces, persistentvolumes, persistentvolumeclaims]}
  - {verbs: [list, watch], apiGroups: [scheduling.k8s.io, scheduling.x-k8s.io, scheduling.volcano.sh], resources: [podgroups]}
  - {verbs: [list, watch], apiGroups: [resource.k8s.io], resources: [deviceclasses, resourceslices, resourceclaims, resourceclaimtemplates]}
  - {verbs: [list, watch], apiGroups: [jobset.x-k8s.io], resources: [jobsets]}
  - {verbs: [list, watch], apiGroups: [leaderworkerset.x-k8s.io], resources: [leaderworkersets]}
  - {verbs: [list, watch], apiGroups: [ray.io], resources: [rayclusters]}
  - {verbs: [list, watch], apiGroups: [kubeflow.org], resources: [mpijobs]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: coupled-scheduler-record}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: coupled-scheduler-record}
subjects: [{kind: ServiceAccount, name: coupled-scheduler-record, namespace: default}]
