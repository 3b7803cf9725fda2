"""Anticipatory scheduling: a node that a short run has just left is kept from long work for a few minutes.

People try a job, mend it and send it again. If a run of days takes the node in between, the next tries all wait.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

from scheduler_plugin.cluster.ledger import Holding
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.placement.reservations import Reason, Reservation, Reservations
from scheduler_plugin.queueing.run_times import RunTimes
from scheduler_plugin.queueing.starvation import Starvation
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Workload

KEPT_FOR = 300.0
_LONGEST_SHORT_RUN = 3600.0
_SHORTEST_KEPT_OUT = 20 * KEPT_FOR  # so that the delay is little beside its own run
_LONGER = 1.5  # times what was expected of the run that has ended
_LEAST_CHANCE, _PRIOR_MISSES, _FADING = 0.3, 2.0, 0.9
_MOST_KEPT, _MOST_NAMESPACES = 64, 4096


@dataclass(slots=True)
class _Habit:
    """How often the end of a namespace's short run was followed by new work."""

    ends: float = 0.0
    followed: float = 0.0
    awaited_until: float = -1.0


class FollowUps:
    def __init__(
        self,
        cluster: Cluster,
        reservations: Reservations,
        run_times: RunTimes,
        starvation: Starvation,
        timers: Timers,
        is_on: bool,
    ) -> None:
        self._cluster, self._reservations, self._run_times = cluster, reservations, run_times
        self._starvation, self._timers, self._is_on = starvation, timers, is_on
        self._habits: OrderedDict[str, _Habit] = OrderedDict()
        self._kept: dict[str, str] = {}  # the key of a reservation that may have lapsed, by node

    def arrived(self, workloads: Sequence[Workload]) -> None:
        for workload in workloads if self._habits else ():
            habit = self._habits.get(workload.sample.namespace)
            if habit and habit.awaited_until - KEPT_FOR <= workload.since <= habit.awaited_until:
                habit.followed, habit.awaited_until = habit.followed + 1, -1.0

    def started(self, node: str) -> None:
        if key := self._kept.pop(node, None):
            self._reservations.release(key)

    def ended(self, holding: Holding) -> None:
        """Call it while the run is still known."""
        now, pod = self._timers.now, holding.pod
        run = self._run_times.running.get(holding.key) if self._is_on else None
        if run is None or now - run.started > _LONGEST_SHORT_RUN or not self._took_most_of_its_node(holding):
            return
        if self._is_often_followed(pod.namespace) and self._starvation.has_patient_work and self._may_keep(pod.node):
            key = self._kept[pod.node] = self._reservations.new_key()
            longest = max(_LONGER * self._run_times.expected(run.kinds, run.limit, now), _SHORTEST_KEPT_OUT)
            rank, due = (pod.priority or 0, 0), now + KEPT_FOR
            self._reservations.add(
                Reservation(key, key, Reason.FOLLOW_UP, rank, pod, pod.node, due=due, longest_run=longest)
            )

    def _took_most_of_its_node(self, holding: Holding) -> bool:
        """The follow-up of a smaller pod finds room elsewhere."""
        capacity = self._cluster.ledger.capacity
        return any(2 * amount > capacity.item(column, holding.row) for column, amount in holding.demand.pairs)

    def _is_often_followed(self, namespace: str) -> bool:
        """Judges by the ends before this one, and counts it. The pods of a gang are one end."""
        habit = self._habits[namespace] = self._habits.pop(namespace, _Habit())
        if len(self._habits) > _MOST_NAMESPACES:
            self._habits.popitem(last=False)
        if habit.awaited_until < self._timers.now:
            habit.ends, habit.followed = habit.ends * _FADING + 1, habit.followed * _FADING
            habit.awaited_until = self._timers.now + KEPT_FOR
        return habit.followed >= _LEAST_CHANCE * (habit.ends - 1 + _PRIOR_MISSES)

    def _may_keep(self, node: str) -> bool:
        claimed = self._reservations.claimed
        self._kept = {name: key for name, key in self._kept.items() if key in claimed}
        return len(self._kept) < _MOST_KEPT and all(each.node != node for each in claimed.values())
