"""Column generation and a dive in each domain that could be the cheapest, the most promising first."""

import math
import time
from dataclasses import replace
from functools import cache

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.lp import LpSolution, LpStatus
from scheduler_plugin.algorithms.vacancy.master import Master
from scheduler_plugin.algorithms.vacancy.patterns import Pricing
from scheduler_plugin.algorithms.vacancy.problem import NONE, Vacancy, Vacated

_TOLERANCE = 1e-6
_CLOSE_ENOUGH = 0.002  # of the bound
_FIRST_PRICES = 12
_COLUMNS_A_ROUND = 250
# These bound the work where no time limit does.
_MOST_DOMAINS, _MOST_ROUNDS, _ROUNDS_IN_A_DIVE, _MOST_BRANCHES = 24, 120, 6, 200
_RELAXING_SHARE = 0.6  # of the time that is left


def vacate(problem: Vacancy, time_limit: float = math.inf) -> Vacated:
    """The cheapest answer that is found in time, and a bound that holds wherever the search stops."""
    return _Search(problem, time_limit).run()


def most_that_fit(problem: Vacancy, time_limit: float = math.inf) -> int:
    """How many of the new items the LP has slots for in domain 1, at any cost."""
    return _Search(problem, time_limit).most_that_fit()


@cache
def compile_loops() -> None:
    one, table, none = np.ones(1, np.int64), np.ones((1, 1), np.int64), np.zeros(0, np.int64)
    items = none, table[:0], none, np.zeros(0), none, table[:0], none
    vacate(Vacancy(table, one, np.zeros(2), table, table > 0, one, one, one > 0, *items))


class _Search:
    def __init__(self, problem: Vacancy, time_limit: float) -> None:
        self._problem, self._deadline = problem, time.monotonic() + time_limit
        self._master, self._pricing = Master(problem), Pricing(problem)
        self._everywhere = np.ones(len(problem.free), bool)
        self._bounds = np.where(_is_large_enough(problem), problem.surcharge, np.inf)  # by domain
        self._best = Vacated(0.0)

    @property
    def _left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def run(self) -> Vacated:
        is_tried, unsettled = self._bounds == np.inf, list[tuple[int, Floats | None]]()
        if not is_tried.all():
            self._price_new_items_alone()
        for _ in range(_MOST_DOMAINS):
            domain = int(np.where(is_tried, np.inf, self._bounds).argmin())
            if is_tried[domain] or not self._may_gain(domain) or not self._left:
                break
            is_tried[domain] = True
            self._master.open_to(domain)
            vertex = self._relax(domain, self._everywhere, _MOST_ROUNDS, _RELAXING_SHARE, is_whole=True)
            if vertex and self._may_gain(domain) and not self._falls_short(vertex.values):
                unsettled.append((domain, self._dive(domain, vertex)))
        for domain, start in unsettled:
            if self._may_gain(domain) and self._left:
                self._branch(domain, start)
        is_possible = self._bounds - self._problem.surcharge <= self._problem.cost.sum() + _TOLERANCE
        return replace(
            self._best, bound=min(float(self._bounds.min(where=is_possible, initial=np.inf)), self._best.cost)
        )

    def most_that_fit(self) -> int:
        vertex = self._relax(1, self._everywhere, _MOST_ROUNDS)
        lacking = vertex.values[: self._master.shortfalls].sum() if vertex else self._problem.wanted.sum()
        return int(self._problem.wanted.sum() - math.ceil(lacking - _TOLERANCE))

    def _may_gain(self, domain: int) -> bool:
        dearest = self._problem.surcharge[domain] + self._problem.cost.sum() + _TOLERANCE
        return bool(self._bounds[domain] <= dearest and self._bounds[domain] * (1 + _CLOSE_ENOUGH) < self._best.cost)

    def _falls_short(self, values: Floats) -> bool:
        return bool(values[: self._master.shortfalls].sum() > _TOLERANCE)

    def _price_new_items_alone(self) -> None:
        """First bounds, as if what leaves needed no slots."""
        problem, duals = self._problem, np.zeros(self._master.first_bin)
        if not len(problem.cost) or np.count_nonzero(self._bounds < np.inf) < 2:
            return
        bulk = (problem.slot_size / problem.slot_size.max(axis=0).clip(1)).max(axis=1) * problem.is_confined
        dearest = np.bincount(problem.home, problem.cost).max()
        for price in np.geomspace(max(problem.cost.min(), _TOLERANCE), max(dearest, _TOLERANCE), _FIRST_PRICES):
            if self._left:
                duals[: len(bulk)] = price * bulk / bulk.max()
                self._raise_bounds(duals)

    def _raise_bounds(self, duals: Floats) -> None:
        """Any prices bound every domain: what is demanded costs so much, less what the bins could gain."""
        problem, prices = self._problem, self._master.prices(duals)
        outside = self._pricing.best(*prices, self._everywhere, ~self._everywhere).most_gain
        is_open = self._bounds[problem.domain] < np.inf
        inside = self._pricing.best(*prices, is_open, self._everywhere).most_gain
        gains = outside.sum() + np.bincount(problem.domain, (inside - outside) * is_open, len(self._bounds))
        self._bounds = np.maximum(self._bounds, problem.surcharge + self._charge(duals) - gains)

    def _charge(self, duals: Floats) -> float:
        return float(duals[: self._master.first_bin] @ self._master.demanded)

    def _relax(
        self, domain: int, bins: Bools, rounds: int, share: float = 1.0, *, is_whole: bool = False
    ) -> LpSolution | None:
        """Add patterns of these bins while any would lower the cost. None if the LP has no solution.

        If that `is_whole`, with no pattern taken yet, its prices raise the bounds.
        """
        problem, master, until = self._problem, self._master, time.monotonic() + share * self._left
        for rounds_left in reversed(range(rounds)):
            vertex = master.lp.solve()
            if vertex.status is not LpStatus.OPTIMAL:
                return None
            if not (is_whole or self._left):
                break
            patterns = self._pricing.best(*master.prices(vertex.duals), bins, problem.domain == domain)
            savings = (patterns.gain + vertex.duals[master.first_bin :]) * bins
            if is_whole:
                bound = problem.surcharge[domain] + self._charge(vertex.duals) - patterns.most_gain.sum()
                self._bounds[domain] = max(self._bounds[domain], bound)
            is_solved = savings.clip(0).sum() <= _TOLERANCE + _CLOSE_ENOUGH / 4 * vertex.objective
            if is_solved or not rounds_left or time.monotonic() > until or (is_whole and not self._may_gain(domain)):
                break
            best = np.argsort(-savings, kind="stable")[:_COLUMNS_A_ROUND]
            master.add(patterns, best[savings[best] > _TOLERANCE / len(savings)])
        if is_whole and self._left and np.count_nonzero(self._bounds < np.inf) > 1:
            self._raise_bounds(vertex.duals)
        return vertex

    def _dive(self, domain: int, vertex: LpSolution) -> Floats | None:
        """Take the whole patterns and the largest part of one, and solve for the other bins, until all are whole.

        With no time left it goes on with the patterns that it has.
        """
        master, bins = self._master, self._everywhere.copy()
        while not self._falls_short(vertex.values):
            shares = vertex.values[master.first_pattern :]
            parts = np.where((shares > _TOLERANCE) & (shares < 1 - _TOLERANCE), shares, 0.0)
            if not parts.any():
                self._offer(domain, vertex.values)
                return vertex.values
            taken = np.append(np.flatnonzero(shares >= 1 - _TOLERANCE), parts.argmax())
            master.take(taken)
            bins[master.bins[taken]] = False
            if (after := self._relax(domain, bins, _ROUNDS_IN_A_DIVE)) is None:
                break
            vertex = after
        return None

    def _branch(self, domain: int, start: Floats | None) -> None:
        """Branch and bound over the patterns that are known by now."""
        master = self._master
        master.open_to(domain)
        if start is not None:
            start = np.pad(start, (0, len(master.costs) - len(start)))
        found = master.lp.solve_whole(
            np.arange(len(master.costs)), self._left / 2, start=start, gap=_CLOSE_ENOUGH, most_branches=_MOST_BRANCHES
        )
        if found.values is not None and not self._falls_short(found.values):
            self._offer(domain, found.values)

    def _offer(self, domain: int, values: Floats) -> None:
        problem, (leaves, slots) = self._problem, self._master.answer(values)
        pays = leaves | np.isin(problem.group, problem.group[leaves & (problem.group != NONE)])
        if (cost := float(problem.surcharge[domain] + problem.cost[pays].sum())) < self._best.cost:
            self._best = Vacated(0.0, cost, domain, leaves, slots)


def _is_large_enough(problem: Vacancy) -> Bools:
    """By domain: whether it would hold each confined kind if every item left."""
    emptied: Ints = problem.free.copy()
    np.add.at(emptied, problem.home, problem.size)
    is_enough = np.arange(len(problem.surcharge)) > 0
    for kind in np.flatnonzero(problem.is_confined):
        size = problem.slot_size[kind]
        copies = (emptied[:, size > 0] // size[size > 0]).min(axis=1, initial=problem.most[kind]) * problem.allowed[
            kind
        ]
        is_enough &= np.bincount(problem.domain, copies, len(is_enough)) >= problem.wanted[kind]
    return is_enough
