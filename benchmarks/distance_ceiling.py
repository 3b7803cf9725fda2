"""A bound on the audited value of any schedule that never evicts. It counts distance, and uses no code of the product.

A job runs *near*, with its compute and volume in one rack, or *away*, at the zone's distance or more. Racks with equal
storage are pooled. A near job takes room from its pool of racks, and every job takes room from the whole cluster, on
the nodes that could hold it when empty. Room is checked at some instants only. Each step can only raise the optimum.

An LP over merged jobs prices that room. The bound is the price of all room plus each job's best profit at those prices,
which holds for any prices that are not negative, so neither the merging nor the solver's tolerance can break it.
"""

from collections import defaultdict, namedtuple
from functools import cache

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_array, csr_array, eye_array, kron

from benchmarks.audit import IN_RACK, IN_ZONE, SLOT_SLACK

# `chosen` has the names of the jobs that the LP runs.
Bound = namedtuple("Bound", "value chosen")


def bound(nodes, jobs, open_until=0.0, instants=60):
    """With `open_until`, it bounds the schedules that refuse nothing until that share of some resource is asked for."""
    shapes = {}
    shape = np.array([shapes.setdefault(_shape(job), len(shapes)) for job in jobs])
    distances, uses = _options(nodes, list(shapes))
    worth = np.array([job.value * job.runtime / 3600 for job in jobs])
    io_weight = np.array([job.io_weight for job in jobs])
    is_open = np.isfinite(distances[shape])
    earnings = is_open * worth[:, None] * (1 - io_weight[:, None] * np.where(is_open, distances[shape], 0))
    first, last, instants = _stays(jobs, instants)
    by_arrival = np.argsort([job.arrival for job in jobs], kind="stable")
    is_owed = (earnings > 0).any(axis=1)
    is_owed[by_arrival] &= uses[shape[by_arrival], 0].cumsum(axis=0).max(axis=1, initial=0) < open_until

    traits = np.column_stack([shape, first, last, is_owed, io_weight, [job.value for job in jobs]])
    _, leader, kind, counts = np.unique(traits, axis=0, return_index=True, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(kind, column) / counts for column in earnings.T], axis=1)
    prices, taken = _solve(means, counts, is_owed[leader], uses[shape[leader]], first[leader], last[leader], instants)

    until = np.vstack([np.zeros(prices.shape[1]), prices.cumsum(axis=0)])
    profits = earnings - np.einsum("jor,jr->jo", uses[shape], until[last] - until[first])
    best = np.where(is_open, profits, -np.inf).max(axis=1)
    chosen = set()
    for index in np.argsort(-worth, kind="stable"):
        if taken[kind[index]] > 0.5:
            taken[kind[index]] -= 1
            chosen.add(jobs[index].name)
    return Bound(float(prices.sum() + np.where(is_owed, best, best.clip(0)).sum()), chosen)


def _shape(job):
    return tuple(sorted(job.demand.items())), job.tolerates, job.disk


def _stays(jobs, instants):
    """Each job surely runs from instant `first` until before `last`. They are spread over time, and over arrivals."""
    start = np.array([job.arrival for job in jobs]) + SLOT_SLACK
    end = np.array([job.arrival + job.runtime for job in jobs]) - SLOT_SLACK
    evenly = np.linspace(0, end.max() + SLOT_SLACK, instants + 2)[1:-1]
    times = np.union1d(evenly, np.quantile(start, np.linspace(0, 1, instants), method="nearest"))
    first = np.searchsorted(times, start)
    return first, np.maximum(first, np.searchsorted(times, end)), len(times)


def _options(nodes, shapes):
    """By shape and option, the least distance (inf if there is no such place), and the share taken of each limit."""
    stored = defaultdict(int)
    for node in nodes:
        stored[node.rack] += node.capacity["storage"]
    storage = np.array([node.capacity["storage"] for node in nodes], float)
    in_rack = np.array([stored[node.rack] for node in nodes], float)
    regions = [np.ones(len(nodes), bool), *(in_rack == total for total in np.unique(in_rack[in_rack > 0]))]

    @cache
    def capacity(name):
        return np.array([node.capacity.get(name, 0) for node in nodes], float)

    @cache
    def hosts(demand, tolerates):
        fits = np.all([capacity(name) >= size for name, size in demand], axis=0)
        return fits & [node.taints <= tolerates for node in nodes]

    masks = np.array([hosts(demand, tolerates) for demand, tolerates, _ in shapes])
    disks = np.array([disk for _, _, disk in shapes], float)
    holds = storage >= disks[:, None]
    distances = np.full((len(shapes), len(regions)), np.inf)
    for option, region in enumerate(regions):
        is_open = (masks & region).any(axis=1) & (holds & region).any(axis=1)
        if option:
            distances[is_open & (disks > 0), option] = IN_RACK
            distances[(masks & holds & region).any(axis=1) & (disks > 0), option] = 0
        else:
            distances[is_open, option] = IN_ZONE * (disks[is_open] > 0)

    limits = [(disks, storage)]
    for pool in np.unique(masks, axis=0):
        is_confined = ~(masks & ~pool).any(axis=1)
        for name in sorted({name for demand, _, _ in shapes for name, _ in demand}):
            limits.append((is_confined * [float(dict(each[0]).get(name, 0)) for each in shapes], capacity(name) * pool))
    uses = []
    for option, region in enumerate(regions):
        draws = np.isfinite(distances) & ((np.arange(len(regions)) == option) | (option == 0))
        uses += [draws * asked[:, None] / total for asked, room in limits if (total := room[region].sum())]
    return distances, np.stack(uses, axis=2) if uses else np.zeros((*distances.shape, 0))


def _solve(earnings, counts, is_owed, uses, first, last, instants):
    """The price of each whole limit at each instant, and how many jobs of each kind run."""
    changes = np.zeros((instants + 1, uses.shape[2]))
    np.add.at(changes, first, most := counts[:, None] * uses.max(axis=1))
    np.subtract.at(changes, last, most)
    can_bind = (changes.cumsum(axis=0) > 1).any(axis=0)
    prices = np.zeros((instants, uses.shape[2]))
    kind, option = np.nonzero(earnings > 0)
    if not can_bind.any() or not len(kind):
        return prices, counts * (earnings > 0).any(axis=1)

    # A load is the last instant's, plus what starts, less what ends. That keeps the matrix sparse.
    scale, unit, limits = counts.sum(), earnings[kind, option].mean(), can_bind.sum()
    entries = scale * uses[kind, option][:, can_bind]
    column, limit = np.nonzero(entries)
    size = ((instants + 1) * limits, len(kind))
    starts, ends = (
        csr_array((entries[column, limit], (at[kind[column]] * limits + limit, column)), size) for at in (first, last)
    )
    steps = kron(eye_array(instants, k=-1) - eye_array(instants), eye_array(limits))
    once = csr_array((np.ones(len(kind)), (kind, np.arange(len(kind)))), (len(counts), len(kind)))
    result = linprog(
        np.concatenate([-earnings[kind, option] / unit, np.zeros(prices[:, can_bind].size)]),
        A_ub=block_array([[once, csr_array((len(counts), steps.shape[1]))], [-once[is_owed], None]]),
        b_ub=np.concatenate([counts, -counts[is_owed]]),
        A_eq=block_array([[(starts - ends)[:-limits], steps]]),
        b_eq=np.zeros(steps.shape[0]),
        bounds=[(0, None)] * len(kind) + [(None, scale)] * steps.shape[1],
        method="highs-ipm",
    )
    prices[:, can_bind] = (-result.upper.marginals[len(kind) :] * unit * scale).clip(0).reshape(instants, limits)
    return prices, once @ result.x[: len(kind)]
