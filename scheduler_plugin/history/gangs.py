"""Which of a history's pods had to start together.

The dialects' readers say so from the pods' marks. But a history may lack a gang's PodGroup or owner, hold only some of
its pods, and use one name for many runs. So each gang is settled here, and replayed under a name of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar, cast

import msgspec
from msgspec.structs import replace

from scheduler_plugin.history.past import Past
from scheduler_plugin.history.timestamps import Life
from scheduler_plugin.model.marks import Marks
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.terms import DEFAULT_TERMS, Terms
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.model.workloads.dialect import Dialect
from scheduler_plugin.model.workloads.gang import Gang, Topology

# A controller makes a gang's pods within this time of one another, and a later stage only after one has started.
_TOGETHER = 5.0

T = TypeVar("T")
_Member = tuple[Life, Gang]


@dataclass(slots=True)
class PastWorkload:
    members: list[Life]  # in the order of their arrival
    terms: list[Terms]  # under which each is replayed
    is_size_guessed: bool = False

    @property
    def started(self) -> float:
        """When the last of them was bound. Infinite if they never ran together."""
        last = max([each.bound for each in self.members])
        return last if all(last <= each.ended for each in self.members) else math.inf

    @property
    def waited_until(self) -> float:
        """When it started, or lost a pod before it could."""
        return min(self.started, *[each.ended for each in self.members])


def past_workloads(past: Past, lives: list[Life], ignored_dialects: tuple[str, ...]) -> list[PastWorkload]:
    """`lives` come in the order of their arrival, and each is in one workload."""
    workloads: list[PastWorkload] = []
    gangs: dict[str, list[_Member]] = {}
    for life in lives:
        is_plain = life.pod.terms is DEFAULT_TERMS and not life.pod.source
        gang = None if is_plain else gang_of(life.pod, _Lookup(past, life, ignored_dialects))
        if gang is None or gang.is_loose:
            workloads.append(PastWorkload([life], [_terms(life.pod)]))
        else:
            gangs.setdefault(gang.key, []).append((life, gang))
    for number, members in enumerate(gangs.values()):
        workloads += _runs(members, f"gang-{number}")
    return workloads


@dataclass(slots=True)
class _Lookup:
    """The gangs' objects as they were when a pod was made."""

    past: Past
    life: Life
    ignored_dialects: tuple[str, ...]

    def __call__(self, kind: type[T], key: str, /) -> T | None:
        if kind is Dialect:
            return cast(T, Dialect(key, is_ignored=True)) if key in self.ignored_dialects else None
        if not (versions := self.past.versions.get((kind, key))):
            return None
        time = self.life.created + _TOGETHER
        created = max([each.created for each in versions if each.created <= time], default=versions[0].created)
        same = [each for each in versions if each.created == created]
        return cast(T, next((each for each in reversed(same) if each.seen <= time), same[0]).record)


def _runs(members: list[_Member], name: str) -> Iterator[PastWorkload]:
    at = 0
    while at < len(members):
        life, gang = members[at]
        # A Job that came as a request is a gang by its own object, which a history does not keep.
        is_unknown = gang.minimum == 1 and bool(gang.obstacle or (life.pod.source and not life.pod.terms.group_size))
        size = _made_together(members, at) if is_unknown else _as_declared(members, at, gang.minimum)
        run, at = members[at : at + size], at + size
        # Pods that never wait for one another may still have to share a domain.
        group = f"{name}-{at}" if size > 1 else name if gang.minimum == 1 and gang.topology != Topology() else ""
        terms = [_terms(life.pod, group, size, gang.topology) for life, gang in run]
        yield PastWorkload([life for life, _ in run], terms, is_size_guessed=is_unknown and size > 1)


def _made_together(members: list[_Member], first: int) -> int:
    """Those that came before any of them had been running for a while."""
    until, at = math.inf, first
    while at < len(members) and (life := members[at][0]).created <= until:
        until, at = min(until, life.bound + _TOGETHER, life.ended), at + 1
    return at - first


def _as_declared(members: list[_Member], first: int, minimum: int) -> int:
    """Fewer if the history lacks the rest, and one for a pod that joined a gang that was there already."""
    arrival = members[first][0].created
    if any(life.created <= arrival < life.ended for life, _ in members[max(first - minimum, 0) : first]):
        is_next_run = _made_together(members[first : first + minimum], 0) == minimum
        return minimum if is_next_run and not _overlap(members, first, minimum) else 1
    until, size = math.inf, 0
    for life, _ in members[first : first + minimum]:
        if size and life.created >= until:
            break
        until, size = min(until, life.ended), size + 1
    return size


def _overlap(members: list[_Member], first: int, minimum: int) -> bool:
    """Whether the earlier pods ran on beside these, and were not just being deleted as these were made."""
    start = max([life.bound for life, _ in members[first : first + minimum]])
    return any(life.ended > start or life.ended == math.inf for life, _ in members[max(first - minimum, 0) : first])


def _terms(pod: Pod, group: str = "", size: int = 1, topology: Topology | None = None) -> Terms:
    if pod.terms is DEFAULT_TERMS and not group:
        return DEFAULT_TERMS
    terms = replace(pod.terms, group=group, group_size=size if group else 0, marks=None, max_wait=None)
    if not (group and topology) or topology.is_chosen or topology == Topology():
        return terms
    # Kueue's marks are the one form that can say every topology, for each pod template by itself.
    slices = msgspec.json.encode([{"topology": label, "size": count} for label, count in topology.slices]).decode()
    marks = Marks(
        kueue_scope=topology.scope,
        kueue_required=topology.required,
        kueue_preferred=topology.preferred,
        kueue_slices=slices if topology.slices else "",
    )
    return replace(terms, marks=marks)
