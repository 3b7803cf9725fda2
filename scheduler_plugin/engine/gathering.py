"""Which of the due workloads compete in this slot. The pods of a gang become one workload here."""

import math

from msgspec.structs import replace

from scheduler_plugin.cluster.admission import as_admitted
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.lifecycle import Lifecycle
from scheduler_plugin.engine.recovery import Recovery
from scheduler_plugin.engine.signals import BOUND, FINISHED, SHOWN, Refused
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.gang import Gang, Topology
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.options import options_for
from scheduler_plugin.placement.search import with_room
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.successors import Successors
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import PodSet, State, Workload

_GATED = Refusal("SchedulingGated", "its scheduling gates have not been removed")


class Gathering:
    def __init__(
        self,
        cluster: Cluster,
        workloads: Workloads,
        queue: Queue,
        gangs: Gangs,
        successors: Successors,
        late: LateMembers,
        recovery: Recovery,
        lifecycle: Lifecycle,
        timers: Timers,
    ) -> None:
        self._cluster, self._workloads, self._queue, self._gangs = cluster, workloads, queue, gangs
        self._late = late
        self._successors, self._recovery, self._lifecycle, self._timers = successors, recovery, lifecycle, timers

    def gather(self, due: list[Workload]) -> list[Workload]:
        """Each has its `minimum` and its rank set. Those that are left out have been dealt with."""
        found: dict[Workload, None] = {}
        joined: set[Workload] = set()
        firsts: set[str] = set()  # the gangs whose first pod of this slot asks for its late members' room too
        waiting = State.WAITING
        for workload in due:
            if workload.state is not waiting or workload in joined:
                continue
            if workload.gang or workload.first.uid or not workload.first.request:
                self._follow_edits(workload)
            if not self._may_compete(workload):
                continue
            if workload.first.is_job:
                self._size_job(workload)
            elif workload.gang and (gang := self._gangs.of(workload.sample)):
                whole = self._with_its_gang(workload, gang, joined, firsts)
                if whole is None:
                    continue
                workload = whole
            found[workload] = None
        return [each for each in found if each.state is waiting]

    def _follow_edits(self, workload: Workload) -> None:
        """A pod may have been given another group while it was starting, or was shown for a request."""
        for pod_set in list(workload.pod_sets):
            if not pod_set.is_job and pod_set.sample.terms is not pod_set.template.terms:
                pod_set.template = replace(pod_set.template, terms=pod_set.sample.terms)
                if (alone := self._workloads.regroup(pod_set)) is not workload:
                    self._queue.add(alone)

    def _may_compete(self, workload: Workload) -> bool:
        if len(workload.pod_sets) > 1:
            return True  # Each was asked before it joined, and leaves again if it is edited.
        pod_set, cluster, fire = workload.first, self._cluster, self._lifecycle.fire
        if not pod_set.is_admitted:
            if isinstance(admitted := as_admitted(cluster, pod_set.template), Refusal):
                fire(workload, Refused(admitted))
                return False
            pod_set.template, pod_set.is_admitted, workload.priority = admitted, True, admitted.priority or 0
            self._workloads.renew_members(pod_set)
        elif pod_set.template.devices and not (pod_set.uid or pod_set.template.uid):
            self._charge_again(pod_set)
        pod = pod_set.sample
        is_held_back = pod.gated or (bool(pod_set.request and pod.uid) and not cluster.is_ours(pod))
        if pod_set.is_job and (is_held_back or not pod_set.members):
            # Whoever resumes the Job or lifts the gates needs it to exist. Its pods then form a gang as they come.
            self._workloads.keep_only(pod_set, [])
            fire(workload, BOUND if pod_set.uid else SHOWN)
        elif pod.gated and not pod.uid and self._timers.now < pod_set.deadline:
            fire(workload, SHOWN)
        elif is_held_back:
            fire(workload, Refused(_GATED, math.inf))
        elif pod.bad_terms:
            fire(workload, Refused(Refusal("BadAnnotation", pod.bad_terms), math.inf))
        elif self._is_premature(pod_set):
            self._queue.block(workload, pod.request_name)
        else:
            return True
        return False

    def _charge_again(self, pod_set: PodSet) -> None:
        """The templates of its device claims may have come or changed."""
        if (charged := self._cluster.devices.charged(pod_set.template)) is not pod_set.template:
            pod_set.template = charged
            self._workloads.renew_members(pod_set)

    def _is_premature(self, pod_set: PodSet) -> bool:
        """A pod must not start ahead of the request that it came of, nor for a Job that was withdrawn or is stopped."""
        pod = pod_set.template
        if pod_set.request or (not pod.owner and not pod.source):
            return False
        job = self._cluster.jobs.get(pod.request_name)
        has_its_job = job is not None and pod.owner is not None and job.uid == pod.owner.uid
        if job and has_its_job and pod_set.workload.gang and not (job.wanted or job.is_draining):
            return True  # The watch has yet to show that it was resumed, and how wide.
        if not pod.source:
            return False
        if pod.request_name in self._workloads.requests or self._workloads.is_withdrawn(pod):
            return True
        # A policy may keep a withdrawn Job's pods from the garbage collector.
        return (pod.key != pod.request_name and not has_its_job) or self._recovery.holds_back(pod)

    def _size_job(self, workload: Workload) -> None:
        request = workload.first.request
        assert request is not None
        size = request.pod.terms.group_size
        asked = Gang("", "", min(size or workload.size, workload.size), request.is_divisible and not size)
        workload.minimum, gang = self._gangs.minimum(asked, workload.sample), self._gangs.of(workload.sample)
        workload.is_divisible = asked.is_divisible
        workload.topology = gang.topology if gang and (workload.size > 1 or gang.topology != Topology()) else None

    def _with_its_gang(
        self, workload: Workload, gang: Gang, joined: set[Workload], firsts: set[str]
    ) -> Workload | None:
        if gang.obstacle:
            self._lifecycle.fire(workload, Refused(Refusal(refusals.UNREADABLE_GROUP, gang.obstacle)))
            return None
        lacking, roll = self._gangs.lacking(gang, workload.sample), self._gangs.rolls[gang.key]
        # A held place may be lost, so with nothing running the gang starts whole again.
        is_whole = lacking <= (self._successors.count_held(gang.key) if roll.bound else 0)
        is_first = bool(gang.late or gang.resources) and gang.whole not in self._gangs.families
        if roll.unsettled and (is_first or not is_whole):
            self._queue.block(workload, gang.key)
            return None
        if is_first and is_whole and gang.key in firsts:
            self._queue.add(workload)  # The next slot knows what became of the first.
            return None
        if is_whole or lacking == 1:
            for pod_set in list(workload.pod_sets)[1:]:
                self._queue.add(self._workloads.detach(pod_set))
        else:
            workload = self._join(workload, [each for each in roll.waiting if self._may_join(each, workload)])
            joined.add(workload)
        if is_first:
            firsts.add(gang.key)
        self._size_gang(workload, gang, 1 if is_whole else lacking, is_short=lacking > 0)
        if missing := self._missing(workload, gang):
            self._lifecycle.fire(
                workload, Refused(Refusal(refusals.WAITING_FOR_GROUP, f"{gang.title} lacks {missing}"))
            )
            return None
        return workload

    def _size_gang(self, workload: Workload, gang: Gang, minimum: int, *, is_short: bool) -> None:
        roll = self._gangs.rolls[gang.key]
        workload.priority = max([each.sample.priority or 0 for each in workload.pod_sets])
        workload.minimum, workload.is_divisible = minimum, gang.is_divisible
        workload.family = gang.whole if gang.family or gang.late or gang.resources else ""
        is_awaited = bool(workload.family) and self._late.is_awaited(gang)
        workload.completes_gang = is_awaited or (is_short and bool(roll.bound))
        is_on_its_own = minimum == 1 and not (roll.bound and roll.minimum > 1) and not gang.has_passed_queue
        workload.topology = None if is_on_its_own and gang.topology == Topology() else gang.topology
        workload.has_leader = bool(gang.leader) and not roll.bound and minimum > 1

    def _missing(self, workload: Workload, gang: Gang) -> str:
        """What it lacks to start. If it has pods to spare, those that should start are put first."""
        if (absent := workload.minimum - workload.size) > 0:
            return f"{absent} of its {self._gangs.rolls[gang.key].minimum} pods"
        if (absent or workload.has_leader) and not self._choose_members(workload, gang):
            return f"its {gang.leader}"
        return ""

    def _choose_members(self, workload: Workload, gang: Gang) -> bool:
        """It need not wait for a pod that has no room, when another could stand in. False if it lacks its leader."""

        def leads(pod: Pod) -> bool:
            return workload.has_leader and (own := self._gangs.of(pod)) is not None and own.role == gang.leader

        workload.arrange(
            sorted(workload.pod_sets, key=lambda each: (not leads(each.sample), self._has_no_room(each.sample)))
        )
        return leads(workload.sample) or not workload.has_leader

    def _may_join(self, other: Workload, workload: Workload) -> bool:
        pod_set, pod = other.first, other.sample
        if pod.terms.group_size != workload.sample.terms.group_size or not pod_set.is_admitted:
            return False
        may_differ = pod.terms.marks or pod.terms is not pod_set.template.terms
        if may_differ and not ((gang := self._gangs.of(pod)) and gang.key == workload.gang and not gang.obstacle):
            return False
        is_free = not (pod.gated or pod.bad_terms) and (not pod.uid or self._cluster.is_ours(pod))
        return is_free and not self._is_premature(pod_set)

    def _join(self, workload: Workload, parts: list[Workload]) -> Workload:
        """Into the largest, which keeps its reservations."""
        whole = max(parts, key=lambda each: (len(each.pod_sets), -each.since), default=workload)
        for other in parts:
            if other is not whole:
                self._workloads.join(whole, other)
                self._lifecycle.fire(other, FINISHED)
        self._queue.remove(whole)
        return whole

    def _has_no_room(self, pod: Pod) -> bool:
        cluster = self._cluster
        return not with_room(cluster, options_for(cluster, pod), cluster.ledger.demand(pod.requests)).any()
