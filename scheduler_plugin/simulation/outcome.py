"""What a run came to: who waited, and which pods ran where and when."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import msgspec
import numpy as np

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.prices import accelerators, price_unit
from scheduler_plugin.model.resources import Requests
from scheduler_plugin.model.storage import Level
from scheduler_plugin.placement.gate import placement_of
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.workload import Trace

Span = tuple[float, float, float]  # an amount, the last of the three, between two times


class Stay(msgspec.Struct, gc=False):
    """A pod on its node."""

    start: float
    end: float
    value: float  # per hour
    requests: Requests
    nodes: tuple[str, ...]  # that it keeps in use: its own, and those of its volumes
    scratch: int = 0
    same_rack: bool | None = None


class Wait(msgspec.Struct, gc=False):
    """A workload's, until it started whole or else until it was refused, withdrawn or last seen."""

    tenant: str
    size: float  # in the period's main resource
    since: float
    until: float
    is_placed: bool


@dataclass(slots=True)
class Outcome:
    asked: int = 0  # requests, or a history's pods
    waits: list[float] = field(default_factory=list)  # of those of them that were placed
    workloads: list[Wait] = field(default_factory=list)
    stays: list[Stay] = field(default_factory=list)
    evicted: int = 0
    refusals: Counter[str] = field(default_factory=Counter)  # by message
    peak_load: float | None = 0.0

    def follow(self, replay: Replay, trace: Trace, earns: Callable[[Pod], bool]) -> None:
        """Keep a stay for each pod that the replay binds, and end it early if the pod is evicted."""
        cluster, by_uid = replay.engine.cluster, dict[str, Stay]()

        def bound(pod: Pod, runtime: float) -> None:
            by_uid[pod.uid] = stay = stay_of(cluster, pod, replay.now, replay.now + runtime, earns(pod))
            self.stays.append(stay)

        def evicted(pod: Pod, _: float) -> None:
            self.evicted += 1
            if stay := by_uid.pop(pod.uid, None):
                stay.end = replay.now

        for uid, holding in cluster.ledger.holdings.items():
            by_uid[uid] = stay_of(cluster, holding.pod, 0.0, trace.runtimes.get(uid, math.inf), earns=False)
        self.stays += by_uid.values()
        replay.on_bound, replay.on_evicted = bound, evicted


@dataclass(frozen=True, slots=True)
class Period:
    """What all the runs of one comparison are measured against."""

    start: float
    end: float
    capacity: dict[str, list[Span]]  # by resource
    node_costs: dict[str, float]
    main: str  # the accelerator that is asked for and that there is most of, or else "cpu"
    node_size: float  # the median of the nodes that have some of that, in cores or units

    def size_of(self, requests: Requests) -> float:
        for name, amount in requests:
            if name == self.main:
                return amount / price_unit(name)
        return 0.0


def period_of(
    cluster: Cluster, nodes: Iterable[tuple[float, float, Node]], asked: Iterable[Requests], start: float, end: float
) -> Period:
    """`nodes` gives each node between two times."""
    capacity: dict[str, list[Span]] = {}
    for since, until, node in nodes:
        for name, amount in node.allocatable.items() if cluster.nodes.is_ours[cluster.nodes.rows[node.name]] else ():
            if amount and name != "pods":
                capacity.setdefault(name, []).append((since, until, amount))
    cluster.pools.refresh()
    if storage := cluster.pools.capacity[1:].sum(dtype=float):
        capacity["storage"] = [(start, end, float(storage))]
    wanted = sorted({name for requests in asked for name, _ in requests} & capacity.keys())
    weights = {
        name: accelerators(name, cluster.settings.prices) * sum(a for *_, a in capacity[name]) for name in wanted
    }
    main = max(weights, key=weights.__getitem__) if any(weights.values()) else "cpu"
    node_size = float(np.median([amount for *_, amount in capacity.get(main, [(0, 0, 0)])])) / price_unit(main)
    costs = {node.name: node.hourly_cost for node in cluster.nodes.records if node}
    return Period(start, end, capacity, costs, main, node_size)


def stay_of(cluster: Cluster, pod: Pod, start: float, end: float, earns: bool = True) -> Stay:
    own = () if pod.belongs_to_node else (pod.node,)
    if not (pod.volumes or pod.terms.dataset):
        return Stay(start, end, cluster.value(pod) if earns else 0.0, pod.requests, own)
    placement, nodes = placement_of(cluster, pod), cluster.nodes
    sites = [row for site in placement.volumes.values() if (row := nodes.find(site)) >= 0]
    near = all(nodes.level(nodes.rows[pod.node], site) <= Level.RACK for site in sites) if sites and earns else None
    scratch = sum(use.template.size for use in pod.volumes if use.template)
    used = tuple({*own, *(nodes.names[row] for row in sites)})
    return Stay(start, end, placement.value if earns else 0.0, pod.requests, used, scratch, near)
