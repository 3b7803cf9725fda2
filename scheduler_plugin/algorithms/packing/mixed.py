"""The general online solver: packing rows are given, covering rows arrive, and variables only grow."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Floats, Ints
from scheduler_plugin.algorithms.packing.phases import OVERSHOOT, run_phases, scaled_load_limit

# The solver multiplies up to five coefficients or their inverses, which must stay within a float's range.
WIDEST_COEFFICIENT = 1e50


class SparseRow:
    """`coefficients @ x[variables]` against `limit`. Kept divided by the limit, and without its zeros."""

    def __init__(self, variables: ArrayLike, coefficients: ArrayLike = 1.0, limit: float = 1.0) -> None:
        indices, sizes = np.asarray(variables), np.asarray(coefficients, np.float64)
        if indices.ndim != 1 or (indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0)):
            raise ValueError("variables must be a list of whole numbers from 0")
        if len(np.unique(indices)) < len(indices):
            raise ValueError("a row must not name a variable twice")
        if sizes.ndim and sizes.shape != indices.shape:
            raise ValueError(f"there are {indices.size} variables but {sizes.size} coefficients")
        if not 0 < limit < math.inf:
            raise ValueError("limit must be positive and finite")
        if not np.all(sizes >= 0):
            raise ValueError("coefficients must be numbers that are not negative")
        sizes = np.broadcast_to(sizes, indices.shape)
        self.variables: Ints = indices[sizes > 0].astype(np.int64)
        with np.errstate(over="ignore"):
            self.coefficients: Floats = sizes[sizes > 0] / limit
        if np.any((self.coefficients > WIDEST_COEFFICIENT) | (self.coefficients < 1 / WIDEST_COEFFICIENT)):
            raise ValueError(f"a coefficient must be within a factor of {WIDEST_COEFFICIENT:g} of the limit, or 0")


def stack_rows(rows: Sequence[SparseRow], variables: int) -> tuple[Ints, Ints, Floats]:
    """The row, variable and coefficient of every entry, row by row."""
    row = np.repeat(np.arange(len(rows)), [len(each.variables) for each in rows])
    variable = np.concatenate([np.zeros(0, np.int64), *(each.variables for each in rows)])
    if variable.size and variable.max() >= variables:
        at = variable.argmax()
        raise ValueError(f"row {row[at]} names variable {variable[at]}, but there are only {variables}")
    return row, variable, np.concatenate([np.zeros(0), *(each.coefficients for each in rows)])


class MixedSolver:
    """Cover each row as it arrives, keeping the greatest packing row low. Needs no estimate of the optimum.

    Each trial guesses a scale and has variables of its own. The solution is the sum over the trials (appendix A.2).

    Unlike the paper, it stops raising variables once that sum covers the row, and shortens the last phase to land on
    it. A variable that no packing row names covers its rows at no cost.
    """

    def __init__(self, variables: int, packing: Sequence[SparseRow]) -> None:
        row, variable, entry = stack_rows(packing, variables)
        by_variable = np.argsort(variable, kind="stable")
        self._row, self._variable, self._entry = row[by_variable], variable[by_variable], entry[by_variable]
        self._start = np.searchsorted(self._variable, np.arange(variables + 1))
        self._free = np.diff(self._start) == 0
        self._rows = len(packing)
        self._limit = scaled_load_limit(self._rows)
        self._packing_spread = float(entry.max() / entry.min()) if entry.size else 1.0
        self._widest_row = max((len(each.variables) for each in packing), default=1)
        self._least_covering, self._greatest_covering = math.inf, 0.0
        self._settled = np.zeros(variables)
        self._trial_values, self._trial_load = np.zeros(variables), np.zeros(self._rows)
        self._initial_value = self._scale = 0.0
        self._trial_is_live = False
        self.trials = 0

    @property
    def values(self) -> Floats:
        return self._settled + self._trial_values

    @property
    def load(self) -> Floats:
        """Each packing row, as a multiple of its limit."""
        return self._load_of(self.values)

    @property
    def congestion(self) -> float:
        """The objective: the greatest of `load`."""
        return float(self.load.max(initial=0.0))

    @property
    def ratio_bound(self) -> float:
        """Theorem A.1: for the rows so far, `congestion` is at most this many times the optimum."""
        if not self.trials:
            return 1.0
        spread = self._packing_spread * self._greatest_covering / self._least_covering
        sigma = math.e**2 * math.log((1 + 1 / self._limit) * self._widest_row**2 * spread)
        return 32 * sigma * self._limit / 3

    def cover(self, row: SparseRow) -> None:
        """Raise variables until `row` reaches its limit. A row that is refused changes nothing."""
        variables, coefficients = row.variables, row.coefficients
        if not variables.size:
            raise ValueError("a covering row needs a positive coefficient")
        if variables.max() >= len(self._free):
            raise ValueError(f"the row names variable {variables.max()}, but there are only {len(self._free)}")
        free = np.flatnonzero(self._free[variables])
        if free.size:
            # The paper divides by each variable's rate. One that no packing row names has none, and costs nothing.
            if missing := self._missing(row):
                self._settled[variables[free[0]]] += missing / coefficients[free[0]]
            return
        self._widest_row = max(self._widest_row, len(variables))
        self._least_covering = min(self._least_covering, float(coefficients.min()))
        self._greatest_covering = max(self._greatest_covering, float(coefficients.max()))
        while missing := self._missing(row):
            if not self._trial_is_live:
                self._start_trial()
                continue
            self._trial_is_live = run_phases(
                self._trial_values,
                self._trial_load,
                variables,
                coefficients,
                missing,
                self._start,
                self._row,
                self._entry,
                self._scale,
                self._limit,
            )

    def _missing(self, row: SparseRow) -> float:
        covered = float(row.coefficients @ (self._settled[row.variables] + self._trial_values[row.variables]))
        return 0.0 if covered >= 1 else 1 + OVERSHOOT - covered

    def _start_trial(self) -> None:
        if self.trials:
            self._scale *= 2
        else:
            self._initial_value = 1 / (self._widest_row**2 * self._packing_spread * self._greatest_covering)
            self._scale = float(self._entry.min()) / (self._widest_row * self._greatest_covering)
        self._settled += self._trial_values
        self._trial_values = np.where(self._free, 0.0, self._initial_value)
        self._trial_load = self._load_of(self._trial_values)
        self._trial_is_live = True
        self.trials += 1

    def _load_of(self, values: Floats) -> Floats:
        return np.bincount(self._row, self._entry * values[self._variable], self._rows).astype(np.float64)
