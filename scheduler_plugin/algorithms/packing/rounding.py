"""From the facilities' choices at some prices to an assignment within capacity, and the improvements close at hand."""

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled
from scheduler_plugin.algorithms.packing.lagrangian import LIMIT, Tables
from scheduler_plugin.algorithms.problem import UNASSIGNED

_LEAST_GAIN = 1e-12  # as a share of what the move saves
_MOST_PASSES = 20


@compiled
def assign(tables: Tables, is_open: Bools, serves: Bools, order: Ints) -> Ints:
    """Each client's facility, which may be `UNASSIGNED`. Those that no open facility chose are placed in `order`."""
    opening, load, cost, _ = tables
    facilities, clients = cost.shape
    choice, used, unpaid = np.full(clients, UNASSIGNED), np.zeros(facilities), np.where(is_open, 0.0, opening)
    for is_chosen in (True, False):
        for client in order:
            if choice[client] != UNASSIGNED:
                continue
            least = np.inf
            for at in range(facilities):
                may_serve = (is_open[at] and serves[at, client]) or not is_chosen
                if may_serve and used[at] + load[at, client] <= LIMIT and unpaid[at] + cost[at, client] < least:
                    least, choice[client] = unpaid[at] + cost[at, client], at
            if least < np.inf:
                used[choice[client]] += load[choice[client], client]
                unpaid[choice[client]] = 0.0
    if (choice != UNASSIGNED).all():
        for _pass in range(_MOST_PASSES):
            if not _shift(tables, choice, used) + _swap(tables, choice, used):
                break
    return choice


@compiled
def _shift(tables: Tables, choice: Ints, used: Floats) -> int:
    opening, load, cost, _ = tables
    count, made = np.zeros(len(opening), np.int64), 0
    for at in choice:
        count[at] += 1
    for client in range(len(choice)):
        for at in range(len(opening)):
            home = choice[client]
            saved = cost[home, client] + opening[home] * (count[home] == 1)
            spent = cost[at, client] + opening[at] * (count[at] == 0)
            if at != home and spent < saved * (1 - _LEAST_GAIN) and used[at] + load[at, client] <= LIMIT:
                used[home], used[at] = used[home] - load[home, client], used[at] + load[at, client]
                count[home], count[at], choice[client], made = count[home] - 1, count[at] + 1, at, made + 1
    return made


@compiled
def _swap(tables: Tables, choice: Ints, used: Floats) -> int:
    load, cost = tables.load, tables.cost
    by_facility, made = np.argsort(choice), 0
    first = np.searchsorted(choice[by_facility], np.arange(len(used) + 1))
    for one in range(len(choice)):
        for there in range(len(used)):
            here = choice[one]
            if cost[there, one] >= cost[here, one]:
                continue
            for other in by_facility[first[there] : first[there + 1]]:
                saved, spent = cost[here, one] + cost[there, other], cost[there, one] + cost[here, other]
                if choice[other] == there and spent < saved * (1 - _LEAST_GAIN):
                    at_here = used[here] - load[here, one] + load[here, other]
                    at_there = used[there] - load[there, other] + load[there, one]
                    if max(at_here, at_there) <= LIMIT:
                        used[here], used[there], choice[one], choice[other] = at_here, at_there, there, here
                        made += 1
                        break
    return made
