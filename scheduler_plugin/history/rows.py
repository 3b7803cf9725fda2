"""A history's scorecards: one for what really happened, and one for each replay."""

import math
from collections.abc import Callable

from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.history.history import History
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.simulation.outcome import Outcome, Period, Wait, period_of, stay_of
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.scorecard import Scorecard, measure

RECORDED = "recorded"


def period(history: History) -> Period:
    """On the trace's clock."""
    origin, spans = history.origin, []
    for timeline in history.nodes.timelines.values():
        ends = [time for time, _ in timeline[1:]] + [history.end]
        spans += [
            (max(since - origin, 0.0), max(until - origin, 0.0), node)
            for (since, node), until in zip(timeline, ends, strict=True)
            if node
        ]
    asked = {life.pod.requests for workload in history.workloads for life in workload.members}
    return period_of(history.cluster, spans, asked, history.start - origin, history.end - origin)


def recorded(history: History, period: Period) -> Scorecard:
    """A gang's pods count as running only once all of them are bound."""
    outcome, origin = Outcome(), history.origin
    for workload in history.workloads:
        if (started := workload.started) < math.inf:
            outcome.stays += [
                stay_of(history.cluster, life.pod, started - origin, life.ended - origin) for life in workload.members
            ]
    starts = {life.pod.uid: life.bound - origin for workload in history.workloads for life in workload.members}
    outcome.evicted = sum(life.was_preempted for workload in history.workloads for life in workload.members)
    return _measured(RECORDED, history, period, outcome, starts)


def replayed(
    history: History, period: Period, settings: EngineSettings, on_progress: Callable[[], object]
) -> Scorecard:
    replay, outcome, starts = Replay(history.trace, settings), Outcome(), dict[str, float]()
    outcome.follow(replay, history.trace, earns=lambda _: True)
    count_stay = replay.on_bound

    def bound(pod: Pod, runtime: float) -> None:
        starts[pod.uid] = replay.now
        if (life := history.past.pods.get(pod.uid)) and pod.uid not in history.trace.runtimes:
            runtime = min(runtime, max(life.ended - history.origin - replay.now, 0.0))
        count_stay(pod, runtime)

    replay.on_bound, replay.on_progress = bound, on_progress
    for _ in replay.run(until=history.trace.end):
        pass
    return _measured(settings.policy, history, period, outcome, starts)


def _measured(name: str, history: History, period: Period, outcome: Outcome, starts: dict[str, float]) -> Scorecard:
    origin, outcome.peak_load = history.origin, None
    for life in [life for workload in history.workloads for life in workload.members]:
        outcome.asked += 1
        if (time := starts.get(life.pod.uid, math.inf)) < math.inf:
            outcome.waits.append(time - (life.created - origin))
    for workload in history.timed:
        members, first = workload.members, workload.members[0]
        started = max([starts.get(life.pod.uid, math.inf) for life in members])
        if workload.started == math.inf:
            given_up = min(workload.waited_until, history.end) - origin
            started = math.inf if name == RECORDED else started
        else:
            given_up = period.end
        since, until = max(first.created - origin, period.start), started if started < math.inf else given_up
        size = sum([period.size_of(life.pod.requests) for life in members])
        outcome.workloads.append(Wait(first.pod.namespace, size, since, max(since, until), started < math.inf))
    for life in history.fixed:
        outcome.stays.append(stay_of(history.cluster, life.pod, life.bound - origin, life.ended - origin, earns=False))
    return measure(name, outcome, period, earns_beyond=False)
