"""Clearing room for workloads that have none: search, evict, and keep the room until the victims have gone.

All that it keeps is in memory. After a failover the victims are terminating, which counts as room on its way.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.evictions import PREEMPTED, RECLAIMED, Eviction, Evictions
from scheduler_plugin.engine.preemption.broken import BrokenGangs
from scheduler_plugin.engine.preemption.search import Clearance, Places, VictimSearch
from scheduler_plugin.engine.preemption.wanting import Wanters, Wanting
from scheduler_plugin.model.context import DisruptionBudget
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.placement.reservations import Rank, Reason, Reservations
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.timers import Timer, Timers
from scheduler_plugin.queueing.victims import HIGHEST_USER_PRIORITY, LONGEST_STOP, RightToEvict, Victims
from scheduler_plugin.queueing.workload import State, Workload

_MOST_WORK, _PAUSE_PER_WORK = 100, 0.0004  # A step begins no search after so much, and pauses in proportion.
_MOST_UNDERWAY = 128
_POLL = 1.0
_TIME_TO_START = 15.0
_AFTER_A_FAILURE, _AFTER_A_REFUSAL = 5.0, 30.0


@dataclass(slots=True, eq=False)
class _Clearing:
    workload: Workload
    eviction: Eviction
    rank: Rank
    awaited: list[str]  # the UIDs of the pods that were going anyway
    deadline: float
    is_clear: bool = False


class Preemption:
    """It does nothing until `start`."""

    def __init__(
        self,
        cluster: Cluster,
        reservations: Reservations,
        queue: Queue,
        victims: Victims,
        broken: BrokenGangs,
        search: VictimSearch,
        evictions: Evictions,
        timers: Timers,
    ) -> None:
        self._cluster, self._reservations, self._queue, self._victims = cluster, reservations, queue, victims
        self._broken, self._search, self._evictions, self._timers = broken, search, evictions, timers
        self._wanting = Wanting(queue, timers)
        self._is_on, self._changes, self._paused_until = False, 0, -math.inf
        self._underway: dict[Workload, _Clearing] = {}
        self._pausing: set[Workload] = set()
        self._timer: Timer | None = None
        self.searches = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._underway) or self.next_time() < math.inf

    def start(self) -> None:
        self._is_on = True
        for uid in self._cluster.pods:
            self._victims.pod_changed(uid)
        for whole in self._victims.wholes:
            self._broken.lost_a_pod(whole)  # It may have, under an earlier leader.

    def changed(self, kind: type[Record], key: str) -> None:
        if self._is_on and kind is Pod:
            self._pod_changed(key)
        self._changes += kind is DisruptionBudget

    def refused(self, workload: Workload) -> None:
        if not self._is_on:
            return
        if (clearing := self._underway.get(workload)) is None:
            self._wanting.add(workload)
        elif clearing.is_clear:
            self._close(clearing, pause=1.0)  # Something that outranks it has taken the room.

    def doomed_gangs(self) -> set[str]:
        """The keys of those whose evictions are ordered, and do not all show yet."""
        evictions = self._evictions
        pods = [pod for pod in evictions.unseen() if self._is_preempted(pod.uid)] if self._underway else []
        return {gang.key for pod in pods if (gang := gang_of(pod, self._cluster.find))}

    def next_time(self) -> float:
        if not self._is_on or len(self._underway) >= _MOST_UNDERWAY:
            return math.inf
        return max(self._wanting.next_time(self._state()), self._paused_until, self._timers.now)

    def clear(self) -> None:
        """Search for the most urgent of those whose turn it is, for a bounded time."""
        search, now = self._search, self._timers.now
        if self.next_time() > now:
            return
        began = search.work
        while search.work - began < _MOST_WORK and len(self._underway) < _MOST_UNDERWAY:
            if (peers := self._wanting.take(self._state())) is None:
                break
            search.work += 1
            if workload := self._wanting.head(peers):
                self._serve(peers, workload)
        self._paused_until = now + (search.work - began) * _PAUSE_PER_WORK

    def _state(self) -> Hashable:
        return self._cluster.openings, self._changes, len(self._victims.broken)

    def _serve(self, peers: Wanters, workload: Workload) -> None:
        progress, found = peers.progress, None
        if workload in self._underway or workload in self._pausing or self._evictions.serves(workload):
            del peers.workloads[workload]
            self._wanting.put_back(peers)
            return
        if progress.has_more or peers.searched != self._state() or progress.again_at <= self._timers.now:
            right, progress.again_at = self._search.right_of(workload), math.inf
            if right.lender or right.priority > self._victims.lowest_priority:
                self.searches += 1
                found = self._search.find(workload, right, progress)
            else:
                progress.barren, progress.domains = set(), 0
            # With nothing in its way it needs no help, unless starving work keeps it from its guarantee.
            if found and (found.victims or found.leaving or right.lender):
                del peers.workloads[workload]
                self._begin(workload, right, found)
                self._wanting.put_back(peers)
                return
            peers.searched = self._state()
        (self._wanting.put_back if progress.has_more else self._wanting.rest)(peers)

    def _begin(self, workload: Workload, right: RightToEvict, found: Clearance) -> None:
        pods, causes = {}, {}
        for victim in found.victims:
            reason, purpose = PREEMPTED, "for work of higher priority"
            if victim.priority >= right.priority:
                reason, purpose = RECLAIMED, "to return room that was borrowed from another tenant's guarantee"
            rest = f", with all {len(victim.pods)} pods of its workload," if len(victim.pods) > 1 else ""
            for pod in victim.pods:
                pods[pod.uid], causes[pod.uid] = pod, (reason, f"Evicted {pod.name} from {pod.node}{rest} {purpose}")
        # No borrower may take back what is being reclaimed, whatever its priority.
        rank = max(workload.rank, (HIGHEST_USER_PRIORITY, 1)) if right.lender else workload.rank
        eviction, awaited = Eviction(pods, causes, waiting=workload), [pod.uid for pod in found.leaving]
        clearing = _Clearing(workload, eviction, rank, awaited, self._timers.now + LONGEST_STOP)
        self._underway[workload] = clearing
        self._claim(clearing, found.places)
        self._evictions.begin(eviction, partial(self._confirm, clearing), partial(self._answered, clearing))
        self._look_again(0.0)

    def _claim(self, clearing: _Clearing, places: Places) -> None:
        reservations, nodes = self._reservations, {node for _, node in places}
        self._evictions.claim(clearing.eviction, clearing.rank, places)
        for each in list(reservations.claimed.values()):
            if each.reason is Reason.WAITED and each.node in nodes and each.rank < clearing.rank:
                reservations.release(each.key)  # Its owner looks for other nodes.

    def _confirm(self, clearing: _Clearing) -> bool:
        workload = clearing.workload
        places = self._search.confirm(workload, clearing.eviction.pods) if self._wanting.may_help(workload) else None
        if places:
            self._claim(clearing, places)
        return bool(places)

    def _answered(self, clearing: _Clearing, pod: Pod, is_evicted: bool) -> None:
        now, eviction = self._timers.now, clearing.eviction
        is_first_or_last = len(eviction.unanswered) in (0, len(eviction.pods) - 1)
        if not is_evicted and eviction.is_ordered:
            self._victims.spare(pod.uid, now + _AFTER_A_REFUSAL)
        elif is_evicted and is_first_or_last and self._evictions.is_wanted(eviction):
            clearing.workload.outlast_evictions(now)
        self._look_again(0.0)

    def _pod_changed(self, uid: str) -> None:
        victims, before = self._victims, self._victims.whole_of(uid)
        self._changes += (has_changed := victims.pod_changed(uid))
        if (whole := victims.whole_of(uid)) != before:
            if before:
                self._broken.lost_a_pod(before)
            if whole:
                self._broken.gained_a_pod(whole)
        if has_changed and self._underway and uid not in self._cluster.ledger.holdings:
            self._look_again(0.0)
            if (eviction := self._evictions.of(uid)) and self._is_preempted(uid):
                # Its Job starts again whole, so a part of its room is of no use to it.
                for each in self._reservations.owned_by(eviction.pods[uid].owner_key):
                    if each.reason is Reason.NEXT_POD:
                        self._reservations.release(each.key)

    def _is_preempted(self, uid: str) -> bool:
        eviction = self._evictions.of(uid)
        return eviction is not None and eviction.is_ordered and uid not in eviction.moves

    def _look_again(self, delay: float) -> None:
        self._timers.cancel(self._timer)
        self._timer = self._timers.after(delay, self._advance) if self._underway else None

    def _advance(self) -> None:
        now, evictions, holdings = self._timers.now, self._evictions, self._cluster.ledger.holdings
        for clearing in [each for each in self._underway.values() if not each.eviction.unanswered]:
            eviction, awaited = clearing.eviction, [uid for uid in clearing.awaited if uid in holdings]
            if not all(holdings[uid].pod.deleting or evictions.of(uid) for uid in awaited):
                evictions.give_up(eviction)  # They were to be evicted for another, and that was refused.
            if now >= clearing.deadline or (evictions.have_gone(eviction) and not evictions.is_wanted(eviction)):
                self._close(clearing, _AFTER_A_FAILURE)
            elif not (clearing.is_clear or awaited) and evictions.have_gone(eviction):
                clearing.is_clear, clearing.deadline = True, now + _TIME_TO_START
                self._queue.add(clearing.workload)
        self._look_again(_POLL)

    def _close(self, clearing: _Clearing, pause: float) -> None:
        workload = clearing.workload
        del self._underway[workload]
        self._evictions.close(clearing.eviction)
        if workload.state is State.WAITING:
            self._pausing.add(workload)
            self._timers.after(pause, partial(self._resume, workload))

    def _resume(self, workload: Workload) -> None:
        self._pausing.discard(workload)
        self._wanting.add(workload)
