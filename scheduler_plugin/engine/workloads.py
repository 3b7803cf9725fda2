"""The workloads in hand, by request and by pod, and how they are formed, joined and split."""

import math
from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.preparation import Preparation
from scheduler_plugin.placement.reservations import Reservations
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.starvation import Starvation
from scheduler_plugin.queueing.timers import Timer, Timers
from scheduler_plugin.queueing.workload import Member, PodSet, State, Workload

_LATE_EVENTS = 600.0
_WAITING = State.WAITING


def admitted_like(template: Pod, stored: Pod) -> Pod:
    """With what admission made of one such pod."""
    return replace(
        template, requests=stored.requests, rules=stored.rules, priority=stored.priority, devices=stored.devices
    )


class Workloads:
    def __init__(
        self,
        reservations: Reservations,
        preparation: Preparation,
        queue: Queue,
        gangs: Gangs,
        starvation: Starvation,
        timers: Timers,
    ) -> None:
        self._reservations, self._preparation, self._timers = reservations, preparation, timers
        self._queue, self._gangs, self._starvation = queue, gangs, starvation
        self.requests: dict[str, PodSet] = {}  # that are yet to be answered or are being retried, by name
        self.request_bytes = 0
        self.members: dict[str, Member] = {}  # by the UID of their pods
        self.withdrawn: dict[str, Timer | None] = {}  # UIDs whose late events mean nothing

    def in_hand(self) -> Iterator[Workload]:
        """Each that is not bound yet, at least once. The engine may run between any two."""
        for pod_set in list(self.requests.values()):
            yield pod_set.workload
        for member in list(self.members.values()):
            if member.pod_set.request is None and member.workload.state is not State.RUNNING:
                yield member.workload

    def open(self, pod_set: PodSet) -> Workload:
        """Every pod set begins as a workload of its own. The cycle joins those of one gang."""
        self.renew_members(pod_set)
        self.reopen(pod_set)
        gang = None if pod_set.is_job else self._gangs.of(pod_set.template)
        return self._alone(pod_set, gang.key if gang else "", _WAITING)

    def reopen(self, pod_set: PodSet) -> None:
        if pod_set.request:
            self.requests[pod_set.name] = pod_set
            self.request_bytes += len(pod_set.request.manifest)

    def close(self, pod_set: PodSet) -> None:
        """Its request has its answer."""
        if pod_set.request and self.requests.get(pod_set.name) is pod_set:
            del self.requests[pod_set.name]
            self.request_bytes -= len(pod_set.request.manifest)
            self._queue.unblock(pod_set.name)

    def join(self, workload: Workload, other: Workload) -> None:
        """Leaves `other` empty."""
        for pod_set in other.pod_sets:
            workload.pod_sets[pod_set], pod_set.workload = None, workload
        workload.priority, workload.since = max(workload.priority, other.priority), min(workload.since, other.since)
        other.pod_sets = {}

    def detach(self, pod_set: PodSet) -> Workload:
        """Make it a workload of its own, in the same state."""
        workload = pod_set.workload
        if len(workload.pod_sets) == 1:
            return workload
        del workload.pod_sets[pod_set]
        workload.first = next(iter(workload.pod_sets))
        alone = self._alone(pod_set, workload.gang, workload.state)
        alone.refusal, alone.has_places, alone.family = workload.refusal, workload.has_places, workload.family
        return alone

    def regroup(self, pod_set: PodSet) -> Workload:
        """A waiting pod that is of another gang now, or of none, leaves the rest."""
        gang = self._gangs.of(pod_set.sample)
        if (gang.key if gang else "") == pod_set.workload.gang:
            return pod_set.workload
        alone = self.detach(pod_set)
        alone.minimum, alone.family, alone.topology, alone.completes_gang = 1, "", None, False
        self._gangs.rekey(alone)
        return alone

    def moved(self, workload: Workload, before: State | None) -> None:
        """It has left a state, and lets go of what it had there."""
        if workload.timer:
            self._timers.cancel(workload.timer)
            workload.timer = None
        if before is _WAITING:
            self._queue.remove(workload)
            self._starvation.forget(workload)
            self._reservations.release_owned(workload.key)
        if workload.gang and self._gangs.track(workload):
            self._queue.unblock(workload.gang)

    def renew_members(self, pod_set: PodSet) -> None:
        pod, new_key = pod_set.template, self._reservations.new_key
        if pod_set.request and pod_set.is_job:
            # No object can have these names, so their scratch claims clash with none.
            pods = [replace(pod, name=f"{pod.name}#{index}") for index in range(pod_set.request.count)]
            pod_set.members = [Member(new_key(), each, pod_set) for each in pods]
        else:
            pod_set.members = [Member(new_key(), pod, pod_set)]
        if pod.uid:
            self.members[pod.uid] = pod_set.members[0]
        else:
            pod_set.unmatched = pod_set.members[::-1]

    def match(self, pod_set: PodSet, pod: Pod) -> Member:
        """The next member's pod exists now. What admission made of it holds for any further attempt."""
        member = self.members[pod.uid] = pod_set.unmatched.pop()
        member.pod = pod
        pod_set.template = admitted_like(pod_set.template, pod)
        if len(pod_set.workload.pod_sets) == 1:
            pod_set.workload.priority = pod.priority or 0
        return member

    def unmatch(self, member: Member) -> None:
        """A waiting Job's pod has gone, and its controller will make another."""
        template = member.pod_set.template
        del self.members[member.pod.uid]
        member.pod, member.reported_at = replace(template, name=template.name + member.key), -math.inf
        member.pod_set.unmatched.append(member)

    def give_back(self, member: Member, *, is_used: bool = False) -> None:
        """Release its place. `is_used` says that its pod is there, and holds the room itself."""
        self._reservations.release(member.key, is_used=is_used)
        self._preparation.stop(member.pod.uid)

    def undo_writes(self, workload: Workload) -> None:
        """It waits, so its pods keep no device that they were given for a start, by this process or an earlier one."""
        for pod_set in workload.pod_sets:
            for member in pod_set.members:
                if member.pod.devices:
                    self._preparation.undo(member.pod)

    def drop(self, member: Member) -> None:
        self.give_back(member)
        if self.members.get(member.pod.uid) is member:
            del self.members[member.pod.uid]

    def keep_only(self, pod_set: PodSet, kept: list[Member]) -> None:
        """A Job's other pods are on their own from now on."""
        staying = set(kept)
        leaving = [member for member in pod_set.members if member not in staying]
        pod_set.members, pod_set.unmatched = kept, [member for member in pod_set.unmatched if member in staying]
        for member in leaving:
            self.drop(member)
            if member.pod.uid and not member.is_gone:
                self._queue.add(self.enrol(member.pod))

    def enrol(self, pod: Pod) -> Workload:
        """Take on a pending pod that no request is waiting for."""
        return self.open(PodSet(pod.key, None, pod, self._timers.now))

    def disown(self, uid: str, *, until_deleted: bool = False) -> None:
        self._timers.cancel(self.withdrawn.get(uid))
        self.withdrawn[uid] = (
            None if until_deleted else self._timers.after(_LATE_EVENTS, partial(self.withdrawn.pop, uid))
        )

    def is_withdrawn(self, pod: Pod) -> bool:
        return pod.uid in self.withdrawn or (pod.owner is not None and pod.owner.uid in self.withdrawn)

    def _alone(self, pod_set: PodSet, gang: str, state: State) -> Workload:
        key, priority = self._reservations.new_key(), pod_set.sample.priority or 0
        workload = pod_set.workload = Workload(key, pod_set, {pod_set: None}, priority, pod_set.since, gang, state)
        if gang:
            self.moved(workload, None)
        return workload
