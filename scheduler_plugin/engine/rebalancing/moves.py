"""Carrying out a plan's steps in order: reserve the destinations, evict, and wait until the replacements are ready.

All that it keeps is reservations in memory. After a restart the replacements are pending pods like any others.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.evictions import PREEMPTED, REBALANCED, Eviction, Evictions
from scheduler_plugin.engine.rebalancing.backlog import Backlog
from scheduler_plugin.engine.rebalancing.defragmenting import Defragmentation, Defragmenting
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.reservations import Reason, Reservation, Reservations, without
from scheduler_plugin.planners.eligibility import may_preempt, why_it_stays
from scheduler_plugin.planners.rebalance_plan import Step
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.successors import Successors
from scheduler_plugin.queueing.timers import Timer, Timers
from scheduler_plugin.queueing.workload import Member

_POLL = 0.5
# For the scratch data of the last move to go, and its disruption budget to recover.
_PATIENCE = 15.0
_READY_WITHIN = 600.0
_STOPPED_WITHIN = 3600.0
_LONGEST_BACKOFF = 600.0  # of the Job controller, before it makes a pod in place of one that failed or was evicted


class _Hitch(Enum):
    STALE = auto()
    NOT_YET = auto()


@dataclass(slots=True, eq=False)
class _Underway:
    step: Step
    eviction: Eviction
    deadline: float
    destinations: dict[str, Reservation] = field(default_factory=dict)  # by the UID of the pod that moves
    waiting: Member | None = None  # what the room is cleared for
    wave_of: Defragmentation | None = None
    gone_at: float = math.inf

    @property
    def pods(self) -> dict[str, Pod]:
        return self.eviction.pods


class Moves:
    def __init__(
        self,
        settings: EngineSettings,
        cluster: Cluster,
        reservations: Reservations,
        successors: Successors,
        gangs: Gangs,
        queue: Queue,
        backlog: Backlog,
        defragmenting: Defragmenting,
        evictions: Evictions,
        timers: Timers,
    ) -> None:
        self._settings, self._hold_timeout, self._cluster = settings.rebalance, settings.hold_timeout, cluster
        self._reservations, self._successors, self._gangs, self._queue = reservations, successors, gangs, queue
        self._backlog, self._evictions, self._timers = backlog, evictions, timers
        self._min_runtime, self.defragmenting = settings.min_runtime, defragmenting
        self.counts = evictions.counts  # and of those that were skipped or admitted
        self._steps: deque[Step] = deque()
        self._underway: list[_Underway] = []
        self._defragmentations: list[Defragmentation] = []
        self._resting: dict[str, float] = {}
        self._last_progress = -math.inf
        self._timer: Timer | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._steps or self._underway or self._defragmentations)

    def resting(self) -> frozenset[str]:
        """The owners in their cooldown, or whose pods are on the move."""
        self._resting = {owner: until for owner, until in self._resting.items() if until > self._timers.now}
        pods = [self._cluster.pods.get(move.uid) for each in self._defragmentations for move in each.moves]
        return frozenset([*self._resting, *self._moving_owners(), *(pod.owner_key for pod in pods if pod)])

    def follow(self, steps: Iterable[Step]) -> None:
        """Do these before any that remain."""
        self._steps.extendleft(reversed(list(steps)))
        self._last_progress = self._timers.now
        self._look_again(0.0)

    def abandon(self) -> None:
        """Begin no more of the steps."""
        self.counts["skipped"] += sum(len(step.moves) + len(step.victims) for step in self._steps)
        self._steps.clear()

    def pod_left(self, uid: str) -> None:
        # A timer that is due runs before the next slot, so the next step gets the room that this one frees.
        if eviction := self._evictions.of(uid):
            self._queue.requeue_controlled_by(eviction.pods[uid].owner_key)
            self._look_again(0.0)

    def _confirm(self, underway: _Underway) -> bool:
        """Evict only if that would still let the request in, now that it is known what admission makes of it."""
        if (work := underway.wave_of) is None:
            return self._outranks(underway) and self._clear(underway)
        self.defragmenting.forget_the_gone(work)
        if is_enough := work in self._defragmentations and self.defragmenting.rehearse(work):
            self.defragmenting.claim(work, underway.eviction)
        return is_enough

    def _answered(self, underway: _Underway, pod: Pod, is_evicted: bool) -> None:
        if is_evicted:
            self._resting[pod.owner_key] = self._timers.now + self._settings.cooldown
        elif destination := underway.destinations.pop(pod.uid, None):
            self._reservations.release(destination.key)
        if (work := underway.wave_of) and work in self._defragmentations:
            self._wave_answered(work, underway.eviction, is_evicted)
        self._look_again(0.0)

    def _wave_answered(self, work: Defragmentation, eviction: Eviction, is_evicted: bool) -> None:
        if not is_evicted:
            self._end(work, is_done=False)
            return
        if work.waves:
            eviction.claims = []  # They outlast this wave.
        if work.workload and not eviction.unanswered:
            work.workload.outlast_evictions(self._timers.now)

    def _look_again(self, delay: float) -> None:
        self._timers.cancel(self._timer)
        self._timer = self._timers.after(delay, self._advance) if self.is_busy else None

    def _advance(self) -> None:
        now = self._timers.now
        for underway in [each for each in self._underway if self._is_over(each)]:
            self._close(underway)
        for work in list(self._defragmentations):
            self._go_on(work)
        while self._steps and self._steps_under_way() < self._settings.concurrent_moves:
            step = self._steps[0]
            hitch = self._begin_defragmenting(step) if step.goal else self._begin(step)
            if hitch is _Hitch.NOT_YET and (self._underway or now < self._last_progress + _PATIENCE):
                break
            self._steps.popleft()
            if hitch:
                self.counts["skipped"] += len(step.moves) + len(step.victims)
        self._look_again(_POLL)

    def _steps_under_way(self) -> int:
        return len({each.wave_of or each for each in self._underway}.union(self._defragmentations))

    def _begin_defragmenting(self, step: Step) -> _Hitch | None:
        work = self.defragmenting.begin(step)
        if work is None or not self._settings.defragment:
            return _Hitch.STALE
        self._defragmentations.append(work)
        if hitch := self._begin_wave(work):
            self._defragmentations.remove(work)
        return hitch

    def _go_on(self, work: Defragmentation) -> None:
        """A wave begins when the pods of those before it have gone, and its owners' last replacements are ready."""
        waves = [each for each in self._underway if each.wave_of is work]
        if any(each.gone_at == math.inf for each in waves):
            return
        hitch = self._begin_wave(work) if work.waves else _Hitch.STALE
        if hitch is _Hitch.STALE or (hitch and not waves and self._timers.now >= self._last_progress + _PATIENCE):
            self._end(work, is_done=any(self._evictions.is_wanted(each.eviction) for each in waves))

    def _begin_wave(self, work: Defragmentation) -> _Hitch | None:
        is_gathering, planned = work.goal.reason == "Gathering", len(work.moves)
        self.defragmenting.forget_the_gone(work)
        pods = [self._cluster.pods[move.uid] for move in work.moves]
        if not (pods and self.defragmenting.is_wanted(work)) or (is_gathering and len(pods) < planned):
            return _Hitch.STALE
        if any(self._evictions.of(pod.uid) for pod in pods) or not self._may_move(pods, is_gathering):
            return _Hitch.STALE
        if not self._moving_owners().isdisjoint(pod.owner_key for pod in pods[: len(work.waves[0])]):
            return _Hitch.NOT_YET
        if not (self._evictions.budgets()(pods) and self.defragmenting.may_go_on(work)):
            return _Hitch.NOT_YET
        step = Step(tuple(work.waves[0]), goal=work.goal)
        eviction = _eviction(step, {move.uid: self._cluster.pods[move.uid] for move in step.moves})
        underway = _Underway(step, eviction, self._timers.now + _STOPPED_WITHIN, wave_of=work)
        if not self._reserve(underway):
            return self._put_off(underway)
        eviction.waiting = work.workload
        work.leaving += [move.uid for move in work.waves.popleft()]
        self.defragmenting.claim(work, eviction)
        self._evict(underway)
        return None

    def _end(self, work: Defragmentation, *, is_done: bool) -> None:
        self._defragmentations.remove(work)
        self.counts["skipped"] += len(work.moves)
        self.defragmenting.end(work, is_done=is_done)

    def _begin(self, step: Step) -> _Hitch | None:
        sources = {each.uid: each.node for each in step.victims} | {move.uid: move.source for move in step.moves}
        pods = {uid: pod for uid in sources if (pod := self._cluster.pods.get(uid)) and pod.node == sources[uid]}
        if len(pods) < len(sources) or any(map(self._evictions.of, pods)):
            return _Hitch.STALE
        if not self._may_move([pods[move.uid] for move in step.moves]):
            return _Hitch.STALE
        underway = _Underway(step, _eviction(step, pods), self._timers.now + _STOPPED_WITHIN)
        if step.admits:
            underway.waiting = member = self._backlog.member(step.admits.key)
            if member is None or self._evictions.serves(member.workload) or not self._outranks(underway):
                return _Hitch.STALE
            underway.eviction.waiting = member.workload
        if not (
            self._is_their_turn(underway) and self._reserve(underway) and (not step.admits or self._clear(underway))
        ):
            return self._put_off(underway)
        self._evict(underway)
        return None

    def _put_off(self, underway: _Underway) -> _Hitch:
        for destination in underway.destinations.values():
            self._reservations.release(destination.key)
        return _Hitch.NOT_YET

    def _evict(self, underway: _Underway) -> None:
        self._underway.append(underway)
        self._evictions.begin(underway.eviction, partial(self._confirm, underway), partial(self._answered, underway))

    def _may_move(self, pods: list[Pod], keeps_topology: bool = False) -> bool:
        moving = Counter(gang.key for pod in pods if (gang := self._gangs.of(pod)))
        are_whole = all(
            len(self._gangs.rolls[key].bound) == count for key, count in moving.items() if key in self._gangs.rolls
        )
        return are_whole and not any(why_it_stays(self._cluster, pod, keeps_topology=keeps_topology) for pod in pods)

    def _outranks(self, underway: _Underway) -> bool:
        settings, member = self._settings, underway.waiting
        return all(
            member
            and settings.preemption
            and self._has_run_enough(victim)
            and may_preempt(self._cluster, member.pod, victim, settings.preemption_factor)
            for victim in [self._cluster.pods.get(each.uid) for each in underway.step.victims]
            if victim
        )

    def _has_run_enough(self, pod: Pod) -> bool:
        holding = self._cluster.ledger.holdings.get(pod.uid)
        return holding is None or holding.since + self._min_runtime <= self._timers.now

    def _is_their_turn(self, underway: _Underway) -> bool:
        """One step of an owner at a time, within the disruption budgets, and onto no node that is claimed."""
        moves, pods = underway.step.moves, underway.pods
        if not self._moving_owners().isdisjoint(pods[move.uid].owner_key for move in moves):
            return False
        if not {each.node for each in self._reservations.claimed.values()}.isdisjoint(move.node for move in moves):
            return False
        return self._evictions.budgets()(list(pods.values()))

    def _reserve(self, underway: _Underway) -> bool:
        by_gang = defaultdict[str, list[Pod]](list)
        for pod in underway.pods.values():
            if gang := gang_of(pod, self._cluster.find):
                by_gang[gang.whole].append(pod)
        for move in underway.step.moves:
            pod = underway.pods[move.uid]
            # The room that is cleared for waiting work is not for those that it displaces.
            gang = gang_of(pod, self._cluster.find) if not underway.step.admits else None
            leaving = by_gang[gang.whole] if gang else [pod]
            destination = self._successors.hold(pod, Reason.MOVE, move.node, move.volumes, leaving)
            if destination is None or destination.placement is None:
                return False
            underway.destinations[move.uid] = destination
            self._reservations.set_due(destination, underway.deadline)
            # Where the planned storage node is full, the gate falls back on another.
            gain = destination.placement.value - gate.placement_of(self._cluster, pod).value
            if not underway.wave_of and gain <= move.cost and gain < move.gain - 1e-4 * self._cluster.value(pod):
                return False
        return True

    def _clear(self, underway: _Underway) -> bool:
        """Claim the node for the waiting pod, if the gate would let it in once the others have gone."""
        cluster, member, admission = self._cluster, underway.waiting, underway.step.admits
        assert member is not None and admission is not None
        place, key = admission.placement, self._reservations.new_key()
        with without(cluster, [pod for pod in underway.pods.values() if pod.uid in cluster.ledger.holdings]):
            result = gate.admit_at(cluster, key, member.pod, place.node, place.volumes, self._timers.now)
            cluster.release(key)
        if isinstance(result, Refusal):
            return False
        self._evictions.claim(underway.eviction, member.workload.rank, [(member.pod, place.node)])
        return True

    def _moving_owners(self) -> set[str]:
        return {destination.owner for each in self._underway for destination in each.destinations.values()}

    def _is_over(self, underway: _Underway) -> bool:
        now = self._timers.now
        if underway.eviction.unanswered:
            return False
        if underway.gone_at > now and self._evictions.have_gone(underway.eviction):
            self._all_gone(underway)
        if now >= underway.deadline:
            # Moving more pods is no way to answer one that did not come back.
            self.abandon()
            for work in list(self._defragmentations):
                self._end(work, is_done=False)
            return True
        if now < underway.gone_at + (_PATIENCE if self._evictions.is_wanted(underway.eviction) else 0.0):
            return False
        return all(map(self._is_filled, underway.destinations.values()))

    def _all_gone(self, underway: _Underway) -> None:
        """Each controller gets its full time from now."""
        underway.gone_at = now = self._timers.now
        underway.deadline = now + _READY_WITHIN
        for uid, destination in underway.destinations.items():
            owner = underway.pods[uid].owner
            backoff = _LONGEST_BACKOFF if owner and owner.kind == "Job" else 0.0
            underway.deadline = max(underway.deadline, now + backoff + _READY_WITHIN)
            self._reservations.set_due(destination, now + backoff + self._hold_timeout)
        if underway.eviction.waiting:
            self._queue.add(underway.eviction.waiting)

    def _is_filled(self, destination: Reservation) -> bool:
        heir = self._cluster.pods.get(destination.taken_by)
        return destination.key not in self._reservations.by_key and (heir is None or heir.ready or heir.finished)

    def _close(self, underway: _Underway) -> None:
        self._underway.remove(underway)
        self._last_progress = self._timers.now
        self._evictions.close(underway.eviction)


def _eviction(step: Step, pods: dict[str, Pod]) -> Eviction:
    moves, causes = {move.uid: move for move in step.moves}, {}
    for uid, pod in pods.items():
        left = f"Evicted {pod.name} from {pod.node}"
        if uid in moves:
            causes[uid] = REBALANCED, f"{left}; its replacement has a place on {moves[uid].node}"
        else:
            causes[uid] = PREEMPTED, f"{left} for work of higher priority or value"
    return Eviction(pods, causes, moves)
