"""How long work will run, learned from work like it. Pods that still run count too: the long ones end last."""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from functools import lru_cache

from scheduler_plugin.model.pod import Pod

_HOUR = 3600.0
_UNKNOWN = 3 * _HOUR
_MOST_KINDS, _MOST_SEEN_ONCE, _MOST_RUNS = 10_000, 2000, 40
_FADING = 0.97  # the weight of a run against that of the next
_PRIOR_WEIGHT = 2.0  # of the wider kind's mean, in runs
_TELLING_AGE = 600.0  # a run that is younger, and goes on, says little yet
_FEWEST_FOR_EVIDENCE = 5
_FRESH_FOR = 60.0
_RUNS_IN_MEAN = 500
_VOWELS = frozenset("aeiouy")

# From the narrowest to the widest: by name, by shape, and by tenant.
Kinds = tuple[int, int, int]


@dataclass(slots=True, eq=False)
class Run:
    kinds: Kinds
    limit: float
    started: float
    length: float | None = None


@dataclass(slots=True)
class _History:
    runs: deque[Run] = field(default_factory=lambda: deque(maxlen=_MOST_RUNS))  # by their starts
    total: float = 0.0
    weight: float = 0.0
    likely: float = math.inf
    quartile: float = math.inf
    stale_at: float = -math.inf


class RunTimes:
    def __init__(self) -> None:
        self._histories: dict[int, _History] = {}
        # The least recently started first. Work that never recurs must not push out what does.
        self._seen_once: OrderedDict[int, None] = OrderedDict()
        self._recurring: OrderedDict[int, None] = OrderedDict()
        self.running: dict[str, Run] = {}  # by UID. The pods of a gang share one.
        self.mean = 0.0  # of the runs that ended lately
        self._ended = 0

    def started(self, uid: str, kinds: Kinds, limit: float, time: float) -> None:
        run = self.running[uid] = Run(kinds, limit, time)
        histories = self._histories
        for kind in kinds:
            if history := histories.get(kind):
                self._seen_once.pop(kind, None)
                kept, most = self._recurring, _MOST_KINDS
            else:
                history = histories[kind] = _History()
                kept, most = self._seen_once, _MOST_SEEN_ONCE
            kept[kind] = None
            kept.move_to_end(kind)
            if len(kept) > most:
                del histories[kept.popitem(last=False)[0]]
            history.runs.append(run)

    def joined(self, uid: str, peer: str) -> bool:
        """Count a pod with another of its gang. Returns whether that one's run is known."""
        if run := self.running.get(peer):
            self.running[uid] = run
        return run is not None

    def ended(self, uid: str, now: float) -> None:
        if run := self.running.pop(uid, None):
            if run.length is None:
                self._ended += 1
                self.mean += (now - run.started - self.mean) / min(self._ended, _RUNS_IN_MEAN)
            run.length = now - run.started
            for kind in run.kinds:
                if history := self._histories.get(kind):
                    history.stale_at = -math.inf

    def expected(self, kinds: Kinds, limit: float, now: float) -> float:
        """The mean of each kind, drawn towards that of the wider one while it has few runs."""
        mean = _UNKNOWN if limit == math.inf else limit / 2
        for kind in reversed(kinds):
            if history := self._fresh(kind, now):
                mean = (history.total + _PRIOR_WEIGHT * mean) / (history.weight + _PRIOR_WEIGHT)
        return min(mean, limit)

    def likely(self, kinds: Kinds, now: float) -> float:
        """A time that such work seldom runs past. Infinite without good evidence."""
        history = self._fresh(kinds[0], now)
        return history.likely if history else math.inf

    def usual(self, kinds: Kinds, now: float) -> float:
        """The upper quartile alone, without the caution of `likely`, which would add up along a queue."""
        history = self._fresh(kinds[0], now)
        return history.quartile if history else math.inf

    def remaining(self, uid: str, since: float, limit: float, now: float) -> tuple[float, bool]:
        """How much longer a bound pod is expected to run, and whether its limit makes sure of that."""
        run, age = self.running.get(uid), now - since
        if (limit := run.limit if run else limit) < math.inf:
            return max(limit - age, 0.0), True
        if run and age < (likely := self.likely(run.kinds, now)) < math.inf:
            return likely - age, False
        return max((self.expected(run.kinds, limit, now) if run else _UNKNOWN) - age, _still_to_run(age)), False

    def _fresh(self, kind: int, now: float) -> _History | None:
        history = self._histories.get(kind)
        if history and now >= history.stale_at:
            total = weights = 0.0
            fading, lengths, ended = 1.0, [], 0
            for run in reversed(history.runs):
                if (length := run.length) is None:
                    age = now - run.started
                    length, weight = min(age + _still_to_run(age), run.limit), fading * min(age / _TELLING_AGE, 1.0)
                    lengths.append(age)
                else:
                    weight, ended = fading, ended + 1
                    lengths.append(length)
                total, weights, fading = total + weight * length, weights + weight, fading * _FADING
            history.total, history.weight, history.stale_at = total, weights, now + _FRESH_FOR
            if ended >= max(_FEWEST_FOR_EVIDENCE, len(lengths) / 2):
                history.quartile = sorted(lengths)[len(lengths) * 3 // 4]
                history.likely = max(sum(lengths) / len(lengths), history.quartile)
            else:
                history.likely = history.quartile = math.inf
        return history


def kinds_of(pod: Pod, count: int, limit: float) -> Kinds:
    """`count` pods start together. They are hashes, as each is looked up many times for each pod."""
    tenant = hash((pod.namespace, limit, limit < math.inf))
    shape = hash((tenant, pod.requests, count))
    return hash((shape, stem_of(pod))), shape, tenant


def stem_of(pod: Pod) -> str:
    return _stem((pod.owner.name if pod.owner else pod.name).rstrip("0123456789"))


def _still_to_run(age: float) -> float:
    """Run times have long tails: the longer a pod has run, the longer it is likely to go on."""
    return 3 * math.sqrt(math.sqrt(age**3 * _HOUR)) + 300 if age > 0 else 300


@lru_cache(maxsize=1024)
def _stem(name: str) -> str:
    """Without its numbers, and without the parts that Kubernetes makes up, which have no vowel."""
    words = [word for part in name.split("-") if (word := part.rstrip("0123456789")).isalpha()]
    return "-".join([word for word in words if not _VOWELS.isdisjoint(word)])
