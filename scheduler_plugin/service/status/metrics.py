"""The Prometheus metrics. They are read from the service when it is scraped."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from itertools import accumulate
from operator import attrgetter
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from scheduler_plugin.explain.shares import TenantShare
from scheduler_plugin.service.pause import Reason
from scheduler_plugin.service.service import Service
from scheduler_plugin.service.status.readiness import why_not_ready
from scheduler_plugin.service.status.recorder import Histogram
from scheduler_plugin.service.status.survey import Survey
from scheduler_plugin.service.status.view import StatusView

_PREFIX = "coupled_scheduler_"
_RESULTS = ("scheduled", "unschedulable", "error")
_TENANT_AMOUNTS = (
    ("tenant_guaranteed", "A tenant's guarantee, in cores, bytes or units.", attrgetter("guaranteed")),
    ("tenant_maximum", "The most that it may use.", attrgetter("maximum")),
    ("tenant_used", "What its pods request.", attrgetter("used")),
)
_TENANT_FIGURES: tuple[tuple[str, str, Callable[[TenantShare], float], Callable[[Iterable[float]], float]], ...] = (
    ("tenant_weight", "Its weight in the fair order.", attrgetter("weight"), max),
    ("tenant_dominant_share_ratio", "The largest part of the pool that it uses.", attrgetter("share"), max),
    ("tenant_waiting_workloads", "Its workloads that wait; a gang is one.", attrgetter("waiting"), sum),
    ("tenant_oldest_wait_seconds", "Age of the oldest of them.", attrgetter("oldest_wait"), max),
)


class Metrics(Collector):
    def __init__(self, service: Service, view: StatusView) -> None:
        self._service, self._view = service, view
        self._survey: Survey | None = None
        self._version = version("coupled-scheduler")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    async def text(self) -> bytes:
        self._survey = await self._view.survey()
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._health()
        yield from self._work()
        if self._survey:
            yield from _surveyed(self._survey)
            yield from self._tenants(self._survey)

    def _health(self) -> Iterator[Metric]:
        service, settings, notes = self._service, self._service.settings, self._service.executor.notes
        info = GaugeMetricFamily(_PREFIX + "info", "Always 1.", labels=["version", "policy", "pool"])
        info.add_metric([self._version, settings.policy, settings.pool], 1)
        yield info
        yield _gauge("leader", "1 while this replica holds the Lease.", service.lease.is_leader())
        yield _gauge("ready", "1 while /readyz passes.", not why_not_ready(service))
        yield _gauge("loop_silence_seconds", "Since the loop last went round.", time.monotonic() - service.progress)
        staleness = {watch.path.rpartition("/")[2]: watch.staleness() for watch in service.mirror.watches}
        yield _gauges("watch_staleness_seconds", "How far a watch may be behind.", "resource", staleness)
        pause = service.requests_paused
        paused = {reason: float(pause is not None and pause.reason == reason) for reason in get_args(Reason)}
        yield _gauges("requests_paused", "1 while no requests are taken for this reason.", "reason", paused)
        yield CounterMetricFamily(
            _PREFIX + "requests_lost", "Offsets that Kafka dropped unanswered.", service.journal.lost_records
        )
        reader, writer = service.journal.reader, service.journal.writer
        lag = {str(partition): records for partition, records in reader.lag.items()} if reader else {}
        yield _gauges("consumer_lag_records", "Requests not yet fetched from Kafka.", "partition", lag)
        yield _gauge("unpublished_decisions", "Decisions not yet committed.", writer.backlog if writer else 0)
        executor = service.executor
        yield _gauge(
            "writes_in_flight", "Creates, volume bindings and binds that are not yet confirmed.", executor.backlog
        )
        yield _gauge("oldest_write_seconds", "Age of the oldest of them.", executor.oldest_write)
        yield _counters("write_failures", "Writes that were given up.", "operation", executor.failures)
        yield _gauge("undeleted_objects", "Pods and Jobs whose deletes keep failing.", len(executor.deletions.failing))
        yield _gauges("unreadable_objects", "Objects that cannot be read.", "resource", service.mirror.unreadable())
        kinds = service.mirror.unreadable_kinds()
        yield _gauges("unreadable_kinds", "1 for a kind of gang that cannot be listed.", "resource", kinds)
        unread = service.engine.gangs.count_unreadable()
        yield _gauge("unreadable_gang_pods", "Pods that wait because their gang cannot be read.", unread)
        lost = {"dropped": notes.dropped, "failed": notes.failed}
        yield _counters("notes_lost", "Events and pod conditions that were not written.", "cause", lost)

    def _work(self) -> Iterator[Metric]:
        view, recorder = self._view, self._view.recorder
        attempts = {result: view.engine.attempts[result] for result in _RESULTS}
        yield _counters("schedule_attempts", "Tries of a request or pod, by how they ended.", "result", attempts)
        decisions = CounterMetricFamily(_PREFIX + "decisions", "Decisions and notices.", labels=["outcome", "reason"])
        for labels, count in recorder.counts.items():
            decisions.add_metric(labels, count)
        yield decisions
        yield _counters("writes", "Changes asked of the API server.", "operation", recorder.writes)
        waits = HistogramMetricFamily(
            _PREFIX + "e2e_scheduling_duration_seconds", "From reading a request to its decision.", labels=["outcome"]
        )
        for outcome, histogram in recorder.waits.items():
            waits.add_metric([outcome], _buckets(histogram), histogram.total)
        yield waits
        yield HistogramMetricFamily(
            _PREFIX + "slot_duration_seconds", "To decide one slot.", _buckets(recorder.slots), recorder.slots.total
        )
        yield _gauges("price", "The hourly price of a core, a GiB or one unit.", "resource", view.prices())
        yield _gauge("rebalance_moves", "Moves in the latest plan.", len(plan["moves"]) if (plan := view.plan()) else 0)

    def _tenants(self, survey: Survey) -> Iterator[Metric]:
        recorder = self._view.recorder
        sharing: dict[str, list[TenantShare]] = {}
        for each in survey.tenants:
            sharing.setdefault(recorder.label_of(each.name), []).append(each)
        for name, meaning, amounts_of in _TENANT_AMOUNTS:
            family = GaugeMetricFamily(_PREFIX + name, meaning, labels=["tenant", "resource"])
            for label, shares in sharing.items():
                parts = list(map(amounts_of, shares))
                for resource in survey.utilisation:
                    if amounts := [part[resource] for part in parts if resource in part]:
                        family.add_metric([label, resource], sum(amounts))
            yield family
        for name, meaning, figure_of, combine in _TENANT_FIGURES:
            figures = {label: combine(map(figure_of, shares)) for label, shares in sharing.items()}
            yield _gauges(name, meaning, "tenant", figures)
        waits = HistogramMetricFamily(_PREFIX + "tenant_wait_seconds", "Waits of work that started.", labels=["tenant"])
        for label, histogram in recorder.tenant_waits.items():
            waits.add_metric([label], _buckets(histogram), histogram.total)
        yield waits


def _surveyed(survey: Survey) -> Iterator[Metric]:
    yield _gauges("pending_pods", "Pods not yet bound.", "queue", survey.pending)
    yield _gauge("oldest_pending_seconds", "Age of the oldest of them.", survey.oldest_wait)
    yield _gauge("nodes", "Nodes in the pool.", len(survey.names))
    yield _gauges("utilisation_ratio", "Share of the pool that is requested.", "resource", survey.utilisation)
    idle = {name: share for name, share in survey.idle_reserved.shares.items() if name in survey.utilisation}
    yield _gauges("reserved_idle_ratio", "Share of the pool that is reserved and not in use.", "resource", idle)
    yield _gauges("running_pods", "This scheduler's pods by distance from their data.", "locality", survey.running)
    yield _gauge("mean_distance", "Mean distance of the running pods that have data.", survey.mean_distance)
    yield _gauge("earned_value", "What this scheduler's running pods earn per hour.", survey.earned)
    yield _gauge("earned_value_bound", "The most that the same pods could earn per hour.", survey.bound)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(_PREFIX + name, meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(GaugeMetricFamily(_PREFIX + name, meaning, labels=[label]), values)


def _counters(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(CounterMetricFamily(_PREFIX + name, meaning, labels=[label]), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[str, float]) -> Metric:
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _buckets(histogram: Histogram) -> list[tuple[str, float]]:
    return list(zip([*map(str, histogram.bounds), "+Inf"], accumulate(histogram.counts), strict=True))
