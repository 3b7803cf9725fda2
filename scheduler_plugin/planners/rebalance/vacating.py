"""The cheapest moves that leave room for some new pods: the board as a `Vacancy`, and its answer as moves."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.vacancy import NONE, Vacancy, most_that_fit, sort_into_kinds, vacate
from scheduler_plugin.cluster.ledger import UNKNOWN, Demand
from scheduler_plugin.planners.eligibility import Budgets
from scheduler_plugin.planners.rebalance.board import Board
from scheduler_plugin.planners.rebalance.places import net_gains
from scheduler_plugin.planners.rebalance.relocation import Relocation, Route
from scheduler_plugin.planners.rebalance.search import Clock
from scheduler_plugin.planners.rebalance.table import FORBIDDEN, NOWHERE, STEPS

_MOST_KINDS = 16
_MOST_ATTEMPTS = 6
_SOLVING_SHARE = 0.6  # of the time that is left, for each attempt
_AS_EXPECTED = 1.02
_UNLIMITED = 2**40


class Newcomers(NamedTuple):
    """Pods of one shape. With no demand, each wants a whole node."""

    demand: Demand | None
    allowed: Bools
    count_wanted: int
    most_on_a_node: int
    is_confined: bool = True  # to the one domain that is to be chosen


class Question(NamedTuple):
    newcomers: Sequence[Newcomers]
    domain: Ints  # by node. 0 is never chosen.
    closed: Bools  # the nodes to which no pod may be moved
    surcharge: Floats | None = None  # by domain, as a weight
    absent: Sequence[int] = ()  # pods whose room counts as free, and whose moves are yet to be paid for


@dataclass
class Answer:
    bound: float
    weight: float = math.inf
    routes: list[Route] = field(default_factory=list)  # in an order in which each has room
    slots: Ints | None = None  # [shape, node]; None if there is no answer
    domain: int = 0


class Vacating:
    """A move weighs 1, plus its cost and the value that it loses to distance, in multiples of `unit`."""

    def __init__(self, board: Board, units: list[list[int]], budgets: Budgets, unit: float) -> None:
        """The pods of each of `units` move together."""
        self._board, self._units, self._budgets, self.unit = board, units, budgets, unit
        self._cluster, table = board.roster.cluster, board.table
        self._in_gangs = {pod for each in units if len(each) > 1 for pod in each}
        is_allowed = table.pull < FORBIDDEN
        _, first, inverse = np.unique(np.packbits(is_allowed, axis=1), axis=0, return_index=True, return_inverse=True)
        self._masks, self._mask = is_allowed[first], inverse.ravel()[table.profile]
        nearest, second = np.partition(table.pull, 1, axis=1)[table.profile, :2].T
        elsewhere = np.where(table.pull[table.profile, table.home[:, 0]] == nearest, second, nearest)
        self._has_other_nodes = elsewhere < FORBIDDEN
        least_loss = (table.stake * elsewhere / STEPS - table.loss).clip(0) * self._has_other_nodes
        self._least_weight = 1 + (table.fee + least_loss) / unit

    @property
    def reachable(self) -> Bools:
        """The nodes on which some movable pod could run."""
        return np.asarray(self._masks[np.unique(self._mask[[unit[0] for unit in self._units]])].any(axis=0))

    def cheapest(self, question: Question, clock: Clock, staying: Sequence[int] = ()) -> Answer:
        """It leaves the board as it was.

        The first attempt takes each kind of pod at its smallest, which proves the bound. If lone pods cannot follow
        that answer, later attempts take each kind at its largest and forbid rings. What is stuck even so then stays.
        """
        weights, stuck, is_cautious, best = self._least_weight.copy(), set(staying), False, None
        # The problem does not keep a gang's members near one another. Once that fails, one attempt moves no gang.
        spared, may_spare = set[int](), True
        for _ in range(_MOST_ATTEMPTS):
            pods, problem = self._problem(question, stuck | spared, weights, is_cautious=is_cautious)
            found = vacate(problem, _SOLVING_SHARE * clock.left)
            best = best or Answer(found.bound)
            if found.slots is None or found.cost >= best.weight:
                if not spared:
                    break
                spared = set()
                continue
            routes, left = Relocation(self._board, pods, problem, found, question.closed).find_routes()
            in_gangs = self._in_gangs.intersection(left)
            stuck.update(left if is_cautious else in_gangs)
            is_cautious |= len(left) > len(in_gangs)
            if in_gangs and may_spare:
                spared, may_spare = self._in_gangs, False
            if not left:
                moved = np.array([pod for route in routes for pod in route], np.int64)
                weights[moved] = self.weights(routes)
                if (weight := float(weights[moved].sum() + problem.surcharge[found.domain])) < best.weight:
                    best = Answer(best.bound, weight, routes, found.slots[problem.wanted > 0], found.domain)
                if best.weight <= _AS_EXPECTED * (best.bound if spared else found.cost):
                    break
                spared = set()
        assert best is not None
        return best

    def fewest_without_budget(self, question: Question, clock: Clock) -> int | None:
        """How many moves it would take if the pass could make any number."""
        problem = self._problem(question, set(), np.ones(len(self._least_weight)), is_cautious=False)[1]
        limits = np.append(_UNLIMITED, problem.limits[1:])
        found = vacate(replace(problem, limits=limits, surcharge=0 * problem.surcharge), _SOLVING_SHARE * clock.left)
        return None if found.slots is None else round(found.cost)

    def most_that_fit(self, question: Question, clock: Clock, staying: Sequence[int]) -> int:
        problem = self._problem(question, set(staying), self._least_weight, is_cautious=False)[1]
        return most_that_fit(problem, _SOLVING_SHARE * clock.left)

    def weights(self, routes: Sequence[Route]) -> Floats:
        """By pod, in order. A move that would gain anyway still counts as a disturbance."""
        if not routes:
            return np.zeros(0)
        pods = np.array([pod for route in routes for pod in route])
        places, table = np.array([place for route in routes for place in route.values()]), self._board.table
        harm: Floats = np.maximum(-net_gains(table, pods, places), table.fee[pods])
        return 1 + harm / self.unit

    def _problem(
        self, question: Question, staying: set[int], weights: Floats, *, is_cautious: bool
    ) -> tuple[Ints, Vacancy]:
        """The pods that may move, and the problem in which they are the items."""
        table, newcomers = self._board.table, question.newcomers
        staying = staying.union(question.absent)
        units = [each for each in self._units if self._may_move(each, staying)]
        pods = np.array([pod for unit in units for pod in unit], np.int64)
        sizes = np.array([len(unit) for unit in units], np.int64)
        free, size, new_size = self._amounts(question, pods)
        is_open = (free >= 0).all(axis=1)
        free, masks = free.clip(0), self._masks & is_open & ~question.closed
        kind = sort_into_kinds(size, self._mask[pods], masks, free.mean(axis=0).clip(1e-3), _MOST_KINDS)
        members = [np.flatnonzero(kind == each) for each in range(kind.max(initial=-1) + 1)]
        extreme = np.max if is_cautious else np.min
        limits, counts_against = self._limits(pods, question.absent)
        return pods, Vacancy(
            free=free,
            domain=question.domain,
            surcharge=np.zeros(max(question.domain.max(), 1) + 1) if question.surcharge is None else question.surcharge,
            slot_size=np.array([*(extreme(size[each], axis=0) for each in members), *new_size]),
            allowed=np.array(
                [masks[np.unique(self._mask[pods[each]])].any(axis=0) for each in members]
                + [each.allowed & is_open for each in newcomers]
            ),
            most=np.array([_UNLIMITED] * len(members) + [each.most_on_a_node for each in newcomers]),
            wanted=np.array([0] * len(members) + [each.count_wanted for each in newcomers]),
            is_confined=np.array([False] * len(members) + [each.is_confined for each in newcomers]),
            home=table.home[pods, 0],
            size=size,
            kind=kind,
            cost=weights[pods],
            group=np.repeat(np.where(sizes > 1, np.arange(len(units)), NONE), sizes),
            counts_against=counts_against,
            limits=limits,
            is_ordered=is_cautious,
        )

    def _may_move(self, unit: list[int], staying: set[int]) -> bool:
        is_there = self._board.roster.pods[unit[0]].uid in self._cluster.ledger.holdings
        return is_there and staying.isdisjoint(unit) and any(self._has_other_nodes[pod] for pod in unit)

    def _amounts(self, question: Question, pods: Ints) -> tuple[Ints, Ints, Ints]:
        """What the nodes have free, the pods' sizes and the newcomers' sizes, with a column for each resource."""
        ledger, table, absent = self._cluster.ledger, self._board.table, list(question.absent)
        free, size = ledger.free.T.copy(), np.zeros((len(table.demand), len(ledger.free)), np.int64)
        size[:, table.columns] = table.demand
        np.add.at(free, table.home[absent, 0], size[absent])
        # The last resource is the right to be on the node. A pod takes one, and a whole node takes all.
        slots = ledger.columns.get("pods", UNKNOWN)
        whole = ledger.free_when_empty[slots].max() + 1
        free = np.column_stack((free, whole - ledger.free_when_empty[slots] + free[:, slots]))
        size = np.column_stack((size[pods], np.ones(len(pods), np.int64)))
        new_size = np.zeros((len(question.newcomers), free.shape[1]), np.int64)
        for row, each in zip(new_size, question.newcomers, strict=True):
            if each.demand:
                row[each.demand.columns] = each.demand.amounts
            else:
                row[-1] = whole
        used = new_size.any(axis=0) | np.append(size[:, :-1].any(axis=0), False)
        return free[:, used], size[:, used], new_size[:, used]

    def _limits(self, pods: Ints, absent: Sequence[int]) -> tuple[Ints, Ints]:
        """The pass's budget of moves, then those of owners and the disruption budgets, and which each pod is under."""
        board, table, records = self._board, self._board.table, self._board.roster.pods
        limits, rows = [int(board.room[table.budget_row]) - len(absent)], dict[int | str, int]()
        spent = defaultdict[str, int](int)
        for pod in [*board.placed, *absent]:
            for budget in self._budgets.covering(records[pod]) if records[pod].node else ():
                spent[budget.key] += 1

        def row(key: int | str, limit: int) -> int:
            if key not in rows:
                rows[key] = len(limits)
                limits.append(limit)
            return rows[key]

        counts_against = np.full((len(pods), 3), NONE)
        counts_against[:, 0] = 0
        for line, pod in zip(counts_against, pods.tolist(), strict=True):
            if (owner := int(table.owner_row[pod])) != NOWHERE:
                line[1] = row(owner, int(board.room[owner]))
            for budget in self._budgets.covering(records[pod]):
                line[2] = row(budget.key, budget.allowed - spent[budget.key])
        return np.array(limits).clip(0, len(records)), counts_against
