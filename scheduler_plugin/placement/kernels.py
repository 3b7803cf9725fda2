"""The compiled scans over nodes that every policy shares."""

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled


@compiled
def fitting(allowed: Bools, free: Ints, columns: Ints, amounts: Ints) -> Bools:
    mask = allowed.copy()
    for index in range(len(columns)):
        room, amount = free[columns[index]], amounts[index]
        for node in range(len(mask)):
            mask[node] &= room[node] >= amount
    return mask


@compiled
def mean_load(capacity: Ints, free: Ints, columns: Ints, amounts: Ints) -> Floats:
    """Each node's load after taking the amounts, as a mean over these resources."""
    load = np.zeros(free.shape[1])
    for index in range(len(columns)):
        room, size, amount = free[columns[index]], capacity[columns[index]], amounts[index]
        for node in range(len(load)):
            load[node] += 1.0 - (room[node] - amount) / max(size[node], 1)
    return load / max(len(columns), 1)


@compiled
def cheapest_storage(
    sites: Ints, site_cost: Floats, reach: int, loss: Floats, rack: Ints, zone: Ints
) -> tuple[Floats, Ints]:
    """For every node, the least of a site's cost plus `loss[level]` within reach, and that site.

    Distance depends only on domains, so the best site is found per domain and then the nodes are scanned once.
    A site with no room costs infinity.
    """
    count = len(rack)
    cost, chosen = np.full(count, np.inf), np.full(count, -1)
    racks, zones = rack.max() + 1, zone.max() + 1
    rack_cost, rack_site = np.full(racks, np.inf), np.full(racks, -1)
    zone_cost, zone_site = np.full(zones, np.inf), np.full(zones, -1)
    far_cost, far_site = np.inf, -1
    for index in range(len(sites)):
        site, price = sites[index], site_cost[index]
        if price == np.inf:
            continue
        cost[site], chosen[site] = price + loss[0], site
        if reach >= 1 and price + loss[1] < rack_cost[rack[site]]:
            rack_cost[rack[site]], rack_site[rack[site]] = price + loss[1], site
        if reach >= 2 and price + loss[2] < zone_cost[zone[site]]:
            zone_cost[zone[site]], zone_site[zone[site]] = price + loss[2], site
        if reach >= 3 and price + loss[3] < far_cost:
            far_cost, far_site = price + loss[3], site
    for node in range(count):
        if rack_cost[rack[node]] < cost[node]:
            cost[node], chosen[node] = rack_cost[rack[node]], rack_site[rack[node]]
        if zone_cost[zone[node]] < cost[node]:
            cost[node], chosen[node] = zone_cost[zone[node]], zone_site[zone[node]]
        if far_cost < cost[node]:
            cost[node], chosen[node] = far_cost, far_site
    return cost, chosen


@compiled
def levels_from(node: int, sites: Ints, rack: Ints, zone: Ints) -> Ints:
    levels = np.empty(len(sites), np.int64)
    for index, site in enumerate(sites):
        levels[index] = 0 if site == node else 1 if rack[site] == rack[node] else 2 if zone[site] == zone[node] else 3
    return levels


@compiled
def idle_shares(free: Ints, free_when_idle: Ints, codes: Ints, sizes: Ints) -> Floats:
    """By domain: the share of its nodes whose free room is as when idle. 0 in domain 0."""
    shares = np.zeros(len(sizes))
    for node in range(len(codes)):
        shares[np.uint64(codes[node])] += free[node] == free_when_idle[node]
    shares /= sizes
    shares[0] = 0.0
    return shares
