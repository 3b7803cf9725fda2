"""How one policy did on a workload, measured from the pods that it placed."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.simulation.outcome import Outcome, Period, Stay, Wait, period_of
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.workload import Trace

HOUR = 3600.0
SIZES = ("large", "medium", "small", "none")
_POINTS = 120
BRIEF = 2.0  # A wait no longer than this is the scheduler's own delay, or a timestamp's rounding.


@dataclass(frozen=True, slots=True)
class Group:
    """Some workloads. Those that never started count with the time that they did wait."""

    count: int
    placed: float
    mean_wait: float


@dataclass(frozen=True, slots=True)
class Scorecard:
    policy: str
    period: Period
    value: float
    placed: float  # share of the requests, or of a history's pods
    mean_wait: float  # of those placed, as are the next two
    p95_wait: float
    longest_wait: float
    evicted: int
    refusals: Counter[str]  # of requests, by message
    workloads: Group
    by_size: dict[str, Group]
    by_tenant: dict[str, Group]
    same_rack: float | None  # share of the pods with storage nodes that have them all in their rack
    utilisation: dict[str, float]  # mean over the period, by resource
    use_while_waiting: float | None  # of the main resource, while a workload that asks for it waits
    peak_load: float | None  # of any resource on any node
    node_cost: float  # of the nodes in use, per hour on average
    use_by_time: dict[str, list[float]]  # means over equal parts of the period
    waiting_by_time: list[float]


def period(workload: Trace) -> float:
    """An hour past the last arrival. A pod with no runtime earns until then, and use is averaged up to then."""
    return (workload.arrivals[-1].time if workload.arrivals else 0.0) + HOUR


def score(workload: Trace, settings: EngineSettings, on_progress: Callable[[], object]) -> Scorecard:
    """Replay requests. Each is one workload."""
    replay, until = Replay(workload, settings), period(workload)
    cluster, outcome = replay.engine.cluster, Outcome(asked=len(workload.arrivals))
    requests = {each.source: (each.time, each.request) for each in workload.arrivals}
    asked = [request.pod.requests for _, request in requests.values() if isinstance(request, Request)]
    frame = period_of(cluster, [(0.0, until, node) for node in cluster.nodes.records if node], asked, 0.0, until)
    outcome.follow(replay, workload, earns=lambda pod: bool(pod.source))
    count_stay = replay.on_bound

    def bound(pod: Pod, runtime: float) -> None:
        count_stay(pod, runtime)
        outcome.peak_load = max(outcome.peak_load or 0.0, _load(cluster, cluster.nodes.rows[pod.node]))

    replay.on_bound, replay.on_progress = bound, on_progress
    for decision in replay.run():
        if decision.outcome == "placed":
            outcome.waits.append(decision.waited or 0.0)
        if decision.source and decision.outcome != "evicted":
            since, request = requests[decision.source]
            if not isinstance(request, Request):
                continue
            if decision.outcome != "placed":
                outcome.refusals[decision.message] += 1
            size, is_placed = frame.size_of(request.pod.requests) * request.count, decision.outcome == "placed"
            outcome.workloads.append(Wait(request.pod.namespace, size, since, decision.time, is_placed))
    return measure(settings.policy, outcome, frame, earns_beyond=True)


def measure(name: str, outcome: Outcome, period: Period, *, earns_beyond: bool) -> Scorecard:
    """With `earns_beyond`, a pod whose end is known earns until then, even after the period."""
    stays, times = outcome.stays, np.linspace(period.start, period.end, _POINTS + 1)
    start, end, value = np.array([(each.start, each.end, each.value) for each in stays]).reshape(-1, 3).T
    paid_until = np.where(np.isfinite(end) & earns_beyond, end, np.minimum(end, period.end))
    earned = float(value @ (paid_until - np.maximum(start, period.start)).clip(0)) / HOUR
    end = np.maximum(np.minimum(end, period.end), start)
    held = {name: _Total(start, end, amounts) for name, amounts in _amounts(stays, period.capacity) if amounts.any()}
    offered = {name: _Total(*np.array(period.capacity[name]).T) for name in held}
    there = {name: np.diff(offered[name].until(times)) for name in held}
    used = {name: np.diff(held[name].until(times)) for name in held}
    since, until, sizes = np.array([(each.since, each.until, each.size) for each in outcome.workloads]).reshape(-1, 3).T
    waiting = np.diff(_Total(since, until, np.ones(len(since))).until(times)) / np.diff(times)
    counted = (until - since > BRIEF) & (sizes > 0)
    first, last = _union(since[counted].clip(period.start, period.end), until[counted].clip(period.start, period.end))
    room = offered[period.main].between(first, last) if period.main in held else 0.0
    waits, near = np.array(outcome.waits or [0.0]), [each.same_rack for each in stays if each.same_rack is not None]
    return Scorecard(
        policy=name,
        period=period,
        value=earned,
        placed=len(outcome.waits) / max(outcome.asked, 1),
        mean_wait=float(waits.mean()),
        p95_wait=float(np.quantile(waits, 0.95, method="inverted_cdf")),
        longest_wait=float(waits.max()),
        evicted=outcome.evicted,
        refusals=outcome.refusals,
        workloads=_group(outcome.workloads),
        by_size=_groups(outcome.workloads, lambda each: _size_class(each.size, period.node_size)),
        by_tenant=_groups(outcome.workloads, lambda each: each.tenant),
        same_rack=sum(near) / len(near) if near else None,
        utilisation={name: float(used[name].sum() / max(there[name].sum(), 1)) for name in held},
        use_while_waiting=held[period.main].between(first, last) / room if room else None,
        peak_load=outcome.peak_load,
        node_cost=_node_cost(stays, period),
        use_by_time={name: (used[name] / there[name].clip(1)).clip(0).tolist() for name in held},
        waiting_by_time=waiting.clip(0).tolist(),
    )


class _Total:
    """The integral over time of amounts that each last from a start to an end."""

    def __init__(self, starts: Floats, ends: Floats, amounts: Floats) -> None:
        times, steps = np.concatenate([[0.0], starts, ends]), np.concatenate([[0.0], amounts, -amounts])
        order = np.argsort(times, kind="stable")
        self._times = times[order]
        self._sums = np.concatenate([[0.0], (steps[order].cumsum()[:-1] * np.diff(self._times)).cumsum()])

    def until(self, times: Floats) -> Floats:
        sums: Floats = np.interp(times, self._times, self._sums)
        return sums

    def between(self, starts: Floats, ends: Floats) -> float:
        return float((self.until(ends) - self.until(starts)).sum())


def _union(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """The same times, as spans that do not overlap."""
    order = np.argsort(starts)
    reach = np.maximum.accumulate(ends[order])
    return np.maximum(starts[order], np.concatenate([[-math.inf], reach])[:-1]), reach


def _amounts(stays: list[Stay], resources: Iterable[str]) -> Iterable[tuple[str, Floats]]:
    shapes = {requests: number for number, requests in enumerate({each.requests for each in stays})}
    shape_of, amounts = np.array([shapes[each.requests] for each in stays], np.int64), [dict(each) for each in shapes]
    for name in resources:
        if name == "storage":
            yield name, np.array([each.scratch for each in stays], float)
        else:
            yield name, np.array([each.get(name, 0) for each in amounts], float)[shape_of]


def largest_small(node_size: float) -> float:
    return max(node_size / 8, 1.0)


def _size_class(size: float, node_size: float) -> str:
    if not size:
        return "none"
    return "large" if size >= node_size else "small" if size <= largest_small(node_size) else "medium"


def _groups(waits: list[Wait], key: Callable[[Wait], str]) -> dict[str, Group]:
    groups: dict[str, list[Wait]] = defaultdict(list)
    for each in waits:
        groups[key(each)].append(each)
    return {name: _group(members) for name, members in sorted(groups.items())}


def _group(waits: list[Wait]) -> Group:
    count = max(len(waits), 1)
    placed, waited = sum([each.is_placed for each in waits]), math.fsum([each.until - each.since for each in waits])
    return Group(len(waits), placed / count, waited / count)


def _load(cluster: Cluster, row: int) -> float:
    ledger, pools = cluster.ledger, cluster.pools
    capacity = np.concatenate([ledger.capacity[:, row], pools.capacity[1:]])
    free = np.concatenate([ledger.free[:, row], pools.free[1:]])
    return float(((capacity - free) / capacity.clip(1)).max())


def _node_cost(stays: list[Stay], period: Period) -> float:
    busy_until: dict[str, float] = defaultdict(lambda: period.start)
    cost = 0.0
    for stay in sorted(stays, key=lambda each: each.start):
        for name in stay.nodes:
            if (end := min(stay.end, period.end)) > busy_until[name]:
                cost += period.node_costs.get(name, 0.0) * max(end - max(stay.start, busy_until[name]), 0.0)
                busy_until[name] = end
    return cost / (period.end - period.start)
