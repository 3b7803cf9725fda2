"""Facility location with a price on each client in place of the duty to serve it. Each facility is then a knapsack."""

from typing import NamedTuple

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE

CLOSED, FREE, OPEN = -1, 0, 1
LIMIT = 1 + FIT_TOLERANCE
_MOST_BRANCHES = 300  # in one knapsack, beyond one for each client; its fractional bound then stands in
_ROUNDING = 1e-13  # of the sums, as a share of their terms
_SLACK = 1e-9  # in adding up reaches
_MEMORY = 0.7  # of the last direction
_PATIENCE = 12  # steps with no better bound before the stride is halved


class Tables(NamedTuple):
    """Indexed [facility, client]. A pair that cannot be used has an infinite cost."""

    opening: Floats
    load: Floats
    cost: Floats
    reach: Floats  # by facility: the most of all the work that it could do, as a share. The open ones must add up to 1.


class Ascent(NamedTuple):
    bound: float
    prices: Floats  # that prove it
    stride: float  # for the next step
    # At those prices, by facility.
    balance: Floats  # its opening cost less what its clients pay over their costs
    is_open: Bools
    serves: Bools  # by client as well
    openness: Floats  # by facility, averaged over the last steps


@compiled
def ascend(tables: Tables, state: Ints, start: Floats, target: float, stride: float, steps: int) -> Ascent:
    """Subgradient steps from the prices `start`, towards a bound of `target`. `state` fixes some facilities."""
    facilities, clients = tables.cost.shape
    prices, direction, openness = start.copy(), np.zeros(clients), np.zeros(facilities)
    serves, balance = np.zeros((facilities, clients), np.bool_), np.zeros(facilities)
    is_open, stalled = np.zeros(facilities, np.bool_), 0
    best = Ascent(-np.inf, prices.copy(), stride, balance.copy(), is_open.copy(), serves.copy(), openness)
    for step in range(steps):
        unserved = np.ones(clients)
        for at in range(facilities):
            if state[at] != CLOSED:
                balance[at] = tables.opening[at] - _knapsack(prices, tables.cost[at], tables.load[at], serves[at])
        bound = prices.sum() + _open_enough(tables.reach, state, balance, is_open)
        magnitude = np.abs(prices).sum()
        for at in range(facilities):
            openness[at] += (is_open[at] - openness[at]) / min(step + 1, 30)
            if is_open[at]:
                magnitude += tables.opening[at] + abs(balance[at])
                for client in range(clients):
                    unserved[client] -= serves[at, client]
        bound -= _ROUNDING * magnitude
        stalled += 1
        if bound > best.bound:
            best = Ascent(bound, prices.copy(), stride, balance.copy(), is_open.copy(), serves.copy(), openness)
            stalled = 0
        elif stalled == _PATIENCE:
            stride, stalled = stride / 2, 0
        length = 0.0
        for client in range(clients):
            direction[client] = unserved[client] + _MEMORY * direction[client]
            length += direction[client] ** 2
        if best.bound >= target or not unserved.any() or length == 0:
            break
        for client in range(clients):
            prices[client] += stride * (target - bound) / length * direction[client]
    return Ascent(best.bound, best.prices, stride, best.balance, best.is_open, best.serves, openness)


@compiled
def _open_enough(reach: Floats, state: Ints, balance: Floats, is_open: Bools) -> float:
    """Mark the facilities with the least balance that reach all the work. Returns no more than that balance."""
    spare = -1 + _SLACK
    for at in range(len(state)):
        spare += reach[at] * (state[at] != CLOSED)
    if spare <= 0:
        return np.inf
    saving, size, total = np.zeros(len(state)), np.zeros(len(state)), 0.0
    for at in range(len(state)):
        size[at] = reach[at] / spare
        if state[at] == FREE and size[at] <= 1:
            saving[at] = balance[at]
    saved = _knapsack(saving, np.zeros(len(state)), size, is_open)
    for at in range(len(state)):
        total += balance[at] * (state[at] != CLOSED)
        is_open[at] = state[at] != CLOSED and not is_open[at]
    return total - saved - _ROUNDING * saved


def reach_of(load: Floats, is_usable: Bools) -> Floats:
    """Each client's work is its least load anywhere. A facility does most with those that load it least for it."""
    work = load.min(axis=0, where=is_usable, initial=1.0)
    if not work.any():
        return np.ones(len(load))
    rate = np.divide(work, load, out=np.zeros_like(load), where=is_usable & (load > 0))
    order = np.argsort(-rate, axis=1)
    rate, load = np.take_along_axis(rate, order, 1), np.take_along_axis(load, order, 1)
    reach: Floats = (rate * (LIMIT - load.cumsum(axis=1) + load).clip(0, load)).sum(axis=1) / work.sum()
    return reach


def penalties(reach: Floats, state: Ints, ascent: Ascent) -> tuple[float, Floats]:
    """A weaker bound, with a price on reach, and by facility what opening it adds to that; if negative, closing it."""
    free = np.flatnonzero((state == FREE) & (reach > 0))
    rates, lacking = ascent.balance[free] / reach[free], 1 - _SLACK - reach[state == OPEN].sum()
    order = np.argsort(rates)
    last = np.searchsorted(reach[free[order]].cumsum(), lacking)
    price = max(float(rates[order[last]]), 0.0) if lacking > 0 and last < len(free) else 0.0
    reduced = ascent.balance - price * reach
    terms = np.concatenate((ascent.prices, ascent.balance[state == OPEN], reduced[state == FREE].clip(max=0)))
    return float(terms.sum() + price * lacking - _ROUNDING * (np.abs(terms).sum() + price)), reduced


@compiled
def _knapsack(prices: Floats, cost: Floats, load: Floats, serves: Bools) -> float:
    """Mark the clients that pay a facility most over their costs. Returns no less than any that fit would pay."""
    wanted, count, total, paid = np.empty(len(prices), np.int64), 0, 0.0, 0.0
    for client in range(len(prices)):
        serves[client] = prices[client] > cost[client]
        if serves[client]:
            wanted[count], count = client, count + 1
            total, paid = total + load[client], paid + prices[client] - cost[client]
    if total <= LIMIT:
        return paid
    profit, size = np.empty(count), np.empty(count)
    for index in range(count):
        size[index] = load[wanted[index]] / (prices[wanted[index]] - cost[wanted[index]])
    densest_first = wanted[np.argsort(size)]
    for index, client in enumerate(densest_first):
        profit[index], size[index], serves[client] = prices[client] - cost[client], load[client], False
    taken, best_taken = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    best = bound = value = 0.0
    room, depth, branches = LIMIT, 0, 0
    while depth >= 0:
        at_most, left, stop = value, room, depth
        while stop < count and size[stop] <= left:
            at_most, left, stop = at_most + profit[stop], left - size[stop], stop + 1
        whole, branches = at_most, branches + 1
        at_most += profit[stop] * left / size[stop] if stop < count else 0.0
        if at_most > best and branches > _MOST_BRANCHES + count:
            bound = max(bound, at_most)
        elif at_most > best:
            taken[depth:stop] = True
            value, room, depth = whole, left, min(stop + 1, count)
            if value > best:
                best, best_taken = value, taken.copy()
            if depth < count:
                continue
        depth -= 1
        while depth >= 0 and not taken[depth]:
            depth -= 1
        if depth >= 0:
            taken[depth], value, room = False, value - profit[depth], room + size[depth]
            depth += 1
    for index, client in enumerate(densest_first):
        serves[client] = best_taken[index]
    return max(best, bound)
