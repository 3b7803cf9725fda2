"""Going over every node, pod and waiting request, in steps so small that the caller can let slots close between."""

import math
from collections import Counter
from collections.abc import Generator, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.explain.shares import (
    Amounts,
    IdleRoom,
    TenantShare,
    WaitingRows,
    idle_room,
    in_units,
    tenant_shares,
)
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.gate import whereabouts
from scheduler_plugin.placement.options import node_options
from scheduler_plugin.queueing.workload import State, Workload
from scheduler_plugin.service.status.devices import DeviceSurvey, count_devices
from scheduler_plugin.service.status.reserved import Reserved, reserved_room
from scheduler_plugin.service.status.weights import shares_by_weight

QUEUES = ("active", "backoff", "unschedulable", "gated", "starting")
LOCALITIES = ("node", "rack", "zone", "cluster", "none")
_MOST_RESOURCES = 16
_REMEASURED = 2000  # pods in each survey; the others keep their last measure


class Survey(msgspec.Struct, rename="camel"):
    """Lists over nodes share one order. A load is a percentage, or -1 where the node has none of the resource."""

    names: list[str] = []
    zones: list[str] = []
    racks: list[str] = []
    loads: dict[str, list[int]] = {}
    capacity: Amounts = {}
    utilisation: dict[str, float] = {}
    pending: dict[str, int] = {}
    oldest_wait: float = 0.0
    running: dict[str, int] = {}
    mean_distance: float = 0.0
    earned: float = 0.0
    bound: float = 0.0
    tenants: list[TenantShare] = []
    by_weight: dict[str, float] = {}  # under the fair order
    devices: DeviceSurvey = DeviceSurvey()
    reserved: Reserved = Reserved()
    idle_reserved: IdleRoom = msgspec.field(default_factory=IdleRoom)


class _Measure(NamedTuple):
    earned: float
    bound: float
    distance: float
    locality: str


def pool_resources(cluster: Cluster) -> list[str]:
    """Those that the pool's nodes have. Pods can name others, so these alone may be labels."""
    offered = cluster.ledger.capacity[:, cluster.nodes.ours].max(axis=1, initial=0)
    return [name for name, column in cluster.ledger.columns.items() if offered[column]][:_MOST_RESOURCES]


class Surveyor:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._cluster = engine, engine.cluster
        self._measures: dict[str, _Measure] = {}  # by UID
        self._round = 0

    def steps(self) -> Generator[None, None, Survey]:
        """The engine may run between any two steps."""
        survey = Survey()
        yield from self._nodes(survey)
        yield from self._queue(survey)
        yield from self._pods(survey)
        survey.devices = yield from count_devices(self._cluster)
        return survey

    def _nodes(self, survey: Survey) -> Iterator[None]:
        cluster, settings = self._cluster, self._cluster.settings
        published: Counter[str] = Counter()
        for charge in list(cluster.pools.charges.values()):
            if cluster.pools.publishes(charge.storage_class):
                published[charge.site] += charge.size
            yield
        rows, ledger = np.flatnonzero(cluster.nodes.ours), cluster.ledger
        records = [cluster.nodes.records[row] for row in rows.tolist()]
        for name in pool_resources(cluster):
            capacity = ledger.capacity[ledger.columns[name], rows].astype(float)
            used = capacity - ledger.free[ledger.columns[name], rows]
            total = cluster.tenants.totals()[ledger.columns[name]]  # counts once a device that several nodes reach
            survey.loads[name], survey.utilisation[name] = _percent(used, capacity), float(used.sum() / (total or 1))
            survey.capacity[name] = in_units(name, total or 1)
        self._storage(survey, rows, published)
        for node in filter(None, records):
            survey.names.append(node.name)
            survey.zones.append(node.labels.get(settings.zone_label, ""))
            survey.racks.append(node.labels.get(settings.rack_label, ""))
            yield

    def _storage(self, survey: Survey, rows: np.ndarray, published: Counter[str]) -> None:
        """A published figure is of free room only, so the volumes on its node are added to it."""
        nodes, pools = self._cluster.nodes, self._cluster.pools
        pools.refresh()
        sizes = np.array([node.storage_capacity if node else 0 for node in nodes.records])
        # The first pool is the endless one. Those that span nodes have row -1, which is one past the nodes here.
        place, capacity, free = pools.node[1:], pools.capacity[1:], pools.free[1:]
        is_annotated = np.arange(len(place)) < np.count_nonzero(sizes[rows])
        used, left = np.zeros(nodes.size + 1), np.zeros(nodes.size + 1)
        np.add.at(used, place, np.where(is_annotated, capacity - free, 0))
        np.add.at(left, place, free)
        has_pool = np.zeros(nodes.size + 1, bool)
        has_pool[place] = True
        for site, size in published.items():
            row = nodes.find(site)
            if row >= 0 and nodes.ours[row]:
                used[row if has_pool[row] else -1] += size
        if (total := used.sum() + left.sum()) > 0:
            survey.loads["storage"] = _percent(used[rows], (used + left)[rows])
            survey.utilisation["storage"] = float(used.sum() / total)

    def _queue(self, survey: Survey) -> Iterator[None]:
        engine, survey.pending = self._engine, dict.fromkeys(QUEUES, 0)
        workloads: dict[Workload, None] = {}
        for workload in engine.workloads.in_hand():
            workloads[workload] = None
            yield
        waiting = WaitingRows()
        for workload in workloads:
            if workload.state not in (State.RUNNING, State.DONE):
                survey.pending[_queue_of(workload, engine)] += max(workload.size, 1)
                survey.oldest_wait = max(survey.oldest_wait, engine.now - workload.since)
            if workload.state is State.WAITING:
                waiting.add(workload)
            yield
        survey.tenants = yield from tenant_shares(engine, waiting)
        if engine.order.name == "fair":
            survey.by_weight = shares_by_weight(survey.tenants)
        survey.reserved = yield from reserved_room(engine)
        survey.idle_reserved = yield from idle_room(engine)

    def _pods(self, survey: Survey) -> Iterator[None]:
        cluster, known, distances = self._cluster, self._measures, 0.0
        holdings, measures = list(cluster.ledger.holdings.values()), {}
        stride, self._round = max(math.ceil(len(known) / _REMEASURED), 1), self._round + 1
        survey.running = dict.fromkeys(LOCALITIES, 0)
        for number, holding in enumerate(holdings, self._round):
            pod = holding.pod
            if holding.key == pod.uid and cluster.is_ours(pod) and pod.uid in cluster.ledger.holdings:
                measure = known.get(pod.uid) if number % stride else None
                measure = measures[pod.uid] = measure or _measure(cluster, pod)
                survey.earned += measure.earned
                survey.bound += measure.bound
                survey.running[measure.locality] += 1
                distances += measure.distance
            yield
        survey.mean_distance = distances / max(len(measures) - survey.running["none"], 1)
        self._measures = measures


def _percent(used: np.ndarray, capacity: np.ndarray) -> list[int]:
    shares: list[int] = np.where(capacity > 0, np.rint(100 * used / np.maximum(capacity, 1)), -1).astype(int).tolist()
    return shares


def _queue_of(workload: Workload, engine: Engine) -> str:
    if workload.state is not State.WAITING:
        return "starting"
    if workload.sample.gated:
        return "gated"
    if engine.queue.is_due(workload) or workload.refusal is None:
        return "active"
    return "unschedulable" if engine.queue.awaits_change(workload) else "backoff"


def _measure(cluster: Cluster, pod: Pod) -> _Measure:
    value = cluster.value(pod)
    volumes, distance = whereabouts(cluster, pod)
    if not volumes and not pod.terms.dataset:
        return _Measure(value, value, 0.0, "none")
    level = int(np.searchsorted(cluster.nodes.distances, distance - 1e-9))
    least = min(distance, _least_distance(cluster, pod, volumes)) if distance else 0.0
    stake = value * pod.terms.io_weight
    return _Measure(value - stake * distance, value - stake * least, distance, LOCALITIES[min(level, 3)])


def _least_distance(cluster: Cluster, pod: Pod, volumes: dict[str, str]) -> float:
    """No node that the pod may use is nearer than this to storage. It is 0 unless the pod's one volume is in a pool."""
    nodes, pools = cluster.nodes, cluster.pools
    pools.refresh()
    sites = pools.node[1:]
    if len(pod.volumes) != 1 or pod.terms.dataset or nodes.find(*volumes.values()) not in sites:
        return 0.0

    def least() -> float:
        allowed = node_options(nodes, pod.rules).allowed
        if (sites < 0).any() or not allowed.any():
            return 0.0
        return float(nodes.distances[nodes.levels(sites)[allowed].min()])

    return nodes.derived(("least distance", pod.rules, pools.version), least)
