"""Shares of the pool by namespace. A parent's use includes its children's, and their fractions are of its share."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from scheduler_plugin.cluster.ledger import Demand, Holding, Ledger
from scheduler_plugin.cluster.nodes import Mask, Nodes
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.settings import ClusterSettings
from scheduler_plugin.cluster.tenant_settings import amounts_of
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.quantity import show_amount

_SLACK = 1 + 1e-12
_NONE: Counter[int] = Counter()


class Limits(NamedTuple):
    """By column of the ledger."""

    guaranteed: list[float]
    maximum: list[float]


class Tenants:
    def __init__(
        self, settings: ClusterSettings, nodes: Nodes, ledger: Ledger, surplus: Callable[[], Counter[str]]
    ) -> None:
        self._surplus = surplus  # by resource: what is in the sum of the nodes' capacities more than once
        self._settings, self._nodes, self._ledger = settings, nodes, ledger
        self._use: dict[str, Counter[int]] = {}
        # A start holds and releases its room several times, so changes are summed before they are applied.
        self._uncounted: dict[tuple[str, Demand], int] = {}
        self._changed: set[str] | None = None
        self._lineages = {name: settings.lineage(name) for name in settings.tenants}
        self.has_caps = any(each.max_value is not None for each in settings.tenants.values())
        self.has_caps |= settings.max_value is not None
        self._guaranteed: defaultdict[str | None, list[str]] = defaultdict(list)  # by parent
        for name, tenant in settings.tenants.items():
            if tenant.guaranteed:
                self._guaranteed[tenant.parent].append(name)

    def lineage(self, namespace: str) -> list[str]:
        return self._lineages.get(namespace) or [namespace]

    def count(self, holding: Holding, sign: int) -> None:
        """A pod counts in the pool of the node that it is on, whichever it asked for."""
        if holding.tentative or not self._nodes.is_ours[holding.row]:
            return
        key = holding.pod.namespace, holding.demand
        if pods := self._uncounted.pop(key, 0) + sign:
            self._uncounted[key] = pods

    @property
    def used(self) -> dict[str, Counter[int]]:
        """Of those that use anything, by column."""
        while self._uncounted:
            (namespace, demand), pods = self._uncounted.popitem()
            if self._changed is not None:
                self._changed.add(namespace)
            for name in self.lineage(namespace):
                if (used := self._use.get(name)) is None:
                    used = self._use[name] = Counter()
                for column, amount in demand.pairs:
                    used[column] += pods * amount
                if not any(used.values()):
                    del self._use[name]
        return self._use

    def take_changed(self) -> set[str]:
        """The namespaces whose use has changed since the last call. The first call gives all that use anything."""
        used = self.used
        changed, self._changed = set(used) if self._changed is None else self._changed, set()
        return changed

    def capped(self, namespace: str, value: float) -> float:
        for name in self._lineages.get(namespace, ()):
            if (cap := self._settings.tenants[name].max_value) is not None:
                return min(value, cap)
        return value if self._settings.max_value is None else min(value, self._settings.max_value)

    def dominant_share(self, name: str) -> float:
        return self.share_of(tuple(self.used[name].items())) if name in self.used else 0.0

    def share_of(self, pairs: tuple[tuple[int, int], ...]) -> float:
        """The largest part of the pool that these amounts are of any resource."""
        totals = self.totals()
        return max([amount / totals[column] for column, amount in pairs if totals[column]], default=0.0)

    def is_guaranteed(self, namespace: str, demand: Demand) -> bool:
        """Whether so much more is within its own guarantee."""
        if namespace not in self._lineages:
            return False
        guaranteed, used = self.limits(namespace).guaranteed, self._used(namespace)
        covered = [(column, amount) for column, amount in demand.pairs if guaranteed[column]]
        return bool(covered) and all(used[column] + amount <= guaranteed[column] * _SLACK for column, amount in covered)

    def may_reclaim(self, namespace: str, demand: Demand) -> bool:
        """Whether so much more is within a guarantee of its own or a parent's that may have been lent."""
        lineage, tenants = self._lineages.get(namespace, []), self._settings.tenants
        return any(tenants[name].lend and self.is_guaranteed(name, demand) for name in lineage)

    def can_spare(self, namespace: str, demand: Demand, taker: str | None = None) -> bool:
        """Whether taking so much leaves whole its guarantee, and those of its parents that are not `taker`'s too.

        A guarantee is whole while the tenant uses all of it of one resource at least.
        """
        for name in self._lineages.get(namespace, ()):
            if taker is not None and name in self.lineage(taker):
                break
            guaranteed, used = self.limits(name).guaranteed, self._used(name)
            covered = [(column, amount) for column, amount in demand.pairs if guaranteed[column]]
            if covered and all((used[column] - amount) * _SLACK < guaranteed[column] for column, amount in covered):
                return False
        return True

    def could_ever_have(self, namespace: str, demand: Demand) -> bool:
        """Whether the shares would allow so much on an empty pool."""
        return self._refusal(namespace, demand, {}, self._usable_totals()) is None

    def refusal(self, namespace: str, demand: Demand) -> Refusal | None:
        if namespace not in self._lineages and not self._guaranteed:
            return None
        return self._refusal(namespace, demand, self.used, None)

    def limits(self, name: str) -> Limits:
        """Of a tenant that the settings name."""
        return self._nodes.derived(("limits", name, len(self._ledger.columns)), lambda: self._limits(name))

    def totals(self) -> list[float]:
        return self._sum("totals", self._nodes.ours)

    def _refusal(
        self, namespace: str, demand: Demand, use: dict[str, Counter[int]], free: list[float] | None
    ) -> Refusal | None:
        lineage = self.lineage(namespace)
        for (resource, _), (column, amount) in zip(demand.requests, demand.pairs, strict=True):
            for name in self._lineages.get(namespace, ()):
                if use.get(name, _NONE)[column] + amount > (most := self.limits(name).maximum[column]) * _SLACK:
                    share = self._settings.tenants[name].maximum
                    limit = f"{share:.0%}" if isinstance(share, float) else show_amount(resource, int(most))
                    who = f"namespace {name}" if name == namespace else f"its parent {name}"
                    return Refusal("TenantLimit", f"{who} would pass its maximum share, {limit} of {resource}")
            if self._guaranteed and (owed := self._owed_to_others(lineage, column, amount, use)):
                left = free[column] if free else self._ledger.free[column, self._usable()].clip(0).sum()
                if left - amount < owed:
                    return Refusal("TenantLimit", f"the {resource} that is left is guaranteed to other namespaces")
        return None

    def _owed_to_others(self, lineage: list[str], column: int, amount: int, use: dict[str, Counter[int]]) -> int:
        """What must stay free if the first of the lineage is to take so much."""
        owed = sum(self._kept(child, column, use) for child in self._guaranteed.get(lineage[0], ()))
        for name, parent in zip(lineage, [*lineage[1:], None], strict=True):
            guaranteed = self.limits(name).guaranteed[column] if name in self._lineages else 0.0
            if use.get(name, _NONE)[column] + amount + owed <= guaranteed * _SLACK:
                return 0
            owed += sum(self._kept(other, column, use) for other in self._guaranteed.get(parent, ()) if other != name)
        return owed

    def _kept(self, name: str, column: int, use: dict[str, Counter[int]]) -> int:
        """The part of its guarantee that is unused and not lent."""
        own = (
            0
            if self._settings.tenants[name].lend
            else int(self.limits(name).guaranteed[column]) - use.get(name, _NONE)[column]
        )
        return max(own, sum(self._kept(child, column, use) for child in self._guaranteed.get(name, ())), 0)

    def _used(self, name: str) -> Counter[int]:
        return self.used.get(name, _NONE)

    def _limits(self, name: str) -> Limits:
        tenant, totals = self._settings.tenants[name], self.totals()
        whole = self.limits(tenant.parent) if tenant.parent is not None else Limits(self._usable_totals(), totals)
        guaranteed, maximum = amounts_of(tenant.guaranteed), amounts_of(tenant.maximum)
        limits = Limits([], [])
        for resource, column in self._ledger.columns.items():
            has_share = resource != "pods" and totals[column] > 0
            share = tenant.guaranteed if isinstance(tenant.guaranteed, float) and has_share else 0.0
            cap = tenant.maximum if isinstance(tenant.maximum, float) and has_share else 1.0
            most = cap * min(whole.maximum[column], totals[column]) if cap < 1 else math.inf
            limits.guaranteed.append(
                min(guaranteed.get(resource, share * whole.guaranteed[column]), whole.guaranteed[column])
            )
            limits.maximum.append(maximum.get(resource, most))
        return limits

    def _usable(self) -> Mask:
        """Room on a node that is cordoned or unwell honours no guarantee."""
        return self._nodes.derived("usable", lambda: self._nodes.ours & self._nodes.where(_is_well))

    def _usable_totals(self) -> list[float]:
        return self._sum("usable totals", self._usable())

    def _sum(self, key: str, nodes: Mask) -> list[float]:
        capacity = self._ledger.capacity

        def add_up() -> list[float]:
            surplus, sums = self._surplus(), (capacity @ nodes.astype(float)).tolist()
            return [max(sums[column] - surplus[name], 0.0) for name, column in self._ledger.columns.items()]

        return self._nodes.derived((key, len(capacity)), add_up)


def _is_well(node: Node) -> bool:
    is_unwell = any(
        each.key.startswith("node.kubernetes.io/") and each.effect != "PreferNoSchedule" for each in node.taints
    )
    return not (node.cordoned or is_unwell)
