"""When a pod arrived, got its node and ended, by its own timestamps."""

import math

import msgspec

from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.pod import Pod, read_pod
from scheduler_plugin.model.quantity import unix_time
from scheduler_plugin.model.wire import Wire, decode

RESOLUTION = 1.0  # Kubernetes gives whole seconds.
_LATEST = 2.0**33


class Life(msgspec.Struct, gc=False):
    """Times are Unix seconds, and infinite for what was not seen to happen."""

    pod: Pod
    created: float
    bound: float
    ended: float
    seen: float  # the latest time at which it is known to have existed
    was_preempted: bool = False
    is_guessed: bool = False  # it lacks the time of its bind or of its end


class _Condition(Wire, frozen=True):
    type: str = ""
    status: str = ""
    reason: str = ""
    last_transition_time: str | None = None
    last_heartbeat_time: str | None = None


class _Span(Wire, frozen=True):
    started_at: str | None = None
    finished_at: str | None = None


class _State(Wire, frozen=True):
    running: _Span = _Span()
    terminated: _Span = _Span()


class _Container(Wire, frozen=True):
    state: _State = _State()


class _Status(Wire, frozen=True):
    start_time: str | None = None
    conditions: tuple[_Condition, ...] = ()
    container_statuses: tuple[_Container, ...] = ()
    init_container_statuses: tuple[_Container, ...] = ()


class _Metadata(Wire, frozen=True):
    uid: str = ""
    creation_timestamp: str | None = None


class _Timed(Wire, frozen=True):
    metadata: _Metadata = _Metadata()
    status: _Status = _Status()


def read_life(document: Document) -> Life | None:
    """None for a pod that no API server has stored."""
    timed = decode(document, _Timed)
    if not (created := time_of(timed.metadata.creation_timestamp)):
        return None
    pod, status = read_pod(document), timed.status
    states = [each.state for each in status.container_statuses + status.init_container_statuses]
    scheduled, changed, was_preempted = 0.0, created, False
    for condition in status.conditions:
        time = time_of(condition.last_transition_time)
        changed = max(changed, time)
        if condition.status == "True":
            scheduled = time if condition.type == "PodScheduled" else scheduled
            was_preempted |= condition.reason == "PreemptionByScheduler"
    bound, ended, is_guessed = math.inf, math.inf, False
    if pod.node:
        known = scheduled or time_of(status.start_time) or _first_start(states)
        bound, is_guessed = max(known, created), not known
        changed = max(changed, bound)
    if pod.finished:
        # A container whose end the kubelet missed has no time. A node's clock may also be behind.
        finished = max([time_of(each.terminated.finished_at) for each in states], default=0.0)
        ended = max(finished, bound if pod.node else created) if finished else changed
        is_guessed |= not finished and bool(pod.node)
        changed = max(changed, ended)
    return Life(pod, created, bound, ended, changed, was_preempted, is_guessed)


def read_times(document: Document) -> tuple[str, float, float]:
    """Any object's UID, when it was created, and its latest heartbeat. A time that it lacks is 0."""
    timed = decode(document, _Timed)
    beats = [time_of(each.last_heartbeat_time) for each in timed.status.conditions]
    return timed.metadata.uid, time_of(timed.metadata.creation_timestamp), max(beats, default=0.0)


def time_of(timestamp: str | None) -> float:
    """0 if there is none. Go writes the year 1 for that, and a container runtime 1970."""
    if (time := unix_time(timestamp)) > _LATEST:
        raise BadInput(f"{quoted(timestamp)} is too far in the future")
    return max(time, 0.0)


def _first_start(states: list[_State]) -> float:
    starts = [time_of(each.running.started_at or each.terminated.started_at) for each in states]
    return min([each for each in starts if each], default=0.0)
