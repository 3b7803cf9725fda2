"""The one wrapper of HiGHS: a sparse linear program that can be changed and solved again from its last basis."""

import math
from dataclasses import dataclass
from enum import StrEnum

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheduler_plugin.algorithms.arrays import Floats


class LpStatus(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STOPPED = "stopped"  # by the time limit, or by numerical trouble


@dataclass(frozen=True)
class LpSolution:
    """A vertex and its duals. Only `status` has a meaning unless it is `OPTIMAL`.

    `duals[r]` is the objective's change per unit added to row r's bound. For a binding upper bound, it is positive
    when maximising and negative when minimising. A column's reduced cost is `cost - duals @ column`.
    """

    status: LpStatus
    objective: float
    values: Floats
    duals: Floats


@dataclass(frozen=True)
class WholeSolution:
    """The best solution that was found, if any. None is better than `bound`."""

    status: LpStatus
    values: Floats | None
    bound: float


_STATUS_BY_HIGHS = {
    highspy.HighsModelStatus.kOptimal: LpStatus.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: LpStatus.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: LpStatus.UNBOUNDED,
}


class LinearProgram:
    """Optimise `costs @ x` with `row_lower <= A @ x <= row_upper`. Give `-inf` or `inf` for no bound.

    It starts with rows and no columns. Wherever bounds are taken, one number stands for all.
    """

    def __init__(self, row_lower: ArrayLike, row_upper: ArrayLike, *, maximise: bool = False) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        if maximise:
            self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        count = np.broadcast(row_lower, row_upper).size
        self.add_rows(np.zeros(count + 1), [], [], lower=row_lower, upper=row_upper)

    def add_columns(
        self,
        costs: ArrayLike,
        starts: ArrayLike,
        rows: ArrayLike,
        entries: ArrayLike,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
    ) -> None:
        """Append columns: new column c has `entries[starts[c]:starts[c + 1]]` in the matching `rows`."""
        count = np.size(starts) - 1
        bounds = _floats(lower, count), _floats(upper, count)
        _check(self._highs.addCols(count, _floats(costs, count), *bounds, *_sparse(starts, rows, entries)))

    def add_rows(
        self,
        starts: ArrayLike,
        columns: ArrayLike,
        entries: ArrayLike,
        *,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> None:
        """Append rows: new row r has `entries[starts[r]:starts[r + 1]]` in the matching `columns`."""
        count = np.size(starts) - 1
        bounds = _floats(lower, count), _floats(upper, count)
        _check(self._highs.addRows(count, *bounds, *_sparse(starts, columns, entries)))

    def set_costs(self, columns: ArrayLike, costs: ArrayLike) -> None:
        count = np.size(columns)
        _check(self._highs.changeColsCost(count, _indices(columns), _floats(costs, count)))

    def set_column_bounds(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        count = np.size(columns)
        _check(self._highs.changeColsBounds(count, _indices(columns), _floats(lower, count), _floats(upper, count)))

    def set_row_bounds(self, rows: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        count = np.size(rows)
        _check(self._highs.changeRowsBounds(count, _indices(rows), _floats(lower, count), _floats(upper, count)))

    def solve(self, time_limit: float = math.inf, *, interior: bool = False) -> LpSolution:
        """Run the simplex method from the last basis, or with `interior` a barrier method and its crossover."""
        highs = self._highs
        if highs.getNumCol() == 0:
            return self._solution_without_columns()
        highs.setOptionValue("solver", "ipm" if interior else "simplex")
        # HiGHS counts its limit over all the runs of one model.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(time_limit, 0.0))
        highs.run()
        solution = highs.getSolution()
        return LpSolution(
            _STATUS_BY_HIGHS.get(highs.getModelStatus(), LpStatus.STOPPED),
            highs.getObjectiveValue(),
            np.array(solution.col_value),
            np.array(solution.row_dual),
        )

    def solve_whole(
        self,
        columns: ArrayLike,
        time_limit: float = math.inf,
        *,
        start: Floats | None = None,
        gap: float = 0.0,
        cutoff: float = math.inf,
        most_branches: int = 2**31 - 1,
    ) -> WholeSolution:
        """Branch and bound on a copy, with whole numbers in `columns`, until within `gap` as a share of the bound.

        Branches that cannot get below `cutoff` are left out, so the bound and `INFEASIBLE` speak only of the rest.
        """
        highs, count = highspy.Highs(), np.size(columns)
        options = {"time_limit": max(time_limit, 0.0), "mip_rel_gap": gap, "mip_max_nodes": most_branches}
        for name, value in {"output_flag": False, "threads": 1, "objective_bound": cutoff, **options}.items():
            highs.setOptionValue(name, value)
        _check(highs.passModel(self._highs.getLp()))
        _check(highs.changeColsIntegrality(count, _indices(columns), np.ones(count, np.uint8)))
        if start is not None:
            highs.setSolution(len(start), _indices(np.arange(len(start))), _floats(start, len(start)))
        highs.run()
        info, status = highs.getInfo(), _STATUS_BY_HIGHS.get(highs.getModelStatus(), LpStatus.STOPPED)
        is_found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        return WholeSolution(status, np.array(highs.getSolution().col_value) if is_found else None, info.mip_dual_bound)

    def _solution_without_columns(self) -> LpSolution:
        model = self._highs.getLp()
        lower, upper = np.array(model.row_lower_), np.array(model.row_upper_)
        status = LpStatus.OPTIMAL if np.all((lower <= 0) & (upper >= 0)) else LpStatus.INFEASIBLE
        return LpSolution(status, 0.0, np.zeros(0), np.zeros(len(lower)))


def _floats(values: ArrayLike, count: int) -> Floats:
    return np.ascontiguousarray(np.broadcast_to(np.asarray(values, np.float64), count))


def _indices(values: ArrayLike) -> NDArray[np.int32]:
    return np.ascontiguousarray(values, np.int32)


def _sparse(
    starts: ArrayLike, indices: ArrayLike, entries: ArrayLike
) -> tuple[int, NDArray[np.int32], NDArray[np.int32], Floats]:
    count = np.size(indices)
    return count, _indices(starts)[:-1], _indices(indices), _floats(entries, count)


def _check(status: object) -> None:
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS refused the program: an index is repeated or out of range, or a number is too large")
