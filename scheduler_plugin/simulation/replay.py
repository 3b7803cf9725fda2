"""Replaying a workload on a virtual clock, which jumps from one event to the next."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator

from scheduler_plugin.engine import decisions, events
from scheduler_plugin.engine.actions import Action, DryRun, Evict, MakePlan
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Original
from scheduler_plugin.model.source import Source
from scheduler_plugin.simulation.embedded import EmbeddedCluster
from scheduler_plugin.simulation.rebalancer import Rebalancer
from scheduler_plugin.simulation.workload import Arrival, Change, Trace

_LONGEST_QUIET = 86_400.0


class Replay:
    def __init__(
        self,
        workload: Trace,
        settings: EngineSettings,
        *,
        rebalance: bool = False,
        observer: Callable[[Action], None] | None = None,
    ) -> None:
        self.engine = Engine(settings, observer)
        self.now = 0.0
        self.on_bound: Callable[[Pod, float], None] = lambda pod, runtime: None
        self.on_evicted: Callable[[Pod, float], None] = lambda pod, time_left: None
        self.on_progress: Callable[[], object] = lambda: None  # at each arrival, and each of the later changes
        self._workload = workload
        self._pod_runtimes = dict(workload.runtimes)
        self._end_of: dict[str, float] = {}
        self._runtimes: dict[str, float] = {}  # by source, so that the engine never holds one
        self._ends: list[tuple[float, str]] = []
        self._decisions: list[Decision] = []
        self._unanswered: set[Source] = set()
        for record in workload.records:
            self.engine.observe(record)
        self.rebalancer = Rebalancer(self.engine) if rebalance else None
        self.embedded = EmbeddedCluster(self.engine, self._decided, self._bound, self._carry_out)

    def run(self, until: float = 0.0) -> Iterator[Decision]:
        """Yield each answer and eviction, and at last a notice for what would wait for ever."""
        engine, arrivals, position = self.engine, self._workload.arrivals, 0
        self.embedded.start(may_evict=True)
        later = deque(self._workload.later)
        for uid, runtime in self._pod_runtimes.items():
            if uid in engine.cluster.ledger.holdings:
                self._end_at(runtime, uid)
        last_news = 0.0
        while True:
            arrival = arrivals[position].time if position < len(arrivals) else math.inf
            end = self._ends[0][0] if self._ends else math.inf
            appearance = later[0][0] if later else math.inf
            time = max(self.now, min(arrival, appearance, end, engine.next_time()))
            is_busy = (
                min(arrival, appearance, end if self.embedded.jobs or engine.workloads.members else math.inf) < math.inf
                or self._is_busy()
            )
            outside = min(arrival, appearance, end)
            last_news = time if outside <= time else last_news
            if (
                time >= self._workload.end
                or not (is_busy or time <= until)
                or (outside == math.inf and self._is_stuck(time - last_news))
            ):
                yield from self._still_waiting()
                return
            self.now = time
            engine.at(time)
            if end <= time:
                uid = heapq.heappop(self._ends)[1]
                self._end_of.pop(uid, None)
                self.embedded.finish(uid)
            elif appearance <= time:
                self._change(later.popleft()[1])
                self.on_progress()
            elif arrival <= time:
                self._arrive(arrivals[position])
                position += 1
                self.on_progress()
            else:
                engine.tick()
            self.embedded.settle()
            yield from self._decisions
            self._decisions.clear()

    def _is_busy(self) -> bool:
        is_evicting = self.engine.preemption.is_busy or (self.rebalancer and self.rebalancer.is_busy)
        return bool(self._unanswered or self.engine.queue.due or self.engine.queue.is_outdated or is_evicting)

    def _is_stuck(self, quiet_for: float) -> bool:
        """Only requests that may wait for ever are left, and nothing has happened for long."""
        waiting = self.engine.workloads.requests.values()
        return quiet_for > _LONGEST_QUIET and bool(waiting) and all(each.deadline == math.inf for each in waiting)

    def _still_waiting(self) -> Iterator[Decision]:
        for each in self.engine.workloads.requests.values():
            if each.workload.refusal and not each.is_answered:
                yield decisions.refused(each, "waiting", each.workload.refusal, self.now)

    def _change(self, change: Change) -> None:
        match change:
            case Pod():
                self.embedded.appear(change)
            case events.Gone() if change.kind is Pod:
                self.embedded.finish(change.key)
            case events.Gone():
                self.engine.handle(change)
            case _:
                self.engine.observe(change)

    def _end_at(self, time: float, uid: str) -> None:
        heapq.heappush(self._ends, (time, uid))
        self._end_of[uid] = time

    def _carry_out(self, action: Action) -> None:
        match action:
            case MakePlan() if self.rebalancer:
                self.rebalancer.plan(action.situation)
            case DryRun():
                self.engine.handle(events.DryRunAnswered(action.request, self.embedded.dry_run(action.request)))
            case Evict():
                for pod in action.pods:
                    self.engine.handle(events.EvictionAnswered(pod.uid, self._evict(pod)))

    def _evict(self, pod: Pod) -> bool:
        """A replacement runs for the time that was left, but a Job's starts over."""
        if not self.embedded.may_evict(pod):
            return False
        time_left = self._end_of.pop(pod.uid, math.inf) - self.now
        self.on_evicted(pod, time_left)
        if replacement := self.embedded.evict(pod):
            self._pod_runtimes[replacement.uid] = time_left
        return True

    def _arrive(self, arrival: Arrival) -> None:
        self._unanswered.add(arrival.source)
        if isinstance(arrival.request, BadInput):
            self.engine.handle(events.Unreadable(arrival.name, arrival.source, arrival.request, Original()))
        else:
            self._runtimes[str(arrival.source)] = arrival.runtime
            self.engine.handle(events.Submitted(arrival.request))

    def _decided(self, decision: Decision) -> None:
        if decision.source and decision.answers_record:
            self._unanswered.discard(decision.source)
        if decision.outcome == "evicted" or (decision.source and decision.answers_record):
            self._decisions.append(decision)

    def _bound(self, pod: Pod) -> None:
        runtime = self._runtimes.get(pod.source, self._pod_runtimes.get(pod.uid, math.inf))
        job = self.engine.cluster.jobs.get(pod.request_name) if pod.owner else None
        runtime = min(runtime, pod.time_limit, job.time_limit if job else math.inf)
        if runtime < math.inf:
            self._end_at(self.now + runtime, pod.uid)
        self.on_bound(pod, runtime)
