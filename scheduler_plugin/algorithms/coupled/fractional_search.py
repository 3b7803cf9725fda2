"""MaxkSP by local search, from section 3.2 of Korupolu, Meyerson, Rajaraman and Tagiku.

If time runs out, both searches round the shares that they have. That fits, but has no guarantee.
"""

import math
import time
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats, Ints, compiled
from scheduler_plugin.algorithms.coupled.packing_form import PackingForm
from scheduler_plugin.algorithms.coupled.prices import dot, priced_costs
from scheduler_plugin.algorithms.coupled.roundings import round_in_groups, round_two_sided, two_sides
from scheduler_plugin.algorithms.problem import UNASSIGNED, Problem, Solution


def local_search(
    problem: Problem, *, epsilon: float = 0.01, seed: int = 0, draws: int = 1, time_limit: float = math.inf
) -> Solution:
    """The fractional local search, rounded by sampling and k + 1 groups. Returns the best draw.

    One draw's expected value is at least the optimum times `(1 - epsilon) / (e * (k + 1) ** 3)`.
    """
    form = PackingForm.of(problem)
    shares, bound = search_fractions(form.problem, epsilon, time_limit)
    support = np.flatnonzero(shares)
    part, rng = form.problem.with_options(support), np.random.default_rng(seed)
    groups = (group for _ in range(draws) for group in round_in_groups(part, shares[support], rng))
    return form.best_solution((support[group] for group in groups), bound)


def two_sided_search(problem: Problem, *, epsilon: float = 0.01, time_limit: float = math.inf) -> Solution:
    """The fractional local search, rounded by removing cycles: at least the optimum times `(1 - epsilon) / 15`."""
    form = PackingForm.of(problem)
    side = two_sides(form.problem)
    shares, bound = search_fractions(form.problem, epsilon, time_limit)
    return form.best_solution(round_two_sided(form.problem, shares, side), bound)


class _Packing(NamedTuple):
    """Job j runs `share[j]` of option `choice[j]`, and row r holds jobs worth `worth[r]`.

    `by_density` lists the entries row by row, in rising order of value per size, and entry e is at `rank[e]`.
    None of row r's entries before `lowest[r]` is in use, and its last one is before `end[r]`.
    """

    choice: Ints
    share: Floats
    load: Floats
    worth: Floats
    by_density: Ints
    rank: Ints
    lowest: Ints
    end: Ints


class _Options(NamedTuple):
    capacity: Floats
    job: Ints
    value: Floats
    start: Ints
    row: Ints
    size: Floats
    owner: Ints


def search_fractions(problem: Problem, epsilon: float, time_limit: float = math.inf) -> tuple[Floats, float]:
    """Each option's share, with one option a job, and a bound on the optimum. For a problem in packing form.

    Unless time runs out, the shares are worth at least the optimum times `(1 - epsilon) / (k + 1)`.
    """
    if not 0 < epsilon < 1:
        raise ValueError("epsilon must be between 0 and 1")
    _compile()
    deadline = time.monotonic() + time_limit
    options, packing = _empty_packing(problem)
    least_gain = epsilon * float(problem.value.max(initial=0.0)) / max(problem.jobs, 1)
    while _sweep(options, packing, least_gain) and time.monotonic() < deadline:
        pass
    placed = packing.choice != UNASSIGNED
    shares = np.zeros(len(problem.job))
    shares[packing.choice[placed]] = packing.share[placed]
    return shares, _bound(problem, packing.worth)


def _empty_packing(problem: Problem) -> tuple[_Options, _Packing]:
    rows = len(problem.capacity)
    by_density = np.lexsort((problem.value[problem.owner] / problem.size, problem.row))
    end = np.cumsum(np.bincount(problem.row, minlength=rows))
    options = _Options(
        problem.capacity, problem.job, problem.value, problem.start, problem.row, problem.size, problem.owner
    )
    choice, share = np.full(problem.jobs, UNASSIGNED, np.int64), np.zeros(problem.jobs)
    rank = np.argsort(by_density)
    return options, _Packing(choice, share, np.zeros(rows), np.zeros(rows), by_density, rank, end.copy(), end)


@cache
def _compile() -> None:
    _sweep(*_empty_packing(Problem.from_gap([[1.0]], [[1.0]], [1.0])), 1.0)


def _bound(problem: Problem, worth: Floats) -> float:
    """The Lagrangian bound, with each row priced at what it holds. Theorem 3's proof is a weaker form of it."""
    prices = np.maximum(worth, 0.0) / np.where(problem.capacity > 0, problem.capacity, 1.0)
    surplus = np.zeros(problem.jobs)
    np.maximum.at(surplus, problem.job, -priced_costs(replace(problem, value=-problem.value), prices))
    return float(surplus.sum() + dot(prices, problem.limit))


@compiled
def _set_share(options: _Options, packing: _Packing, option: int, share: float) -> None:
    job = options.job[option]
    change = share - packing.share[job]
    packing.choice[job], packing.share[job] = (option if share > 0 else UNASSIGNED), share
    for entry in range(options.start[option], options.start[option + 1]):
        row = options.row[entry]
        packing.load[row] += change * options.size[entry]
        packing.worth[row] += change * options.value[option]
        packing.lowest[row] = min(packing.lowest[row], packing.rank[entry])


@compiled
def _make_room(options: _Options, packing: _Packing, row: int) -> None:
    """Shrink the row's least dense jobs until it fits."""
    while packing.load[row] > options.capacity[row] and packing.lowest[row] < packing.end[row]:
        entry = packing.by_density[packing.lowest[row]]
        option = options.owner[entry]
        if packing.choice[options.job[option]] == option:
            share = (
                packing.share[options.job[option]] - (packing.load[row] - options.capacity[row]) / options.size[entry]
            )
            _set_share(options, packing, option, max(share, 0.0))
            if share > 0:
                return
        packing.lowest[row] += 1


@compiled
def _sweep(options: _Options, packing: _Packing, least_gain: float) -> bool:
    """Take in turn each option that is worth more than what it can displace. Returns whether there was one."""
    improved = False
    for option in range(len(options.job)):
        job = options.job[option]
        current = packing.choice[job]
        displaced = 0.0 if current == UNASSIGNED else packing.share[job] * options.value[current]
        for entry in range(options.start[option], options.start[option + 1]):
            row = options.row[entry]
            displaced += packing.worth[row] * options.size[entry] / options.capacity[row]
        if options.value[option] > displaced + least_gain:
            improved = True
            if current != UNASSIGNED:
                _set_share(options, packing, current, 0.0)
            _set_share(options, packing, option, 1.0)
            for entry in range(options.start[option], options.start[option + 1]):
                _make_room(options, packing, options.row[entry])
    return improved
