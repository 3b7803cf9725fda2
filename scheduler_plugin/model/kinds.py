"""The kinds of object that make up a cluster: where each is served, and how it is read."""

from collections.abc import Callable
from dataclasses import dataclass

from scheduler_plugin.model import context, csi, storage
from scheduler_plugin.model.devices import claims, slices
from scheduler_plugin.model.job import Job, read_job
from scheduler_plugin.model.node import Node, read_node
from scheduler_plugin.model.pod import Pod, read_pod
from scheduler_plugin.model.wire import Encoded
from scheduler_plugin.model.workloads import coscheduling, jobset, leader_worker_set, mpi, native, ray, volcano
from scheduler_plugin.model.workloads.dialect import Dialect

Record = (
    Pod
    | Node
    | Job
    | storage.Claim
    | storage.Volume
    | storage.StorageClass
    | csi.Capacity
    | csi.Driver
    | csi.NodeDrivers
    | csi.Attachment
    | context.Namespace
    | context.PriorityClass
    | context.RuntimeClass
    | context.Quota
    | context.DisruptionBudget
    | native.NativeGroup
    | coscheduling.CoschedulingGroup
    | volcano.VolcanoGroup
    | jobset.JobSet
    | leader_worker_set.LeaderWorkerSet
    | ray.RayCluster
    | mpi.MpiJob
    | Dialect
    | slices.DeviceClass
    | slices.DeviceSlice
    | slices.TaintRule
    | slices.Unlisted
    | claims.DeviceClaim
    | claims.ClaimTemplate
)


@dataclass(frozen=True, slots=True)
class Kind:
    name: str
    api_version: str
    plural: str
    record: type[Record]
    read: Callable[[Encoded], Record]
    dialect: str = ""

    @property
    def group(self) -> str:
        return self.api_version.rpartition("/")[0]

    @property
    def resource(self) -> str:
        """As kubectl writes it."""
        return f"{self.plural}.{self.group}".rstrip(".")

    @property
    def path(self) -> str:
        return f"/{'apis' if '/' in self.api_version else 'api'}/{self.api_version}/{self.plural}"


_STORAGE = "storage.k8s.io/v1"
KINDS = {
    kind.name: kind
    for kind in (
        Kind("Namespace", "v1", "namespaces", context.Namespace, context.read_namespace),
        Kind(
            "PriorityClass",
            "scheduling.k8s.io/v1",
            "priorityclasses",
            context.PriorityClass,
            context.read_priority_class,
        ),
        Kind("RuntimeClass", "node.k8s.io/v1", "runtimeclasses", context.RuntimeClass, context.read_runtime_class),
        Kind("ResourceQuota", "v1", "resourcequotas", context.Quota, context.read_quota),
        Kind(
            "PodDisruptionBudget",
            "policy/v1",
            "poddisruptionbudgets",
            context.DisruptionBudget,
            context.read_disruption_budget,
        ),
        Kind("Node", "v1", "nodes", Node, read_node),
        Kind("StorageClass", _STORAGE, "storageclasses", storage.StorageClass, storage.read_storage_class),
        Kind("CSIDriver", _STORAGE, "csidrivers", csi.Driver, csi.read_driver),
        Kind("CSINode", _STORAGE, "csinodes", csi.NodeDrivers, csi.read_node_drivers),
        Kind("CSIStorageCapacity", _STORAGE, "csistoragecapacities", csi.Capacity, csi.read_capacity),
        Kind("VolumeAttachment", _STORAGE, "volumeattachments", csi.Attachment, csi.read_attachment),
        Kind("PersistentVolume", "v1", "persistentvolumes", storage.Volume, storage.read_volume),
        Kind("PersistentVolumeClaim", "v1", "persistentvolumeclaims", storage.Claim, storage.read_claim),
        Kind("Job", "batch/v1", "jobs", Job, read_job),
        Kind("Pod", "v1", "pods", Pod, read_pod),
    )
}


# Gangs are read from these, by dialect. A cluster may lack any of them.
GANG_KINDS = {
    dialect: Kind(name, api_version, f"{name.lower()}s", record, read, dialect)
    for dialect, name, api_version, record, read in (
        ("native", "PodGroup", "scheduling.k8s.io/v1beta1", native.NativeGroup, native.read_group),
        (
            "scheduler-plugins",
            "PodGroup",
            "scheduling.x-k8s.io/v1alpha1",
            coscheduling.CoschedulingGroup,
            coscheduling.read_group,
        ),
        ("volcano", "PodGroup", "scheduling.volcano.sh/v1beta1", volcano.VolcanoGroup, volcano.read_group),
        ("jobset", "JobSet", "jobset.x-k8s.io/v1alpha2", jobset.JobSet, jobset.read_set),
        (
            "leaderworkerset",
            "LeaderWorkerSet",
            "leaderworkerset.x-k8s.io/v1",
            leader_worker_set.LeaderWorkerSet,
            leader_worker_set.read_set,
        ),
        ("ray", "RayCluster", "ray.io/v1", ray.RayCluster, ray.read_cluster),
        ("mpi", "MPIJob", "kubeflow.org/v2beta1", mpi.MpiJob, mpi.read_job),
    )
}
GANG_RECORDS = frozenset[type[Record]]({Dialect, *(kind.record for kind in GANG_KINDS.values())})

# Dynamic resource allocation. The cluster may lack these too, or the account the right to read them.
DEVICE_KINDS = {
    name: Kind(name, claims.API_VERSION, plural, record, read)
    for name, plural, record, read in (
        ("DeviceClass", "deviceclasses", slices.DeviceClass, slices.read_class),
        ("DeviceTaintRule", "devicetaintrules", slices.TaintRule, slices.read_taint_rule),
        ("ResourceSlice", "resourceslices", slices.DeviceSlice, slices.read_slice),
        ("ResourceClaimTemplate", "resourceclaimtemplates", claims.ClaimTemplate, claims.read_template),
        ("ResourceClaim", "resourceclaims", claims.DeviceClaim, claims.read_claim),
    )
}
# All but the kinds of gang, whose names are not unique. A cluster is built fastest in this order.
NAMED_KINDS = DEVICE_KINDS | KINDS


def identity(record: Record) -> str:
    """Pods go by UID, because a name can pass to another pod between two looks."""
    return record.uid if isinstance(record, Pod) else record.key
