"""Workloads that wait for room, as the planner sees them, and admitting what its MaxCP pass chose."""

import heapq
from collections.abc import Iterable
from itertools import chain

from scheduler_plugin.engine.lifecycle import Lifecycle
from scheduler_plugin.engine.placing import Placing
from scheduler_plugin.engine.signals import PLACED
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement import refusals
from scheduler_plugin.planners.rebalance_plan import Admission
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.workload import Member, State, Workload

_MOST_PLANNED = 1000  # they are serialised in one piece, between two slots
_THE_PLAN = "a plan"


class Backlog:
    def __init__(self, queue: Queue, placing: Placing, lifecycle: Lifecycle, size: int) -> None:
        self._queue, self._placing, self._lifecycle = queue, placing, lifecycle
        self._most = max(_MOST_PLANNED, size)
        self._members: dict[str, Member] = {}

    def workloads(self, requeued: Iterable[Workload] = ()) -> list[Workload]:
        """Those that lack only room: of the highest priority, if there are too many."""
        found = dict.fromkeys(chain(requeued, self._queue.blocked_by(_THE_PLAN), self._queue.parked()))
        return heapq.nlargest(self._most, filter(lacks_only_room, found), key=lambda each: each.priority)

    def offer(self, workloads: list[Workload]) -> dict[str, Pod]:
        self._members = {member.key: member for each in workloads for member in each.members}
        return {key: member.pod for key, member in self._members.items()}

    def member(self, key: str) -> Member | None:
        """The one that was offered under this key, if it still waits for room."""
        member = self._members.get(key)
        return member if member and lacks_only_room(member.workload) and member.workload.members[0] is member else None

    def set_aside(self, workloads: Iterable[Workload]) -> None:
        """Keep them out of the slots, where they would take the room one by one, until `put_back`."""
        for workload in workloads:
            self._queue.block(workload, _THE_PLAN)

    def put_back(self) -> None:
        self._queue.unblock(_THE_PLAN)

    def admit(self, admissions: Iterable[Admission]) -> int:
        """Start those whose places still pass the gate. Returns how many."""
        admitted = 0
        for admission in admissions:
            member, place = self.member(admission.key), admission.placement
            if member and self._placing.at_if_open(member, place.node, place.volumes) is None:
                self._lifecycle.fire(member.workload, PLACED)
                admitted += 1
        return admitted


def lacks_only_room(workload: Workload) -> bool:
    return is_short_of_room(workload) and is_lone(workload)


def is_short_of_room(workload: Workload) -> bool:
    is_short = workload.refusal is not None and workload.refusal.reason in refusals.SHORT_OF_ROOM
    return is_short and workload.state is State.WAITING and not workload.sample.gated


def is_lone(workload: Workload) -> bool:
    """Whether it is one pod that may take any place which the gate allows."""
    topology = workload.topology
    return workload.size == 1 and not (workload.family or (topology and (topology.required or topology.slices)))
