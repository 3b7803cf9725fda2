"""Who goes next: by rank, and within a rank as `queue.order` says."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Ints
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.placement.refusals import PRICED_OUT
from scheduler_plugin.placement.reservations import Viewer
from scheduler_plugin.queueing.fairness import Fairness
from scheduler_plugin.queueing.run_times import Kinds, RunTimes, kinds_of, stem_of
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Workload

AGEING = 4 * 3600.0  # a workload that has waited so long counts as half as dear
OVERDUE = 16 * 3600.0  # after so long it goes by its arrival, ahead of those that have waited less
TIME_TO_DRAIN = 3 * 3600.0  # what a deadline should leave for nodes to empty
_ROOM_EXPONENT = 0.75  # Large workloads seldom fit, so a chance to start one should not be passed up lightly.
_LEAST = 1e-9

# The columns of a table of workloads.
RANK, COST, SINCE, STANDING = range(4)


class Order:
    def __init__(self, name: str, cluster: Cluster, run_times: RunTimes, fairness: Fairness, timers: Timers) -> None:
        self.name, self._cluster, self._run_times, self._timers = name, cluster, run_times, timers
        self.fairness = fairness

    def kinds(self, workload: Workload) -> Kinds:
        return kinds_of(workload.sample, workload.minimum, workload.time_limit)

    def viewer(self, workload: Workload, *, may_backfill: bool = True) -> Viewer:
        if not may_backfill:
            return Viewer(workload.rank, workload.owners())
        now, kinds, limit = self._timers.now, self.kinds(workload), workload.time_limit
        likely = self._run_times.likely(kinds, now)
        expected = self._run_times.expected(kinds, limit, now)
        expected = expected if self._yields_to_follow_ups(workload, expected) else 0.0
        return Viewer(workload.rank, workload.owners(), now + limit, now + likely, workload.shape, expected)

    def _yields_to_follow_ups(self, workload: Workload, expected_run: float) -> bool:
        cluster, now, pod = self._cluster, self._timers.now, workload.sample
        has_time = workload.deadline - now > TIME_TO_DRAIN and now - workload.since < min(expected_run, OVERDUE)
        return has_time and not cluster.tenants.is_guaranteed(pod.namespace, cluster.ledger.demand(pod.requests))

    def worth(self, workload: Workload) -> float:
        """What tells apart workloads of one shape and kind, before their arrival does."""
        is_priced_out = workload.refusal is not None and workload.refusal.reason == PRICED_OUT
        return 0.0 if self.name == "fifo" and not is_priced_out else self._cluster.value(workload.sample)

    def cost(self, workload: Workload) -> float:
        """The room and time that it is expected to take, over what it is worth for its room."""
        if self.name == "fifo":
            return 0.0
        cluster, pod, count = self._cluster, workload.sample, max(workload.minimum, 1)
        room = max(cluster.list_price(pod) * count, _LEAST)
        time = self._run_times.expected(self.kinds(workload), workload.time_limit, self._timers.now)
        return float(max(time, 1.0) * room ** (1 + _ROOM_EXPONENT) / max(cluster.value(pod) * count, _LEAST))

    def _costs(self, workloads: Sequence[Workload]) -> list[float]:
        """Copies of one pod cost the same."""
        known: dict[Hashable, float] = {}
        costs = []
        for each in workloads:
            pod = each.sample
            worth = pod.requests, pod.volumes, pod.terms.value, pod.priority
            key = worth, pod.namespace, stem_of(pod), each.minimum, each.time_limit
            if (cost := known.get(key)) is None:
                cost = known[key] = self.cost(each)
            costs.append(cost)
        return costs

    def sort(self, table: Floats) -> Ints:
        """The rows of a table, the first to go first."""
        waited = self._timers.now - table[:, SINCE]
        aged = np.where(waited >= OVERDUE, 0.0, table[:, COST] / (1 + waited / AGEING))
        rows: Ints = np.lexsort((table[:, SINCE], aged, table[:, STANDING], -table[:, RANK]))
        return rows

    def arrange(self, workloads: Sequence[Workload]) -> list[Workload]:
        if len(workloads) < 2:
            return list(workloads)
        table = np.zeros((len(workloads), 4))
        table[:, RANK], table[:, SINCE] = [rank_of(each) for each in workloads], [each.since for each in workloads]
        table[:, COST] = self._costs(workloads)
        if self.name == "fair":
            codes: dict[str, int] = {}
            tenants = np.array([codes.setdefault(each.sample.namespace, len(codes)) for each in workloads])
            for _ in self.take_turns(table, list(codes), tenants, np.array([self.share(each) for each in workloads])):
                pass
        return [workloads[row] for row in self.sort(table).tolist()]

    def share(self, workload: Workload) -> float:
        """The dominant share of the pool that it needs."""
        cluster = self._cluster
        return workload.minimum * cluster.tenants.share_of(cluster.ledger.demand(workload.sample.requests).pairs)

    def take_turns(self, table: Floats, namespaces: list[str], codes: Ints, shares: Floats) -> Iterator[None]:
        """Fill in a table's standings, in small steps. `codes` and `shares` go by its rows."""
        rows = self.sort(table)
        yield
        places = yield from self.fairness.interleave(namespaces, codes[rows], shares[rows])
        table[rows[places], STANDING] = np.arange(len(rows))
        yield


def rank_of(workload: Workload) -> int:
    return 2 * workload.priority + workload.completes_gang
