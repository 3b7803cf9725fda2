# Rendered from helm/coupled-scheduler by `python -m tests.install.chart`. In your copy, set bootstrapServers and the
# image, then: kubectl create namespace coupled-scheduler && kubectl apply --filename coupled-scheduler.yaml
---
# Source: coupled-scheduler/templates/poddisruptionbudget.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: coupled-scheduler
      app.kubernetes.io/instance: "coupled-scheduler"

---
# Source: coupled-scheduler/templates/serviceaccount.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"

---
# Source: coupled-scheduler/templates/configmap.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
data:
  settings.yaml: |
    cache:
      publish: false
    events: true
    kafka:
      bootstrapServers: kafka:9092
    lease:
      namespace: coupled-scheduler
    permissions:
      namespaces:
      - default
    pool: ""
    pools: {}
    preemption: false
    rebalance:
      mode: plan
      preemption: false

---
# Source: coupled-scheduler/templates/rbac-cluster.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: coupled-scheduler.coupled-scheduler
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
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
  - apiGroups: [jobset.x-k8s.io]
    resources: [jobsets]
    verbs: [list, watch]
  - apiGroups: [leaderworkerset.x-k8s.io]
    resources: [leaderworkersets]
    verbs: [list, watch]
  - apiGroups: [kubeflow.org]
    resources: [mpijobs]
    verbs: [list, watch]
  - apiGroups: [scheduling.k8s.io]
    resources: [podgroups]
    verbs: [list, watch]
  - apiGroups: [ray.io]
    resources: [rayclusters]
    verbs: [list, watch]
  - apiGroups: [scheduling.x-k8s.io]
    resources: [podgroups]
    verbs: [list, watch]
  - apiGroups: [scheduling.volcano.sh]
    resources: [podgroups]
    verbs: [list, watch]
  - apiGroups: [scheduling.k8s.io]
    resources: [podgroups]
    verbs: [get]
  - apiGroups: [scheduling.k8s.io]
    resources: [podgroups/status]
    verbs: [patch]
  # Operators wait for the phase of Volcano's PodGroup, which has no status subresource.
  - apiGroups: [scheduling.volcano.sh]
    resources: [podgroups]
    verbs: [get, patch]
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
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]

---
# Source: coupled-scheduler/templates/rbac-cluster.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: coupled-scheduler.coupled-scheduler
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: coupled-scheduler.coupled-scheduler}
subjects:
  - kind: ServiceAccount
    name: coupled-scheduler
    namespace: "coupled-scheduler"

---
# Source: coupled-scheduler/templates/rbac-lease.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
rules:
  # The right to create cannot be limited to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: ["coupled-scheduler"]
    verbs: [get, update]

---
# Source: coupled-scheduler/templates/rbac-requests.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: coupled-scheduler.coupled-scheduler
  namespace: "default"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [create, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create, delete, get]
  # The Job controller says in an Event why it cannot make a Job's pods.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]

---
# Source: coupled-scheduler/templates/rbac-lease.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: coupled-scheduler}
subjects:
  - kind: ServiceAccount
    name: coupled-scheduler
    namespace: "coupled-scheduler"

---
# Source: coupled-scheduler/templates/rbac-requests.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: coupled-scheduler.coupled-scheduler
  namespace: "default"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: coupled-scheduler.coupled-scheduler}
subjects:
  - kind: ServiceAccount
    name: coupled-scheduler
    namespace: "coupled-scheduler"

---
# Source: coupled-scheduler/templates/service.yaml
apiVersion: v1
kind: Service
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
spec:
  clusterIP: None
  # The metrics of a replica that is not ready say why.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
  ports:
    - {name: metrics, port: 8471, targetPort: metrics}

---
# Source: coupled-scheduler/templates/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: coupled-scheduler
  namespace: "coupled-scheduler"
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: coupled-scheduler
      app.kubernetes.io/instance: "coupled-scheduler"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: coupled-scheduler
        app.kubernetes.io/name: coupled-scheduler
        app.kubernetes.io/version: 0.2.0
      annotations:
        checksum/settings: fd5990a7577bc88656994d825f51eef38ccfd669e9b1882ee80a870111af55ea
    spec:
      serviceAccountName: coupled-scheduler
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
        fsGroup: 65532
        runAsGroup: 65532
        runAsUser: 65532
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: coupled-scheduler
                    app.kubernetes.io/instance: "coupled-scheduler"
      containers:
        - name: scheduler
          image: "localhost/coupled-scheduler:0.2.0"
          imagePullPolicy: IfNotPresent
          args: [run, --config, /etc/coupled-scheduler/settings.yaml]
          env:
            # The pod's own address, of whichever IP family. The page stays on loopback.
            - name: COUPLED_SCHEDULER_STATUS__PROBE_HOST
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: metrics, containerPort: 8471}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            requests:
              cpu: "1"
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: settings, mountPath: /etc/coupled-scheduler, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
        - name: settings
          projected:
            sources:
              - configMap: {name: coupled-scheduler}

---
# Source: coupled-scheduler/templates/flowschema.yaml
# Renewals must not queue behind a burst of bindings.
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: FlowSchema
metadata:
  name: lease.coupled-scheduler.coupled-scheduler
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
spec:
  matchingPrecedence: 250
  priorityLevelConfiguration: {name: leader-election}
  distinguisherMethod: {type: ByUser}
  rules:
    - subjects:
        - kind: ServiceAccount
          serviceAccount:
            name: coupled-scheduler
            namespace: "coupled-scheduler"
      resourceRules:
        - apiGroups: [coordination.k8s.io]
          resources: [leases]
          verbs: [create, get, update]
          namespaces: ["coupled-scheduler"]

---
# Source: coupled-scheduler/templates/flowschema.yaml
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: FlowSchema
metadata:
  name: coupled-scheduler.coupled-scheduler
  labels:
    app.kubernetes.io/name: coupled-scheduler
    app.kubernetes.io/instance: "coupled-scheduler"
    app.kubernetes.io/version: "0.2.0"
spec:
  matchingPrecedence: 850
  priorityLevelConfiguration: {name: "workload-high"}
  distinguisherMethod: {type: ByNamespace}
  rules:
    - subjects:
        - kind: ServiceAccount
          serviceAccount:
            name: coupled-scheduler
            namespace: "coupled-scheduler"
      resourceRules:
        - apiGroups: ["*"]
          resources: ["*"]
          verbs: ["*"]
          namespaces: ["*"]
          clusterScope: true
