"""A pod's shape: everything but resources and claims that says where it may go."""

from functools import lru_cache

import msgspec

from scheduler_plugin.model.disks import Disk
from scheduler_plugin.model.pod_wire import AffinityTerm, PodSpec, PreferredNodeTerm, SpreadConstraint
from scheduler_plugin.model.resources import Requests
from scheduler_plugin.model.selectors import (
    Labels,
    LabelSelector,
    NodeSelector,
    Requirement,
    Selector,
    Toleration,
    equal_to,
    flatten,
)

ANY_ADDRESS = "0.0.0.0"
_HAMI = frozenset({"nvidia.com/gpumem", "nvidia.com/gpumem-percentage", "nvidia.com/gpucores"})
_WHOLE_DEVICES = "request a whole GPU, a MIG slice or a time slice"


class HostPort(msgspec.Struct, frozen=True, gc=False):
    port: int
    protocol: str
    address: str


class PodTerm(msgspec.Struct, frozen=True, gc=False):
    """Some pods, and the kind of domain to share with them or to keep out of. `weight` is 0 in a hard rule."""

    topology_key: str
    selector: Selector | None
    namespaces: tuple[str, ...]
    namespace_selector: Selector | None = None
    weight: int = 0


class Spread(msgspec.Struct, frozen=True, gc=False):
    term: PodTerm
    max_skew: int
    hard: bool
    min_domains: int
    honours_affinity: bool
    honours_taints: bool


class Rules(msgspec.Struct, frozen=True, cache_hash=True):
    node_selector: Selector = ()
    node_affinity: NodeSelector | None = None
    preferred_nodes: tuple[PreferredNodeTerm, ...] = ()
    tolerations: tuple[Toleration, ...] = ()
    features: tuple[str, ...] = ()
    unsupported: str = ""  # why it can go nowhere
    unsupported_reason: str = "Unsupported"
    ports: tuple[HostPort, ...] = ()
    disks: tuple[Disk, ...] = ()
    affinity: tuple[PodTerm, ...] = ()
    anti_affinity: tuple[PodTerm, ...] = ()
    preferred_pods: tuple[PodTerm, ...] = ()
    spread: tuple[Spread, ...] = ()

    @property
    def involve_other_pods(self) -> bool:
        return bool(
            self.ports or self.disks or self.affinity or self.anti_affinity or self.preferred_pods or self.spread
        )


def read_rules(spec: PodSpec, namespace: str, labels: Labels, stored: bool) -> Rules:
    """`stored` says that the API server has already merged label keys into the affinity selectors."""
    nodes, together, apart = spec.affinity.node_affinity, spec.affinity.pod_affinity, spec.affinity.pod_anti_affinity
    own = {} if stored else labels
    return _shared(
        Rules(
            node_selector=equal_to(spec.node_selector) if spec.node_selector else (),
            node_affinity=nodes.required,
            preferred_nodes=nodes.preferred,
            tolerations=spec.tolerations,
            features=_features(spec),
            unsupported=_unsupported(spec),
            ports=_host_ports(spec),
            disks=tuple([disk for volume in spec.volumes for disk in volume.disks()]),
            affinity=tuple([_pod_term(term, namespace, own) for term in together.required]),
            anti_affinity=tuple([_pod_term(term, namespace, own) for term in apart.required]),
            preferred_pods=tuple(
                [
                    _pod_term(term.pod_affinity_term, namespace, own, sign * term.weight)
                    for sign, terms in ((1, together.preferred), (-1, apart.preferred))
                    for term in terms
                ]
            ),
            spread=tuple([_spread(each, namespace, labels) for each in spec.topology_spread_constraints]),
        )
    )


@lru_cache(maxsize=8192)
def _shared(rules: Rules) -> Rules:
    """Equal shapes become one object, which saves memory and makes comparing them free."""
    return rules


def _selector(
    selector: LabelSelector | None, labels: Labels, same: tuple[str, ...], other: tuple[str, ...] = ()
) -> Selector | None:
    flat = flatten(selector)
    if flat is None:
        return None
    return (
        *flat,
        *(Requirement(key, "In", (labels[key],)) for key in same if key in labels),
        *(Requirement(key, "NotIn", (labels[key],)) for key in other if key in labels),
    )


def _pod_term(term: AffinityTerm, namespace: str, labels: Labels, weight: int = 0) -> PodTerm:
    selector = _selector(term.label_selector, labels, term.match_label_keys, term.mismatch_label_keys)
    namespaces = term.namespaces if term.namespaces or term.namespace_selector is not None else (namespace,)
    return PodTerm(term.topology_key, selector, namespaces, flatten(term.namespace_selector), weight)


def _spread(constraint: SpreadConstraint, namespace: str, labels: Labels) -> Spread:
    selector = _selector(constraint.label_selector, labels, constraint.match_label_keys)
    return Spread(
        PodTerm(constraint.topology_key, selector, (namespace,)),
        constraint.max_skew,
        constraint.when_unsatisfiable == "DoNotSchedule",
        constraint.min_domains,
        constraint.node_affinity_policy == "Honor",
        constraint.node_taints_policy == "Honor",
    )


def _host_ports(spec: PodSpec) -> tuple[HostPort, ...]:
    return tuple(
        [
            HostPort(port.host_port or port.container_port, port.protocol or "TCP", port.host_ip or ANY_ADDRESS)
            for container in (*spec.containers, *[each for each in spec.init_containers if each.is_sidecar])
            for port in container.ports
            if port.host_port > 0 or (spec.host_network and port.container_port > 0)
        ]
    )


def _features(spec: PodSpec) -> tuple[str, ...]:
    needed = set()
    if spec.host_network and not spec.host_users:
        needed.add("UserNamespacesHostNetworkSupport")
    for container in spec.containers + spec.init_containers:
        for rule in container.restart_policy_rules:
            if rule.action == "RestartAllContainers":
                needed.add("RestartAllContainersOnContainerExits")
        for mount in container.volume_mounts:
            if mount.bind_mount_options:
                needed.add("VolumeBindMountOptions")
    return tuple(sorted(needed))


def gpu_fraction(annotations: Labels, requests: Requests) -> str:
    """Why a share of a GPU cannot be given. Each takes steps on the node that only its own scheduler sets off."""
    for key in ("gpu-fraction", "gpu-memory"):
        if key in annotations:
            return f"metadata.annotations[{key}]: KAI's GPU fractions are not supported; {_WHOLE_DEVICES}"
    for name, _ in requests:
        if name in _HAMI:
            return f"resource {name}: HAMi's GPU fractions are not supported; {_WHOLE_DEVICES}"
    return ""


def _unsupported(spec: PodSpec) -> str:
    if spec.workload_ref is not None:
        return "spec.workloadRef: this alpha field is not supported; use the group and group-size annotations"
    return ""
