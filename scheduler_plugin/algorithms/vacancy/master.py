"""The LP over the patterns found so far. Its rows are the kinds, the limits, the groups' members and then the bins."""

import math

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.lp import LinearProgram
from scheduler_plugin.algorithms.vacancy.patterns import Patterns
from scheduler_plugin.algorithms.vacancy.problem import NONE, Vacancy


class Master:
    """The first columns stand for new items with no slot, groups that move, and members that restart where they are."""

    def __init__(self, problem: Vacancy) -> None:
        self._problem, kinds = problem, len(problem.wanted)
        members = np.flatnonzero(problem.group != NONE)
        first_member = kinds + len(problem.limits)
        self.first_bin = first_member + len(members)
        member_row = np.full(len(problem.home), NONE)
        member_row[members] = first_member + np.arange(len(members))
        limit_rows = np.where(problem.counts_against == NONE, NONE, kinds + problem.counts_against)
        # By item: the rows to which a move or a restart adds one.
        self._rows = np.column_stack((limit_rows, member_row))
        self.demanded = np.concatenate((problem.wanted, problem.limits, np.zeros(len(members))))
        lower = np.concatenate((self.demanded, np.full(len(problem.free), -np.inf)))
        upper = np.concatenate((self.demanded, np.ones(len(problem.free))))
        lower[kinds:first_member], upper[:kinds] = -np.inf, np.inf
        self.lp = LinearProgram(lower, upper)
        self.costs: Floats = np.zeros(0)
        self.prohibitive = 2 * float(problem.cost.sum()) + 1

        new = np.flatnonzero(problem.wanted)
        self.shortfalls = len(new)
        self._add(np.full(len(new), self.prohibitive), np.arange(len(new)), new, np.ones(len(new)))
        groups, group = np.unique(problem.group[members], return_inverse=True)
        self._add(np.zeros(len(groups)), group, member_row[members], -np.ones(len(members)))
        column, entry = np.nonzero(self._rows[members] != NONE)
        self._add(problem.cost[members], column, self._rows[members][column, entry], np.ones(len(column)))
        self.first_pattern = len(self.costs)
        # By pattern.
        self.bins: Ints = np.zeros(0, np.int64)
        self._slots: Ints = np.zeros((0, kinds), np.int64)
        self._leavers: list[Ints] = []

    def prices(self, duals: Floats) -> tuple[Floats, Floats]:
        """What a slot of each kind earns, and what it costs each item to leave."""
        problem = self._problem
        slot_price = duals[: len(problem.wanted)].clip(0)
        charged = np.append(duals, 0.0)[self._rows].sum(axis=1)
        return slot_price, (problem.cost + slot_price[problem.kind] - charged).clip(0)

    def add(self, patterns: Patterns, bins: Ints) -> None:
        problem, column_of = self._problem, np.full(len(self._problem.free), NONE)
        column_of[bins] = columns = np.arange(len(bins))
        leavers = np.flatnonzero(patterns.leaves & (column_of[problem.home] != NONE))
        leavers = leavers[np.argsort(column_of[problem.home[leavers]], kind="stable")]
        theirs, slots = column_of[problem.home[leavers]], patterns.slots[bins]
        leaver, entry = np.nonzero(self._rows[leavers] != NONE)
        parts = (
            (*np.nonzero(slots), slots[slots != 0]),
            (theirs, problem.kind[leavers], -np.ones(len(leavers))),
            (theirs[leaver], self._rows[leavers][leaver, entry], np.ones(len(leaver))),
            (columns, self.first_bin + bins, np.ones(len(bins))),
        )
        cells = [np.concatenate(each) for each in zip(*parts, strict=True)]
        costs = np.bincount(theirs, problem.cost[leavers], len(bins)).astype(np.float64)
        self._add(costs, cells[0].astype(np.int64), cells[1].astype(np.int64), cells[2].astype(np.float64))
        self.bins, self._slots = np.append(self.bins, bins), np.concatenate((self._slots, slots))
        self._leavers += np.split(leavers, np.searchsorted(theirs, columns[1:])) if len(bins) else []

    def open_to(self, domain: int) -> None:
        """Allow every pattern but those with slots of a confined kind elsewhere."""
        is_closed = self._slots[:, self._problem.is_confined].any(axis=1) & (self._problem.domain[self.bins] != domain)
        self.lp.set_column_bounds(self.first_pattern + np.arange(len(self.bins)), 0, np.where(is_closed, 0, math.inf))

    def take(self, patterns: Ints) -> None:
        self.lp.set_column_bounds(self.first_pattern + patterns, 1, 1)

    def answer(self, values: Floats) -> tuple[Bools, Ints]:
        """The items that leave and the slots, in a solution of whole numbers."""
        problem, taken = self._problem, np.flatnonzero(values[self.first_pattern :] > 0.5)
        leaves, slots = np.zeros(len(problem.home), bool), np.zeros(problem.allowed.shape, np.int64)
        for pattern in taken:
            leaves[self._leavers[pattern]] = True
        slots[:, self.bins[taken]] = self._slots[taken].T
        return leaves, slots

    def _add(self, costs: Floats, columns: Ints, rows: Ints, entries: Floats) -> None:
        """Entries of one column and row are added up."""
        height = self.first_bin + len(self._problem.free)
        cells, cell = np.unique(columns * height + rows, return_inverse=True)
        sums = np.bincount(cell, entries, len(cells))
        cells, sums = cells[sums != 0], sums[sums != 0]
        if len(costs):
            self.lp.add_columns(
                costs, np.searchsorted(cells // height, np.arange(len(costs) + 1)), cells % height, sums
            )
            self.costs = np.append(self.costs, costs)
