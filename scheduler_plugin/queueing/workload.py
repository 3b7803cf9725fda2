"""A workload is the only unit: it is queued, placed, started and explained whole. A lone pod is a workload of one.

It has pod sets, each of which is one request or one pending pod, and they have a member for each pod.
"""

import math
from collections.abc import Hashable, Iterable
from enum import Enum, IntEnum
from typing import cast

import msgspec

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.placement.reservations import Rank
from scheduler_plugin.queueing.timers import Timer

_TIME_TO_STOP = 60.0


class State(Enum):
    """`engine/lifecycle.py` says what may follow what."""

    WAITING = "waiting"
    CREATING = "creating"
    PREPARING = "preparing"
    BINDING = "binding"
    RUNNING = "running"
    WITHDRAWING = "withdrawing"
    DONE = "done"

    __hash__ = object.__hash__  # Enum's own is written in Python, and this is on every pod's path.


class Stage(IntEnum):
    """How far one member's start has come."""

    UNCHECKED = 0
    CHECKED = 1  # it has passed the gate as the server stored it
    CLAIMING = 2
    READY = 3
    BOUND = 4


class Member(msgspec.Struct, eq=False):
    key: str  # its room is reserved under this until the watch shows the pod on its node
    pod: Pod
    pod_set: "PodSet"
    placement: Placement | None = None
    price: float | None = None
    stage: Stage = Stage.UNCHECKED
    failed_binds: int = 0
    is_gone: bool = False  # its pod went while the bind was in flight
    reported_at: float = -math.inf

    @property
    def workload(self) -> "Workload":
        return self.pod_set.workload


class PodSet(msgspec.Struct, eq=False):
    name: str
    request: Request | None
    template: Pod  # what each of its pods looks like before it is created
    since: float
    deadline: float = math.inf
    members: list[Member] = []
    unmatched: list[Member] = []  # those whose pods have yet to appear, the next one last
    uid: str = ""  # of the object created for the request
    is_creating: bool = False
    is_admitted: bool = True  # the template has its priority and runtime classes applied
    is_announced: bool = False  # a notice says that it waits
    is_answered: bool = False  # its final decision is out, and this is a retry
    is_cut_short: bool = False  # its deadline is when its record expires
    is_ending: bool = False
    left_behind: str = ""  # why an object of it could not be deleted
    failed_starts: int = 0
    kubelet_refusals: int = 0
    is_job: bool = False
    workload: "Workload" = cast("Workload", None)  # set when it is opened
    time_limit: float = math.inf

    def __post_init__(self) -> None:
        self.time_limit = min(self.template.time_limit, self.request.time_limit if self.request else math.inf)
        self.is_job = self.request is not None and self.request.kind == "Job"

    @property
    def sample(self) -> Pod:
        """Its first pod, as the server stored it if it exists."""
        return self.members[0].pod if self.members else self.template


class Workload(msgspec.Struct, eq=False):
    key: str  # the owner of its reservations
    first: PodSet
    pod_sets: dict[PodSet, None]
    priority: int
    since: float
    gang: str = ""  # the key that other pods of its gang have too
    state: State = State.WAITING
    family: str = ""  # if it has late members, or is one: the owner of their reservations
    topology: Topology | None = None  # what it asks of its nodes, or the nodes of its gang ask of it
    minimum: int = 1  # of its members, to start together
    has_leader: bool = False  # its first pod set must be among those that start
    is_divisible: bool = False  # its minimum falls to 1 if the pool becomes too small for it
    completes_gang: bool = False  # the rest of its gang is running
    has_places: bool = False
    refusal: Refusal | None = None
    parked_as: Hashable = None  # its equivalence class when it was last parked
    timer: Timer | None = None
    began: float = 0.0  # its present start
    progressed: float = 0.0

    @property
    def name(self) -> str:
        return self.first.name

    @property
    def sample(self) -> Pod:
        first = self.first
        return first.members[0].pod if first.members else first.template

    @property
    def rank(self) -> Rank:
        return self.priority, 1 if self.completes_gang else 0

    @property
    def members(self) -> list[Member]:
        if len(self.pod_sets) == 1:
            return self.first.members
        return [member for pod_set in self.pod_sets for member in pod_set.members]

    @property
    def time_limit(self) -> float:
        """How long it can run at most, as it declares."""
        return self.first.time_limit if len(self.pod_sets) == 1 else max([each.time_limit for each in self.pod_sets])

    @property
    def deadline(self) -> float:
        """When the first of its pod sets has waited as long as it may."""
        return min([each.deadline for each in self.pod_sets])

    def outlast_evictions(self, now: float) -> None:
        """Nobody is evicted for a workload that is then rejected within a usual grace period."""
        for pod_set in self.pod_sets:
            if not pod_set.is_cut_short:
                pod_set.deadline = max(pod_set.deadline, now + _TIME_TO_STOP)

    @property
    def shape(self) -> Hashable:
        """Equal for workloads that need the same room."""
        if self.family or len(self.pod_sets) > 1:
            return self.key
        pod = self.sample
        return pod.requests, pod.rules, pod.volumes, pod.device_claims, self.minimum, self.topology

    @property
    def needed(self) -> list[Member]:
        """The members that must all have a place."""
        return self.members[: self.minimum]

    @property
    def size(self) -> int:
        """How many members it has. Only a Job's pod set has more than one, and that is a workload by itself."""
        return len(self.pod_sets) if len(self.pod_sets) != 1 else len(self.first.members)

    def arrange(self, pod_sets: Iterable[PodSet]) -> None:
        self.pod_sets = dict.fromkeys(pod_sets)
        self.first = next(iter(self.pod_sets))

    def owners(self) -> set[str]:
        """The names under which room may be reserved for it."""
        return {self.key, *[member.pod.uid for member in self.members]}
