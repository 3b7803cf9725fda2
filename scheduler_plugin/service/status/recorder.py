"""Counting and remembering what the engine does. This runs for every action, so it is quick and its memory is fixed."""

from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterable

from msgspec.structs import replace

from scheduler_plugin.engine.actions import Action, Bind, Create, Delete, Publish
from scheduler_plugin.explain.explanation import MOST_PODS
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.writes import BindVolume, CreateClaim, ReleaseClaim, ReserveClaim

MOST_DECISIONS = 10_000
_MOST_PODS_ASKED = 1000  # a pod's record can be large
_MOST_REASONS = 200
_MOST_UNNAMED = 100  # namespaces with a label of their own, beside the tenants that the settings name
OTHER_TENANTS = "(other)"
_WRITES = {
    Create: "create",
    BindVolume: "steer",
    **dict.fromkeys((ReserveClaim, CreateClaim, ReleaseClaim), "allocate"),
    Delete: "delete",
}
_WAITS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0, 3600.0)
_LONG_WAITS = (1.0, 10.0, 60.0, 300.0, 900.0, 3600.0, 14_400.0, 57_600.0)
_SLOTS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)


class Histogram:
    """The library's takes a lock and scans its buckets, which costs several times as much."""

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, amount: float) -> None:
        self.counts[bisect_left(self.bounds, amount)] += 1
        self.total += amount


class Recorder:
    def __init__(self, tenants: Iterable[str] = ()) -> None:
        """`tenants` are those that the settings name."""
        self.tenant_waits = {name: Histogram(_LONG_WAITS) for name in (*tenants, OTHER_TENANTS)}  # by label
        self._most_labels = len(self.tenant_waits) + _MOST_UNNAMED
        self.recent: deque[Decision] = deque(maxlen=MOST_DECISIONS)
        self.counts: dict[tuple[str, str], int] = {}  # by outcome and reason
        self.writes: defaultdict[str, int] = defaultdict(int, dict.fromkeys([*_WRITES.values(), "bind"], 0))
        self.waits = {"placed": Histogram(_WAITS), "rejected": Histogram(_WAITS)}
        self.slots = Histogram(_SLOTS)
        self._asked: deque[tuple[Decision, Pod]] = deque(maxlen=_MOST_PODS_ASKED)

    def observe(self, action: Action) -> None:
        if type(action) is Publish:
            for decision in action.decisions:
                self._count(decision)
                self._remember(decision)
            if action.pod:
                self._asked.append((action.decisions[0], action.pod))
        elif type(action) is Bind:
            self.writes["bind"] += len(action.bindings)
            for binding in action.bindings:
                if binding.decision:
                    self._remember(binding.decision)
        elif operation := _WRITES.get(type(action)):
            self.writes[operation] += 1

    def recall(self, name: str) -> tuple[list[Decision], Pod | None]:
        """A name's last decisions, and the pod that its latest refused request asked for."""
        history = [decision for decision in self.recent if decision.request == name][-10:]
        refused = next((each for each in reversed(history) if each.outcome in ("rejected", "abandoned")), None)
        return history, next((pod for decision, pod in self._asked if decision is refused), None)

    def label_of(self, tenant: str) -> str:
        """A tenant keeps its label for good, and those that come too late for one of their own share one."""
        if tenant not in self.tenant_waits:
            if len(self.tenant_waits) >= self._most_labels:
                return OTHER_TENANTS
            self.tenant_waits[tenant] = Histogram(_LONG_WAITS)
        return tenant

    def _count(self, decision: Decision) -> None:
        key = decision.outcome, decision.reason
        if key not in self.counts and len(self.counts) >= _MOST_REASONS:
            key = decision.outcome, "Other"
        self.counts[key] = self.counts.get(key, 0) + 1

    def _remember(self, decision: Decision) -> None:
        if decision.waited is not None and (histogram := self.waits.get(decision.outcome)):
            histogram.observe(decision.waited)
            if decision.outcome == "placed":
                self.tenant_waits[self.label_of(decision.request.partition("/")[0])].observe(decision.waited)
        if decision.pods and len(decision.pods) > MOST_PODS:
            decision = replace(decision, pods=decision.pods[:MOST_PODS])
        self.recent.append(decision)
