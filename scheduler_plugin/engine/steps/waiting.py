"""A workload with no place says why, and waits for a change, a delay or its deadline."""

import math
from dataclasses import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.engine import decisions
from scheduler_plugin.engine.actions import Outbox, Publish, Report
from scheduler_plugin.engine.signals import SHOWN, Ended, Refused, Signal, Signals
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.placement import refusals
from scheduler_plugin.queueing.hints import Hints
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.starvation import Starvation
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Workload

_REPORT_EVERY = 60.0
_CUT_SHORT = "; it cannot wait longer, as its record is about to pass the retention of the requests topic"


class Waiting:
    def __init__(
        self,
        workloads: Workloads,
        queue: Queue,
        starvation: Starvation,
        hints: Hints,
        late: LateMembers,
        timers: Timers,
        signals: Signals,
        outbox: Outbox,
    ) -> None:
        self._workloads, self._queue, self._starvation, self._hints = workloads, queue, starvation, hints
        self._late, self._timers, self._signals, self._outbox = late, timers, signals, outbox

    def requeue(self, workload: Workload, _: Signal) -> None:
        self._queue.add(workload)

    def park(self, workload: Workload, signal: Refused) -> None:
        now, refusal, before = self._timers.now, signal.refusal, workload.refusal
        if workload.family and workload.has_places:
            self._late.give_up(workload.family)
        expired = [each for each in workload.pod_sets if now >= each.deadline]
        is_over = len(expired) == len(workload.pod_sets)
        for pod_set in expired:
            why = replace(refusal, message=refusal.message + _CUT_SHORT) if pod_set.is_cut_short else refusal
            self._signals.send(self._workloads.detach(pod_set), Ended("rejected", why))
        if is_over:
            return
        workload.refusal, workload.has_places = refusal, False
        self._workloads.undo_writes(workload)
        self._announce(workload, refusal)
        if self._hints.take(workload):
            self._signals.send(workload, SHOWN)
            return
        self._report(workload, refusal, is_new=before is None or _pod_reason(before) != _pod_reason(refusal))
        self._starvation.refused(workload)
        # At its deadline it has a last try.
        retry = math.inf if signal.delay is None else now + signal.delay
        self._signals.set_timer(workload, min(workload.deadline, retry))
        if expired:
            self._queue.add(workload)
        elif signal.delay is None and refusal.reason in (refusals.WAITING_FOR_GROUP, refusals.UNREADABLE_GROUP):
            self._queue.block(workload, workload.gang)
        elif signal.delay is None:
            self._queue.park(workload)

    def _announce(self, workload: Workload, refusal: Refusal) -> None:
        for pod_set in workload.pod_sets:
            if pod_set.request and not (pod_set.is_announced or pod_set.is_answered):
                pod_set.is_announced = True
                self._outbox.put(Publish((decisions.refused(pod_set, "waiting", refusal, self._timers.now),)))

    def _report(self, workload: Workload, refusal: Refusal, is_new: bool) -> None:
        now = self._timers.now
        for member in workload.members:
            if member.pod.uid and not member.pod.gated and (is_new or now >= member.reported_at + _REPORT_EVERY):
                member.reported_at = now
                self._outbox.put(Report(member.pod, _pod_reason(refusal), refusal.message))


def _pod_reason(refusal: Refusal) -> str:
    """Autoscalers add nodes for pods with the reason Unschedulable, and for no others."""
    return "Unschedulable" if refusal.more_nodes_would_help else refusal.reason
