"""The configuration LP, solved by column generation: each bin takes a mixture of its packings.

This replaces the paper's ellipsoid method, so the number of oracle calls has no polynomial bound.
"""

import time
from dataclasses import dataclass

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.algorithms.lp import LinearProgram, LpStatus
from scheduler_plugin.algorithms.separable.oracle import Packing
from scheduler_plugin.algorithms.separable.problem import SeparableProblem

# Oracles are asked at a blend of the LP's prices and the best seen, which damps their swings (Wentges).
SMOOTHING = 0.8
# In units of the largest value, and above the LP solver's own tolerance.
LEAST_GAIN = 1e-6


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each bin's packings with their weights, which sum to at most 1; and the LP's objective."""

    options: list[list[tuple[float, Packing]]]
    value: float

    def draw(self, random: np.random.Generator) -> list[Packing | None]:
        """One packing or none for each bin, independently, with its weight as its chance."""
        drawn = []
        for options in self.options:
            index = np.searchsorted(np.cumsum([weight for weight, _ in options]), random.random(), side="right")
            drawn.append(options[index][1] if index < len(options) else None)
        return drawn


def offers_of(packings: list[Packing | None], items: int) -> Floats:
    return np.array([np.zeros(items) if packing is None else packing.shares for packing in packings])


class ConfigurationLp:
    """Rows are the items, then the bins, then the count of open bins. A column is one packing of one bin.

    Packing item j in bin i uses `usage[i, j]` of the item's row, by default all of it. `bound` is the lowest
    Lagrangian bound so far, and holds whether or not the LP was solved to its end.
    """

    def __init__(self, problem: SeparableProblem, usage: Floats | None = None) -> None:
        bins, self._items = problem.values.shape
        self._problem = problem
        self._usage = np.broadcast_to(1.0, problem.values.shape) if usage is None else usage
        self._unit = float(problem.values.max(initial=0.0)) or 1.0
        self._room = np.append(np.ones(self._items + bins), problem.k)
        self._lp = LinearProgram(-np.inf, self._room, maximise=True)
        self._columns: list[tuple[int, Packing]] = []
        self._known: set[tuple[int, bytes]] = set()
        self._fixed: list[Packing | None] = [None] * bins
        # At these prices no bin gains anything.
        break_even = np.divide(problem.values, self._usage, out=np.zeros(self._usage.shape), where=self._usage > 0)
        self._best_prices = break_even.max(axis=0)
        self.bound = float(self._best_prices.sum())

    def solve(self, deadline: float) -> Mixture:
        """Add columns until no oracle finds a better one, or time runs out. At least one round is always run."""
        mixture = Mixture([[] for _ in self._problem.bins], 0.0)
        duals = np.zeros(len(self._room))
        if not self._columns:
            self._add_columns(duals[: self._items], duals)
        while (solution := self._lp.solve()).status is LpStatus.OPTIMAL:
            mixture = self._mixture(solution.values, solution.objective * self._unit)
            duals = np.maximum(solution.duals, 0.0) * self._unit
            if time.monotonic() > deadline or self.bound - mixture.value <= LEAST_GAIN * self._unit:
                break
            prices = duals[: self._items]
            blends = (SMOOTHING, SMOOTHING / 2, 0.0) if not any(self._fixed) else (0.0,)
            if not any(self._add_columns(prices + blend * (self._best_prices - prices), duals) for blend in blends):
                break
        return mixture

    def dive(self, mixture: Mixture, deadline: float) -> list[Packing | None]:
        """Fix the heaviest packing, solve the LP for what is left, and repeat. This uses the LP up."""
        while options := [(*option, index) for index, own in enumerate(mixture.options) for option in own]:
            _, packing, index = max(options, key=lambda option: option[0])
            self._fixed[index] = packing
            self._room = np.maximum(self._room - self._column(index, packing), 0.0)
            self._lp.set_row_bounds(np.arange(len(self._room)), -np.inf, self._room)
            mixture = self.solve(deadline)
        return self._fixed

    def _mixture(self, weights: Floats, value: float) -> Mixture:
        options: list[list[tuple[float, Packing]]] = [[] for _ in self._problem.bins]
        for column in np.flatnonzero(weights > LEAST_GAIN):
            index, packing = self._columns[column]
            options[index].append((float(weights[column]), packing))
        return Mixture(options, value)

    def _column(self, index: int, packing: Packing) -> Floats:
        column = np.zeros(len(self._room))
        column[: self._items] = self._usage[index] * packing.shares
        column[[self._items + index, -1]] = 1.0
        return column

    def _add_columns(self, prices: Floats, duals: Floats) -> bool:
        """Ask each free bin for its best packing at `prices`, and add those that gain at the LP's `duals`."""
        problem, before = self._problem, len(self._columns)
        gains = np.zeros(len(problem.bins))
        available = self._room[: self._items] > 0
        for index in np.flatnonzero(self._room[self._items : -1] * self._room[-1]).tolist():
            packing = problem.bins[index].pack((problem.values[index] - prices * self._usage[index]) * available)
            gains[index] = packing.bound
            column = self._column(index, packing)
            value = problem.values[index] @ packing.shares - problem.opening_costs[index]
            key = (index, packing.shares.tobytes())
            if value - duals @ column > LEAST_GAIN * self._unit and key not in self._known:
                rows = np.flatnonzero(column)
                self._lp.add_columns(value / self._unit, [0, len(rows)], rows, column[rows])
                self._columns.append((index, packing))
                self._known.add(key)
        if not any(self._fixed) and (bound := problem.bound(prices, gains)) < self.bound:
            self.bound, self._best_prices = bound, prices
        return len(self._columns) > before
