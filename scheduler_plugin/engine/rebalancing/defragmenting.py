"""Gangs that wait for room, as the planner sees them, and the room that is kept while moves free nodes.

Such moves go in waves. Before each, all that remain are tried on the cluster as it is, with the gang after them.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.evictions import Eviction, Evictions
from scheduler_plugin.engine.rebalancing.backlog import is_lone, is_short_of_room
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.rules import Rules
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.levels import idle
from scheduler_plugin.placement.placer import Placer, Want
from scheduler_plugin.placement.reservations import Rank, Reason, Reservation, Reservations, Viewer, without
from scheduler_plugin.placement.search import best_place
from scheduler_plugin.planners.eligibility import successor
from scheduler_plugin.planners.rebalance_plan import Goal, Move, Step, WaitingGang
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.quotas import claim_refusal, total_requests
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.victims import LONGEST_STOP
from scheduler_plugin.queueing.workload import Workload

_MOST_PLANNED = 16
_TIE = 1e-6
_PAUSE_PER_POD, _LONGEST_PAUSE = 0.02, 5.0
_LOWEST: Rank = (-(2**62), 0)


@dataclass(slots=True, eq=False)
class Defragmentation:
    """A step with a goal, while it is carried out."""

    goal: Goal
    key: str  # the owner of the claims that are not the gang's
    waves: deque[list[Move]]  # that have not begun
    workload: Workload | None
    leaving: list[str] = field(default_factory=list)  # the UIDs of the pods that it counts on to be gone
    places: list[tuple[Pod, str]] = field(default_factory=list)  # of the gang, at the last rehearsal

    @property
    def moves(self) -> list[Move]:
        return [move for wave in self.waves for move in wave]


class Defragmenting:
    def __init__(
        self,
        cluster: Cluster,
        placer: Placer,
        reservations: Reservations,
        queue: Queue,
        gangs: Gangs,
        late: LateMembers,
        evictions: Evictions,
        timers: Timers,
    ) -> None:
        self._cluster, self._placer, self._reservations, self._queue = cluster, placer, reservations, queue
        self._gangs, self._late, self._evictions, self._timers = gangs, late, evictions, timers
        self._offered: dict[str, Workload] = {}
        self._stopping: dict[str, float] = {}  # by UID: when a pass first saw it terminating
        self._next_rehearsal = -math.inf

    def workloads(self) -> list[Workload]:
        """The first in rank and age of the gangs for which there is room enough in total."""
        ledger = self._cluster.ledger
        free = ledger.free[:, self._cluster.nodes.ours].clip(0).sum(axis=1, dtype=float)

        def may_be_helped(workload: Workload) -> bool:
            if is_lone(workload) or not self._still_waits(workload) or self._evictions.serves(workload):
                return False
            total = total_requests([member.pod for member in workload.needed])
            return all(amount <= free[ledger.columns.get(resource, 0)] for resource, amount in total)

        found = filter(may_be_helped, self._queue.parked())
        return heapq.nlargest(_MOST_PLANNED, found, key=lambda each: (each.rank, -each.since))

    def offer(self, workloads: list[Workload]) -> tuple[WaitingGang, ...]:
        self._offered = {each.key: each for each in workloads}
        return tuple(map(self._describe, workloads))

    def claimed(self) -> frozenset[str]:
        return _nodes(self._reservations.claimed.values())

    def stopping(self) -> frozenset[str]:
        """The pods whose room will soon be free, such as those that an earlier leader evicted."""
        now, before = self._timers.now, self._stopping
        self._stopping = {uid: before.get(uid, now) for uid, pod in self._cluster.pods.items() if pod.deleting}
        return frozenset(uid for uid, since in self._stopping.items() if since + LONGEST_STOP > now)

    def begin(self, step: Step) -> Defragmentation | None:
        """None if its gang needs it no longer."""
        assert step.goal is not None
        workload = self._offered.get(step.goal.key)
        if step.goal.key and (workload is None or self._evictions.serves(workload)):
            return None
        waves = deque(list(wave) for _, wave in groupby(step.moves, lambda move: move.wave))
        return Defragmentation(step.goal, self._reservations.new_key(), waves, workload)

    def is_wanted(self, work: Defragmentation) -> bool:
        return work.workload is None or self._still_waits(work.workload)

    def forget_the_gone(self, work: Defragmentation) -> None:
        """A pod that has ended, or is ending, needs no move."""
        pods, holdings = self._cluster.pods, self._cluster.ledger.holdings
        gone = {move.uid for move in work.moves if move.uid not in holdings or pods[move.uid].deleting}
        work.leaving += gone
        work.waves = deque(filter(None, ([move for move in wave if move.uid not in gone] for wave in work.waves)))

    def may_go_on(self, work: Defragmentation) -> bool:
        """A rehearsal, unless one has just failed. They take the time of slots."""
        if self._timers.now < self._next_rehearsal:
            return False
        if not (is_enough := self.rehearse(work)):
            pods = len(work.moves) + len(work.goal.places)
            self._next_rehearsal = self._timers.now + min(_PAUSE_PER_POD * pods, _LONGEST_PAUSE)
        return is_enough

    def rehearse(self, work: Defragmentation) -> bool:
        """Whether the moves that remain would still reach the goal. One whose place is taken is given another."""
        cluster, reservations, workload = self._cluster, self._reservations, work.workload
        uids = [uid for uid in (*work.leaving, *(move.uid for move in work.moves)) if uid in cluster.ledger.holdings]
        viewer = Viewer(workload.rank, {work.key, *workload.owners()}) if workload else Viewer(_LOWEST, {work.key})
        leaving = [cluster.pods[uid] for uid in uids]
        with reservations.seen_by(viewer, self._timers.now), without(cluster, leaving), ExitStack() as held:
            homeless = [move for move in work.moves if not self._try_at(move, held)]
            if not self._is_reached(work, viewer, held):
                return False
            # Room that is free both now and in the end is free in every wave.
            closed = [*work.goal.nodes, *(pod.node for pod in leaving)]
            others = {move.uid: self._try_elsewhere(move, closed, held) for move in homeless}
        if None in others.values():
            return False
        work.waves = deque([others.get(move.uid) or move for move in wave] for wave in work.waves)
        return True

    def claim(self, work: Defragmentation, eviction: Eviction) -> None:
        """Keep the room that the last rehearsal counted on, but for that of the waves which have begun."""
        cluster, reservations = self._cluster, self._reservations
        later = [(cluster.pods[move.uid], move.node) for move in work.moves]
        priority = max(pod.priority or 0 for pod in [*eviction.pods.values(), *(pod for pod, _ in later)])
        rank = max((priority, 0), work.workload.rank if work.workload else _LOWEST)
        claim = partial(Reservation, owner=work.key, reason=Reason.MOVE, rank=rank)
        claims = [
            claim(key := reservations.new_key(), pod=successor(old, key), node=node, replaces=old)
            for old, node in later
        ]
        for node in work.goal.nodes if work.goal.reason == "FreeNodes" else ():
            claims.append(claim(reservations.new_key(), pod=self._as_large_as(node), node=node))
        reservations.release_owned(work.key)
        if work.workload:
            self._evictions.claim(eviction, work.workload.rank, work.places)
        nodes = _nodes([*claims, *eviction.claims])
        for each in list(reservations.claimed.values()):
            if each.reason is Reason.WAITED and each.node in nodes and each.rank <= rank:
                reservations.release(each.key)  # Its owner looks for other nodes.
        for each in claims:
            reservations.add(each)

    def end(self, work: Defragmentation, *, is_done: bool) -> None:
        """When it is done, the gang's claims go with the last wave."""
        self._reservations.release_owned(work.key)
        for each in self._reservations.owned_by(work.workload.key) if work.workload and not is_done else ():
            if each.reason is Reason.EVICTION:
                self._reservations.release(each.key)

    def _still_waits(self, workload: Workload) -> bool:
        return is_short_of_room(workload) and 0 < workload.minimum <= workload.size

    def _describe(self, workload: Workload) -> WaitingGang:
        pods = [member.pod for member in workload.needed]
        gangs = [self._gangs.of(pod) for pod in pods]
        members = [(pod, gang.topology if gang else Topology()) for pod, gang in zip(pods, gangs, strict=True)]
        if gangs[0] and workload.family:
            members += [(each.pod, each.topology) for each in self._late.expected(gangs[0], pods)]
        beside = tuple(self._gangs.beside(gangs[0])) if gangs[0] else ()
        claims = self._reservations.claimed_against(Viewer(workload.rank, workload.owners()))
        name = workload.name if workload.first.request else workload.sample.request_name
        return WaitingGang(workload.key, name, tuple(members), beside, _nodes(claims))

    def _is_reached(self, work: Defragmentation, viewer: Viewer, held: ExitStack) -> bool:
        cluster, rows = self._cluster, self._cluster.nodes.rows
        if work.goal.reason == "FreeNodes":
            is_idle = idle(cluster)
            return all(node in rows and is_idle[rows[node]] for node in work.goal.nodes)
        if work.workload is None:
            return True
        gang = self._describe(work.workload)
        if claim_refusal(cluster, gang.pods, self._reservations.claimed_against(viewer)):
            return False
        wants = [Want(self._key(held), pod, True, True, topology) for pod, topology in gang.members]
        if isinstance(results := self._placer.together(wants, self._timers.now, gang.beside), Refusal):
            return False
        work.places = [(want.pod, result.placement.node) for want, result in zip(wants, results, strict=True)]
        return True

    def _try_at(self, move: Move, held: ExitStack) -> bool:
        key, cluster = self._key(held), self._cluster
        pod = successor(cluster.pods[move.uid], key)
        return not isinstance(gate.admit_at(cluster, key, pod, move.node, move.volumes, self._timers.now), Refusal)

    def _try_elsewhere(self, move: Move, closed: list[str], held: ExitStack) -> Move | None:
        """Not for a member of a gang, whose place hangs on the others'."""
        key, cluster, old = self._key(held), self._cluster, self._cluster.pods[move.uid]
        if (gang := self._gangs.of(old)) and len(self._gangs.beside(gang)) > 1:
            return None
        ask = Ask(cluster, successor(old, key), within=~np.isin(cluster.nodes.names, closed))
        if (found := best_place(cluster, ask, np.where(idle(cluster), _TIE, 0.0))) is None:
            return None
        place = gate.admit(cluster, key, Proposal(ask, found.node, found.picks), self._timers.now)
        return None if isinstance(place, Refusal) else replace(move, node=place.node, volumes=place.volumes)

    def _key(self, held: ExitStack) -> str:
        """To hold room under until the rehearsal ends."""
        held.callback(self._cluster.release, key := self._reservations.new_key())
        return key

    def _as_large_as(self, node: str) -> Pod:
        ledger = self._cluster.ledger
        room = ledger.free_when_empty[:, self._cluster.nodes.rows[node]].tolist()
        requests = tuple(sorted((name, room[column]) for name, column in ledger.columns.items() if room[column] > 0))
        return Pod(namespace="", name=node, requests=requests, rules=Rules())


def _nodes(claims: Iterable[Reservation]) -> frozenset[str]:
    return frozenset(each.node for each in claims if each.node)
