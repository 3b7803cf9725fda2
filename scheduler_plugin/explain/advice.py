"""What would get a request in. A change to the pod is offered only after the changed pod has found a place."""

import math
import re
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from scheduler_plugin.cluster.nodes import Mask
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.explain.nodes import (
    barring_taints,
    best_placement,
    share_that_fits,
    shortfalls,
    show_taints,
)
from scheduler_plugin.model import keys
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.quantity import show_amount
from scheduler_plugin.model.selectors import Taint, Toleration
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.model.workloads.gang import Gang, topology_of
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.ask import Ask
from scheduler_plugin.placement.copies import copies_by_node
from scheduler_plugin.placement.gangs.parts import Part
from scheduler_plugin.placement.search import copies_that_fit, sides_reachable, with_room

_MOST_TRIED = 8  # of one sort of change
_MOST_TAINTED = 500  # nodes whose taints are read
_MIB = 2**20
_CORDON = Toleration("node.kubernetes.io/unschedulable", "Exists")
_NODE_RULES = ("cordoned", "tainted", "not matching the node selector or affinity")
_WORTH = re.compile(r"it would earn ([0-9.e+-]+) there")
_BY_REASON = {
    "NoClaim": "create the claim that is missing, or name one that exists",
    "NoStorageClass": "create the storage class, or name one that exists",
    "NoDeviceClass": "install the driver that makes the device class, or name a class that exists",
    "BadSelector": "correct the selector; guard an attribute that some devices lack with has() or .?name.orValue()",
    "DeviceFailed": "wait: its devices are released, and others are tried",
    "DevicesTaken": "give each scheduler that allocates devices a node pool of its own",
    "NoPriorityClass": "create the priority class, or name one that exists",
    "NoRuntimeClass": "create the runtime class, or name one that exists",
    "ClaimNotBound": "have the claim bound; `kubectl describe pvc` says what it waits for",
    "ClaimInUse": "wait for the pod that has the claim to end, or use another claim",
    "QuotaFull": "raise the quota, ask for less, or wait for the namespace's other pods to end",
    "TenantLimit": "ask for less, wait for the namespace's other pods to end, or have its share raised",
    "SchedulingGated": "remove its scheduling gates",
    "BadAnnotation": "correct the annotation",
    refusals.WAITING_FOR_GROUP: "send the rest of its group, with the same group and group-size",
}


def advice_by_reason(cluster: Cluster, namespace: str, refusal: Refusal, value: float | None) -> list[str]:
    """What can be said from a refusal alone, as on the decisions topic."""
    if refusal.reason != refusals.PRICED_OUT:
        return [_BY_REASON[refusal.reason]] if refusal.reason in _BY_REASON else []
    worth = float(found[1]) if (found := _WORTH.search(refusal.message)) else 0.0
    if refusal.price is None or not worth:
        return [f"raise {keys.PREFIX}value, or wait for prices to fall"]
    factor = refusal.price / worth * 1.001  # The message rounds the worth to four digits.
    if value is None:
        return [f"set {keys.PREFIX}value to {_round_up(factor):g} times its list price, at the price it was quoted"]
    needed = _round_up(factor * value)
    if (cap := cluster.tenants.capped(namespace, needed)) < needed:
        return [f"wait for prices to fall: it needs a value of {needed:g}, and its namespace is capped at {cap:g}"]
    return [f"raise {keys.PREFIX}value from {value:.4g} to {needed:g}, at the price it was quoted"]


def advice_by_nodes(cluster: Cluster, ask: Ask, count: int) -> list[str]:
    """For `count` pods that start together, on the cluster as it is now."""
    if ask.options.obstacle:
        return []
    if best_placement(cluster, ask):
        if count > 1 and (room := copies_that_fit(cluster, ask)) < count:
            return [f"start fewer pods together: at most {room} of its {count} have room"]
        return list(_topology(cluster, ask, count))
    return [
        *_smaller_request(cluster, ask),
        *_smaller_volume(cluster, ask),
        *_tolerations(cluster, ask),
        *_other_rules(cluster, ask),
        *_patience(cluster, ask),
    ]


def _topology(cluster: Cluster, ask: Ask, count: int) -> Iterator[str]:
    """For pods that have room, but perhaps not within the domain that they require."""
    nodes, pod, gang = cluster.nodes, ask.pod, gang_of(ask.pod, cluster.find)
    topology = gang.topology if gang else topology_of(pod)
    if not (label := topology.required) or topology.is_chosen:
        return
    codes, values = nodes.label(label)
    if not codes[nodes.ours].any():
        yield f"label the nodes with {label}, or require a label that they have"
        return
    bound = _bound_beside(cluster, pod, gang) if gang else ()
    within = Part((), required=(label,), bound=bound).pinned(nodes) & ask.options.allowed
    now, emptied = (
        np.bincount(codes, copies_by_node(cluster, pod, free, within)).astype(np.int64)
        for free in (cluster.ledger.free, cluster.ledger.free_when_empty)
    )
    count = max(count, 1)
    if now.max() >= count:
        return
    if now.any():
        yield f"start fewer pods together: {values[now.argmax()]} has room for {now.max()} of its {count}"
    yield f"prefer one {label} instead of requiring it: there is room across several now"
    if bound:
        yield f"free or add room in {values[np.bincount(codes[list(bound)]).argmax()]}, where its gang runs"
    elif emptied.max() >= count:
        yield f"let it wait for pods to end: {values[np.where(emptied >= count, now, -1).argmax()]} would hold it then"
    else:
        yield f"add nodes to one {label}: none would hold more than {emptied.max()} of its {count} pods even when empty"


def _bound_beside(cluster: Cluster, pod: Pod, gang: Gang) -> tuple[int, ...]:
    """The rows of the running pods that it is kept together with."""
    return tuple(
        cluster.nodes.rows[other.node]
        for other in cluster.pods.values()
        if other.namespace == pod.namespace
        and other.node
        and not (other.finished or other.deleting)
        and (theirs := gang_of(other, cluster.find))
        and (theirs.whole, theirs.topology.scope) == (gang.whole, gang.topology.scope)
    )


def _round_up(amount: float) -> float:
    """To three digits."""
    step = 10.0 ** (math.floor(math.log10(amount)) - 2) if amount > 0 else 1.0
    return float(f"{math.ceil(amount / step) * step:.3g}")


def _node_for(cluster: Cluster, pod: Pod) -> str:
    place = best_placement(cluster, Ask(cluster, pod))
    return place.node if place else ""


def _round_down(resource: str, amount: int) -> tuple[int, str]:
    """An amount that is no larger, and its exact spelling in a manifest."""
    if resource == "cpu":
        return amount, f"{amount}m" if amount % 1000 else str(amount // 1000)
    if amount < _MIB or not (resource.endswith(("memory", "storage")) or resource.startswith("hugepages-")):
        return amount, str(amount)
    unit, suffix = (1024 * _MIB, "Gi") if amount >= 10240 * _MIB or not amount % (1024 * _MIB) else (_MIB, "Mi")
    return amount // unit * unit, f"{amount // unit}{suffix}"


def _smaller_request(cluster: Cluster, ask: Ask) -> Iterator[str]:
    fit = np.where(ask.options.allowed & sides_reachable(cluster, ask.options), share_that_fits(cluster, ask), 0.0)
    if not 0 < fit[row := int(fit.argmax())] < 1:
        return
    cuts = {name: (*_round_down(name, has), asked) for name, has, asked in shortfalls(cluster, ask, row)}
    requests = tuple([(name, cuts[name][0] if name in cuts else asked) for name, asked in ask.pod.requests])
    if node := _node_for(cluster, replace(ask.pod, requests=requests)):
        less = [f"{text} {name} instead of {show_amount(name, asked)}" for name, (_, text, asked) in cuts.items()]
        yield f"ask for {' and '.join(less)}, which fits on {node} now"


def _smaller_volume(cluster: Cluster, ask: Ask) -> Iterator[str]:
    options, pod = ask.options, ask.pod
    roomy = np.flatnonzero(with_room(cluster, options, ask.demand))
    for claim in options.claims[:_MOST_TRIED] if len(roomy) else ():
        supply = claim.supply
        pools = supply.pools[cluster.nodes.levels(roomy)[supply.sites] <= supply.reach]
        size, text = _round_down("storage", int(cluster.pools.free[pools].max(initial=0)))
        if size >= claim.size or claim.offers:
            continue
        volumes = tuple(
            replace(use, template=replace(use.template, size=size))
            if use.name == claim.use.name and use.template
            else use
            for use in pod.volumes
        )
        asked = show_amount("storage", claim.size)
        if size and (node := _node_for(cluster, replace(pod, volumes=volumes))):
            yield f"make volume {claim.use.name} {text} instead of {asked}, which fits with {node} now"
        else:
            yield f"add or free {claim.storage_class} storage: {claim.use.name} needs {asked}, and {text} is in reach"


def _tolerating(pod: Pod, *tolerations: Toleration) -> Pod:
    return replace(pod, rules=replace(pod.rules, tolerations=pod.rules.tolerations + tolerations))


def _ruled_out_only_as(cluster: Cluster, ask: Ask, label: str) -> Mask:
    nodes: Mask = cluster.nodes.ours & (share_that_fits(cluster, ask) >= 1) & ~ask.options.allowed
    for other, passes in ask.options.filters:
        if other != label:
            nodes &= passes
    return nodes


def _tolerations(cluster: Cluster, ask: Ask) -> Iterator[str]:
    rows = np.flatnonzero(_ruled_out_only_as(cluster, ask, "tainted"))[:_MOST_TAINTED].tolist()
    sets: dict[tuple[Taint, ...], None] = dict.fromkeys(barring_taints(cluster, ask.pod, row) for row in rows)
    # Kubernetes' own taints mark a node that is unwell, which is no place to send a pod.
    chosen = [taints for taints in sets if not any(each.key.startswith("node.kubernetes.io/") for each in taints)]
    for taints in sorted(chosen, key=len)[:_MOST_TRIED]:
        tolerations = [Toleration(each.key, "Equal", each.value, each.effect) for each in taints]
        if node := _node_for(cluster, _tolerating(ask.pod, *tolerations)):
            yield f"tolerate {show_taints(taints)}, which opens {node} now"
            return


def _other_rules(cluster: Cluster, ask: Ask) -> Iterator[str]:
    pod, rules = ask.pod, ask.pod.rules
    if node := _node_for(cluster, _tolerating(pod, _CORDON)):
        yield f"uncordon {node}, which has room for it"
    for requirement in rules.node_selector[:_MOST_TRIED]:
        rest = tuple([each for each in rules.node_selector if each != requirement])
        if node := _node_for(cluster, replace(pod, rules=replace(rules, node_selector=rest))):
            yield f"drop {requirement.key}={requirement.values[0]} from its node selector, which opens {node} now"
    if rules.node_affinity and (node := _node_for(cluster, replace(pod, rules=replace(rules, node_affinity=None)))):
        yield f"drop its required node affinity, which opens {node} now"
    for label in dict(ask.options.filters):
        if label not in _NODE_RULES and len(rows := np.flatnonzero(_ruled_out_only_as(cluster, ask, label))):
            yield f"relax one rule: {cluster.nodes.names[rows[0]]} has room, and is ruled out only as {label}"


def _patience(cluster: Cluster, ask: Ask) -> Iterator[str]:
    allowed, demand = ask.options.allowed, ask.demand
    if not allowed.any() or with_room(cluster, ask.options, demand).any():
        return
    capacity = cluster.ledger.capacity[demand.columns][:, allowed]
    if large_enough := int((capacity >= demand.amounts[:, None]).all(axis=0).sum()):
        yield f"let it wait for pods to end: {large_enough} of the nodes that it may use would hold it when empty"
        return
    most = zip(demand.requests, capacity.max(axis=1).tolist(), strict=True)
    limits = "".join(
        f"; the most {name} on one is {show_amount(name, has)}" for (name, asked), has in most if has < asked
    )
    yield f"add a larger node: none that it may use would hold it even when empty{limits}"
