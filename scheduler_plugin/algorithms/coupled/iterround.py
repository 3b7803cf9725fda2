"""IterRound(k), from section 2 of Korupolu, Meyerson, Rajaraman and Tagiku."""

import math
import time

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.coupled.normal_form import NormalForm
from scheduler_plugin.algorithms.coupled.prices import argmin_by_job
from scheduler_plugin.algorithms.coupled.relaxation import PlacementProgram, relax_normal_form
from scheduler_plugin.algorithms.lp import LpStatus
from scheduler_plugin.algorithms.problem import Problem, Solution

WHOLE_TOLERANCE = 1e-9
ROW_TOLERANCE = 1e-6
# The proof holds for any number of rows dropped at once. One at a time overloads least, but takes an LP each.
ROWS_PER_DROP = 16


def iter_round(problem: Problem, *, time_limit: float = math.inf) -> Solution:
    """A choice at least as good as the LP's optimum, that loads no row past k + 1 times its capacity.

    Options that do not fit alone are removed first, as the bound needs. If time runs out, the status is `NOT_FOUND`.
    """
    deadline = time.monotonic() + time_limit
    form = NormalForm.of(problem)
    relaxation = relax_normal_form(form, deadline)
    if relaxation.shares is None:
        return form.solution(None, relaxation.bound)
    # Options at 0 never come back, so later programs hold the first vertex's few others.
    support = np.flatnonzero(relaxation.shares > WHOLE_TOLERANCE)
    choice = _round(form.problem.with_options(support), relaxation.shares[support], deadline)
    return form.solution(None if choice is None else support[choice], relaxation.bound)


def _round(problem: Problem, shares: Floats, deadline: float) -> Ints | None:
    program = PlacementProgram(problem)
    program.add(np.arange(len(shares)))
    free = np.ones(len(shares), np.bool_)
    kept = np.ones(len(problem.capacity), np.bool_)
    while True:
        whole = np.flatnonzero(free & (np.minimum(shares, 1 - shares) <= WHOLE_TOLERANCE))
        program.lp.set_column_bounds(whole, np.round(shares[whole]), np.round(shares[whole]))
        free[whole] = False
        if not free.any():
            return argmin_by_job(problem, -shares)
        dropped = _rows_to_drop(problem, shares, free, kept)
        if not len(dropped):  # only rounding errors are left: at a vertex, any split option leaves a row to drop
            return argmin_by_job(problem, -shares)
        kept[dropped] = False
        program.lp.set_row_bounds(dropped, -np.inf, np.inf)
        vertex = program.lp.solve(deadline - time.monotonic())
        if vertex.status is not LpStatus.OPTIMAL or time.monotonic() > deadline:
            return None
        shares = vertex.values


def _rows_to_drop(problem: Problem, shares: Floats, free: Bools, kept: Bools) -> Ints:
    """Tight rows whose free options fall short of 1 by at most k in all; first those that can be overloaded least."""

    def by_row(amounts: Floats) -> Floats:
        return np.bincount(problem.row, amounts, len(kept)).astype(np.float64)

    part = problem.size / problem.capacity[problem.row]
    shortfall = np.where(free, 1 - shares, 0.0)[problem.owner]
    load, missing = by_row(part * shares[problem.owner]), by_row(shortfall)
    harmless = kept & (missing > 0) & (missing <= problem.sides + ROW_TOLERANCE)
    tight = harmless & (load >= 1 - ROW_TOLERANCE)
    # Lemma 5 promises a tight one. Should rounding errors hide it, Lemma 6 holds for the others too.
    rows = np.flatnonzero(tight if tight.any() else harmless)
    worst_load = (load + by_row(part * shortfall))[rows]
    return rows[np.argsort(worst_load, kind="stable")[: max(len(rows) // ROWS_PER_DROP, 1)]]
