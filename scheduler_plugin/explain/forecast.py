"""When waiting workloads would start if nothing else arrived: the queue played forward on a copy of the free room.

Pods end when `RunTimes` expects them to, and each opening goes to the first in order that fits and that the
reservations let in. Only requests, node filters and a required domain are played, so whatever else a workload asks for
makes its start less sure.
"""

import heapq
import itertools
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

import msgspec
import numpy as np

from scheduler_plugin.cluster.ledger import Demand, Holding
from scheduler_plugin.cluster.nodes import Ints, Mask
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.copies import cannot_share_a_node
from scheduler_plugin.placement.gangs.parts import Part
from scheduler_plugin.placement.levels import domain_codes
from scheduler_plugin.placement.options import options_for
from scheduler_plugin.placement.reservations import Reason, Reservation, Viewer
from scheduler_plugin.queueing.quotas import total_requests
from scheduler_plugin.queueing.workload import State, Workload

MOST_FORECAST = 500  # workloads, from the head of the queue
_MOST_TRIES, _MOST_ENDS = 10_000, 20_000
_MOST_SHAPES, _MOST_DOMAINS = 8, 8
_GRACE = 30.0  # Kubernetes' default for a pod that is being deleted


class Start(msgspec.Struct, frozen=True, rename="camel", omit_defaults=True):
    """`within` is in seconds from now. Pods that end early bring a start forward."""

    certainty: Literal["firm", "likely", "rough", "unknown"]
    basis: str
    within: float | None = None
    is_too_late: bool = False  # its max-wait ends first


class _Evidence(IntEnum):
    LIMIT = 0
    LEARNED = 1
    GUESS = 2


def unknown(basis: str) -> Start:
    return Start("unknown", basis)


@dataclass(slots=True)
class _Shape:
    demand: Demand
    count: int
    allowed: Mask
    most_a_node: int


_Places = list[tuple[Demand, Ints, Ints]]  # for each shape: rows, and how many pods on each


@dataclass(slots=True, eq=False)
class _Waiter:
    workload: Workload
    shapes: list[_Shape]
    domains: Ints | None
    viewer: Viewer
    time_left: float
    runs: tuple[float, _Evidence]
    left_out: str  # what it asks for that is not played
    claim: Reservation | None = None  # one of its own
    claimed: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # their rows


class Forecast:
    def __init__(self, engine: Engine) -> None:
        """The copy is taken here, so the engine may run between any two steps."""
        self._engine, self._cluster, self.time = engine, engine.cluster, engine.now
        self._free, self._holdings = self._cluster.ledger.free.copy(), list(self._cluster.ledger.holdings.values())
        self._evidence = np.zeros(self._free.shape[1], np.int64)  # by node: the weakest of the ends there so far
        self._ahead = _Evidence.LIMIT  # the weakest that any start so far has rested on
        self._ends: list[tuple[float, int, _Evidence, int, Demand, int]] = []
        self._serial, self._tries = itertools.count(), 0
        self._claims: dict[str, tuple[Reservation, Ints]] = {}  # by owner: one of them, and the room of all
        self._starts: dict[Workload, Start] = {}
        tenants, rows = engine.settings.tenants, self._cluster.nodes.rows
        self._limited = {each.namespace for each in self._cluster.quotas.values()}
        self._limited |= {name for name, each in tenants.items() if each.maximum != 1}
        self._keeps_guarantees = any(each.guaranteed and not each.lend for each in tenants.values())
        self._has_opened = engine.queue.is_outdated  # so that room may be free which nobody has been tried in
        self._reserved = [(each, rows[each.node]) for each in engine.reservations.claimed.values() if each.node in rows]

    def steps(self, lineup: Sequence[Workload]) -> Generator[None, None, dict[Workload, Start]]:
        waiters: list[_Waiter] = []
        for workload in lineup[:MOST_FORECAST]:
            if workload.state is State.WAITING:
                if isinstance(found := self._waiter(workload), Start):
                    self._starts[workload] = found
                else:
                    waiters.append(found)
            yield
        if waiters:
            yield from self._read_claims(waiters)
            yield from self._read_ends()
            yield from self._play(waiters)
        return self._starts

    def _waiter(self, workload: Workload) -> _Waiter | Start:
        engine, cluster, refusal, pod = self._engine, self._cluster, workload.refusal, workload.sample
        if refusal and refusal.reason not in refusals.SHORT_OF_ROOM:
            return unknown(f"room on nodes is not what it waits for ({refusal.reason})")
        if any(each.awaits for each in engine.reservations.owned_by(workload.key)):
            return Start("rough", "the pods in its way have been evicted, and are ending", _GRACE)
        alike: dict[tuple[object, ...], list[Pod]] = {}
        for member in workload.needed:
            alike.setdefault((member.pod.requests, member.pod.rules), []).append(member.pod)
        if not 0 < len(alike) <= _MOST_SHAPES:
            return unknown("its pods differ too much" if alike else "it has no pod yet")
        asked = cluster.ledger.demand(total_requests([member.pod for member in workload.needed]))
        if not cluster.tenants.could_ever_have(pod.namespace, asked):
            return unknown("by itself it asks for more than its tenant may have")
        (columns, size), shapes, left_out = self._free.shape, [], ""
        gang, topology = engine.gangs.of(pod), workload.topology
        within, domains = cluster.nodes.ours, None
        if topology and topology.required and not topology.is_chosen:
            beside = (
                [node for asked, node in engine.gangs.beside(gang) if asked.scope == topology.scope] if gang else []
            )
            bound = tuple(cluster.nodes.rows[node] for node in beside if node in cluster.nodes.rows)
            within = Part((), required=(topology.required,), bound=bound).pinned(cluster.nodes)
            domains = None if topology.scope else domain_codes(cluster.nodes, (topology.required,))[:size]
        for first, *others in sorted(alike.values(), key=lambda pods: -cluster.list_price(pods[0])):
            demand, options = cluster.ledger.demand(first.requests), options_for(cluster, first)
            if demand.columns.max() >= columns:
                return unknown("the pool has just changed")
            most = 1 if cannot_share_a_node(cluster, first, first) else 1 + len(others)
            shapes.append(_Shape(demand, 1 + len(others), (options.allowed & within)[:size], most))
            if options.sides or first.rules.involve_other_pods:
                left_out = "its volumes and devices" if options.sides else "its rules about other pods"
        if workload.family or (topology and (topology.slices or (topology.scope and topology.required))):
            left_out = "its late members" if workload.family else "the topology of its parts"
        elif cluster.tenants.may_reclaim(pod.namespace, asked):
            left_out = "evictions for its guarantee"
        elif self._has_share(pod.namespace):
            left_out = "shares and quotas"
        time_left = workload.deadline - self.time
        viewer = engine.order.viewer(workload)
        return _Waiter(workload, shapes, domains, viewer, time_left, self._run_of(workload), left_out)

    def _has_share(self, namespace: str) -> bool:
        return self._keeps_guarantees or not self._limited.isdisjoint(self._cluster.tenants.lineage(namespace))

    def _run_of(self, workload: Workload) -> tuple[float, _Evidence]:
        run_times, request = self._engine.run_times, workload.first.request
        kinds, limit = self._engine.order.kinds(workload), workload.time_limit
        if limit < math.inf:
            length, evidence = limit, _Evidence.LIMIT
        elif (usual := run_times.usual(kinds, self.time)) < math.inf:
            length, evidence = usual, _Evidence.LEARNED
        else:
            length, evidence = run_times.expected(kinds, limit, self.time), _Evidence.GUESS
        goes_on = request is not None and request.is_divisible and length != request.time_limit
        return length, _Evidence.GUESS if goes_on or workload.size > workload.minimum else evidence

    def _read_claims(self, waiters: list[_Waiter]) -> Iterator[None]:
        for each, row in self._reserved:
            if each.owner not in self._claims:
                self._claims[each.owner] = each, np.zeros_like(self._free)
            if (demand := self._cluster.ledger.demand(each.pod.requests)).columns.max() < len(self._free):
                self._claims[each.owner][1][demand.columns, row] += demand.amounts
            yield
        for waiter in waiters:
            if own := self._claims.get(waiter.workload.key):
                waiter.claim, waiter.claimed = own[0], np.flatnonzero(own[1].any(axis=0))

    def _read_ends(self) -> Iterator[None]:
        for holding in self._holdings:
            if not holding.pod.belongs_to_node:
                time, evidence = self._end_of(holding)
                heapq.heappush(self._ends, (time, next(self._serial), evidence, holding.row, holding.demand, 1))
            yield

    def _end_of(self, holding: Holding) -> tuple[float, _Evidence]:
        run_times, pod = self._engine.run_times, self._cluster.pods.get(holding.key)
        if pod.deleting if pod else holding.key == holding.pod.uid:
            return _GRACE, _Evidence.LEARNED
        time, is_limit = run_times.remaining(holding.key, holding.since, holding.pod.time_limit, self.time)
        job = self._cluster.jobs.get(holding.pod.request_name) if holding.pod.owner else None
        if not time or (job and job.is_divisible and job.time_limit > holding.pod.time_limit):
            return max(time, _GRACE), _Evidence.GUESS  # It has outlived its limit, or its Job's next pod follows it.
        if is_limit:
            # A Job whose pod reaches its own limit may try again in the same place.
            is_final = pod is not None and not (job and job.time_limit > pod.time_limit)
            return time, _Evidence.LIMIT if is_final else _Evidence.LEARNED
        run, age = run_times.running.get(holding.key), self.time - holding.since
        is_learned = run is not None and age < run_times.likely(run.kinds, self.time) < math.inf
        if run and age < (usual := run_times.usual(run.kinds, self.time)) < math.inf:
            time = usual - age
        return time, _Evidence.LEARNED if is_learned and not (job and job.is_divisible) else _Evidence.GUESS

    def _play(self, waiters: list[_Waiter]) -> Iterator[None]:
        # A waiter is tried again when one of its pods fits on a node where something has ended.
        owners = np.array([index for index, each in enumerate(waiters) for _ in each.shapes])
        shapes = [shape for each in waiters for shape in each.shapes]
        allowed, asks = np.array([each.allowed for each in shapes]), np.zeros((len(shapes), len(self._free)), np.int64)
        for index, shape in enumerate(shapes):
            asks[index, shape.demand.columns] = shape.demand.amounts
        waits, time, ends = np.ones(len(waiters), bool), 0.0, 0
        rows: list[int] | None = None  # where room has opened; None for anywhere

        def may_fit() -> Mask:
            if rows is None:
                return waits
            fits = (allowed[:, rows] & (asks[:, :, None] <= self._free[:, rows].clip(0)).all(axis=1)).any(axis=1)
            found: Mask = waits & (np.bincount(owners, fits, len(waiters)) > 0)
            return found

        while True:
            claims, after = len(self._claims), 0
            while len(left := np.flatnonzero(may_fit()[after:])) and self._tries < _MOST_TRIES:
                after += int(left[0]) + 1
                waits[after - 1] = not self._try(waiters[after - 1], time, is_first=not waits[: after - 1].any())
                yield
            is_cut = self._tries >= _MOST_TRIES or ends >= _MOST_ENDS
            if len(self._claims) < claims:
                rows = None
                continue
            if is_cut or not (waits.any() and self._ends):
                break
            time, opened = self._ends[0][0], set[int]()
            while self._ends and self._ends[0][0] <= time:
                _, _, evidence, row, demand, count = heapq.heappop(self._ends)
                self._free[demand.columns, row] += count * demand.amounts
                self._evidence[row] = max(self._evidence.item(row), evidence)
                opened.add(row)
                ends += 1
                yield
            rows = list(opened) if len(opened) <= 64 else None
        cause = "it is further off than is worked out" if is_cut else "the ends of pods would not make room for it"
        self._starts |= {waiters[index].workload: unknown(cause) for index in np.flatnonzero(waits).tolist()}

    def _try(self, waiter: _Waiter, time: float, is_first: bool) -> bool:
        """Returns whether its start is now known, or known not to be."""
        self._tries += 1
        viewer, free = waiter.viewer, self._free
        viewer = viewer._replace(ends_by=viewer.ends_by + time, likely_ends_by=viewer.likely_ends_by + time)
        for claim, room in self._claims.values():
            free = free if claim.is_open_to(viewer) else free - room
        if (places := _fit(waiter, free)) is None:
            return False
        workload = waiter.workload
        self._claims.pop(workload.key, None)
        if not time and workload.refusal and not (self._has_opened or self._engine.queue.is_due(workload)):
            self._starts[workload] = unknown(f"it has room but for {waiter.left_out or 'what its reason says'}")
            return True
        rows = np.concatenate([rows for _, rows, _ in places])
        evidence = _Evidence(max(self._ahead, self._evidence[rows].max()))
        is_firm = evidence is _Evidence.LIMIT and is_first and self._is_assured(waiter, rows)
        within = max(time, waiter.claim.ready_at - self.time) if is_firm and waiter.claim else time
        is_too_late = within > max(waiter.time_left, 0.0)
        self._starts[workload] = Start(*_wording(waiter, evidence, is_firm, time), round(within, 3), is_too_late)
        if not is_too_late:
            (length, own), time = waiter.runs, time + self._engine.settings.slot_length
            self._ahead = _Evidence.GUESS if waiter.left_out else evidence
            for demand, rows, counts in places:
                self._free[np.ix_(demand.columns, rows)] -= np.outer(demand.amounts, counts)
                for row, count in zip(rows.tolist(), counts.tolist(), strict=True):
                    heapq.heappush(self._ends, (time + length, next(self._serial), own, row, demand, count))
        return True

    def _is_assured(self, waiter: _Waiter, rows: Ints) -> bool:
        """Its own room will be free, and nothing of its priority that comes later can take it or overstay in it."""
        claim = waiter.claim
        if claim is None or claim.reason is not Reason.WAITED or claim.trusts_estimates:
            return False
        is_shared = claim.shape is not None and self._engine.order.name != "fifo"
        return claim.rank == waiter.viewer.rank and not is_shared and bool(np.isin(rows, waiter.claimed).all())


def _wording(
    waiter: _Waiter, evidence: _Evidence, is_firm: bool, time: float
) -> tuple[Literal["firm", "likely", "rough"], str]:
    if waiter.left_out:
        return "rough", f"it leaves out {waiter.left_out}"
    if not time:
        return "rough", "it has room, and has yet to be tried there"
    if is_firm:
        return "firm", "room is reserved for it, and the pods in its way declare limits"
    if evidence is _Evidence.GUESS:
        return "rough", "little is known of how long some of the work before it will run"
    source = "declared limits" if evidence is _Evidence.LIMIT else "learned run times"
    return "likely", f"from {source}; work that comes later may go first"


def _fit(waiter: _Waiter, free: Ints) -> _Places | None:
    if waiter.domains is None:
        return _pack(waiter, free, None)
    room = np.min([np.bincount(waiter.domains, _copies(each, free)) / each.count for each in waiter.shapes], axis=0)
    enough = np.flatnonzero(room >= 1)
    tightest = enough[np.argsort(room[enough], kind="stable")][:_MOST_DOMAINS]
    return next(filter(None, (_pack(waiter, free, waiter.domains == code) for code in tightest)), None)


def _pack(waiter: _Waiter, free: Ints, within: Mask | None) -> _Places | None:
    """The largest pods first: on its reserved nodes, and then on those with the least room to spare."""
    places: _Places = []
    for shape in waiter.shapes:
        if places:
            free, (demand, rows, counts) = free.copy(), places[-1]
            free[np.ix_(demand.columns, rows)] -= np.outer(demand.amounts, counts)
        copies = _copies(shape, free) if within is None else _copies(shape, free) * within
        if copies.sum() < shape.count:
            return None
        rows = np.flatnonzero(copies)
        spare = (free[np.ix_(shape.demand.columns, rows)] / shape.demand.amounts[:, None]).min(axis=0)
        rows = rows[np.lexsort((spare, ~np.isin(rows, waiter.claimed)))]
        counts = np.diff(copies[rows].cumsum().clip(max=shape.count), prepend=0)
        places.append((shape.demand, rows[counts > 0], counts[counts > 0]))
    return places


def _copies(shape: _Shape, free: Ints) -> Ints:
    most = (free[shape.demand.columns] // shape.demand.amounts[:, None]).min(axis=0)
    copies: Ints = most.clip(0, shape.most_a_node) * shape.allowed
    return copies
