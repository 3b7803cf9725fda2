"""Facility location within capacity, against brute force and SciPy's MIP solver."""

import itertools
import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.facility import solve_exactly
from scheduler_plugin.algorithms.packing import FacilityProblem, locate
from scheduler_plugin.algorithms.problem import Status
from scheduler_plugin.cli.main import app


def instance(seed, clients, facilities, tightness=1.0):
    """Tight ones of each kind: with demands or unrelated machines, whole costs or not, and at several scales."""
    rng = np.random.default_rng(seed)
    demand = rng.integers(0, 9, (clients, 1 if seed % 2 else facilities)) * np.ones(facilities)
    capacity = np.ceil(rng.uniform(0.6, 2.2, facilities) * tightness * demand.mean() * clients / facilities + 1)
    costs = rng.uniform(0, 40, (clients + 1, facilities))
    costs = costs.round() if seed % 3 else costs * 10.0 ** rng.integers(-20, 20)
    demand[rng.random(demand.shape) < 0.1] = math.inf
    return FacilityProblem.from_demands(3 * costs[0], capacity, demand, costs[1:] * (seed % 5 > 0))


def cost_of(problem, choice):
    clients = np.arange(len(choice))
    if np.bincount(choice, problem.load[clients, choice]).max() > 1 + 1e-12:
        return math.inf
    return problem.opening_cost[np.unique(choice)].sum() + problem.cost[clients, choice].sum()


def test_small_instances_are_solved_or_proved_infeasible():
    statuses = set()
    for seed in range(60):
        problem = instance(seed, 5, 3, 0.7)
        best = min(cost_of(problem, np.array(choice)) for choice in itertools.product(range(3), repeat=5))
        statuses.add((found := locate(problem, time_limit=60)).status)
        if best < math.inf:
            assert found.bound == found.objective == cost_of(problem, found.choice) == pytest.approx(best, abs=0), seed
        assert found.status is (Status.OPTIMAL if best < math.inf else Status.INFEASIBLE), seed
    assert len(statuses) == 2


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7, 10])
def test_it_agrees_with_a_mip_and_its_bound_holds_with_no_time_at_all(seed):
    problem = instance(seed, 20, 6)
    best = solve_exactly(problem, mip_rel_gap=0).fun
    assert locate(problem, time_limit=60).objective == pytest.approx(best)
    hurried = locate(problem, time_limit=1e-9)
    assert hurried.bound <= best + 1e-6
    assert hurried.choice is None or cost_of(problem, hurried.choice) == hurried.objective


def solved(document):
    result = CliRunner().invoke(app, ["solve", "-", "--method", "offline", "--json"], input=json.dumps(document))
    return result.exit_code, json.loads(result.stdout)


def test_the_command_keeps_within_capacity_even_by_less_than_a_solvers_tolerance():
    machines = {"problem": "machine-scheduling", "startupCosts": [1, 2, 4]}
    for jobs, cost in (([0.1, 0.2, 0.7], 1), ([0.5, 0.5 + 1e-9], 3), ([], 0), ([0, 0], 1), ([[None, None, 1], 1], 5)):
        code, answer = solved(machines | {"jobs": jobs})
        assert (code, answer["objective"], answer["cost"]) == (0, cost, cost) and answer["congestion"] <= 1 + 1e-12
        assert np.dot(answer["opened"], [1, 2, 4]) == cost and len(answer["assignment"]) == len(jobs)


@pytest.mark.parametrize("demands", [[11], [6, 6, 6], [[None, None]], [7, 7, 4, 2]])
def test_the_command_says_infeasible_where_that_is_proved(demands):
    facilities, clients = [{"cost": 1, "capacity": 10}] * 2, [{"demand": each} for each in demands]
    code, answer = solved({"problem": "facility-location", "facilities": facilities, "clients": clients})
    assert (code, answer["status"], answer["assignment"]) == (1, "infeasible", None)
