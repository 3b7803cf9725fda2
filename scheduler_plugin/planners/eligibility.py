"""Which pods may be disturbed. The planner asks, and the engine asks again before each eviction."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.context import DisruptionBudget
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.selectors import selects
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.model.workloads.gang import Gang, Topology, topology_of
from scheduler_plugin.placement.sides import sides_of
from scheduler_plugin.placement.sides.storage.need import STORAGE

# The sides that plans account for. A pod with any other is not moved, and waits for the search in a slot.
SIDES_PLANNED = frozenset({STORAGE})
HAS_TOPOLOGY = "with a topology to keep"
_SERVICES = ("ReplicaSet", "ReplicationController", "StatefulSet")


def why_it_stays(cluster: Cluster, pod: Pod, *, keeps_topology: bool = False) -> str:
    """Empty if the pod may be moved. `keeps_topology` says that the move sees to its gang's topology."""
    if reason := why_untouchable(cluster, pod):
        return reason
    if (gang := gang_of(pod, cluster.find)) and gang.obstacle:
        return "in a gang that cannot be read"
    if not keeps_topology and _is_tied_to_domain(gang.topology if gang else topology_of(pod)):
        return HAS_TOPOLOGY
    for side in sides_of(cluster):
        if side.name not in SIDES_PLANNED and side.applies(pod):
            return f"with claims on {side.name}"
    if pod.owner is None:
        return "without a controller"
    if pod.terms.move != "both" and (pod.has_local_data or any(use.template for use in pod.volumes)):
        return "with scratch data"
    return "" if pod.phase == "Running" and pod.ready else "not ready"


def work_lost(cluster: Cluster, pod: Pod, now: float) -> float:
    """The seconds of work that its eviction throws away: a job or a gang starts over, and a service goes on."""
    if not (pod.started and pod.owner) or pod.owner.kind in _SERVICES:
        return 0.0
    starts_over = pod.owner.kind.endswith("Job") or gang_of(pod, cluster.find)
    return max(now - pod.started, 0.0) if starts_over else 0.0


def may_preempt(cluster: Cluster, pod: Pod, victim: Pod, factor: float) -> bool:
    """Whether `pod` outranks `victim` by enough to have it evicted with no other place to go."""
    if not pod.may_preempt or why_untouchable(cluster, victim) or gang_of(victim, cluster.find):
        return False
    tenant = cluster.settings.tenants.get(victim.namespace)
    if tenant and tenant.guaranteed and victim.namespace != pod.namespace:
        return False
    lead = (pod.priority or 0) - (victim.priority or 0)
    return lead > 0 or (lead == 0 and 0 < cluster.value(pod) >= factor * cluster.value(victim))


def waits_alone(pod: Pod) -> bool:
    """Whether room is all that a pending pod lacks, as far as the pod itself says."""
    gang = gang_of(pod)
    if gang and (needs_its_gang(gang) or _is_tied_to_domain(gang.topology)):
        return False
    return not (pod.gated or pod.bad_terms or pod.terms.group_size or _is_tied_to_domain(topology_of(pod)))


def needs_its_gang(gang: Gang) -> bool:
    """Whether a pod of it may be of no use without the others."""
    return not (gang.is_loose or gang.is_divisible) and bool(gang.minimum > 1 or gang.family or gang.obstacle)


def is_complete(gangs: Sequence[Gang]) -> bool:
    """Whether a family has all its stages and late members. Each of its pods gives its gang."""
    by_key, by_role = Counter(gang.key for gang in gangs), Counter(gang.role for gang in gangs)
    return all(
        (by_key[gang.key] >= gang.minimum or not needs_its_gang(gang))
        and all(by_role[late.role] >= late.count for late in gang.late)
        for gang in {(each.key, each.role): each for each in gangs}.values()
    )


def successor(pod: Pod, suffix: str) -> Pod:
    """The pod that its controller would make in its place, under a name that no object can have."""
    fresh = tuple([replace(use, selected_node="") for use in pod.volumes])
    return replace(pod, uid="", name=pod.name + suffix, node="", phase="", deleting=False, volumes=fresh)


class Budgets:
    """The disruption budgets as they stand. The API server has the last word."""

    def __init__(self, cluster: Cluster) -> None:
        # By a label that the budget requires, so that thousands of them cost a pod little.
        self._index: defaultdict[tuple[str, ...], list[DisruptionBudget]] = defaultdict(list)
        for budget in cluster.budgets.values():
            required = next((each for each in budget.selector or () if each.operator == "In"), None)
            for label in [(required.key, value) for value in set(required.values)] if required else [()]:
                self._index[budget.namespace, *label].append(budget)

    def covering(self, pod: Pod) -> list[DisruptionBudget]:
        labels = [(), *pod.labels.items()] if self._index else []
        near = [each for label in labels for each in self._index.get((pod.namespace, *label), ())]
        return [budget for budget in near if selects(budget.selector, pod.labels)]

    def allow(self, pods: Iterable[Pod]) -> bool:
        """Whether these pods could all be evicted now. The Eviction API refuses a pod under two budgets."""
        needed: Counter[str] = Counter()
        for pod in pods if self._index else ():
            covering = self.covering(pod)
            needed.update(budget.key for budget in covering)
            if len(covering) > 1 or any(needed[budget.key] > budget.allowed for budget in covering):
                return False
        return True


def _is_tied_to_domain(topology: Topology) -> bool:
    return bool(topology.required or topology.preferred or topology.slices or topology.is_chosen)


def why_untouchable(cluster: Cluster, pod: Pod) -> str:
    row = cluster.nodes.rows.get(pod.node)
    if not cluster.is_ours(pod) or row is None or not cluster.nodes.ours[row]:
        return "of another scheduler"
    if pod.terms.move == "never" or pod.bad_terms or pod.belongs_to_node:
        return "never to be moved"
    return "not ready" if pod.deleting or pod.finished else ""
