"""From places to binds: create the objects, check each pod as it was stored, await its claims, check again."""

import math

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine import decisions
from scheduler_plugin.engine.actions import Bind, Binding, Create, Outbox
from scheduler_plugin.engine.placing import Placing
from scheduler_plugin.engine.signals import BOUND, READY, REQUEUED, STORED, Failed, Progress, Signal, Signals
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.placement.preparation import Preparation
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Member, Stage, State, Workload

_MOST_EXTENSIONS = 4
_MOST_MOVES = 8  # of one pod at one moment, to places where its claims then fail at once
_GATED = Refusal("SchedulingGated", "admission gated the pod or gave it to another scheduler")
_CLAIM_LOST = Refusal("NoClaim", "a claim lost its volume or devices while the other pods got ready")


class Starting:
    def __init__(
        self,
        cluster: Cluster,
        workloads: Workloads,
        placing: Placing,
        preparation: Preparation,
        timers: Timers,
        signals: Signals,
        outbox: Outbox,
        timeout: float,
    ) -> None:
        self._cluster, self._workloads, self._placing, self._preparation = cluster, workloads, placing, preparation
        self._timers, self._signals, self._outbox, self._timeout = timers, signals, outbox, timeout
        self._last_progress = dict.fromkeys((State.CREATING, State.PREPARING), -math.inf)  # of any start

    def create(self, workload: Workload, _: Signal) -> None:
        workload.has_places = True
        workload.began = workload.progressed = self._timers.now
        for pod_set in workload.pod_sets:
            if pod_set.request and not pod_set.uid:
                pod_set.is_creating = True
                selected = {} if pod_set.is_job else self._preparation.at_creation(pod_set.members[0].pod)
                self._outbox.put(Create(pod_set.request, selected))
        is_stored = _is_stored(workload)
        stage = Stage.CHECKED if is_stored else Stage.UNCHECKED
        for member in workload.members:
            member.stage = stage
        if is_stored:
            self._signals.send(workload, STORED)
        else:
            self._signals.set_timer(workload, workload.began + self._timeout)

    def show(self, workload: Workload, _: Signal) -> None:
        for pod_set in workload.pod_sets:
            if pod_set.request and not pod_set.uid:
                pod_set.is_creating = True
                self._outbox.put(Create(pod_set.request, {}))

    def await_objects(self, workload: Workload, signal: Progress) -> None:
        workload.progressed = self._timers.now
        if signal.member and signal.member.pod_set.is_job:
            self._last_progress[State.CREATING] = workload.progressed
        if workload.has_places:
            if _is_stored(workload):
                self._signals.send(workload, STORED if workload.size else BOUND)
        elif not any(each.is_creating for each in reversed(workload.pod_sets)):
            self._signals.send(workload, REQUEUED if workload.size else BOUND)

    def prepare(self, workload: Workload, _: Signal) -> None:
        members, is_needed = workload.members, self._preparation.is_needed
        # If its pods existed when it was placed, no time has passed since the gate.
        if all(member.stage and not is_needed(member.pod) for member in members):
            self._signals.send(workload, READY)
        elif any(member.pod.gated or not self._cluster.is_ours(member.pod) for member in members):
            self._leave_to_others(workload)
        elif refusal := next(filter(None, map(self._advance, members)), None):
            self._signals.send(workload, Failed(refusal))
        elif not self._finish(workload):
            self._signals.set_timer(workload, workload.progressed + self._timeout)

    def await_claims(self, workload: Workload, signal: Progress) -> None:
        if not workload.size:
            self._signals.send(workload, BOUND)
        elif signal.member and (refusal := self._advance(signal.member)):
            self._signals.send(workload, Failed(refusal))
        else:
            self._finish(workload)

    def bind(self, workload: Workload, _: Signal) -> None:
        now, bindings, notices = self._timers.now, [], []
        for pod_set in workload.pod_sets:
            for member in pod_set.members:
                member.failed_binds = 0
                # A pod that came without a request has no decision on the topic.
                unpublished = None if pod_set.request else decisions.placed(pod_set, "placed", now)
                bindings.append(
                    Binding(member.pod, *_place(member, unpublished.message if unpublished else ""), unpublished)
                )
            if pod_set.request and not pod_set.is_answered:
                notices.append(decisions.placed(pod_set, "binding", now))
        self._outbox.put(Bind(bindings, notices))

    def bind_again(self, member: Member) -> bool:
        """Repeat a bind that failed, if the place is still open to the pod."""
        if not self._preparation.is_complete(member.pod) or self._placing.recheck(member):
            return False
        self._outbox.put(Bind([Binding(member.pod, *_place(member))], []))
        return True

    def check_progress(self, workload: Workload, _: Signal) -> None:
        """A start times out when it has stalled. A controller or provisioner that is busy with others has not."""
        now, limit = self._timers.now, self._timeout
        busy_until = min(self._last_progress[workload.state] + limit, workload.progressed + _MOST_EXTENSIONS * limit)
        patience = max([self._preparation.patience(member.pod) for member in workload.members], default=0.0)
        if now < (due := max(workload.progressed + max(limit, patience), busy_until)):
            self._signals.set_timer(workload, due)
            return
        if workload.state is State.CREATING:
            missing = sum(max(len(each.unmatched), each.is_creating) for each in workload.pod_sets)
            cause = f"{missing} of {workload.size} pods did not appear"
        else:
            late = [key for member in workload.members for key in self._preparation.stalled(member.pod, now)]
            cause = ", ".join(late[:3]) or "its claims were not ready"
        refusal = Refusal("StartTimedOut", f"{cause} within {now - workload.began:.0f} s")
        self._signals.send(workload, Failed(refusal, earns_time=False))

    def _leave_to_others(self, workload: Workload) -> None:
        if workload.first.is_job:
            self._workloads.keep_only(workload.first, [])
            self._signals.send(workload, BOUND)
        else:
            self._signals.send(workload, Failed(_GATED, keeps_pods=True))

    def _advance(self, member: Member) -> Refusal | None:
        """Take one member as far as it can go now."""
        preparation, pod, now = self._preparation, member.pod, self._timers.now
        is_needed = preparation.is_needed(pod)
        if member.stage is Stage.UNCHECKED:
            if is_needed and preparation.awaits_others(pod):
                preparation.begin(pod.uid, pod)
                return None
            # Admission may have changed the pod. The price was agreed for it as it was asked for.
            is_same = self._cluster.ledger.holdings[member.key].pod.requests == pod.requests
            if refusal := self._placing.recheck(member) and self._placing.again(member, is_owed=is_same):
                return refusal
            member.stage = Stage.CHECKED
        if member.stage is Stage.CHECKED and is_needed:
            preparation.begin(pod.uid, pod)
            member.stage = Stage.CLAIMING
        moves = 0
        while member.stage is Stage.CLAIMING and (result := preparation.advance(pod.uid, pod, now)) is not True:
            if not result:
                return None
            # A named claim may be promised to other pods too, so then all start anew.
            self._workloads.give_back(member)
            may_move = (moves := moves + 1) <= _MOST_MOVES and all(use.template for use in pod.volumes)
            if not may_move or self._placing.again(member, is_owed=True):
                return result
            preparation.begin(pod.uid, pod)
        if member.stage is Stage.CLAIMING:
            preparation.stop(pod.uid)
            self._last_progress[State.PREPARING] = member.workload.progressed = now
        member.stage = Stage.READY
        return None

    def _finish(self, workload: Workload) -> bool:
        """Returns whether every member was ready."""
        for pod_set in reversed(workload.pod_sets):
            if any(member.stage < Stage.READY for member in reversed(pod_set.members)):
                return False
        refusal = self._last_check(workload.members)
        self._signals.send(workload, Failed(refusal) if refusal else READY)
        return True

    def _last_check(self, members: list[Member]) -> Refusal | None:
        """Time has passed, and a volume may be elsewhere than promised, unless this is one pod with none."""
        if len(members) == 1 and not self._preparation.is_needed(members[0].pod):
            return None
        if len(members) > 1 and not all(self._preparation.is_complete(member.pod) for member in members):
            return _CLAIM_LOST
        has_moved = False
        for member in members:
            if self._placing.recheck(member):
                has_moved = True
                if refusal := self._placing.again(member, is_owed=True):
                    return refusal
        if not all(self._preparation.is_complete(each.pod) for each in members if each.pod.devices):
            return _CLAIM_LOST  # The check has promised it devices that are not written.
        # A pod that moved may have left one that needs its company.
        return next(filter(None, map(self._placing.recheck, members)), None) if has_moved and len(members) > 1 else None


def _is_stored(workload: Workload) -> bool:
    return not any(each.is_creating or each.unmatched for each in reversed(workload.pod_sets))


def _place(member: Member, note: str = "") -> tuple[str, str]:
    """Its node, and a note for its Event."""
    assert member.placement is not None
    return member.placement.node, note or decisions.describe(member.placement, member.price)
