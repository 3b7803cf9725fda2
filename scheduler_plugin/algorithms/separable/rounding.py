"""From the configuration LP to an assignment: as published, and with every improvement.

A split item (CapFBDC) takes its offers from the most valuable down, until it is served whole. For independent offers x
in [0, 1], min(1, sum x) >= 1 - prod(1 - x), so the rounding keeps its ratio.
"""

import math
import time

import numpy as np

from scheduler_plugin.algorithms.separable.configurations import ConfigurationLp, offers_of
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE, deadline_after
from scheduler_plugin.algorithms.separable.problem import Assignment, SeparableProblem
from scheduler_plugin.algorithms.separable.search import improve, sweep

DRAWS = 16
# The shares of the time limit by which the LP and the dive stop, so that local search gets the rest.
LP_SHARE, DIVE_SHARE = 0.5, 0.7


def lp_rounding(problem: SeparableProblem, *, seed: int = 0, time_limit: float = math.inf) -> Assignment:
    """The paper's algorithm: each bin draws a packing from the LP, and an item drawn twice goes where it earns more.

    With n bins and a beta-approximate oracle, the expected value is at least (1 - (1 - 1/n)^n) beta of the optimum,
    which is above (1 - 1/e) beta, unless time runs out.
    """
    if problem.chooses_bins:
        raise ValueError("LP rounding can neither limit the open bins nor charge for them; local search can")
    lp = ConfigurationLp(problem)
    drawn = lp.solve(deadline_after(time_limit, problem.bins)).draw(np.random.default_rng(seed))
    return problem.assignment(problem.settle(offers_of(drawn, problem.values.shape[1])), lp.bound)


def assign(problem: SeparableProblem, *, seed: int = 0, time_limit: float = math.inf) -> Assignment:
    """Local search from a greedy start, from a dive through the LP and from several roundings; the best of them.

    It keeps the guarantees of both `lp_rounding` and `local_search`, unless time runs out.
    """
    deadline = deadline_after(time_limit, problem.bins)
    started = time.monotonic()
    starts = [sweep(problem)]
    lp = ConfigurationLp(problem)
    mixture = lp.solve(started + LP_SHARE * time_limit)
    random = np.random.default_rng(seed)
    drawn = [mixture.draw(random) for _ in range(0 if problem.chooses_bins else DRAWS)]
    drawn.append(lp.dive(mixture, started + DIVE_SHARE * time_limit))
    starts += [problem.settle(offers_of(packings, problem.values.shape[1])) for packings in drawn]
    starts.sort(key=problem.objective, reverse=True)
    best = starts[0]
    for start in starts:
        if problem.objective(best) >= lp.bound * (1 - TOLERANCE):
            break
        best = max(best, improve(problem, start, deadline), key=problem.objective)
    return problem.assignment(best, lp.bound)
