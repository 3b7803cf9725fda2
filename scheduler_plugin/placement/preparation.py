"""Between a reserved place and the bind: what each side has to write, and when that is ready."""

from collections.abc import Iterable

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.tables import put_in_group
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.sides import sides_of
from scheduler_plugin.placement.sides.base import Preparer
from scheduler_plugin.placement.writes import BindVolume, Write, WriteOutcome

__all__ = ["BindVolume", "Preparation"]


class Preparation:
    """A key is the one that the pod's place is held under."""

    def __init__(self, cluster: Cluster) -> None:
        self._writes: list[Write] = []
        self._sides = [(side, preparer) for side in sides_of(cluster) if (preparer := side.preparer(self._writes))]
        self._subjects: dict[str, list[str]] = {}  # by key
        self._awaiting: dict[str, dict[str, bool]] = {}  # keys, by subject

    def is_needed(self, pod: Pod) -> bool:
        for side, _ in self._sides:  # noqa: SIM110 (on every pod's path, where a generator is slower)
            if side.prepares(pod):
                return True
        return False

    def at_creation(self, pod: Pod) -> dict[str, str]:
        """The storage node of each scratch volume, to be written into its template."""
        selected: dict[str, str] = {}
        for _, each in self._sides:
            selected |= each.at_creation(pod)
        return selected

    def begin(self, key: str, pod: Pod) -> None:
        """Follow the pod's claims, from the start if they were followed already."""
        self.stop(key)
        self._subjects[key] = [subject for each in self._for(pod) for subject in each.begin(key, pod)]
        for subject in self._subjects[key]:
            put_in_group(self._awaiting, subject, key, True)

    def stop(self, key: str) -> None:
        if key in self._subjects:
            for subject in self._subjects.pop(key):
                put_in_group(self._awaiting, subject, key, None)
            for _, each in self._sides:
                each.stop(key)

    def awaits_others(self, pod: Pod) -> bool:
        """Whether a claim that binds without us has yet to, so that nobody knows where the pod can go."""
        return any(each.awaits_others(pod) for each in self._for(pod))

    def advance(self, key: str, pod: Pod, now: float) -> bool | Refusal:
        """Ask for the writes that are due. True once the pod may be bound."""
        done = True
        for each in self._for(pod):
            if isinstance(result := each.advance(key, pod, now), Refusal):
                return result
            done &= result
        return done

    def is_complete(self, pod: Pod) -> bool:
        return all(each.is_complete(pod) for each in self._for(pod))

    def stalled(self, pod: Pod, now: float) -> list[str]:
        """What never happened to its claims. Where they were meant to be is avoided for a while."""
        return [late for each in self._for(pod) for late in each.stalled(pod, now)]

    def changed(self, kind: type[Record], key: str, record: Record | None) -> list[str]:
        """The keys to look at again. Call it once the cluster has the change."""
        subjects: list[str] = []
        for _, each in self._sides:
            subjects += each.changed(kind, key, record)
        return self._keys(subjects) if subjects else []

    def failed(self, subject_key: str) -> list[str]:
        """A write was refused. Returns the keys that waited for it."""
        for _, each in self._sides:
            each.failed(subject_key)
        return self._keys([subject_key])

    def written(self, outcome: WriteOutcome, now: float) -> list[str]:
        """Returns the keys that waited for the write."""
        return self._keys([subject for _, each in self._sides for subject in each.written(outcome, now)])

    def undo(self, pod: Pod) -> None:
        for _, each in self._sides:
            each.undo(pod)

    def patience(self, pod: Pod) -> float:
        return max([each.patience(pod) for each in self._for(pod)], default=0.0)

    def take_writes(self) -> list[Write]:
        writes = self._writes.copy()
        self._writes.clear()
        return writes

    def next_time(self) -> float:
        return min([each.next_time() for _, each in self._sides])

    def expire(self, now: float) -> None:
        for _, each in self._sides:
            each.expire(now)

    def _for(self, pod: Pod) -> list[Preparer]:
        return [preparer for side, preparer in self._sides if side.prepares(pod)]

    def _keys(self, subjects: Iterable[str]) -> list[str]:
        return list({key: None for subject in subjects for key in self._awaiting.get(subject, ())})
