"""The gate: the only way for a pod of ours to take room. It trusts nothing that a policy or planner worked out."""

from functools import lru_cache

from msgspec.structs import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.resources import with_overhead
from scheduler_plugin.placement.ask import BySide, Proposal
from scheduler_plugin.placement.options import Options, is_filtered, options_for
from scheduler_plugin.placement.search import Place, at_node
from scheduler_plugin.placement.sides import sides_of
from scheduler_plugin.placement.sides.base import Need

STALE = Refusal("Stale", "the place chosen for it is no longer open to it")
_GATED = Refusal("SchedulingGated", "it has scheduling gates")


def admit(cluster: Cluster, key: str, proposal: Proposal, now: float) -> Placement | Refusal:
    """Check a proposal and reserve it under `key`."""
    ask = proposal.ask
    # Even settled options narrow, as when a pod with anti-affinity is placed.
    if not ask.settled or is_filtered(cluster, ask.pod, options := ask.options):
        options = ask.fresh_options(is_choosing=False)
    return _reserve(cluster, key, ask.pod, options, proposal.node, proposal.picks, now)


def admit_at(
    cluster: Cluster, key: str, pod: Pod, node: str, volumes: dict[str, str], now: float
) -> Placement | Refusal:
    """Reserve a named node, with the volumes on the named storage nodes or else on the nearest with room."""
    row, options = cluster.nodes.rows.get(node), options_for(cluster, pod)
    if row is None:
        return STALE
    picks = {}
    for name, need in options.sides.items():
        picks[name] = need.pick_for(volumes)
        if picks[name] is None and need.is_open:
            if (choice := need.choose(row, 1.0, None)) is None:
                return STALE
            picks[name] = choice.pick
    result = _reserve(cluster, key, pod, options, row, picks, now)
    if result is STALE and options.sides and (found := at_node(options, row)):
        return _reserve(cluster, key, pod, options, row, found.picks, now)
    return result


def whereabouts(cluster: Cluster, pod: Pod) -> tuple[dict[str, str], float]:
    """The storage nodes of a bound pod's volumes, and its distance from its data."""
    volumes, distance = {}, 0.0
    for side in sides_of(cluster):
        if side.applies(pod):
            named, away = side.whereabouts(pod)
            volumes.update(named)
            distance += away
    return volumes, distance


def placement_of(cluster: Cluster, pod: Pod) -> Placement:
    """Where a bound pod and its volumes really are."""
    return _placement(cluster, pod, pod.node, *whereabouts(cluster, pod))


def placement_if(cluster: Cluster, pod: Pod, options: Options, found: Place) -> Placement:
    """What the gate would say of a place that the search found. Reserves nothing."""
    volumes: dict[str, str] = {}
    for name, need in options.sides.items():
        volumes |= need.volumes(found.node, found.picks.get(name))
    return _placement(cluster, pod, cluster.nodes.names[found.node], volumes, found.distance)


def _reserve(
    cluster: Cluster, key: str, pod: Pod, options: Options, row: int, picks: BySide, now: float
) -> Placement | Refusal:
    ledger, sides = cluster.ledger, options.sides
    if options.obstacle:
        return options.obstacle
    if pod.gated:
        return _GATED
    demand = ledger.demand(pod.requests)
    if key in ledger.holdings or not (0 <= row < cluster.nodes.size and options.allowed.item(row)):
        return STALE
    if not ledger.fits(demand, row):
        return STALE
    for name in picks:
        if name not in sides:
            return STALE
        if more := sides[name].beyond_requests(picks[name]):
            pod = replace(pod, requests=with_overhead(pod.requests, more))
            demand = ledger.demand(pod.requests)
    if refusal := cluster.tenants.refusal(pod.namespace, demand):
        return refusal
    reserved: list[Need] = []
    volumes: dict[str, str] = {}
    node, distance = cluster.nodes.names[row], 0.0
    for name, need in sides.items():
        if (away := need.reserve(key, pod, row, pick := picks.get(name))) is None:
            for each in reserved:
                each.release(key, pod)
            return STALE
        reserved.append(need)
        distance += away
        volumes |= need.volumes(row, pick)
    cluster.hold(key, pod, node, now, False, reserved)
    if options.pull is not None:
        distance += options.pull.item(row)
    return _placement(cluster, pod, node, volumes, distance)


def _placement(cluster: Cluster, pod: Pod, node: str, volumes: dict[str, str], distance: float) -> Placement:
    earned, distance = _rounded(cluster.value(pod) * (1 - pod.terms.io_weight * distance), distance)
    return Placement(pod.key, node, volumes, earned, distance)


@lru_cache(maxsize=1024)
def _rounded(earned: float, distance: float) -> tuple[float, float]:
    return float(f"{earned:.9g}"), round(distance, 6)
