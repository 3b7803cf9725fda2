"""Carrying on from what an earlier process left unfinished.

A `binding` notice is durable before any pod of its request is bound, and a withdrawal notice before a request's object
is deleted. So an object with no notice has never run, and a notice with no object may have.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine import decisions
from scheduler_plugin.engine.actions import Delete, Outbox, Publish
from scheduler_plugin.engine.events import IsOpen, Resumed
from scheduler_plugin.engine.lifecycle import Lifecycle
from scheduler_plugin.engine.names import Names
from scheduler_plugin.engine.placing import Placing
from scheduler_plugin.engine.signals import FINISHED, PLACED, PROGRESS, Failed
from scheduler_plugin.engine.tracker import Tracker
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.model.source import Source
from scheduler_plugin.placement import gate
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Member, PodSet, State

_LONGEST_REPLAY = 3600.0  # A record that has not come again by then has expired.
_REDELIVERY_TIME = 60.0  # How long a pod that an earlier process created waits for its record to be read again.
_LOOK_AGAIN = 0.1

_Place = tuple[Member, str, dict[str, str]]


class Binder(NamedTuple):
    """The record that a name was being bound for."""

    source: Source
    digest: str


class Recovery:
    def __init__(
        self,
        cluster: Cluster,
        workloads: Workloads,
        gangs: Gangs,
        names: Names,
        placing: Placing,
        tracker: Tracker,
        lifecycle: Lifecycle,
        timers: Timers,
        outbox: Outbox,
    ) -> None:
        self._cluster, self._workloads, self._gangs, self._names = cluster, workloads, gangs, names
        self._placing, self._tracker, self._fire = placing, tracker, lifecycle.fire
        self._timers, self._outbox = timers, outbox
        self._notices: dict[Source, Decision] = {}  # of open records, the latest binding or withdrawal
        self._leftovers: dict[str, Pod | Job] = {}  # made for open records and never bound, by request
        self._awaited: set[str] = set()  # the requests whose pods wait for their records
        self._knows_decisions = True
        self._is_reused: IsOpen | None = None
        self.binders: dict[str, Binder] = {}

    def recall(self, decision: Decision, is_open: bool) -> None:
        if decision.outcome == "placed" and decision.digest:
            self._names.remember(decision.request, decision.digest, decision.time)
        if decision.source is None:
            return
        known = self._notices.get(decision.source)
        if decision.answers_record:
            self._notices.pop(decision.source, None)
        # Notices have two writers, and a deposed leader's may land late, so their order is that of their times.
        elif is_open and (known is None or decision.time >= known.time):
            is_undone = known is not None and decision.outcome == "waiting"
            if is_undone or decision.outcome == "binding" or decision.reason == decisions.WITHDRAWN:
                self._notices[decision.source] = decision

    def keep_only(self, is_open: IsOpen) -> None:
        self._notices = {source: notice for source, notice in self._notices.items() if is_open(source)}

    def await_decisions(self) -> None:
        self._knows_decisions = False

    def begin(self, event: Resumed) -> None:
        """Once the engine has started, before its first record."""
        cluster, timers, is_open = self._cluster, self._timers, event.is_open
        self._knows_decisions, self._is_reused = True, event.is_reused
        bindings = [each for source, each in self._notices.items() if each.outcome == "binding" and is_open(source)]
        self._notices = {}
        for notice in sorted(bindings, key=lambda each: each.time):
            if notice.source:
                self._notices[notice.source] = notice
                self.binders[notice.request] = Binder(notice.source, notice.digest or "")
        timers.after(_LONGEST_REPLAY, self.binders.clear)
        pending = [member.pod for member in self._workloads.members.values() if member.pod.source]
        self._awaited = {pod.request_name for pod in pending if not self._is_placed(pod)}
        timers.after(_REDELIVERY_TIME, self._stop_awaiting)
        jobs = [job for job in cluster.jobs.values() if job.pool == cluster.settings.pool and not job.deleting]
        made: list[Pod | Job] = [*[pod for pod in pending if pod.key == pod.request_name], *jobs]
        for each in made:
            if (source := Source.parse(each.source)) is None or source in self._notices:
                continue
            if is_open(source) and not (event.is_reused and event.is_reused(source)):
                self._leftovers[each.key] = each
            elif isinstance(each, Pod) and not self._names.digest(each.key, timers.now):
                self.discard(each)  # Its request was refused, or is made anew if it comes.
        self._finish_bindings()
        for source, name in (event.lost or {}).items():
            if (job := cluster.jobs.get(name)) and job.source == str(source) and not self._has_run(name):
                self.discard(job)
        self._requeue({pod.request_name for pod in pending})

    def holds_back(self, pod: Pod) -> bool:
        """Whether the pod's request may yet be refused."""
        return (pod.request_name in self._awaited or not self._knows_decisions) and not self._has_started(pod)

    def is_taken(self, request: Request) -> bool:
        """Whether what bears the record's position came of an earlier record: it ran, and was never announced."""
        if not (self._is_reused and self._is_reused(request.source)) or request.source in self._notices:
            return False
        cluster, mark = self._cluster, str(request.source)
        job, pods = cluster.jobs.get(request.name), cluster.created_for.get(request.name, {}).values()
        is_marked = (job and job.source == mark) or any(pod.source == mark for pod in pods)
        return bool(is_marked and (self._has_run(request.name) or (job and not request.count)))

    def was_binding(self, source: Source) -> bool:
        return source in self._notices

    def discard(self, made: Pod | Job) -> None:
        """Delete an object that no request will come for."""
        self._workloads.disown(made.uid, until_deleted=True)
        self._outbox.put(Delete(type(made).__name__, made.key, made.uid))
        if (member := self._workloads.members.get(made.uid)) and member.workload.state is State.WAITING:
            self._tracker.single_out(member.pod_set, FINISHED)

    def give_up(self, name: str, source: Source) -> None:
        """The record gets an answer that leaves nothing of it in the cluster."""
        if self._leftovers and (made := self._leftovers.get(name)) and made.source == str(source):
            self._discard_leftover(name)

    def may_know(self, name: str) -> bool:
        """False for nearly every request: nothing was ever made or said of its name, so there is nothing to resume."""
        cluster = self._cluster
        return name in cluster.created_for or name in cluster.jobs or name in self.binders or name in self._leftovers

    def resume(self, pod_set: PodSet, request: Request, again: Callable[[], object]) -> bool:
        """Carry on from whatever was made of this same record, now or by calling `again`. False if nothing was."""
        cluster = self._cluster
        if self._leftovers and (leftover := self._leftovers.get(request.name)):
            if leftover.source == str(request.source):
                del self._leftovers[request.name]
            else:
                self._discard_leftover(request.name)  # This time, another record of its name came first.
        made, job = cluster.created_for.get(request.name), cluster.jobs.get(request.name)
        if not (made or job or request.name in self.binders):
            return False
        members, mark = self._workloads.members, str(request.source)
        pods = [pod for pod in (made or {}).values() if pod.source == mark and not self._workloads.is_withdrawn(pod)]
        job = job if job and job.source == mark and job.uid not in self._workloads.withdrawn else None
        bound = [pod for pod in pods if pod.node]
        pending = [members[pod.uid] for pod in pods if pod.uid in members and not pod.node]
        if any(each.workload.state is not State.WAITING for each in pending):
            self.binders[request.name] = Binder(request.source, request.digest)
            self._timers.after(_LOOK_AGAIN, again)
            return True
        self.binders.pop(request.name, None)
        self._awaited.discard(request.name)
        notice, now = self._notices.pop(request.source, None), self._timers.now
        if bound or (job and not notice and (job.has_run or not request.count)):
            pod_set.members = [Member("", pod, pod_set, gate.placement_of(cluster, pod)) for pod in bound]
            decision = decisions.placed(pod_set, "placed", now)
        elif notice and (job.has_run if job else not pods):
            note = "; it was gone from the cluster when the scheduler restarted, and is not run again"
            decision = replace(notice, outcome="placed", message=notice.message + note)
        elif pods or job:
            self._take_back(pod_set, pending, job.uid if job else "" if pod_set.is_job else pods[0].uid)
            return True
        else:
            return False
        self._names.remember(request.name, request.digest, now)
        self._outbox.put(Publish((decision,)))
        for each in pending:
            self._fire(each.workload, PROGRESS)
        return True

    def _is_placed(self, pod: Pod) -> bool:
        return self._names.digest(pod.request_name, self._timers.now) is not None

    def _has_started(self, pod: Pod) -> bool:
        """Whether it belongs to a Job of which some pod has been bound."""
        job, gang = self._cluster.jobs.get(pod.request_name), self._gangs.of(pod)
        if job is None or job.source != pod.source or gang is None:
            return False
        return job.has_run or (gang.key in self._gangs.rolls and bool(self._gangs.rolls[gang.key].bound))

    def _has_run(self, name: str) -> bool:
        job, pods = self._cluster.jobs.get(name), self._cluster.created_for.get(name, {}).values()
        return bool(job and job.has_run) or any(pod.node for pod in pods)

    def _stop_awaiting(self) -> None:
        awaited, self._awaited = self._awaited, set()
        self._requeue(awaited)

    def _requeue(self, requests: set[str]) -> None:
        for member in list(self._workloads.members.values()) if requests else ():
            if member.pod.request_name in requests and member.workload.state is State.WAITING:
                self._fire(member.workload, PROGRESS)

    def _finish_bindings(self) -> None:
        """Bind as announced, before the room goes to others. A deposed leader's late bind then changes nothing."""
        members = self._workloads.members
        gangs: defaultdict[str, list[_Place]] = defaultdict(list)
        for source, notice in self._notices.items():
            places = {each.pod: (each.node, each.volumes) for each in notice.pods or ()}
            places = places or {notice.request: (notice.node or "", notice.volumes or {})}
            for pod in self._cluster.created_for.get(notice.request, {}).values():
                member = members.get(pod.uid)
                if (
                    member
                    and pod.source == str(source)
                    and pod.key in places
                    and member.workload.state is State.WAITING
                ):
                    gangs[member.workload.gang or notice.request].append((member, *places[pod.key]))
        for key, gang_places in gangs.items():
            self._bind_again(key, gang_places)

    def _bind_again(self, gang: str, places: list[_Place]) -> None:
        """All that were announced, or once part of the gang runs as many as can be."""
        roll, size, pod = self._gangs.rolls.get(gang), len(places), places[0][0].pod
        if roll and (pod.terms.group or pod.key == pod.request_name) and (asked := self._gangs.of(pod)):
            # Those that are no longer pending were bound, and may have finished.
            size = min(asked.minimum, sum(each.size for each in roll.waiting))
        admitted = [member for member, node, volumes in places if self._placing.at(member, node, volumes) is None]
        if not admitted or not (len(admitted) >= size or (roll and (roll.bound or roll.succeeded))):
            for member in admitted:
                self._workloads.give_back(member)
            return
        whole, *others = [self._workloads.detach(member.pod_set) for member in admitted]
        for other in others:
            self._workloads.join(whole, other)
            self._fire(other, FINISHED)
        self._fire(whole, PLACED)

    def _take_back(self, pod_set: PodSet, pending: list[Member], uid: str) -> None:
        """Nothing of it has been bound. A pod is placed as it stands, and a Job is made again as a whole."""
        for each in pending:
            self._tracker.single_out(each.pod_set, FINISHED)
        workload, pod_set.uid = self._workloads.open(pod_set), uid
        if pending and not pod_set.is_job:
            pod_set.is_admitted = True
            self._workloads.match(pod_set, pending[0].pod)
            self._fire(workload, PROGRESS)
        else:
            self._fire(workload, Failed(Refusal("Restarted", "the scheduler restarted while it was starting")))

    def _discard_leftover(self, name: str) -> None:
        made = self._leftovers.pop(name)
        if not any(pod.node for pod in self._cluster.created_for.get(name, {}).values()):
            self.discard(made)
