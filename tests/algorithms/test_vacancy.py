"""Making room, against brute force over every assignment."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

from scheduler_plugin.algorithms.vacancy import NONE, Vacancy, most_that_fit, patterns, sort_into_kinds, vacate

BINS = 4


def instance(seed):
    rng = np.random.default_rng(seed)
    sizes = np.array([[1, 2], [2, 1], [3, 3], [rng.integers(4, 7), 4]])
    free, home, kind = np.tile([6, 7], (BINS, 1)), [], []
    for each, at in zip(rng.integers(3, size=7), rng.integers(BINS, size=7), strict=True):
        if (free[at] >= sizes[each]).all():
            free[at] -= sizes[each]
            home, kind = [*home, at], [*kind, each]
    count = len(home)
    return Vacancy(
        free=free,
        domain=np.array([1, 1, 2, 2]) if seed % 2 else np.ones(BINS, np.int64),
        surcharge=np.array([0.0, seed % 3, 0.0]),
        slot_size=sizes,
        allowed=rng.random((4, BINS)) < 0.9,
        most=np.array([9, 9, 9, 1]),
        wanted=np.array([0, 0, 0, 2]),
        is_confined=np.arange(4) == 3,
        home=np.array(home),
        size=sizes[kind],
        kind=np.array(kind),
        cost=rng.integers(1, 6, count).astype(float),
        group=np.where((np.arange(count) < 2) & (seed % 4 == 0), 0, NONE),
        counts_against=np.column_stack((np.zeros(count, np.int64), np.where(np.arange(count) % 2, 1, NONE))),
        limits=np.array([4, 1 + seed % 3]),
    )


def paying(problem, leaves):
    return leaves | np.isin(problem.group, problem.group[leaves & (problem.group != NONE)])


def is_within_limits(problem, pays):
    used = problem.counts_against[pays].ravel()
    return (np.bincount(used[used != NONE], minlength=2) <= problem.limits).all()


def least_cost(problem):
    items = np.arange(len(problem.home))
    places = np.array(list(itertools.product(range(BINS), repeat=len(items))))
    leaves, at = places != problem.home, np.eye(BINS, dtype=np.int64)
    free = problem.free + np.einsum("aib,ir->abr", at[problem.home] - at[places], problem.size)
    fits = (free >= 0).all(axis=(1, 2)) & (problem.allowed[problem.kind, places] | ~leaves).all(axis=1)
    takes_one, least = (free >= problem.slot_size[-1]).all(axis=2) & problem.allowed[-1], math.inf
    for domain in (1, 2):
        for each in np.unique(leaves[fits & (takes_one[:, problem.domain == domain].sum(axis=1) >= 2)], axis=0):
            if is_within_limits(problem, pays := paying(problem, each)):
                least = min(least, problem.cost[pays].sum() + problem.surcharge[domain])
    return least


def check(problem, found):
    free = problem.free - found.slots.T @ problem.slot_size
    np.add.at(free, problem.home[found.leaves], problem.size[found.leaves])
    assert (free >= 0).all() and not found.slots[~problem.allowed].any()
    assert (found.slots.sum(axis=1) >= problem.wanted + np.bincount(problem.kind[found.leaves], minlength=4)).all()
    assert set(problem.domain[found.slots[-1] > 0]) == {found.domain} and found.slots[-1].max() == 1
    assert is_within_limits(problem, pays := paying(problem, found.leaves))
    assert found.cost == pytest.approx(problem.cost[pays].sum() + problem.surcharge[found.domain])


def test_the_bound_holds_and_answers_are_nearly_always_the_best():
    possible = best = 0
    for seed in range(80):
        found, least = vacate(problem := instance(seed)), least_cost(problem)
        assert found.bound <= least + 1e-6, seed
        if found.slots is not None:
            check(problem, found)
        possible, best = possible + (least < math.inf), best + (found.cost == least < math.inf)
    assert best >= 0.95 * possible > 40


def test_the_bound_holds_when_a_bins_search_is_cut_short():
    rng = np.random.default_rng(0)
    size = rng.uniform(1, 2, (20, 3))
    profit, free = size.sum(axis=1) * rng.uniform(1, 1.02, 20), np.full(3, 10.0)
    found, bound, taken = patterns._knapsack(profit, size, np.ones(20, np.int64), free, 0, 0)
    assert (taken @ size <= free).all() and found == pytest.approx(taken @ profit)
    best = -milp(-profit, constraints=LinearConstraint(size.T, ub=free), integrality=1, bounds=(0, 1)).fun
    assert found < best <= bound


def test_in_an_ordered_answer_a_bin_takes_only_larger_kinds_than_leave_it():
    answers = [(each, vacate(replace(each, is_ordered=True))) for each in map(instance, range(30))]
    for problem, found in answers:
        if found.slots is not None:
            check(problem, found)
            for at, kind in zip(problem.home[found.leaves], problem.kind[found.leaves], strict=True):
                assert not found.slots[: kind + 1, at].any()
    assert sum(found.cost < math.inf and found.leaves.any() for _, found in answers) > 10


def test_no_more_fit_than_the_lp_says():
    for problem in map(instance, range(0, 30, 2)):
        assert (most_that_fit(problem) == 2) >= (least_cost(problem) < math.inf)
        assert most_that_fit(replace(problem, wanted=np.array([0, 0, 0, 5]))) <= BINS


def test_kinds_are_exact_while_they_are_few_and_then_keep_the_scarce_resource_apart():
    rng, masks = np.random.default_rng(0), np.array([[True, True], [True, False]])
    size, mask = np.column_stack((2 ** rng.integers(3, size=300), rng.integers(1, 50, 300))), rng.integers(2, size=300)
    for most, columns in ((300, [0, 1, 2]), (6, [0, 2])):
        kind = sort_into_kinds(size, mask, masks, np.array([1.0, 1000.0]), most)
        shapes = np.column_stack((size, mask))[:, columns]
        assert (
            len(np.unique(np.column_stack((kind, shapes)), axis=0)) == kind.max() + 1 == len(np.unique(shapes, axis=0))
        )
        assert (np.diff(size[np.argsort(kind), 0]) >= 0).all()
