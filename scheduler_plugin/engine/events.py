"""What a driver tells the engine, through `Engine.handle`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from scheduler_plugin.model.decision import Decision, Final, Notice
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.permissions import Permissions
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Original, Request
from scheduler_plugin.model.source import Source
from scheduler_plugin.placement.writes import WriteOutcome
from scheduler_plugin.planners.rebalance_plan import Plan

# Given a name and its pool, or None for a cancel, passes the record on and says whether it could.
Forward = Callable[[str, str | None], bool]
IsOpen = Callable[[Source], bool]


class Fault(Enum):
    """Why an object is certain not to have been created."""

    MALFORMED = auto()
    NOT_NOW = auto()


class Event:
    __slots__ = ()


# From the watches.


@dataclass(slots=True)
class Observed(Event):
    record: Record


@dataclass(slots=True)
class Gone(Event):
    kind: type[Record]
    key: str


@dataclass(slots=True)
class Orphaned(Event):
    """No request will come for this object, so it must not run."""

    made: Pod | Job


# From the requests and decisions topics.


@dataclass(slots=True)
class Received(Event):
    """`handle` returns the name of the request that now waits for this record, if one does."""

    original: Original
    source: Source
    permissions: Permissions | None
    forward: Forward | None = None
    # Gives the digest of a name's request that a cancel beyond this record has ended ahead of its turn.
    cancelled: Callable[[str], str | None] | None = None
    expires: float = math.inf  # Kafka may drop the record then, so its request needs a decision by that time


@dataclass(slots=True)
class ExpiryChanged(Event):
    """The record of a request that waits now has another `Received.expires`."""

    name: str
    expires: float


@dataclass(slots=True)
class Submitted(Event):
    """A record that the driver has read itself."""

    request: Request


@dataclass(slots=True)
class Unreadable(Event):
    name: str
    source: Source
    error: BadInput
    original: Original


@dataclass(slots=True)
class Declined(Event):
    """The driver answers the record itself."""

    name: str
    source: Source
    outcome: Final | Notice
    reason: str
    message: str


@dataclass(slots=True)
class Cancelled(Event):
    """`handle` returns the digest of the request that it ends."""

    name: str
    source: Source


@dataclass(slots=True)
class Recalled(Event):
    """A past decision. `is_open` says that its record had no answer before it."""

    decision: Decision
    is_open: bool = True


@dataclass(slots=True)
class Committed(Event):
    """Another replica has answered more records."""

    is_open: IsOpen


# From the driver itself.


@dataclass(slots=True)
class Started(Event):
    """Begin to decide. Until now the engine only kept its picture of the cluster."""

    awaits_decisions: bool = False  # pods of requests that may be unanswered wait for `Resumed`
    may_evict: bool = True  # the driver carries out evictions, so the setting `preemption` applies


@dataclass(slots=True)
class Resumed(Event):
    """Every past decision has been recalled, and the records that are open will now be read."""

    is_open: IsOpen
    is_reused: IsOpen | None = None  # whether a record that is gone may have had this position
    lost: Mapping[Source, str] | None = None  # the names of requests that were rejected because their records are gone


@dataclass(slots=True)
class RebalancingStarted(Event):
    may_evict: bool


# The answers to actions.


@dataclass(slots=True)
class Created(Event):
    """The object exists: just created, or found under the request's name."""

    request: Request
    stored: Pod | Job


@dataclass(slots=True)
class CreateFailed(Event):
    request: Request
    fault: Fault
    message: str


@dataclass(slots=True)
class RefusedByServer(Event):
    """A dry run of the request was refused, or its Job's pods are."""

    request: Request
    fault: Fault
    message: str


@dataclass(slots=True)
class DryRunAnswered(Event):
    request: Request
    admitted: Pod | None


@dataclass(slots=True)
class PreparationFailed(Event):
    subject: str  # the key of the claim or volume
    message: str


@dataclass(slots=True)
class ClaimWritten(Event):
    outcome: WriteOutcome


@dataclass(slots=True)
class PodBound(Event):
    uid: str


@dataclass(slots=True)
class BindFailed(Event):
    uid: str
    message: str
    is_gone: bool = False


@dataclass(slots=True)
class Deleted(Event):
    uid: str


@dataclass(slots=True)
class DeleteFailed(Event):
    """Its request goes on without the object, and no pod of it is ever bound."""

    uid: str
    message: str


@dataclass(slots=True)
class Planned(Event):
    plan: Plan | None  # None if planning failed, or its plan may not be used now


@dataclass(slots=True)
class EvictionAnswered(Event):
    uid: str
    is_evicted: bool
