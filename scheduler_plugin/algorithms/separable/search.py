"""Local search: repack the one bin that gains most. For k-median, another bin may be emptied first.

The paper only sketches why the ratio holds in two cases:

- k-median. With k bins open, a closed bin may be packed in place of the open bin that earns least. Pair each bin of an
  optimum with an open bin: their k moves together gain at least beta OPT - (1 + beta) value.
- Split items (CapFBDC). A share x of an item is charged x times what other bins earn from it, which is at least what
  they lose.
"""

import math
import time
from collections.abc import Iterable

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE, deadline_after
from scheduler_plugin.algorithms.separable.problem import Assignment, SeparableProblem

# The bin to empty, if any, and the bin to repack.
Move = tuple[int | None, int]


def local_search(problem: SeparableProblem, *, epsilon: float = 1e-6, time_limit: float = math.inf) -> Assignment:
    """The paper's local search from the empty assignment, for at most k ln(1 / `epsilon`) rounds.

    With a beta-approximate oracle and no opening costs, the value is at least beta / (1 + beta) - `epsilon` of the
    optimum, for k-median too, unless time runs out.
    """
    if not 0 < epsilon < 1:
        raise ValueError(f"epsilon is {epsilon:g}, but must be between 0 and 1")
    shares = improve(problem, np.zeros(problem.values.shape), deadline_after(time_limit, problem.bins), epsilon)
    held = (problem.values * shares).sum(axis=0)
    gains = [bin_.pack(values - held).bound for bin_, values in zip(problem.bins, problem.values, strict=True)]
    return problem.assignment(shares, min(problem.bound(held, np.array(gains)), problem.values.max(axis=0).sum()))


def improve(problem: SeparableProblem, shares: Floats, deadline: float, epsilon: float = 1e-6) -> Floats:
    for _ in range(math.ceil(problem.k * math.log(1 / epsilon))):
        for moves in _neighbourhoods(problem, shares):
            if (better := _best_move(problem, shares, moves, deadline)) is not None:
                shares = better
                break
        else:
            break
    return shares


def sweep(problem: SeparableProblem) -> Floats:
    """Pack each bin once, in order: a quick start that needs one oracle call a bin."""
    shares = np.zeros(problem.values.shape)
    for index in range(len(problem.bins)):
        if np.count_nonzero(shares.any(axis=1)) == problem.k:
            break
        if (better := _best_move(problem, shares, [(None, index)], math.inf)) is not None:
            shares = better
    return shares


def _neighbourhoods(problem: SeparableProblem, shares: Floats) -> Iterable[Iterable[Move]]:
    """The moves that the guarantee needs, one for each bin; then, for when those fail, every pair."""
    bins = range(len(problem.bins))
    is_open = shares.sum(axis=1) > 0
    full = np.count_nonzero(is_open) >= problem.k
    worth = (problem.values * shares).sum(axis=1) - problem.opening_costs
    weakest = int(np.argmin(np.where(is_open, worth, np.inf)))
    yield ((weakest if full and not is_open[index] else None, index) for index in bins)
    if problem.chooses_bins:
        yield ((emptied, index) for emptied in bins if is_open[emptied] for index in bins if index != emptied)


def _best_move(problem: SeparableProblem, shares: Floats, moves: Iterable[Move], deadline: float) -> Floats | None:
    """The shares after the move that gains most, or None if none gains."""
    earned = problem.values * shares
    held = earned.sum(axis=0)
    worth = earned.sum(axis=1) - problem.opening_costs * shares.any(axis=1)
    best_gain, best = TOLERANCE * held.sum(), None
    for emptied, index in moves:
        if time.monotonic() > deadline:
            break
        unpacked = [index] if emptied is None else [index, emptied]
        # An item is worth to this bin only what it adds over the bins that keep it.
        marginal = problem.values[index] - np.maximum(held - earned[unpacked].sum(axis=0), 0.0)
        packed = problem.bins[index].pack(marginal).shares
        surplus = marginal @ packed - problem.opening_costs[index]
        if (gain := max(surplus, 0.0) - worth[unpacked].sum()) > best_gain:
            best_gain, best = gain, (unpacked, packed * (surplus > 0))
    if best is None:
        return None
    unpacked, packed = best
    offers = shares.copy()
    offers[unpacked] = 0.0
    offers[unpacked[0]] = packed
    return problem.settle(offers)
