"""The adaptive policy's compiled scan for a pod's best place."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled
from scheduler_plugin.placement.kernels import fitting, idle_shares

# The forecast prices a kind of pod at its mean, so one that is nearly worth its price is let in.
MARGIN = 0.95
MEMO = 1 << 14
MOST_MODELS = 256
NEGLIGIBLE = 1e-9  # devices
# Scales the cost of a class that the pod cannot pay for, so that it comes last and is known for what it is.
TOO_DEAR = 1e100
_MOST_EXAMINED = 128
# Tie-breaks, as shares of the value: nodes with fewer kinds of resource, tighter nodes, emptier pools, busier racks.
_PLAINER, _TIGHTER, _EMPTIER, _BUSIER = 1e-4, 1e-5, 1e-7, 1e-9
# What a pod with no device pays for a node with some, as a multiple of all else that is at stake.
_LAST_RESORT = 100.0
# What a pod with devices pays for a node that may soon be whole again, against stranding as much as it takes.
_DRAINING = 2.0
_YOUNG = 600**0.75  # Ages below ten minutes say little.
_STIR = 0x2545F4914F6CDD1D


class Rates(NamedTuple):
    """Prices are per hour. Size is one unit for all resources: `weights @ demand`."""

    node_class: Ints
    prices: Floats  # [class, resource]
    floors: Floats  # [class, resource], per unit of size
    spare: Floats  # [class, resource], per unit of size: the most that room costs which no idle device needs
    resource_kinds: Floats  # by class
    has_devices: Bools  # by class
    device_counts: Floats  # by resource
    device_needs: Floats  # by resource
    starving: float  # the cost of leaving one idle device without what it needs
    weights: Floats
    shapes: Floats  # by class, shape and resource: the common demands
    popularity: Floats  # [class, shape]
    stranding: float
    looseness: float
    premium: float
    size_per_byte: float
    memo_keys: Ints
    memo_values: Floats


class View(NamedTuple):
    """The cluster. `free` and `pool_free` follow it as pods are placed."""

    capacity: Ints
    free: Ints
    pod_slots: Ints  # by node
    pod_slots_when_idle: Ints
    starts: Floats  # by node: the sum of its pods' starts
    model: Ints  # by node: equal for nodes of one size
    follows_twin: Bools  # by node: the one before it is of its size and class, in its rack and domain
    domain: Ints  # by node, of the narrowest level
    domain_sizes: Ints
    pool_free: Ints
    rack: Ints
    zone: Ints
    rack_zone: Ints
    distances: Floats
    tilts: Floats


@compiled
def class_costs(
    rates: Rates, columns: Ints, amounts: Ints, storage_price: float, value: float, budget: float
) -> tuple[Floats, Floats, float]:
    """The pod's price and what that weighs in the search, as [whether it starves a device, class]; and its size."""
    size, devices = 0.0, 0.0
    for index in range(len(columns)):
        size += rates.weights[columns[index]] * amounts[index]
        devices += rates.device_counts[columns[index]] * amounts[index]
    prices, costs = np.empty((2, len(rates.floors))), np.empty((2, len(rates.floors)))
    for each in range(len(rates.floors)):
        price, floor, spare = storage_price, 0.0, 0.0
        for index in range(len(columns)):
            price += rates.prices[each, columns[index]] * amounts[index]
            floor = max(floor, rates.floors[each, columns[index]])
            spare = max(spare, rates.spare[each, columns[index]])
        prices[0, each] = prices[1, each] = price = max(price, floor * size)
        if not devices and spare < np.inf:
            prices[0, each] = min(price, max(storage_price, spare * size))
        for starves in range(2):
            price = prices[starves, each]
            plainness = _PLAINER * value * rates.resource_kinds[each]
            costs[starves, each] = price + plainness if MARGIN * price <= budget else TOO_DEAR * price
    return prices, costs, size


@compiled
def choose(
    rates: Rates,
    state: View,
    allowed: Bools,
    columns: Ints,
    amounts: Ints,
    sites: Ints,
    pools: Ints,
    reach: int,
    volume: int,
    storage_price: float,
    value: float,
    stake: float,
    budget: float,
    now: float,
    spares_racks: bool,
    copies: int,
) -> list[tuple[int, int, float, bool]]:
    """For each copy of a pod in turn: the best node, its storage site, its price, and whether it starves a device.

    The list ends where none fits, or with the first that is too dear. Copies take their room here, and give it back.
    `reach` is -1 for a pod with no volume. With `spares_racks`, it opens a node in the busiest rack.
    """
    prices, class_cost, size = class_costs(rates, columns, amounts, storage_price, value, budget)
    by_class = class_cost[0].copy()
    demand = np.zeros(len(state.free), np.int64)
    for index in range(len(columns)):
        demand[columns[index]] += amounts[index]
    last_resort = 0.0
    if not (rates.device_counts * demand).any():
        last_resort = _LAST_RESORT * (value + prices.max() + rates.starving + (rates.stranding + rates.premium) * size)
    for each in range(len(by_class)):
        by_class[each] += rates.looseness * size * rates.resource_kinds[each] + last_resort * rates.has_devices[each]
    rack, node_class = state.rack, rates.node_class
    fits = fitting(allowed, state.free, columns, amounts)
    site_costs = np.empty(len(sites))
    _price_sites(site_costs, -1, rates, state, sites, pools, volume, value)
    candidates = _candidates(state, fits, sites, site_costs)
    choices, taken = [(0, 0, 0.0, False)][:0], [(0, 0, 0.0)][:0]
    starving = np.empty(0)  # by candidate, once it is needed
    while len(candidates):
        by_rack, rack_site, own = _storage_costs(rates, state, fits, sites, site_costs, reach, stake, size)
        costs, cheapest, least = np.empty(len(candidates)), 0, np.inf
        for index in range(len(candidates)):
            node = candidates[index]
            cost = by_rack[np.uint64(rack[node])]
            if len(own):
                cost = min(cost, own[node])
            costs[index] = cost = cost + by_class[np.uint64(node_class[node])]
            if cost < least:
                cheapest, least = index, cost
        if least == np.inf:
            break
        best = int(candidates[cheapest])
        if MARGIN * prices[0, node_class[best]] <= budget:
            if rates.has_devices[node_class[best]]:
                if not len(starving):
                    starving = starved(rates, state, candidates, demand)
                for index, devices in enumerate(starving):
                    costs[index] += (rates.starving + _PLAINER * value) * devices
                    if devices > NEGLIGIBLE:
                        each = node_class[candidates[index]]
                        costs[index] += class_cost[1, each] - class_cost[0, each]
                if not last_resort and reach < 0:  # Distance to a volume matters more.
                    costs += (_DRAINING * rates.stranding * size + _TIGHTER * value) * _youth(state, candidates, now)
                cheapest = int(costs.argmin())
            best = _best_packed(rates, state, candidates, costs, cheapest, demand, size, value)
            if spares_racks and state.pod_slots[best] == state.pod_slots_when_idle[best]:
                shares = idle_shares(state.pod_slots, state.pod_slots_when_idle, state.domain, state.domain_sizes)
                for index, node in enumerate(candidates):
                    costs[index] += _BUSIER * value * shares[np.uint64(state.domain[node])]
                best = _best_packed(rates, state, candidates, costs, int(costs.argmin()), demand, size, value)
        site = best if len(own) and own[best] <= by_rack[rack[best]] else rack_site[rack[best]]
        each = node_class[best]
        starves = prices[0, each] < prices[1, each]
        starves = starves and starved(rates, state, np.full(1, best, np.uint32), demand)[0] > NEGLIGIBLE
        choices.append((best, site, prices[int(starves), each], starves))
        if len(choices) == copies or MARGIN * choices[-1][2] > budget:
            break
        pool = pools[np.searchsorted(sites, site)] if reach >= 0 else 0
        taken.append((best, pool, state.starts[best]))
        state.starts[best] += now
        _take(state, best, demand, pool, volume, 1)
        fits[best] = (state.free[columns, best] >= amounts).all()
        _price_sites(site_costs, pool, rates, state, sites, pools, volume, value)
        at = int(np.searchsorted(candidates, best))
        changed = _in_place_of(at, candidates, fits)
        candidates = np.concatenate((candidates[:at], changed, candidates[at + 1 :]))
        if len(starving):
            starving = np.concatenate((starving[:at], starved(rates, state, changed, demand), starving[at + 1 :]))
    for best, pool, starts in taken[::-1]:
        state.starts[best] = starts
        _take(state, best, demand, pool, volume, -1)
    return choices


@compiled
def _take(state: View, node: int, demand: Ints, pool: int, volume: int, sign: int) -> None:
    for column in range(len(demand)):
        state.free[column, node] -= sign * demand[column]
    if volume:
        state.pool_free[pool] -= sign * volume


@compiled
def starved(rates: Rates, state: View, nodes: NDArray[np.uint32], demand: Ints) -> Floats:
    """For each of the nodes, how many more of its idle devices would lack CPU or memory if it took the demand."""
    total, idle, taken = np.zeros(len(nodes)), np.zeros(len(nodes)), 0.0
    for column, count in enumerate(rates.device_counts):
        if count:
            capacity, free = state.capacity[column], state.free[column]
            taken += count * demand[column]
            for index, node in enumerate(nodes):
                total[index] += count * capacity[node]
                idle[index] += count * free[node]
    before, after = np.zeros(len(nodes)), np.zeros(len(nodes))
    for column, need in enumerate(rates.device_needs):
        if need:
            capacity, free, amount = state.capacity[column], state.free[column], demand[column]
            for index, node in enumerate(nodes):
                served = max(1 / need, total[index] / max(capacity[node], 1))
                before[index] = max(before[index], idle[index] - served * free[node])
                after[index] = max(after[index], idle[index] - taken - served * (free[node] - amount))
    return after - before


@compiled
def _youth(state: View, nodes: NDArray[np.uint32], now: float) -> Floats:
    """1 for an idle node. 0 for the one whose pods' ages add up to most, as it is the least likely to empty soon."""
    ages = np.empty(len(nodes))
    for index, node in enumerate(nodes):
        pods = max(state.pod_slots_when_idle[node] - state.pod_slots[node], 0)
        total = max(pods * now - state.starts[node], 0.0)
        ages[index] = np.sqrt(np.sqrt(pods * total**3))  # A pod's time to run grows more slowly than its age.
    youth: Floats = 1 - ages / max(ages.max(), _YOUNG)
    return youth


@compiled
def _candidates(state: View, fits: Bools, sites: Ints, site_costs: Floats) -> NDArray[np.uint32]:
    """The nodes that fit, less each idle one that follows an idle twin: it would cost the same."""
    slots, when_idle, follows_twin = state.pod_slots, state.pod_slots_when_idle, state.follows_twin
    is_kept = np.zeros(-(-len(fits) // 8) * 8, np.bool_)
    is_kept[0] = fits[0]
    for node in range(np.uint64(1), np.uint64(len(fits))):
        last = node - np.uint64(1)
        are_idle = (slots[node] == when_idle[node]) & (slots[last] == when_idle[last])
        is_kept[node] = fits[node] & (not (fits[last] & are_idle & follows_twin[node]))
    for index in range(len(sites)):
        site = np.uint64(sites[index])
        is_kept[site] |= fits[site] & (site_costs[index] < np.inf)
    positions, found = np.empty(len(is_kept), np.uint32), np.uint32(0)
    for word, bits in enumerate(is_kept.view(np.uint64)):  # Most are not kept, so they are passed over by eights.
        if bits:
            for node in range(np.uint64(8 * word), np.uint64(8 * word + 8)):
                positions[found] = node
                found += np.uint32(is_kept[node])
    return positions[:found]


@compiled
def _in_place_of(at: int, candidates: NDArray[np.uint32], fits: Bools) -> NDArray[np.uint32]:
    """A candidate that has taken a copy may be full, and no longer stands for the twin that follows it."""
    node = int(candidates[at])
    is_listed = at + 1 < len(candidates) and candidates[at + 1] == node + 1
    has_twin = node + 1 < len(fits) and fits[node + 1] and not is_listed
    return np.arange(node + (not fits[node]), node + 1 + has_twin, dtype=np.uint32)


@compiled
def _price_sites(
    costs: Floats, only_pool: int, rates: Rates, state: View, sites: Ints, pools: Ints, volume: int, value: float
) -> None:
    """Write what the volume pays on the sites of one pool, or with -1 of all. It is infinite where there is no room."""
    tilts, rack, pool_free = state.tilts, state.rack, state.pool_free
    for index in range(len(sites)):
        if only_pool < 0 or pools[index] == only_pool:
            room, tilt = pool_free[np.uint64(pools[index])], tilts[np.uint64(rack[np.uint64(sites[index])])]
            cost = rates.premium * (1 - tilt) * volume * rates.size_per_byte + _EMPTIER * value * volume / max(room, 1)
            costs[index] = cost if room >= volume else np.inf


@compiled
def _storage_costs(
    rates: Rates, state: View, fits: Bools, sites: Ints, site_costs: Floats, reach: int, stake: float, size: float
) -> tuple[Floats, Ints, Floats]:
    """Premiums plus the loss to distance: by rack with its best site, and by node for a volume on the node itself."""
    tilts, rack, zone, rack_zone = state.tilts, state.rack, state.zone, state.rack_zone
    by_rack, rack_site = rates.premium * size * tilts, np.full(len(tilts), -1)
    if reach < 0:
        return by_rack, rack_site, np.empty(0)
    within, zone_cost, zone_site = np.full(len(tilts), np.inf), np.full(len(tilts), np.inf), np.full(len(tilts), -1)
    far_cost, far_site, may_be_own = np.inf, -1, False
    for index in range(len(sites)):
        site, cost = sites[index], site_costs[index]
        home, region = np.uint64(rack[np.uint64(site)]), np.uint64(zone[np.uint64(site)])
        may_be_own |= fits[np.uint64(site)]
        is_best = cost < within[home]
        within[home], rack_site[home] = (cost if is_best else within[home]), (site if is_best else rack_site[home])
        if cost < zone_cost[region]:
            zone_cost[region], zone_site[region] = cost, site
            if cost < far_cost:
                far_cost, far_site = cost, site
    own = np.full(len(rack) if may_be_own else 0, np.inf)
    for index in range(len(sites) if may_be_own else 0):
        own[sites[index]] = by_rack[rack[sites[index]]] + site_costs[index]
    in_rack = stake * state.distances[1] if reach >= 1 else np.inf
    in_zone = stake * state.distances[2] if reach >= 2 else np.inf
    far_cost += stake * state.distances[3] if reach >= 3 else np.inf
    for each in range(len(tilts)):
        region = np.uint64(rack_zone[each])
        cost, site, other = within[each] + in_rack, rack_site[each], zone_cost[region] + in_zone
        cost, site = min(cost, other), (zone_site[region] if other < cost else site)
        rack_site[each] = far_site if far_cost < cost else site
        by_rack[each] += min(cost, far_cost)
    return by_rack, rack_site, own


@compiled
def _best_packed(
    rates: Rates,
    state: View,
    candidates: NDArray[np.uint32],
    costs: Floats,
    cheapest: int,
    demand: Ints,
    size: float,
    value: float,
) -> int:
    """The node that costs least once packing is counted.

    Packing is dear to judge, so it is judged for a bounded number of nodes, from the cheapest on. Idle nodes of one
    size pack alike, so only the cheapest is judged, and they do not hide the nodes in use.
    """
    weights, node_class, keys, memo = rates.weights, rates.node_class, rates.memo_keys, rates.memo_values
    free, slots, slots_when_idle, model = state.free, state.pod_slots, state.pod_slots_when_idle, state.model
    likely_gain, looseness = rates.stranding * size / 4, rates.looseness * size + _TIGHTER * value
    cheapest_idle = np.full(MOST_MODELS, np.inf)
    best, least, examined = -1, np.inf, 0
    for step in range(cheapest - len(candidates), cheapest):
        cost = costs[step]
        if cost - likely_gain >= least:
            continue
        node = candidates[step]
        if slots[node] == slots_when_idle[node]:
            if cost >= cheapest_idle[np.uint64(model[node])]:
                continue
            cheapest_idle[np.uint64(model[node])] = cost
        before = after = node_class[node] + 1
        room = 0.0
        for column in range(len(demand)):
            if weights[column]:
                before = (before ^ (before >> 29) ^ free[column, node]) * _STIR
                after = (after ^ (after >> 29) ^ (free[column, node] - demand[column])) * _STIR
                room += weights[column] * max(free[column, node], 0)
        total = cost + looseness * (1 - size / max(room, size, 1e-12))
        for taken in range(2):
            key = after if taken else before
            place = (key >> 40) & (MEMO - 1)
            if keys[place] != key:
                each = node_class[node]
                keys[place] = key
                memo[place] = _stranded(
                    rates.shapes[each], rates.popularity[each], weights, free[:, node], demand, taken
                )
            total += rates.stranding * (memo[place] if taken else -memo[place])
        if total < least:
            best, least = int(node), total
        examined += 1
        if examined == _MOST_EXAMINED:
            break
    return best


@compiled
def _stranded(shapes: Floats, popularity: Floats, weights: Floats, free: Ints, demand: Ints, taken: int) -> float:
    """What is left once the room is filled with copies of one shape: the best of three drawn from the traffic."""
    leftovers = np.empty(len(popularity))
    for shape in range(len(leftovers)):
        copies, size, total = np.inf, 0.0, 0.0
        for column in range(len(demand)):
            room = max(free[column] - taken * demand[column], 0)
            total += weights[column] * room
            if shapes[shape, column] and weights[column]:
                copies = min(copies, np.floor(room / shapes[shape, column]))
                size += weights[column] * shapes[shape, column]
        leftovers[shape] = total - copies * size if size else total
    expected, rest = 0.0, 1.0
    for _ in range(len(leftovers)):
        best = leftovers.argmin()
        worse = max(rest - popularity[best], 0.0)
        expected += leftovers[best] * (rest**3 - worse**3)
        rest, leftovers[best] = worse, np.inf
    return expected
