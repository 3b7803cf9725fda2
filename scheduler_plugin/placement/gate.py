"""The gate: the only way for a pod of ours to take room. It trusts nothing that a policy or planner worked out."""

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
    is_current = ask.settled and not is_filtered(cluster, ask.pod)
    options = ask.options if is_current else ask.fresh_options(is_choosing=False)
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
    volumes = _volumes(options, found.node, found.picks)
    return _placement(cluster, pod, cluster.nodes.names[found.node], volumes, found.distance)


def _reserve(
    cluster: Cluster, key: str, pod: Pod, options: Options, row: int, picks: BySide, now: float
) -> Placement | Refusal:
    nodes, demand = cluster.nodes, cluster.ledger.demand(pod.requests)
    if options.obstacle:
        return options.obstacle
    if pod.gated:
        return _GATED
    if key in cluster.ledger.holdings or (picks and not picks.keys() <= options.sides.keys()):
        return STALE
    if not (0 <= row < nodes.size and options.allowed.item(row) and cluster.ledger.fits(demand, row)):
        return STALE
    if refusal := cluster.tenants.refusal(pod.namespace, demand):
        return refusal
    if not options.sides:
        cluster.hold(key, pod, nodes.names[row], now)
        return _placement(cluster, pod, nodes.names[row], {}, 0.0)
    if (charged := _with_picks(pod, options, picks)) is not pod:
        pod = charged
        if refusal := cluster.tenants.refusal(pod.namespace, cluster.ledger.demand(pod.requests)):
            return refusal
    reserved: list[Need] = []
    distance = 0.0
    for name, need in options.sides.items():
        if (away := need.reserve(key, row, picks.get(name))) is None:
            for each in reserved:
                each.release(key)
            return STALE
        reserved.append(need)
        distance += away
    cluster.hold(key, pod, nodes.names[row], now, sides=reserved)
    if options.pull is not None:
        distance += options.pull.item(row)
    return _placement(cluster, pod, nodes.names[row], _volumes(options, row, picks), distance)


def _with_picks(pod: Pod, options: Options, picks: BySide) -> Pod:
    """The pod as the ledger and its tenant are charged for it."""
    for name, need in options.sides.items():
        if more := need.beyond_requests(picks.get(name)):
            pod = replace(pod, requests=with_overhead(pod.requests, more))
    return pod


def _volumes(options: Options, row: int, picks: BySide) -> dict[str, str]:
    volumes: dict[str, str] = {}
    for name, need in options.sides.items():
        volumes |= need.volumes(row, picks.get(name))
    return volumes


def _placement(cluster: Cluster, pod: Pod, node: str, volumes: dict[str, str], distance: float) -> Placement:
    earned = cluster.value(pod) * (1 - pod.terms.io_weight * distance)
    return Placement(pod.key, node, volumes, float(f"{earned:.9g}"), round(distance, 6))
