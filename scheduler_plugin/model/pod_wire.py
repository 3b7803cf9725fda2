"""The fields of a Pod that scheduling reads. Nothing else is decoded, so no environment is ever held."""

from typing import Any, Literal

from msgspec import field

from scheduler_plugin.model.disks import DiskSources
from scheduler_plugin.model.selectors import Labels, LabelSelector, NodeSelector, NodeTerm, Toleration
from scheduler_plugin.model.storage import WireClaim
from scheduler_plugin.model.wire import Condition, Object, Resources, Wire

# A field of which only the presence matters.
Present = dict[str, Any] | None


class Port(Wire, frozen=True):
    container_port: int = 0
    host_port: int = 0
    protocol: str = "TCP"
    host_ip: str = field(default="", name="hostIP")


class RestartRule(Wire, frozen=True):
    action: str = ""


class Mount(Wire, frozen=True):
    bind_mount_options: tuple[str, ...] = ()


class Container(Wire, frozen=True):
    name: str = ""
    resources: Resources = field(default_factory=Resources)
    restart_policy: str = ""
    restart_policy_rules: tuple[RestartRule, ...] = ()
    ports: tuple[Port, ...] = ()
    volume_mounts: tuple[Mount, ...] = ()

    @property
    def is_sidecar(self) -> bool:
        return self.restart_policy == "Always"


class PreferredNodeTerm(Wire, frozen=True):
    weight: int
    preference: NodeTerm


class NodeAffinity(Wire, frozen=True):
    required: NodeSelector | None = field(default=None, name="requiredDuringSchedulingIgnoredDuringExecution")
    preferred: tuple[PreferredNodeTerm, ...] = field(default=(), name="preferredDuringSchedulingIgnoredDuringExecution")


class AffinityTerm(Wire, frozen=True):
    topology_key: str
    label_selector: LabelSelector | None = None
    namespaces: tuple[str, ...] = ()
    namespace_selector: LabelSelector | None = None
    match_label_keys: tuple[str, ...] = ()
    mismatch_label_keys: tuple[str, ...] = ()


class PreferredAffinityTerm(Wire, frozen=True):
    weight: int
    pod_affinity_term: AffinityTerm


class PodAffinity(Wire, frozen=True):
    required: tuple[AffinityTerm, ...] = field(default=(), name="requiredDuringSchedulingIgnoredDuringExecution")
    preferred: tuple[PreferredAffinityTerm, ...] = field(
        default=(), name="preferredDuringSchedulingIgnoredDuringExecution"
    )


class Affinity(Wire, frozen=True):
    node_affinity: NodeAffinity = NodeAffinity()
    pod_affinity: PodAffinity = PodAffinity()
    pod_anti_affinity: PodAffinity = PodAffinity()


class SpreadConstraint(Wire, frozen=True):
    max_skew: int
    topology_key: str
    when_unsatisfiable: Literal["DoNotSchedule", "ScheduleAnyway"]
    label_selector: LabelSelector | None = None
    min_domains: int = 1
    node_affinity_policy: Literal["Honor", "Ignore"] = "Honor"
    node_taints_policy: Literal["Honor", "Ignore"] = "Ignore"
    match_label_keys: tuple[str, ...] = ()


class NamedClaim(Wire, frozen=True):
    claim_name: str


class Ephemeral(Wire, frozen=True):
    volume_claim_template: WireClaim


class PodVolume(DiskSources, frozen=True):
    name: str = ""
    persistent_volume_claim: NamedClaim | None = None
    ephemeral: Ephemeral | None = None
    empty_dir: Present = None
    host_path: Present = None


class Named(Wire, frozen=True):
    name: str = ""


class PodClaim(Wire, frozen=True):
    name: str = ""
    resource_claim_name: str = ""
    resource_claim_template_name: str = ""


class SchedulingGroup(Wire, frozen=True):
    pod_group_name: str = ""


class PodSpec(Wire, frozen=True):
    containers: tuple[Container, ...] = ()
    init_containers: tuple[Container, ...] = ()
    resources: Resources | None = None
    overhead: dict[str, str] = {}
    node_name: str = ""
    active_deadline_seconds: int | None = None
    scheduler_name: str = ""
    node_selector: Labels = {}
    affinity: Affinity = Affinity()
    tolerations: tuple[Toleration, ...] = ()
    topology_spread_constraints: tuple[SpreadConstraint, ...] = ()
    volumes: tuple[PodVolume, ...] = ()
    host_network: bool = False
    host_users: bool = True
    priority: int | None = None
    priority_class_name: str = ""
    preemption_policy: str = ""
    runtime_class_name: str = ""
    scheduling_gates: tuple[Named, ...] = ()
    resource_claims: tuple[PodClaim, ...] = ()
    scheduling_group: SchedulingGroup = SchedulingGroup()
    workload_ref: Present = None


class ContainerStatus(Wire, frozen=True):
    name: str = ""
    allocated_resources: dict[str, str] | None = None
    resources: Resources | None = None


class PodStatus(Wire, frozen=True):
    phase: str = ""
    reason: str = ""
    start_time: str | None = None
    nominated_node_name: str = ""
    conditions: tuple[Condition, ...] = ()
    container_statuses: tuple[ContainerStatus, ...] = ()
    init_container_statuses: tuple[ContainerStatus, ...] = ()
    resource_claim_statuses: tuple[PodClaim, ...] = ()
    extended_resource_claim_status: PodClaim | None = None
    allocated_resources: dict[str, str] | None = None
    resources: Resources | None = None


class WirePod(Object, frozen=True):
    spec: PodSpec = field(default_factory=PodSpec)
    status: PodStatus = PodStatus()
