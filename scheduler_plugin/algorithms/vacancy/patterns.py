"""Each bin's best pattern at given prices: which items leave it, and how many slots of each kind it offers."""

from typing import NamedTuple

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled
from scheduler_plugin.algorithms.vacancy.problem import Vacancy

_TOLERANCE = 1e-7
# Branches searched for each choice of new items, and for one bin in all. Those that are left count by their bounds.
_BRANCHES, _MOST_BRANCHES = 400, 4000


class Patterns(NamedTuple):
    gain: Floats  # by bin, over leaving it as it is
    most_gain: Floats  # no pattern gains more
    leaves: Bools
    slots: Ints  # [bin, kind]


class Pricing:
    def __init__(self, problem: Vacancy) -> None:
        self._problem, order = problem, np.argsort(problem.home, kind="stable")
        first = np.searchsorted(problem.home[order], np.arange(len(problem.free) + 1))
        self._items = first, order, np.array(problem.size, np.float64, order="C"), np.array(problem.kind, np.int64)
        self._free = np.array(problem.free, np.float64, order="C")
        self._slot_size = np.array(problem.slot_size, np.float64, order="C")
        supply = problem.wanted + np.bincount(problem.kind, minlength=len(problem.wanted))
        self._most = np.array(problem.allowed.T * np.minimum(problem.most, supply), np.int64, order="C")
        self._is_new = problem.wanted > 0

    def best(self, slot_price: Floats, leave_price: Floats, bins: Bools, is_inside: Bools) -> Patterns:
        """For the marked bins. Only those that are inside may offer slots of the confined kinds."""
        most = self._most * (is_inside[:, None] | ~self._problem.is_confined)
        kinds = self._slot_size, most, self._is_new, slot_price
        is_ordered = self._problem.is_ordered
        return Patterns(*_best_patterns(np.flatnonzero(bins), self._free, self._items, leave_price, kinds, is_ordered))


@compiled
def _best_patterns(
    bins: Ints,
    free: Floats,
    items: tuple[Ints, Ints, Floats, Ints],
    leave_price: Floats,
    kinds: tuple[Floats, Ints, Bools, Floats],
    is_ordered: bool,
) -> tuple[Floats, Floats, Bools, Ints]:
    first, by_bin, size, kind = items
    slot_size, most, is_new, slot_price = kinds
    gain, most_gain = np.zeros(len(free)), np.zeros(len(free))
    leaves, slots = np.zeros(len(kind), np.bool_), np.zeros(most.shape, np.int64)
    dearest_first = np.argsort(-slot_price)
    for at in bins:
        here = by_bin[first[at] : first[at + 1]]
        here = here[np.argsort(-leave_price[here])]
        offered = dearest_first[(slot_price[dearest_first] > _TOLERANCE) & (most[at][dearest_first] > 0)]
        if not len(offered):
            continue
        # Items of the kinds before a cut may leave, and the kinds from it on may come.
        for cut in range(len(is_new) if is_ordered else 1):
            if cut and not (kind[here] == cut - 1).any():
                continue
            going = here[kind[here] < cut] if is_ordered else here
            new, others = offered[is_new[offered]], offered[~is_new[offered] & (offered >= cut)]
            kept = slice(len(new), len(new) + len(going))
            profit = np.concatenate((slot_price[new], leave_price[going], slot_price[others]))
            sizes = np.concatenate((slot_size[new], size[going], slot_size[others]))
            counts = np.concatenate((most[at][new], np.ones(len(going), np.int64), most[at][others]))
            found, bound, taken = _knapsack(profit, sizes, counts, free[at], kept.start, kept.stop)
            most_gain[at] = max(most_gain[at], bound)
            if found > gain[at]:
                gain[at] = found
                for item in here:
                    leaves[item] = False
                for index, item in enumerate(going):
                    leaves[item] = taken[kept.start + index] == 0
                slots[at] = 0
                for index, each in enumerate(new):
                    slots[at, each] = taken[index]
                for index, each in enumerate(others):
                    slots[at, each] = taken[kept.stop + index]
    return gain, most_gain, leaves, slots


@compiled
def _knapsack(
    profit: Floats, size: Floats, most: Ints, free: Floats, start: int, stop: int
) -> tuple[float, float, Ints]:
    """Branch and bound. Entries `start` to `stop` are in the bin already, and gains are counted from there."""
    count, resources = size.shape
    room, value = free.copy(), 0.0
    taken, best_taken, fitting = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for entry in range(start, stop):
        value += _take(profit, size, room, entry, -1)
        best_taken[entry] = 1
    by_density = np.empty((resources, count), np.int64)
    for resource in range(resources):
        order = np.argsort(size[:, resource] / np.maximum(profit, _TOLERANCE))
        for entry in range(count):
            by_density[resource, entry] = order[entry]
    best = bound = 0.0
    depth = branches = all_branches = 0
    while depth >= 0:
        branches, all_branches = 0 if depth <= start else branches + 1, all_branches + 1
        at_most = value + _fractional(profit, size, most, room, by_density, depth, fitting)
        if depth < count and at_most > best + _TOLERANCE:
            if branches <= _BRANCHES + count and all_branches <= _MOST_BRANCHES:
                taken[depth] = fitting[depth]
                value += _take(profit, size, room, depth, taken[depth])
                depth += 1
                if value > best + _TOLERANCE:
                    best, best_taken = value, taken.copy()
                continue
            bound = max(bound, at_most)
        depth -= 1
        while depth >= 0 and not taken[depth]:
            depth -= 1
        if depth >= 0:
            taken[depth] -= 1
            value += _take(profit, size, room, depth, -1)
            depth += 1
    # An item that may leave for nothing stays all the same if it fits.
    for entry in range(count):
        _take(profit, size, room, entry, best_taken[entry])
    for entry in range(start, stop):
        if not best_taken[entry] and _copies(size, room, entry, 1):
            best_taken[entry] = 1
            best += _take(profit, size, room, entry, 1)
    return best, max(bound, best), best_taken


@compiled
def _take(profit: Floats, size: Floats, room: Floats, entry: int, copies: int) -> float:
    for resource in range(len(room)):
        room[resource] -= copies * size[entry, resource]
    return float(copies * profit[entry])


@compiled
def _copies(size: Floats, room: Floats, entry: int, most: int) -> int:
    for resource in range(len(room)):
        if most * size[entry, resource] > room[resource]:
            most = int(room[resource] / size[entry, resource])
    return most


@compiled
def _fractional(
    profit: Floats, size: Floats, most: Ints, room: Floats, by_density: Ints, depth: int, fitting: Ints
) -> float:
    """A bound on what the entries from `depth` on can add: the least that any one resource allows."""
    for entry in range(depth, len(profit)):
        fitting[entry] = _copies(size, room, entry, most[entry])
    least = np.inf
    for resource in range(len(room)):
        left, total = room[resource], 0.0
        for entry in by_density[resource]:
            if entry >= depth and fitting[entry]:
                if fitting[entry] * size[entry, resource] > left:
                    total += profit[entry] * left / size[entry, resource]
                    break
                left -= fitting[entry] * size[entry, resource]
                total += fitting[entry] * profit[entry]
        least = min(least, total)
    return float(least)
