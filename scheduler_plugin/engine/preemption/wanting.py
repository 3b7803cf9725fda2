"""The workloads that evictions might help, in classes that would get the same answer, and whose turn it is."""

import heapq
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from scheduler_plugin.engine.preemption.search import SearchProgress
from scheduler_plugin.placement import refusals
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import State, Workload

# No node matches a pod that others keep away by their ports or their anti-affinity.
_CURABLE = (*refusals.SHORT_OF_ROOM, "NoMatchingNode", "TenantLimit")
_BETWEEN_ROUNDS, _PAUSE_PER_CLASS = 1.0, 0.002
_FEWEST_PRUNED = 64


@dataclass(slots=True, eq=False)
class Wanters:
    key: Hashable
    priority: int
    workloads: dict[Workload, None] = field(default_factory=dict)  # the oldest first; some may wait no longer
    prune_at: int = _FEWEST_PRUNED
    searched: Hashable = None  # the state of the cluster in which its last search found nothing
    progress: SearchProgress = field(default_factory=SearchProgress)


class Wanting:
    """A class is searched for when it appears. If that finds nothing, it rests until a round that follows a change."""

    def __init__(self, queue: Queue, timers: Timers) -> None:
        self._queue, self._timers = queue, timers
        self._classes: dict[Hashable, Wanters] = {}
        self._due: list[tuple[int, int, Wanters]] = []
        self._resting: list[tuple[int, int, Wanters]] = []
        self._serial = itertools.count()
        self._state: Hashable = None  # when the last round began
        self._next_round, self._again_at, self._prune_at = -math.inf, math.inf, _FEWEST_PRUNED

    def add(self, workload: Workload) -> None:
        if not self._is_ready(workload):
            return
        if (peers := self._classes.get(key := _class_key(workload))) is None:
            peers = self._classes[key] = Wanters(key, workload.priority)
            self.put_back(peers)
        peers.workloads[workload] = None
        if len(peers.workloads) > peers.prune_at:
            peers.workloads = {each: None for each in peers.workloads if each.state is State.WAITING}
            peers.prune_at = 2 * len(peers.workloads) + _FEWEST_PRUNED

    def next_time(self, state: Hashable) -> float:
        if self._due:
            return -math.inf
        if not self._resting:
            return math.inf
        is_wanted = state != self._state or len(self._resting) > self._prune_at
        return self._next_round if is_wanted else max(self._next_round, self._again_at)

    def take(self, state: Hashable) -> Wanters | None:
        """The class whose turn it is. Give it to `put_back` or `rest`, unless it has no head."""
        if not self._due and self.next_time(state) <= (now := self._timers.now):
            self._due, self._resting, self._state, self._again_at = self._resting, [], state, math.inf
            heapq.heapify(self._due)
            self._next_round = now + max(_BETWEEN_ROUNDS, _PAUSE_PER_CLASS * len(self._due))
            self._prune_at = 2 * len(self._due) + _FEWEST_PRUNED
        return heapq.heappop(self._due)[-1] if self._due else None

    def head(self, peers: Wanters) -> Workload | None:
        """Any that it passes over comes again when it is next refused."""
        while peers.workloads:
            workload = next(iter(peers.workloads))
            if self._is_ready(workload) and _class_key(workload) == peers.key:
                return workload
            del peers.workloads[workload]
        del self._classes[peers.key]
        return None

    def put_back(self, peers: Wanters) -> None:
        heapq.heappush(self._due, (-peers.priority, next(self._serial), peers))

    def rest(self, peers: Wanters) -> None:
        self._resting.append((-peers.priority, next(self._serial), peers))
        self._again_at = min(self._again_at, peers.progress.again_at)

    def _is_ready(self, workload: Workload) -> bool:
        return self.may_help(workload) and not self._queue.is_due(workload)

    def may_help(self, workload: Workload) -> bool:
        if workload.state is not State.WAITING or workload.refusal is None:
            return False
        is_curable = workload.refusal.reason in _CURABLE and 0 < workload.minimum <= workload.size
        return is_curable and all(member.pod.may_preempt and not member.pod.gated for member in workload.needed)


def _class_key(workload: Workload) -> Hashable:
    pod = workload.sample
    if workload.family or workload.completes_gang or pod.volumes or pod.device_claims:
        return workload.key, workload.rank
    return workload.rank, pod.namespace, workload.shape, tuple(pod.labels.items())
