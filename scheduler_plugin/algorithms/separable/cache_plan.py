"""CapIBDC at the size of a cluster: price the readers for a bound, then let those prices steer the local search.

It keeps a few copies of the nodes x readers table. The bound lets readers share bandwidth fractionally, so it is looser
where a node can serve only a few.
"""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled
from scheduler_plugin.algorithms.problem import UNASSIGNED
from scheduler_plugin.algorithms.separable.cache import Cache
from scheduler_plugin.algorithms.separable.checks import amounts, indices, numbers
from scheduler_plugin.algorithms.separable.knapsack import fill_fractionally, solve_knapsack
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE

EPSILON = 0.01
PRICE_STEPS = 150
FIRST_STEP, LAST_STEP = 0.15, 0.003
# In each pass over the nodes, a reader costs this share of its price, or what it earns where it is if that is more.
RESERVE_SHARES = (1.0, 0.95, 0.85, 0.6, 0.0, 0.0)
# A problem with fewer node-reader pairs than this gets more branches and more attempts.
PAIR_BUDGET = 1_000_000
MOST_EFFORT = 8


@dataclass(frozen=True, eq=False)
class CachePlan:
    """`holds` is nodes x datasets, and `server[j]` reader j's node or `UNASSIGNED`. No plan is worth over `bound`."""

    holds: Bools
    server: Ints
    objective: float
    bound: float


def plan_caches(
    values: ArrayLike,
    *,
    datasets: ArrayLike,
    sizes: ArrayLike,
    space: ArrayLike,
    rates: ArrayLike,
    bandwidth: ArrayLike,
    seed: int = 0,
    time_limit: float = math.inf,
) -> CachePlan:
    """Choose each node's datasets and readers. `values` is nodes x readers; 0 or less forbids a pair.

    Reader j reads `datasets[j]` at `rates[j]`, dataset t takes `sizes[t]`, and node i has `space[i]` and
    `bandwidth[i]`, which may be infinite. Whatever the time limit, every node is packed once.
    """
    table = numbers("values", values, (None, None))
    nodes, readers = table.shape
    dataset_sizes = amounts("sizes", sizes, (None,))
    wanted = indices("datasets", datasets, (readers,), len(dataset_sizes))
    reader_rates = amounts("rates", rates, (readers,))
    spaces = amounts("space", space, (nodes,), unlimited=True)
    bandwidths = amounts("bandwidth", bandwidth, (nodes,), unlimited=True)

    # From here on, the readers of a dataset are neighbours and only nodes that can serve one are listed.
    order = np.argsort(wanted, kind="stable")
    wanted, reader_rates, table = wanted[order], reader_rates[order], table.take(order, axis=1)
    table *= (table > 0) & (reader_rates <= bandwidths[:, None]) & (dataset_sizes[wanted] <= spaces[:, None])
    useful = np.flatnonzero(table.any(axis=1))
    holds, server = np.zeros((nodes, len(dataset_sizes)), np.bool_), np.full(readers, UNASSIGNED)
    if not len(useful):
        return CachePlan(holds, server, 0.0, 0.0)
    table = table[useful]
    effort = min(max(PAIR_BUDGET // table.size, 1), MOST_EFFORT)
    caches = [
        Cache(wanted, dataset_sizes, spaces[node], reader_rates, bandwidths[node], epsilon=EPSILON, branches=effort)
        for node in useful
    ]

    # One step on one node compiles the loops, which should not count as searching.
    _find_prices(table[:1], caches[:1], -math.inf)
    started = time.monotonic()
    prices, bound = _find_prices(table, caches, started + time_limit / 2)
    random = np.random.default_rng(seed)
    objective, best = 0.0, server
    for _ in range(effort):
        value, found = _search(table, caches, prices, random, started + time_limit)
        if value > objective:
            objective, best = value, found
        if objective >= bound * (1 - EPSILON / 10) or time.monotonic() > started + time_limit:
            break
    served = best != UNASSIGNED
    holds[useful[best[served]], wanted[served]] = True
    server[order[served]] = useful[best[served]]
    return CachePlan(holds, server, objective, max(bound, objective))


def _find_prices(values: Floats, caches: list[Cache], deadline: float) -> tuple[Floats, float]:
    """Readers' prices and their Lagrangian bound, by subgradient steps on them and on the price of bandwidth.

    Each price has its own step, set by its recent gradients as in Adam, since readers' values differ by far.
    """
    nodes, readers = values.shape
    rates, sizes = caches[0].rates, caches[0].type_sizes
    starts = np.searchsorted(caches[0].types, np.arange(len(sizes) + 1))
    spaces, bandwidths = np.array([cache.space for cache in caches]), np.array([cache.bandwidth for cache in caches])
    highest = values.max(axis=0)
    scale = np.append(highest, np.full(nodes, highest.sum() / (rates @ (highest > 0) or 1.0) / 2))
    supply = np.append(np.ones(readers), bandwidths)
    prices = np.append(highest * 0.3, np.zeros(nodes))
    best_prices, best_bound = highest, float(highest.sum())
    trend, spread = np.zeros(len(prices)), np.zeros(len(prices))
    for count, step in enumerate(np.geomspace(FIRST_STEP, LAST_STEP, PRICE_STEPS), 1):
        gain, demand = _demand_at(prices, values, rates, starts, sizes, spaces, bandwidths)
        if (bound := float(gain + prices @ supply)) < best_bound:
            best_prices, best_bound = prices[:readers], bound
        if time.monotonic() > deadline:
            break
        excess = (demand - supply) / np.where(supply > 0, supply, 1.0)
        trend += 0.4 * (excess - trend)
        spread += 0.1 * (excess**2 - spread)
        prices = np.maximum(prices + step * scale * trend / (np.sqrt(spread / (1 - 0.9**count)) + TOLERANCE), 0.0)
    return best_prices, best_bound


@compiled
def _demand_at(
    prices: Floats, values: Floats, rates: Floats, starts: Ints, sizes: Floats, spaces: Floats, bandwidths: Floats
) -> tuple[float, Floats]:
    """A bound on the nodes' gain when each buys readers and bandwidth as it likes, and how much of each they buy.

    Space stays a hard limit, and so does bandwidth within any one dataset. That keeps the bound tight when a node
    holds only a few datasets, or one dataset could use all of its bandwidth.
    """
    nodes, readers = values.shape
    total, demand = 0.0, np.zeros(readers + nodes)
    surplus, shares = np.empty(readers), np.empty(readers)
    gains, loads = np.empty(len(sizes)), np.empty(len(sizes))
    for node in range(nodes):
        rate_price = prices[readers + node]
        for reader in range(readers):
            surplus[reader] = max(values[node, reader] - prices[reader] - rate_price * rates[reader], 0.0)
            shares[reader] = surplus[reader] > 0
        for dataset in range(len(sizes)):
            first, last = starts[dataset], starts[dataset + 1]
            gain, load = 0.0, 0.0
            for reader in range(first, last):
                gain += surplus[reader]
                load += rates[reader] * shares[reader]
            if load > bandwidths[node]:
                gain, load = 0.0, bandwidths[node]
                for offset, share in enumerate(fill_fractionally(surplus[first:last], rates[first:last], load)):
                    shares[first + offset] = share
                    gain += share * surplus[first + offset]
            gains[dataset], loads[dataset] = gain, load
        held, bound = solve_knapsack(gains, sizes, spaces[node], EPSILON)
        total += bound
        for cached in np.flatnonzero(held):
            demand[readers + node] += loads[cached]
            for reader in range(starts[cached], starts[cached + 1]):
                demand[reader] += shares[reader]
    return total, demand


def _search(
    values: Floats, caches: list[Cache], prices: Floats, random: np.random.Generator, deadline: float
) -> tuple[float, Ints]:
    """Repack one node at a time. Prices keep the first nodes from taking readers that later ones serve better."""
    server, earned = np.full(len(prices), UNASSIGNED), np.zeros(len(prices))
    for reserve in RESERVE_SHARES:
        late = time.monotonic() > deadline
        for node in random.permutation(len(caches)):
            own = server == node
            marginal = values[node] - np.maximum(np.where(own, 0.0, earned), 0.0 if late else reserve * prices)
            packed = caches[node].pack(marginal).shares > 0
            if marginal[packed].sum() > np.maximum(marginal[own], 0.0).sum():
                server[own], earned[own] = UNASSIGNED, 0.0
                server[packed], earned[packed] = node, values[node, packed]
        if late:
            break
    return float(earned.sum()), server
