"""What dumps and recordings say happened. They may overlap, and come in any order."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from scheduler_plugin.history.files import HistoryFile
from scheduler_plugin.history.recording import MARK, MARK_VERSION, Stamp, essentials
from scheduler_plugin.history.timestamps import Life, read_life, read_times, time_of
from scheduler_plugin.model.context import Namespace, PriorityClass
from scheduler_plugin.model.devices.claims import ClaimTemplate, DeviceClaim
from scheduler_plugin.model.devices.slices import DeviceClass, DeviceSlice
from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.files import Found
from scheduler_plugin.model.kinds import Kind, Record
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.storage import Claim, Volume
from scheduler_plugin.model.wire import Wire, decode

_CONTEXT = (Namespace, PriorityClass, Claim, Volume, DeviceClass, DeviceSlice, DeviceClaim, ClaimTemplate)


@dataclass(slots=True)
class Version:
    """An object other than a pod, as it was seen at some time."""

    record: Record
    uid: str
    created: float
    seen: float
    is_gone: bool = False


@dataclass(slots=True)
class Past:
    pods: dict[str, Life] = field(default_factory=dict)  # by UID
    versions: dict[tuple[type, str], list[Version]] = field(default_factory=dict)  # by kind and key; oldest first
    end: float = 0.0  # the latest time that anything was seen
    recorded_from: float = math.inf
    gaps: list[float] = field(default_factory=list)  # the lengths of the times when the recorder was away
    broken_lines: int = 0
    undated: int = 0  # pods with no creationTimestamp
    vanished: int = 0  # pods whose end fell between two looks
    skipped: Counter[str] = field(default_factory=Counter)  # by kind


@dataclass(slots=True)
class _Dump:
    """The objects of one file that no recorder has stamped. They were all seen when it was taken."""

    pods: dict[str, Life] = field(default_factory=dict)
    versions: list[Version] = field(default_factory=list)
    taken: float = 0.0  # or later: this is the latest time in it


class _Stamped(Wire, frozen=True):
    recorded: Stamp


def read_past(files: Iterable[HistoryFile]) -> Past:
    reader = _Reader()
    for file in files:
        reader.read(file)
    return reader.finish()


class _Reader:
    def __init__(self) -> None:
        self._past = Past()
        self._dumps: list[_Dump] = []
        self._marks: list[float] = []  # times at which a recorder was following the pods
        self._listings: dict[str, list[float]] = defaultdict(list)  # by resource, when each whole list began

    def read(self, file: HistoryFile) -> None:
        dump = _Dump()
        for found in file.objects():
            try:
                self._take(found, dump)
            except BadInput as error:
                raise error.at(found.place) from None
        self._past.broken_lines += file.broken_lines
        self._past.end = max(self._past.end, dump.taken)
        self._dumps.append(dump)
        for life in dump.pods.values():
            life.seen = dump.taken
            _merge(self._past.pods, life)
        for version in dump.versions:
            version.seen = dump.taken

    def finish(self) -> Past:
        past = self._past
        for times in (self._marks, *self._listings.values()):
            times.sort()
        for versions in past.versions.values():
            versions.sort(key=lambda each: (each.seen, each.is_gone))
        self._end_the_unlisted()
        self._end_those_missing_from_later_dumps()
        for since in self._listings["pods"]:
            if before := bisect_left(self._marks, since):
                past.gaps.append(since - self._marks[before - 1])
        return past

    def _take(self, found: Found, dump: _Dump) -> None:
        past, document, kind = self._past, found.document, found.kind
        stamp = decode(document, _Stamped).recorded if "recorded" in document else None
        if stamp:
            seen = time_of(stamp.at)
            past.end, past.recorded_from = max(past.end, seen), min(past.recorded_from, seen)
        if stamp and document["kind"] == MARK:
            self._take_mark(stamp, str(document.get("apiVersion")))
        elif kind and kind.name == "Pod":
            self._take_pod(read_life(document), stamp, dump)
        elif kind and (kind.record is Node or kind.record in _CONTEXT or kind.dialect):
            self._take_other(kind, found, stamp, dump)
        else:
            past.skipped[found.kind_name] += 1

    def _take_mark(self, stamp: Stamp, version: str) -> None:
        if version != MARK_VERSION:
            raise BadInput(f"a recording of version {quoted(version)} needs a later release")
        if stamp.listed:
            self._listings[stamp.listed].append(time_of(stamp.since))
        if stamp.listed in ("", "pods"):
            self._marks.append(time_of(stamp.at))

    def _take_pod(self, life: Life | None, stamp: Stamp | None, dump: _Dump) -> None:
        if life is None:
            self._past.undated += 1
            return
        if not life.pod.uid:
            life.pod = replace(life.pod, uid=f"{life.pod.key}@{life.created}")
        if stamp is None:
            dump.taken = max(dump.taken, life.seen)
            _merge(dump.pods, life)
            return
        # The recorder's clock may be behind the cluster's.
        self._past.end = max(self._past.end, life.seen)
        latest, life.seen = life.seen, time_of(stamp.at)
        if stamp.gone and life.ended == math.inf:
            life.ended = max(life.seen, latest)
        _merge(self._past.pods, life)

    def _take_other(self, kind: Kind, found: Found, stamp: Stamp | None, dump: _Dump) -> None:
        # A gang's object is wanted as it was at the start, so its status is left out.
        document = essentials(kind, found.document) if kind.dialect else found.document
        record, (uid, created, heartbeat) = kind.read(document), read_times(document)
        if not record.key.rpartition("/")[2]:
            raise BadInput("metadata.name is missing")
        version = Version(record, uid, created, time_of(stamp.at) if stamp else 0.0, bool(stamp and stamp.gone))
        self._past.versions.setdefault((kind.record, record.key), []).append(version)
        if stamp is None:
            dump.versions.append(version)
            dump.taken = max(dump.taken, heartbeat)

    def _end_the_unlisted(self) -> None:
        """What a recorder's later list lacks went while it was away."""
        for life in self._past.pods.values() if self._listings["pods"] else ():
            if life.ended == math.inf and (time := self._last_known("pods", life.seen)) is not None:
                self._vanish(life, time)
        for (kind, _), versions in self._past.versions.items():
            last = versions[-1]
            if kind is Node and not last.is_gone and (time := self._last_known("nodes", last.seen)) is not None:
                versions.append(Version(last.record, last.uid, last.created, time, is_gone=True))

    def _last_known(self, resource: str, seen: float) -> float | None:
        listings = self._listings[resource]
        if (following := bisect_right(listings, seen)) == len(listings):
            return None
        before = bisect_left(self._marks, listings[following])
        return max(seen, self._marks[before - 1] if before else seen)

    def _end_those_missing_from_later_dumps(self) -> None:
        """Files that share no object are parts of one dump. One that does speaks only for its own namespaces."""
        dumps = sorted([each for each in self._dumps if each.taken], key=lambda each: each.taken)
        if len(dumps) < 2:
            return
        nodes = [{each.record.key for each in dump.versions if isinstance(each.record, Node)} for dump in dumps]
        namespaces = [{life.pod.namespace for life in dump.pods.values()} for dump in dumps]
        for index, dump in enumerate(dumps):
            covered = set[str]().union(
                *(
                    namespaces[at]
                    for at, later in enumerate(dumps)
                    if later.taken > dump.taken
                    and not (nodes[index].isdisjoint(nodes[at]) and dump.pods.keys().isdisjoint(later.pods))
                )
            )
            for life in map(self._past.pods.__getitem__, dump.pods):
                if life.ended == math.inf and life.seen == dump.taken and life.pod.namespace in covered:
                    self._vanish(life, dump.taken)
            is_relisted = any(
                later.taken > dump.taken and not nodes[index].isdisjoint(nodes[at]) for at, later in enumerate(dumps)
            )
            for name in nodes[index] if is_relisted else ():
                versions = self._past.versions[Node, name]
                if (last := versions[-1]).seen == dump.taken and not last.is_gone:
                    versions.append(Version(last.record, last.uid, last.created, dump.taken, is_gone=True))

    def _vanish(self, life: Life, time: float) -> None:
        life.ended = max(time, life.bound if life.pod.node else life.created)
        self._past.vanished += 1


def _merge(pods: dict[str, Life], life: Life) -> None:
    """The look that knows most wins, and of two such the later."""
    old = pods.get(life.pod.uid)
    if old is None or _knowledge(life) >= _knowledge(old):
        pods[life.pod.uid] = life


def _knowledge(life: Life) -> tuple[bool, bool, float]:
    return life.ended < math.inf, life.bound < math.inf, life.seen
