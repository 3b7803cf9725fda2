"""Facility location and machine scheduling within capacity, with the whole input known.

It branches on which facilities are open, under Lagrangian bounds. Once that is settled, what remains is a generalized
assignment problem, which the placement search solves and HiGHS proves.
"""

import heapq
import itertools
import math
import time
from functools import cache
from typing import NamedTuple

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.coupled import solve
from scheduler_plugin.algorithms.packing.bounds import solve_location
from scheduler_plugin.algorithms.packing.facilities import FacilityProblem
from scheduler_plugin.algorithms.packing.lagrangian import (
    CLOSED,
    FREE,
    LIMIT,
    OPEN,
    Ascent,
    Tables,
    ascend,
    penalties,
    reach_of,
)
from scheduler_plugin.algorithms.packing.rounding import assign
from scheduler_plugin.algorithms.problem import UNASSIGNED, Problem, Solution, Status

_PROVED = 1e-9  # the gap, as a share of the cost
_ROOT_STEPS, _BRANCH_STEPS, _STEPS_A_ROUND = 1500, 120, 30
_PAIRS_A_ROUND = 50_000_000  # keeps a round short on a large instance
_ROOT_STRIDE, _BRANCH_STRIDE, _LEAST_STRIDE = 2.0, 1.0, 1e-4
_ROOT_SHARE, _BRANCHING_SHARE, _LEAF_SHARE = 0.6, 0.75, 0.15  # of the time limit
_LEAF_STEPS_PER_CLIENT = 300
_FARTHEST = 1.2  # times the bound
_MOST_PAIRS_PROVED = 30_000


def locate(problem: FacilityProblem, *, time_limit: float = 5.0, seed: int = 0) -> Solution:
    """The cheapest assignment at congestion 1 or less that is found in time. `choice` has each client's facility.

    The clock starts once the loops are compiled or loaded.
    """
    if not 0 < time_limit < math.inf:
        raise ValueError("time_limit must be positive and finite")
    _compile()
    if not len(problem.load):
        return Solution(Status.OPTIMAL, np.zeros(0, np.int64), 0.0, 0.0)
    return _Search(problem, time_limit, seed).run()


@cache
def _compile() -> None:
    tables, one = Tables(np.ones(1), np.ones((1, 1)), np.ones((1, 1)), np.ones(1)), np.zeros(1, np.int64)
    assign(tables, one == 0, ascend(tables, one, np.ones(1), 1.0, 1.0, 1).serves, one)
    solve(Problem.from_gap([[1.0]], [[1.0]], [1.0]), time_limit=math.inf, max_steps=0)


class _Branch(NamedTuple):
    bound: float
    number: int
    state: Ints  # by facility
    prices: Floats


class _Search:
    def __init__(self, problem: FacilityProblem, time_limit: float, seed: int) -> None:
        self._began, self._time_limit, self._seed = time.monotonic(), time_limit, seed
        is_usable = (problem.load <= LIMIT) & np.isfinite(problem.cost)
        load, cost = np.where(is_usable, problem.load, 2.0), np.where(is_usable, problem.cost, np.inf)
        by_facility = np.ascontiguousarray(load.T), np.ascontiguousarray(cost.T)
        self._tables = Tables(problem.opening_cost, *by_facility, reach_of(load.T, is_usable.T))
        self._largest_first = np.argsort(-load.min(axis=1), kind="stable")
        costs = np.append(problem.opening_cost, cost[is_usable])
        # Costs that are all multiples of one number differ by at least that.
        is_whole = bool(np.all(costs == np.floor(costs)) and costs.max() < 2**53)
        self._grain = float(np.gcd.reduce(costs.astype(np.int64))) if is_whole else 0.0
        # Until there is an assignment, a cost that none reaches stands in for its cost.
        self._cost = 2 * float(problem.opening_cost.sum() + cost.max(axis=1, where=is_usable, initial=0).sum()) or 1.0
        self._choice: Ints | None = None
        self._numbers = itertools.count()
        self._open: list[_Branch] = []  # a heap
        self._leaves: list[_Branch] = []  # with no facility left to decide, and no proof yet

    def run(self) -> Solution:
        tables = self._tables
        if np.isinf(cheapest := tables.cost.min(axis=0)).any():
            return Solution(Status.INFEASIBLE)
        # At first each client pays for its share of a facility.
        prices = (tables.cost + tables.opening[:, None] * tables.load / LIMIT).min(axis=0)
        root = _Branch(float(cheapest.sum()), 0, np.full(len(tables.opening), FREE), prices)
        root, ascent = self._bounded(root, _ROOT_STEPS, _ROOT_STRIDE, _ROOT_SHARE)
        self._plunge(root, ascent)
        while self._open and self._left(_BRANCHING_SHARE):
            if self._may_gain(branch := heapq.heappop(self._open)):
                self._plunge(*self._bounded(branch))
        may_prove = np.count_nonzero(np.isfinite(tables.cost)) <= _MOST_PAIRS_PROVED
        if any(map(self._may_gain, self._open)):
            self._polish(root, self._left(1.0) / (2 if may_prove else 1))
        unproved = sorted(filter(self._may_gain, self._open + self._leaves))
        if any(map(self._may_gain, self._open)) and may_prove:
            unproved = [root._replace(bound=unproved[0].bound, state=self._fixed(root, ascent))]
        finish = self._prove if may_prove else self._search_on
        unproved = [finish(each, self._left(1.0) / min(len(unproved) - at, 2)) for at, each in enumerate(unproved)]
        bound = min((self._rounded(each.bound) for each in unproved if self._may_gain(each)), default=math.inf)
        if self._choice is None:
            return Solution(Status.INFEASIBLE) if bound == math.inf else Solution(Status.NOT_FOUND, bound=bound)
        status = Status.OPTIMAL if bound == math.inf else Status.FEASIBLE
        return Solution(status, self._choice, self._cost, min(bound, self._cost))

    def _left(self, share: float) -> float:
        return max(self._began + share * self._time_limit - time.monotonic(), 0.0)

    def _rounded(self, bound: float) -> float:
        grain = self._grain
        return grain * math.ceil(bound / grain * (1 - _PROVED) - 1e-6) if grain and bound < math.inf else bound

    def _may_gain(self, branch: _Branch) -> bool:
        return self._is_below(branch.bound)

    def _is_below(self, bound: float) -> bool:
        ceiling = self._cost * (1 - _PROVED) if self._choice is not None else 0.75 * self._cost
        return self._rounded(bound) < ceiling

    def _bounded(
        self,
        branch: _Branch,
        steps: int = _BRANCH_STEPS,
        stride: float = _BRANCH_STRIDE,
        share: float = _BRANCHING_SHARE,
    ) -> tuple[_Branch, Ascent]:
        """Raise its bound in rounds, and try for an assignment after each."""
        tables, state, best = self._tables, branch.state, None
        each = min(max(_PAIRS_A_ROUND // tables.cost.size, 1), _STEPS_A_ROUND)
        for _ in range(-(-steps // each)):
            # A target far above the optimum would throw the prices about.
            known = best.bound if best else float(branch.prices.sum())
            target = min(self._cost, _FARTHEST * known) if known > 0 else self._cost
            found = ascend(tables, state, best.prices if best else branch.prices, target, stride, each)
            # A round that is too short to halve its stride leaves that to this loop.
            stride = found.stride if best is None or found.bound > best.bound else min(found.stride, stride / 2)
            best = found if best is None or found.bound > best.bound else best
            if not self._is_below(best.bound):
                break
            self._offer(assign(tables, found.is_open, found.serves, self._largest_first))
            if stride < _LEAST_STRIDE or not self._left(share):
                break
        assert best is not None
        return branch._replace(bound=max(branch.bound, best.bound), prices=best.prices), best

    def _fixed(self, branch: _Branch, ascent: Ascent) -> Ints:
        """Decide the facilities that are too dear to open, or to close."""
        state, (base, penalty) = branch.state.copy(), penalties(self._tables.reach, branch.state, ascent)
        for at in np.flatnonzero(state == FREE):
            if not self._is_below(base + abs(penalty[at])):
                state[at] = OPEN if penalty[at] < 0 else CLOSED
        return state

    def _plunge(self, branch: _Branch, ascent: Ascent) -> None:
        """Open the facility that is most in doubt, again and again. The branches in which they are closed wait."""
        while self._may_gain(branch):
            state = self._fixed(branch, ascent)
            if not len(free := np.flatnonzero(state == FREE)):
                self._leaves.append(self._settled(branch._replace(state=state)))
                return
            if not self._left(_BRANCHING_SHARE):
                heapq.heappush(self._open, branch)
                return
            at = free[np.abs(ascent.openness[free] - 0.6).argmin()]
            likely = OPEN if ascent.openness[at] > 0.2 else CLOSED
            other, state[at] = state.copy(), likely
            other[at] = -likely
            heapq.heappush(self._open, _Branch(branch.bound, next(self._numbers) + 1, other, branch.prices))
            branch, ascent = self._bounded(branch._replace(state=state))

    def _settled(self, leaf: _Branch) -> _Branch:
        leaf = self._bounded(leaf._replace(number=next(self._numbers) + 1))[0]
        steps = _LEAF_STEPS_PER_CLIENT * len(leaf.prices)
        return self._search_on(leaf, min(_LEAF_SHARE * self._time_limit, self._left(1.0)), steps)

    def _polish(self, root: _Branch, seconds: float) -> None:
        """Search among the best assignment's facilities, or with none among all."""
        sites = np.arange(len(root.state))
        is_used = np.isin(sites, sites if self._choice is None else self._choice)
        self._search_on(root._replace(state=np.where(is_used, OPEN, CLOSED)), seconds)

    def _search_on(self, branch: _Branch, seconds: float, steps: int | None = None) -> _Branch:
        """The placement search, for a leaf."""
        if not (seconds and self._may_gain(branch)) or (branch.state == FREE).any():
            return branch
        opening, load, cost, _ = self._tables
        client, facility = np.nonzero(self._usable(branch.state).T)
        starts, room = np.arange(len(client) + 1), np.ones(len(opening))
        problem = Problem(
            len(branch.prices), room, client, cost[facility, client], starts, facility, load[facility, client]
        )
        found = solve(problem, time_limit=seconds, seed=self._seed, max_steps=steps)
        if found.choice is not None:
            self._offer(facility[found.choice])
        least = math.inf if found.status is Status.INFEASIBLE else found.bound or 0.0
        return branch._replace(bound=max(branch.bound, least + opening[branch.state == OPEN].sum()))

    def _prove(self, branch: _Branch, seconds: float) -> _Branch:
        if not (seconds and self._may_gain(branch)):
            return branch
        opening, load, cost, _ = self._tables
        usable = self._usable(branch.state) & (opening[:, None] + cost <= self._cost)
        problem = FacilityProblem(opening, load.T, np.where(usable, cost, np.inf).T)
        choice, bound = solve_location(problem, branch.state == OPEN, self._cost, seconds)
        if choice is not None:
            self._offer(choice)
        return branch._replace(bound=max(branch.bound, bound))

    def _usable(self, state: Ints) -> Bools:
        usable: Bools = np.isfinite(self._tables.cost) & (state != CLOSED)[:, None]
        return usable

    def _offer(self, choice: Ints) -> None:
        if (choice == UNASSIGNED).any():
            return
        (opening, load, cost, _), clients = self._tables, np.arange(len(choice))
        total = float(opening[np.unique(choice)].sum() + cost[choice, clients].sum())
        if total < self._cost and np.bincount(choice, load[choice, clients]).max() <= LIMIT:
            self._cost, self._choice = total, choice
