"""Where a pod may go, as the filters and sides hand it to the search and to the gate."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from scheduler_plugin.cluster.nodes import Floats, Mask, Nodes
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.rules import Rules
from scheduler_plugin.placement import preferences
from scheduler_plugin.placement.filters import FILTERS
from scheduler_plugin.placement.filters.base import Check, Filter, NodeFilter
from scheduler_plugin.placement.sides import sides_of
from scheduler_plugin.placement.sides.base import Need, Obstacle
from scheduler_plugin.placement.sides.storage.need import STORAGE, OpenClaim, StorageNeed


@dataclass(slots=True, eq=False)
class Options:
    """Everything but room. The arrays are shared between pods of one shape: never write to them."""

    allowed: Mask
    filters: tuple[Check, ...] = ()
    preference: Floats | None = None  # 0 to 1, from the soft rules
    pull: Floats | None = None  # the distance that fixed volumes and the dataset contribute
    sides: Mapping[str, Need] = field(default_factory=dict)  # by name: those that the pod needs
    obstacle: Refusal | None = None  # something that no node can cure; nothing is allowed then
    settled: bool = True  # false if placing other pods can widen or reorder these options
    filters_asked: Sequence[Filter] = ()  # besides the node filters

    @property
    def claims(self) -> Sequence[OpenClaim]:
        """The claims that still need a storage node, for those who put a price on storage."""
        need = self.sides.get(STORAGE)
        return need.claims if isinstance(need, StorageNeed) else ()


def options_for(cluster: Cluster, pod: Pod, *, is_choosing: bool = False) -> Options:
    """The soft rules between pods are weighed only for one who is choosing among the nodes."""
    base, among_pods = _by_rules(cluster.nodes, pod.rules)
    filters, among_pods = base.filters_asked, among_pods and is_choosing
    if base.obstacle:
        return base
    sides, checks = {}, []
    try:
        for side in sides_of(cluster):
            if side.applies(pod):
                sides[side.name] = side.need(pod)
    except Obstacle as obstacle:
        return Options(np.zeros(cluster.nodes.size, bool), obstacle=obstacle.refusal, settled=False)
    for each in filters:
        checks += each.check(cluster, pod)
    if not (sides or checks or among_pods):
        return base
    allowed, preference, pull, settled = base.allowed, base.preference, None, not (checks or among_pods)
    if among_pods and (soft := preferences.among_pods(cluster, pod.rules)) is not None:
        preference = soft if preference is None else preference + soft
    for need in sides.values():
        checks += need.checks
        settled &= need.settled
        if need.pull is not None:
            pull = need.pull if pull is None else pull + need.pull
    for _, mask in checks:
        allowed = allowed & mask
    return Options(allowed, (*base.filters, *checks), preference, pull, sides, None, settled, filters)


def node_options(nodes: Nodes, rules: Rules) -> Options:
    """By the node filters alone."""
    return _by_rules(nodes, rules)[0]


def is_filtered(cluster: Cluster, pod: Pod, options: Options) -> bool:
    """Whether a filter other than a node filter applies now. Settled options are out of date once one does."""
    for each in options.filters_asked:  # noqa: SIM110 (on every placement's path)
        if each.check(cluster, pod):
            return True
    return False


def filter_keys(cluster: Cluster, pod: Pod) -> tuple[Hashable, ...]:
    """What the filters read of a pod besides its namespace, rules, requests and volumes. Empty if none applies."""
    keys: tuple[Hashable, ...] = ()
    for each in _by_rules(cluster.nodes, pod.rules)[0].filters_asked:
        if (key := each.key(cluster, pod)) is not None:
            keys += (each.check, key)
    return keys


def pod_key(cluster: Cluster, pod: Pod) -> Hashable:
    """All that the filters, the sides and the ledger read of a pod."""
    keys = filter_keys(cluster, pod)
    for side in sides_of(cluster):
        if side.applies(pod):
            keys += (side.name, side.key(pod))
    return pod.namespace, pod.rules, pod.requests, pod.volumes, keys


def equivalence_key(cluster: Cluster, pod: Pod, options: Options) -> Hashable:
    """Equal for pods that fit on the same nodes. `options` are the pod's own, and fresh."""
    if not options.settled:
        return pod_key(cluster, pod), options.obstacle and options.obstacle.message
    sides = [(side.name, side.key(pod)) for side in sides_of(cluster) if side.name in options.sides]
    return pod.namespace, hard_rules(pod.rules), pod.requests, pod.volumes, *sides


@lru_cache(maxsize=8192)
def hard_rules(rules: Rules) -> Rules:
    """Without the soft rules between pods, which often name a pod's own gang."""
    spread = tuple([each for each in rules.spread if each.hard])
    return replace(rules, preferred_pods=(), spread=spread) if rules.preferred_pods or spread != rules.spread else rules


def _by_rules(nodes: Nodes, rules: Rules) -> tuple[Options, bool]:
    """The options that the rules give alone, and whether the rules involve other pods."""
    found: tuple[Options, bool] | None = nodes.remembered.get(rules)
    if found is None:
        options = _node_options(nodes, rules)
        options.filters_asked = [each for each in FILTERS if isinstance(each, Filter) and each.concerns(rules)]
        return nodes.remember(rules, (options, rules.involve_other_pods))
    return found


def _node_options(nodes: Nodes, rules: Rules) -> Options:
    if rules.unsupported:
        return Options(np.zeros(nodes.size, bool), obstacle=Refusal(rules.unsupported_reason, rules.unsupported))
    checks = [check for each in FILTERS if isinstance(each, NodeFilter) for check in each.check(nodes, rules)]
    allowed = nodes.ours
    for _, mask in checks:
        allowed = allowed & mask
    # Rules that allow the same nodes share one array.
    shared = nodes.derived(("allowed", allowed.tobytes()), lambda: allowed)
    return Options(shared, tuple(checks), preferences.among_nodes(nodes, rules))
