"""Lower bounds from linear programs that see the whole input, to judge the online solutions by."""

import math
from collections.abc import Sequence

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.lp import LinearProgram, LpStatus
from scheduler_plugin.algorithms.packing.facilities import FacilityProblem
from scheduler_plugin.algorithms.packing.mixed import SparseRow, stack_rows
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE, UNASSIGNED

# Scaled costs and loads are cut to this for the LP solver's sake. Lowering them keeps a lower bound true.
_LARGEST_SCALED = 1e9
_LEAST_PRICE = 1e-12
# The solver's tolerances are absolute. These keep them small beside the ceiling, and out of the bound.
_STEPS_TO_CEILING, _SOLVER_ERROR = 1e6, 1e-4


def mixed_bound(
    variables: int, packing: Sequence[SparseRow], covering: Sequence[SparseRow], time_limit: float = math.inf
) -> float | None:
    """The least congestion of any solution, proved from the LP's duals. None if the LP was not solved in time."""
    pack_row, pack_variable, pack_entry = stack_rows(packing, variables)
    unit = np.zeros(variables)
    np.maximum.at(unit, pack_variable, pack_entry)
    stack_rows(covering, variables)
    if any(not row.variables.size for row in covering):
        return math.inf
    binding = [row for row in covering if np.all(unit[row.variables] > 0)]
    if not binding:
        return 0.0
    cover_row, cover_variable, cover_entry = stack_rows(binding, variables)
    # Scale each column, then each covering row, to a greatest entry of 1.
    pack_entry, cover_entry = pack_entry / unit[pack_variable], cover_entry / unit[cover_variable]
    strongest = np.zeros(len(binding))
    np.maximum.at(strongest, cover_row, cover_entry)
    cover_entry, need = cover_entry / strongest[cover_row], 1 / strongest

    program = _program(np.append(np.zeros(variables), 1.0))
    rows, congestion = np.arange(len(packing)), np.full(len(packing), variables)
    _add_rows(program, len(rows), [pack_row, rows], [pack_variable, congestion], [pack_entry, -np.ones(len(rows))])
    _add_rows(program, len(binding), [cover_row], [cover_variable], [-cover_entry], -need / need.max())
    solution = program.solve(time_limit)
    if solution.status is not LpStatus.OPTIMAL:
        return None
    price, reward = np.split(np.maximum(-solution.duals, 0), [len(packing)])
    price += _LEAST_PRICE
    paid = np.bincount(pack_variable, pack_entry * price[pack_row], variables)
    earned = np.bincount(cover_variable, cover_entry * reward[cover_row], variables)
    excess = (earned[unit > 0] / paid[unit > 0]).max()
    return float(reward @ need / (price.sum() * excess))


def location_bound(
    problem: FacilityProblem, *, sum_objective: bool = False, time_limit: float = math.inf
) -> float | None:
    """No assignment at congestion 1 costs less, or with `sum_objective`, none has a lower cost plus congestion.

    Infinite if no such assignment exists even with split clients. None if the LP was not solved in time.
    """
    alone = problem.opening_cost + problem.cost
    alone = alone + problem.load if sum_objective else np.where(problem.load <= 1 + FIT_TOLERANCE, alone, np.inf)
    unit = float(alone.min(axis=1).max(initial=0.0)) or 1.0
    if math.isinf(unit):
        return math.inf
    solution = _location_program(problem, np.isfinite(alone), unit, sum_objective).solve(time_limit)
    if solution.status is LpStatus.INFEASIBLE:
        return math.inf
    return solution.objective * unit if solution.status is LpStatus.OPTIMAL else None


def solve_location(
    problem: FacilityProblem, is_open: Bools, ceiling: float, time_limit: float
) -> tuple[Ints | None, float]:
    """The same program in whole numbers, with some facilities open: each client's facility if found, and a bound.

    Only what costs less than `ceiling` is looked for. Loads may pass 1 by the solver's tolerance.
    """
    usable, sites, unit = np.isfinite(problem.load + problem.cost), len(is_open), ceiling / _STEPS_TO_CEILING
    program = _location_program(problem, usable, unit, False)
    client, facility = np.nonzero(usable)
    program.set_column_bounds(np.flatnonzero(is_open), 1.0, 1.0)
    program.set_column_bounds(sites + np.arange(len(client)), 0.0, 1.0)
    found = program.solve_whole(np.arange(sites + len(client)), time_limit, cutoff=_STEPS_TO_CEILING)
    bound = math.inf if found.status is LpStatus.INFEASIBLE else (found.bound - _SOLVER_ERROR) * unit
    if found.values is None:
        return None, bound
    choice, taken = np.full(len(usable), UNASSIGNED), found.values[sites:-1] > 0.5
    choice[client[taken]] = facility[taken]
    return choice, bound


def _location_program(problem: FacilityProblem, usable: Bools, unit: float, sum_objective: bool) -> LinearProgram:
    """The columns are each facility's opening, each usable pair's share, and the congestion. Costs are in `unit`s."""
    (clients, facilities), (client, facility) = usable.shape, np.nonzero(usable)
    load = np.minimum(problem.load[client, facility] / (unit if sum_objective else 1.0), _LARGEST_SCALED)
    costs = np.concatenate((problem.opening_cost, problem.cost[client, facility], [unit])) / unit
    program = _program(np.minimum(costs, _LARGEST_SCALED))
    sites, pairs = np.arange(facilities), np.arange(len(client))
    share, ones = facilities + pairs, np.ones(len(pairs))
    program.set_column_bounds(sites, 0.0, 1.0)
    _add_rows(program, clients, [client], [share], [-ones], -1.0)
    _add_rows(program, len(pairs), [pairs, pairs], [share, facility], [ones, -ones])
    limit = np.full(facilities, len(costs) - 1) if sum_objective else sites
    _add_rows(program, facilities, [facility, sites], [share, limit], [load, -np.ones(facilities)])
    return program


def _program(costs: Floats) -> LinearProgram:
    program = LinearProgram([], [])
    program.add_columns(costs, np.zeros(len(costs) + 1), [], [])
    return program


def _add_rows(
    program: LinearProgram,
    count: int,
    rows: list[Ints],
    columns: list[Ints],
    entries: list[Floats],
    upper: Floats | float = 0.0,
) -> None:
    """Add `count` rows from blocks of entries in any order."""
    row = np.concatenate(rows)
    order = np.argsort(row, kind="stable")
    starts = np.searchsorted(row[order], np.arange(count + 1))
    program.add_rows(starts, np.concatenate(columns)[order], np.concatenate(entries)[order], upper=upper)
