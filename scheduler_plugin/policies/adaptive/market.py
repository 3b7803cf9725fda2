"""The sampled traffic and the cluster's room as small arrays, with like nodes pooled in classes."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.storage.pools import UNLIMITED, Supply
from scheduler_plugin.model.rules import Rules
from scheduler_plugin.placement.options import node_options
from scheduler_plugin.policies.adaptive.room import sums_by_class, usable_shares
from scheduler_plugin.policies.adaptive.sample import Sample

_MOST_RULES = 256
_MOST_MASKS = 32
_MOST_CLASSES = 16
_MOST_STORES = 8
_COMMON_SHAPES = 8


@dataclass(slots=True)
class Store:
    """Pools of limited size, and the storage classes that draw on them."""

    classes: list[str]
    supply: Supply
    capacity: float
    free: float


def typical_distance(cluster: Cluster) -> float:
    """The distance at which a request is valued before it has a place: mostly in the rack, at times in the zone."""
    distances = cluster.settings.distances
    return (3 * distances.rack + distances.zone) / 4


class Market:
    """Arrays are indexed by arrival, node class, resource or store, in that order."""

    def __init__(self, cluster: Cluster, sample: Sample) -> None:
        ledger = cluster.ledger
        shapes, shape_of = sample.shapes()
        shape_demand = np.zeros((len(shapes), len(ledger.free)))
        arrivals = Counter[Rules]()
        for shape, ((rules, demand), times) in enumerate(zip(shapes, np.bincount(shape_of).tolist(), strict=True)):
            arrivals[rules] += times
            for column, amount in ledger.demand(demand.requests).pairs:
                shape_demand[shape, column] += amount

        common = arrivals.most_common(_MOST_RULES)
        masks = {each: node_options(cluster.nodes, each).allowed for each, _ in common}
        distinct = dict(islice({id(mask): mask for mask in masks.values()}.items(), _MOST_MASKS))
        self.node_class, self.largest, open_to = _classes_for(cluster, list(distinct.values()))
        by_class = dict(zip(distinct, open_to, strict=True))
        self.allowed = {each: by_class[id(mask)] for each, mask in masks.items() if id(mask) in by_class}
        nowhere = np.zeros(len(self.largest), bool)
        shape_fits = np.array([self.allowed.get(each, nowhere) for each, _ in shapes])
        shape_fits &= (shape_demand[:, None] <= self.largest).all(axis=2)

        self.demand: Floats = shape_demand[shape_of]
        self.fits: Bools = shape_fits[shape_of]
        _, self.value, self.stake = sample.columns()
        self.worth: Floats = self.value - typical_distance(cluster) * self.stake
        self.stores, self.stored = _stores(cluster, sample.stored(_MOST_STORES), len(shape_of))
        self.wanted: Bools = np.take(shape_fits.any(axis=0), self.node_class)  # by node
        self.capacity = self._by_class(ledger.capacity)
        self.weights = self._weights()
        self.size: Floats = np.maximum(self.demand @ self.weights, 1e-12)
        shape_sizes = np.bincount(shape_of, self.size).astype(float)
        self.shapes, self.popularity = self._common(shape_demand, shape_fits, shape_sizes)

        free = np.maximum(ledger.free, 0)
        self.usable: Floats = usable_shares(free, self.node_class, self.shapes, self.popularity)  # by node
        self.used: Floats = self.capacity - self._by_class(free)
        self.free = self._by_class(free * self.usable)
        # A full node's spare memory comes back as its pods end. A gap too small in every resource is lost for good.
        counted = (ledger.capacity > 0) & (self.weights > 0)[:, None]
        gap = np.min(free / np.maximum(ledger.capacity, 1), axis=0, where=counted, initial=1.0) * (1 - self.usable)
        self.reusable: Floats = np.maximum(self.capacity - self.free - self._by_class(ledger.capacity * gap), 0.0)

    def _by_class(self, amounts: Floats | Ints) -> Floats:
        return sums_by_class(amounts.astype(float, copy=False), self.node_class, self.wanted)

    def _weights(self) -> Floats:
        """One unit of size for all resources: each counts by its share of the cluster, and by how much it is wanted."""
        total, demand = np.maximum(self.capacity.sum(axis=0), 1.0), self.demand[self.fits.any(axis=1)]
        if not len(demand):
            return np.zeros(len(total))
        weights: Floats = demand.sum(axis=0) / total**2
        return weights / float((demand @ weights).mean())

    def _common(self, demand: Floats, fits: Bools, sizes: Floats) -> tuple[Floats, Floats]:
        """For each class, the shapes that will take most of it, and their shares."""
        pull = fits.T * (sizes / np.maximum(fits @ (self.capacity @ self.weights), 1e-12))
        top = np.argsort(-pull, axis=1, kind="stable")[:, :_COMMON_SHAPES]
        shares = np.take_along_axis(pull, top, axis=1)
        return demand[top], np.ascontiguousarray(shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300))


def group(features: Floats) -> Ints:
    """Number the distinct rows, which hold small whole numbers, in the order of their first appearance."""
    mixers = 1 + np.random.default_rng(0).random(features.shape[1])
    _, first, codes = np.unique((features * mixers).sum(axis=1), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def _classes_for(cluster: Cluster, masks: list[Bools]) -> tuple[Ints, Floats, list[Bools]]:
    """Each node's class, the most that a node of each class has, and the classes that each mask reaches."""
    capacity = cluster.ledger.capacity
    last: dict[Hashable, tuple[Ints, Floats, list[Bools]]] = cluster.nodes.derived("the market's classes", dict)
    if (key := (len(capacity), *[mask.tobytes() for mask in masks])) not in last:
        classes = _classes(capacity, masks)
        largest = np.zeros((classes.max() + 1, len(capacity)))
        for column, amounts in enumerate(capacity):
            np.maximum.at(largest[:, column], classes, amounts.astype(float))
        last.clear()
        last[key] = classes, largest, [np.bincount(classes, mask, len(largest)) > 0 for mask in masks]
    return last[key]


def _classes(capacity: Ints, masks: list[Bools]) -> Ints:
    """Nodes of about one size that the same pods may use. Sizes are told apart as finely as the limit allows."""
    octaves = np.log2(capacity + 1.0)
    for fineness in (4, 1, 0):
        classes = group(np.vstack([*masks, capacity > 0, np.round(fineness * octaves)]).T)
        if classes.max() < _MOST_CLASSES:
            return classes
    rank = np.argsort(np.argsort(-np.bincount(classes), kind="stable"))
    return np.minimum(rank[classes], _MOST_CLASSES - 1)


def _stores(cluster: Cluster, asked: dict[str, Floats], arrivals: int) -> tuple[list[Store], Floats]:
    """The stores that the sample draws on, and the bytes that each arrival asks of each."""
    pools = cluster.pools
    pools.refresh()
    stores: dict[bytes, Store] = {}
    for name in asked:
        if name in pools.classes:
            supply = pools.supply(pools.classes[name], 0)
            own = np.unique(supply.pools)
            if len(own) and own[0] != UNLIMITED:
                room = pools.capacity[own].sum(dtype=float), pools.free[own].clip(0).sum(dtype=float)
                stores.setdefault(own.tobytes(), Store([], supply, float(room[0]), float(room[1]))).classes.append(name)
    stored = np.zeros((arrivals, len(stores)))
    for number, store in enumerate(stores.values()):
        stored[:, number] = sum(asked[name] for name in store.classes)
    return list(stores.values()), stored
