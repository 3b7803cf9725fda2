{{- $name := include "coupled-scheduler.globalName" . -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels:
    {{- include "coupled-scheduler.labels" . | nindent 4 }}
rules:
  # The picture of the cluster.
  - apiGroups: [""]
    resources: [namespaces, nodes, persistentvolumeclaims, persistentvolumes, pods, resourcequotas]
    verbs: [list, watch]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, watch]
  - apiGroups: [node.k8s.io]
    resources: [runtimeclasses]
    verbs: [list, watch]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [list, watch]
  - apiGroups: [scheduling.k8s.io]
    resources: [priorityclasses]
    verbs: [list, watch]
  - apiGroups: [storage.k8s.io]
    resources: [csidrivers, csinodes, csistoragecapacities, storageclasses, volumeattachments]
    verbs: [list, watch]
  # Gangs, as other systems mark them. The cluster need not have these kinds.
  {{- $ignored := default list (or .Values.config.ignoredDialects .Values.config.ignored_dialects) }}
  {{- range $dialect, $kind := dict "native" "scheduling.k8s.io/podgroups" "scheduler-plugins" "scheduling.x-k8s.io/podgroups" "volcano" "scheduling.volcano.sh/podgroups" "jobset" "jobset.x-k8s.io/jobsets" "leaderworkerset" "leaderworkerset.x-k8s.io/leaderworkersets" "ray" "ray.io/rayclusters" "mpi" "kubeflow.org/mpijobs" }}
  {{- if not (has $dialect $ignored) }}
  - apiGroups: [{{ dir $kind }}]
    resources: [{{ base $kind }}]
    verbs: [list, watch]
  {{- end }}
  {{- end }}
  {{- if not (has "native" $ignored) }}
  - apiGroups: [scheduling.k8s.io]
    resources: [podgroups]
    verbs: [get]
  - apiGroups: [scheduling.k8s.io]
    resources: [podgroups/status]
    verbs: [patch]
  {{- end }}
  {{- if not (has "volcano" $ignored) }}
  # Operators wait for the phase of Volcano's PodGroup, which has no status subresource.
  - apiGroups: [scheduling.volcano.sh]
    resources: [podgroups]
    verbs: [get, patch]
  {{- end }}
  # Placing the pods that name this scheduler, in any namespace. `get` tells whether a failed write landed.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods/binding]
    verbs: [create]
  - apiGroups: [""]
    resources: [pods/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [persistentvolumeclaims, persistentvolumes]
    verbs: [get, patch]
  # Devices (DRA). The claim for a pod's extended resources is the scheduler's to make.
  - apiGroups: [resource.k8s.io]
    resources: [deviceclasses, devicetaintrules, resourceclaims, resourceclaimtemplates, resourceslices]
    verbs: [list, watch]
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims]
    verbs: [create, delete, get, patch, update]
  - apiGroups: [resource.k8s.io]
    resources: [resourceclaims/binding, resourceclaims/status]
    verbs: [patch]
  {{- if .Values.events }}
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  {{- end }}
  {{- if or .Values.preemption (eq (toString .Values.rebalance.mode) "apply") }}
  # Moves and preemption.
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  {{- end }}
  {{- if eq (toString .Values.rebalance.mode) "apply" }}
  # The rebalancer reads a Job first, to see whether it would survive.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get]
  {{- end }}
  {{- if .Values.cache.publish }}
  # Labels that say which datasets a node should cache.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "coupled-scheduler.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - kind: ServiceAccount
    {{- include "coupled-scheduler.account" . | nindent 4 }}
