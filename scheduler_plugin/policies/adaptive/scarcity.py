"""Whether there is evidence that room is short. Without it, nothing has a price."""

from collections import Counter, defaultdict

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats
from scheduler_plugin.cluster.ledger import Demand, Ledger
from scheduler_plugin.model.rules import Rules
from scheduler_plugin.policies.adaptive.market import Market
from scheduler_plugin.policies.adaptive.sample import Claims
from scheduler_plugin.policies.adaptive.series import TimeSeries

# A rise may stop at any moment, so it counts only if it would overshoot by this much. On an empty cluster that fills
# steadily, refusals thus begin at 71%.
_OVERSHOOT = 1.42
_WINDOWS = 2.0 ** -np.arange(16)


class Scarcity:
    """Follows the offered load: what runs, plus what would be running had it been given a place."""

    def __init__(self) -> None:
        self._new: Counter[tuple[Rules, Demand]] = Counter()
        self._unserved: defaultdict[Rules, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._unstored: defaultdict[str, float] = defaultdict(float)
        self._levels = TimeSeries()

    def count_unserved(self, rules: Rules, demand: Demand, claims: Claims, count: int) -> None:
        """Count 1 for a new request that got no place, and -1 when it gets one after all."""
        self._new[rules, demand] += count
        for name, size in claims:
            self._unstored[name] += count * size

    def fade(self, kept: float) -> None:
        """The unserved would have ended as fast as the running do."""
        for amounts in (*self._unserved.values(), self._unstored):
            for name in amounts:
                amounts[name] *= kept

    def recall(self, market: Market, starts: list[float]) -> None:
        """After a restart, take the load to have risen as the running pods started."""
        level = _level(market, market.used, np.array([store.capacity - store.free for store in market.stores]))
        self._levels.record(starts, np.linspace(0, level, len(starts)))

    def judge(self, market: Market, ledger: Ledger, now: float, age: float) -> tuple[Bools, Bools]:
        """Which node classes and which stores are short, or soon will be."""
        offered = market.used + self._unserved_by_class(market, ledger)
        priced = [name for store in market.stores for name in store.classes]
        self._unstored = defaultdict(float, {name: max(self._unstored[name], 0.0) for name in priced})
        stored = np.array(
            [each.capacity - each.free + sum(self._unstored[name] for name in each.classes) for each in market.stores]
        )
        level = _level(market, offered, stored)
        self._levels.record(now, level)
        # The largest steady rise that leads up to now, over any span. A step is none: one of its halves is flat.
        levels = self._levels.at(now - age * _WINDOWS)
        rise = 2 * float(np.minimum(levels[1:] - levels[:-1], level - levels[1:]).max())
        limit = min(1.0, _OVERSHOOT / (1 + max(rise, 0.0) / max(level, 1e-12)))
        short = (offered > limit * (market.used + market.free)) & (market.weights > 0)
        return np.asarray(short.any(axis=1)), stored > limit * np.array([store.capacity for store in market.stores])

    def _unserved_by_class(self, market: Market, ledger: Ledger) -> Floats:
        for (rules, demand), count in self._new.items():
            could_run = (market.largest[:, demand.columns] >= demand.amounts).all(axis=1)
            if rules in market.allowed and (could_run & market.allowed[rules]).any():
                for name, amount in demand.requests:
                    self._unserved[rules][name] = max(self._unserved[rules][name] + count * amount, 0.0)
        self._new.clear()
        unserved = np.zeros_like(market.capacity)
        for rules, amounts in list(self._unserved.items()):
            if rules not in market.allowed:
                del self._unserved[rules]
                continue
            room = market.capacity * market.allowed[rules][:, None]
            shares = room / np.maximum(room.sum(axis=0), 1.0)
            unserved += shares * [amounts.get(name, 0.0) for name in ledger.columns]
        return unserved


def _level(market: Market, compute: Floats, stored: Floats) -> float:
    """The whole cluster's load as one number: the sum over its resources."""
    loads = compute.sum(axis=0) / np.maximum(market.capacity.sum(axis=0), 1.0)
    return float(loads.sum() + (stored / [max(store.capacity, 1.0) for store in market.stores]).sum())
