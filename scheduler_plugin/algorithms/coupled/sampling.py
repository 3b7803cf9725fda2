"""MaxkSP by the LP: Bansal, Korula, Nagarajan and Srinivasan's rounding for column-sparse packing.

The paper on k-sided placement only cites it. Here a job's own row is row k + 1.
"""

import math
from dataclasses import replace

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Ints
from scheduler_plugin.algorithms.coupled.packing_form import PackingForm, split_by_row
from scheduler_plugin.algorithms.coupled.relaxation import relax
from scheduler_plugin.algorithms.problem import Problem, Solution, Status


def lp_rounding(problem: Problem, *, seed: int = 0, draws: int = 1, time_limit: float = math.inf) -> Solution:
    """Sample options by their LP shares, then discard those that larger ones crowd out. Returns the best draw.

    One draw's expected value is at least the bound over `lp_rounding_ratio(problem.sides)`.
    """
    form = PackingForm.of(problem)
    relaxation = relax(_with_rows_for_big_options(form.problem), time_limit=time_limit)
    if relaxation.shares is None:
        return Solution(Status.NOT_FOUND, bound=relaxation.bound)
    support = np.flatnonzero(relaxation.shares)
    part = form.problem.with_options(support)
    chances = relaxation.shares[support] * _best_sampling_rate(problem.sides)[0]
    rng = np.random.default_rng(seed)
    samples = (rng.random(len(support)) < chances for _ in range(draws))
    return form.best_solution((support[survivors(part, sample)] for sample in samples), relaxation.bound)


def lp_rounding_ratio(sides: int) -> float:
    """The approximation ratio of `lp_rounding`: 15.74 for two sides, and ek + o(k) for k."""
    return 1 / _best_sampling_rate(sides)[1]


def _best_sampling_rate(sides: int) -> tuple[float, float]:
    """The rate that is proved to keep the greatest share of the LP's value, and that share."""
    rates = np.geomspace(0.05, 1, 2000) / (sides + 1)
    # The job's own row makes k + 1 rows in which a sampled option must survive.
    shares = rates * (1 - rates * (1 + np.cbrt(2 * rates))) ** (sides + 1)
    best = int(np.argmax(shares))
    return float(rates[best]), float(shares[best])


def _with_rows_for_big_options(problem: Problem) -> Problem:
    """A row holds at most one option that takes over half of it. The ratio needs the LP to know that."""
    big = problem.size > problem.limit[problem.row] / 2
    places = np.flatnonzero(big) + 1
    rows = len(problem.capacity)
    return replace(
        problem,
        capacity=np.concatenate((problem.capacity, np.ones(rows))),
        start=problem.start + np.concatenate(([0], np.cumsum(big)))[problem.start],
        row=np.insert(problem.row, places, rows + problem.row[big]),
        size=np.insert(problem.size, places, 1.0),
    )


def survivors(problem: Problem, sample: Bools) -> Ints:
    """The sampled options that, in each of their rows, fit together with all sampled ones at least as large."""
    alive = sample & (np.bincount(problem.job[sample], minlength=problem.jobs)[problem.job] == 1)
    entries = np.flatnonzero(sample[problem.owner])
    load = np.bincount(problem.row[entries], problem.size[entries], len(problem.capacity))
    entries = entries[(load > problem.limit)[problem.row[entries]]]
    entries = entries[np.lexsort((-problem.size[entries], problem.row[entries]))]
    for row, sharing in split_by_row(problem, entries):
        sizes = problem.size[sharing]
        first_misfit = min(int(np.searchsorted(np.cumsum(sizes), problem.limit[row], "right")), len(sizes) - 1)
        alive[problem.owner[sharing[sizes <= sizes[first_misfit]]]] = False
    return np.flatnonzero(alive)
