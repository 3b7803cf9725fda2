"""Turning what the watches and the writes report into signals for the workloads that it concerns."""

from functools import partial

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.events import CreateFailed, Fault, RefusedByServer
from scheduler_plugin.engine.lifecycle import Lifecycle
from scheduler_plugin.engine.signals import BOUND, PROGRESS, Ended, Failed, Progress, Signal
from scheduler_plugin.engine.steps.starting import Starting
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.placement import gate, refusals
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Member, PodSet, Stage, State

_DELETED = Ended("rejected", Refusal("Deleted", "it was deleted from the cluster before it was bound"))
_BIND_DELAY = 2.0
_GANG_REBINDS = 3
_UNBOUND = (State.WAITING, State.CREATING, State.PREPARING)


class Tracker:
    def __init__(
        self,
        cluster: Cluster,
        workloads: Workloads,
        gangs: Gangs,
        starting: Starting,
        lifecycle: Lifecycle,
        timers: Timers,
    ) -> None:
        self._cluster, self._workloads, self._gangs, self._starting = cluster, workloads, gangs, starting
        self._fire, self._timers = lifecycle.fire, timers

    def pod_changed(self, uid: str, pod: Pod | None) -> None:
        known = self._workloads.members.get(uid)
        member = known or (self._match(pod) if pod and pod.source else None)
        if member is None:
            if pod and not (pod.node or pod.deleting or pod.finished):
                self.enrol(pod)
        elif member.workload.state is State.WITHDRAWING:
            return
        elif pod and pod.node:
            self._confirmed(member, pod)
        elif pod is None or pod.deleting or pod.finished:
            self._lost(member)
        elif known is None:
            self._fire(member.workload, Progress(member))
        elif pod != member.pod:
            self._edited(member, pod)

    def enrol(self, pod: Pod) -> None:
        if self._cluster.is_ours(pod) and not self._workloads.is_withdrawn(pod):
            self._fire(self._workloads.enrol(pod), PROGRESS)

    def job_changed(self, old: Job | None, job: Job | None) -> None:
        if old and (job is None or job.uid != old.uid):
            self._job_gone(old)
        pod_set = self._workloads.requests.get(job.key) if job else None
        if not (job and pod_set and pod_set.request and pod_set.is_job) or job.uid in self._workloads.withdrawn:
            return
        if pod_set.is_creating and not pod_set.uid and job.source == str(pod_set.request.source):
            pod_set.uid = job.uid
        if job.deleting:
            self._job_gone(job)
        elif pod_set.uid != job.uid or pod_set.is_creating or pod_set.workload.state not in _UNBOUND:
            return
        elif job.finished:
            self._fire(pod_set.workload, Failed(Refusal("Deleted", "its Job ended before any pod was bound")))
        elif job.wanted < len(pod_set.members):
            staying = sorted(pod_set.members, key=lambda member: not member.pod.uid)[: job.wanted]
            self._workloads.keep_only(pod_set, staying)
            self._fire(pod_set.workload, PROGRESS)

    def claims_changed(self, uids: list[str], failure: str = "") -> None:
        for uid in uids:
            if (member := self._workloads.members.get(uid)) and member.workload.state is State.PREPARING:
                self._fire(member.workload, Failed(Refusal("SchedulerError", failure)) if failure else Progress(member))

    def created(self, request: Request, stored: Pod | Job) -> bool:
        """Returns whether it is the request's own, to be used. No pod is bound before this answer."""
        workloads, pod_set = self._workloads, self._pod_set_of(request)
        if pod_set is None or not pod_set.is_creating:
            return False
        pod_set.is_creating, workload = False, pod_set.workload
        is_ours = stored.source == str(request.source) and stored.uid not in workloads.withdrawn
        # The write was repeated after its first object had been deleted.
        is_second = is_ours and pod_set.uid not in ("", stored.uid)
        if is_second:
            workloads.disown(pod_set.uid)
        if is_ours:
            pod_set.uid = stored.uid
        if workload.state is State.WITHDRAWING:
            self._fire(workload, PROGRESS)
        elif is_second:
            self.single_out(pod_set, _DELETED)
        elif is_ours:
            if isinstance(stored, Job):
                seen = self._cluster.jobs.get(stored.key)
                self.job_changed(None, seen if seen and seen.uid == stored.uid else stored)
            return True
        elif stored.deleting or stored.uid in workloads.withdrawn:
            self._fire(workload, Failed(Refusal("NameInUse", "an earlier object of this name is still being deleted")))
        else:
            refusal = Refusal("NameInUse", "the cluster already has another object of this name")
            self.single_out(pod_set, Ended("invalid", refusal))
        return False

    def proceed(self, request: Request) -> None:
        """Its object exists, and the picture of the cluster has it."""
        if (pod_set := self._pod_set_of(request)) and pod_set.workload.state is State.CREATING:
            self._fire(pod_set.workload, PROGRESS)

    def not_created(self, event: CreateFailed | RefusedByServer) -> None:
        pod_set = self._pod_set_of(event.request)
        if pod_set is None or pod_set.is_creating is not isinstance(event, CreateFailed):
            return
        pod_set.is_creating, workload = False, pod_set.workload
        if workload.state is State.WITHDRAWING:
            self._fire(workload, PROGRESS)
        elif event.fault is Fault.MALFORMED and workload.state in _UNBOUND:
            self.single_out(pod_set, Ended("invalid", Refusal("RefusedByServer", event.message)))
        elif workload.state is State.CREATING:
            reason = "QuotaFull" if "exceeded quota" in event.message else "NotCreated"
            self._fire(workload, Failed(Refusal(reason, event.message), earns_time=False))

    def bound(self, uid: str) -> None:
        member = self._workloads.members.get(uid)
        if member is None or member.workload.state is not State.BINDING or member.placement is None:
            return
        if member.is_gone:
            self._workloads.drop(member)
        elif member.stage is not Stage.BOUND:  # or the watch was first, and may have shown its end too
            self._gangs.bound(member.pod, member.placement.node)
        self._mark_bound(member)

    def bind_failed(self, uid: str, message: str) -> None:
        member = self._workloads.members.get(uid)
        if member is None or not _is_binding(member):
            return
        workload, refusal = member.workload, Refusal("SchedulerError", message)
        if (workload.gang or workload.size > 1) and not member.is_gone and member.failed_binds < _GANG_REBINDS:
            # The rest of its gang may be running, so it keeps its place.
            member.failed_binds += 1
            self._timers.after(_BIND_DELAY, partial(self._bind_again, member, refusal))
        else:
            self._give_up_bind(member, refusal)

    def single_out(self, pod_set: PodSet, signal: Signal, why: str = "") -> None:
        """Signal one pod set. If the rest of its workload was starting with it, that must wait again."""
        rest = pod_set.workload
        alone, name = self._workloads.detach(pod_set), pod_set.name
        self._fire(alone, signal)
        if rest is alone or rest.state is State.BINDING:
            return
        if rest.state is State.WAITING or not rest.has_places:
            self._fire(rest, PROGRESS)
        else:
            why = signal.refusal.message if isinstance(signal, Ended) else why
            self._fire(rest, Failed(Refusal(refusals.WAITING_FOR_GROUP, f"{name} of its group: {why}")))

    def _pod_set_of(self, request: Request) -> PodSet | None:
        pod_set = self._workloads.requests.get(request.name)
        return pod_set if pod_set and pod_set.request is request else None

    def _match(self, pod: Pod) -> Member | None:
        """The member that has been waiting for this pod to appear."""
        pod_set = self._workloads.requests.get(pod.request_name)
        if not (pod_set and pod_set.request and pod_set.unmatched and (pod_set.is_creating or pod_set.uid)):
            return None
        uid = pod.owner.uid if pod_set.is_job and pod.owner else pod.uid
        if pod.source != str(pod_set.request.source) or pod_set.is_job == (pod.key == pod_set.name):
            return None
        if pod_set.uid not in ("", uid) or self._workloads.is_withdrawn(pod):
            return None
        pod_set.uid = uid
        return self._workloads.match(pod_set, pod)

    def _edited(self, member: Member, pod: Pod) -> None:
        pod_set, member.pod = member.pod_set, pod
        if pod_set.workload.state is not State.WAITING:
            if pod.devices:
                self.claims_changed([pod.uid])  # Its status may name a claim now.
            return
        if pod_set.request is None and (pod.terms != pod_set.template.terms or pod.pool != pod_set.template.pool):
            self.single_out(pod_set, _DELETED)
            self.enrol(pod)
        else:
            self.single_out(pod_set, PROGRESS)

    def _job_gone(self, job: Job) -> None:
        pod_set = self._workloads.requests.get(job.key)
        if pod_set and pod_set.uid == job.uid and pod_set.workload.state is not State.WITHDRAWING:
            self._workloads.disown(job.uid)
            pod_set.uid = ""
            if pod_set.workload.state is not State.BINDING:
                self._fire(pod_set.workload, _DELETED)

    def _bind_again(self, member: Member, refusal: Refusal) -> None:
        is_current = self._workloads.members.get(member.pod.uid) is member and _is_binding(member)
        if is_current and (member.is_gone or not self._starting.bind_again(member)):
            self._give_up_bind(member, refusal)

    def _give_up_bind(self, member: Member, refusal: Refusal) -> None:
        pod_set = member.pod_set
        pod_set.is_announced = False
        if len(pod_set.members) > 1:
            # The Job's other pods are being bound, so this one carries on as a member that its gang lacks.
            self._workloads.keep_only(pod_set, [each for each in pod_set.members if each is not member])
            self._answer_if_bound(pod_set)
        elif pod_set.is_job:
            self._fire(pod_set.workload, Failed(refusal) if pod_set.uid else _DELETED)
        elif member.is_gone:
            self._deleted(member)
        else:
            self.single_out(pod_set, Failed(refusal, keeps_pods=True))

    def _confirmed(self, member: Member, pod: Pod) -> None:
        """The pod now holds its room under its UID."""
        workload, place = member.workload, member.placement
        is_as_planned = workload.state not in _UNBOUND and place is not None and place.node == pod.node
        self._workloads.give_back(member, is_used=is_as_planned)
        if workload.state is State.RUNNING:
            self._fire(workload, Progress(member))
        elif is_as_planned or member.stage is Stage.BOUND:
            self._mark_bound(member)
        else:
            member.placement, member.price = gate.placement_of(self._cluster, pod), None
            if member.pod_set.is_job and workload.state is not State.BINDING:
                self._fire(workload, Failed(Refusal("SchedulerError", f"something else bound its pod {pod.name}")))
            else:
                self._mark_bound(member)

    def _mark_bound(self, member: Member) -> None:
        if member.stage is not Stage.BOUND:
            member.stage = Stage.BOUND
            self._answer_if_bound(member.pod_set)

    def _answer_if_bound(self, pod_set: PodSet) -> None:
        if all(member.stage is Stage.BOUND for member in reversed(pod_set.members)):
            self.single_out(pod_set, BOUND, "something else bound it")

    def _lost(self, member: Member) -> None:
        workload = member.workload
        if member.stage is Stage.BOUND:
            self._workloads.drop(member)
            if workload.state is State.RUNNING:
                self._fire(workload, Progress(member))
        elif workload.state is State.BINDING:
            member.is_gone = True  # It may have been bound first. The write will tell.
        elif not member.pod_set.is_job:
            self._deleted(member)
        elif workload.has_places:
            self._fire(
                workload, Failed(Refusal("Deleted", f"its pod {member.pod.name} was deleted before it was bound"))
            )
        else:
            self._workloads.unmatch(member)

    def _deleted(self, member: Member) -> None:
        if member.pod_set.request:
            self._workloads.disown(member.pod.uid)
            member.pod_set.uid = ""
        self.single_out(member.pod_set, _DELETED)


def _is_binding(member: Member) -> bool:
    return member.workload.state is State.BINDING and member.stage is not Stage.BOUND
