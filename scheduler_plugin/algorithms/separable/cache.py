"""A cache as a bin: a request needs bandwidth, and its type needs space once, however many requests share it.

The paper omits its polynomial scheme for caches. This search is our own, and without its limit would be exponential.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Floats
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE
from scheduler_plugin.algorithms.separable.checks import amounts, check_epsilon, indices, numbers
from scheduler_plugin.algorithms.separable.knapsack import fill_fractionally, solve_knapsack
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE, Packing

PRICE_ROUNDS = 12


class Cache:
    """Request j is of type `types[j]` and takes `rates[j]` of the bandwidth; type t takes `type_sizes[t]` of the space.

    With `fractional`, a request may be served in part. Packs at least 1 - `epsilon` of the best value, unless it
    runs out of `branches`.
    """

    def __init__(
        self,
        types: ArrayLike,
        type_sizes: ArrayLike,
        space: float = math.inf,
        rates: ArrayLike | None = None,
        bandwidth: float = math.inf,
        *,
        fractional: bool = False,
        epsilon: float = 0.0,
        branches: int = 200,
    ) -> None:
        self.type_sizes = amounts("type_sizes", type_sizes, (None,))
        self.types = indices("types", types, (None,), len(self.type_sizes))
        self.items = len(self.types)
        if rates is None and bandwidth != math.inf:
            raise ValueError("a bandwidth needs the requests' rates")
        self.rates = np.zeros(self.items) if rates is None else amounts("rates", rates, (self.items,))
        self.space = _room("space", space, self.type_sizes)
        self.bandwidth = _room("bandwidth", bandwidth, self.rates)
        self.fractional = fractional
        self.epsilon = check_epsilon(epsilon)
        self.branches = max(branches, 1)

    def pack(self, values: Floats) -> Packing:
        return _Search(self, numbers("values", values, (self.items,))).run()


def _room(name: str, capacity: float, sizes: Floats) -> float:
    # Finite, so that a price can be put on it.
    return min(float(amounts(name, capacity, (), unlimited=True)), float(sizes.sum())) * (1 + FIT_TOLERANCE)


class _Priced(NamedTuple):
    """The best types when bandwidth is for sale and not limited; what their requests are worth and use."""

    held: Bools
    value: float
    rate: float
    bound: float


class _Search:
    """Branch and bound on which types are held. A branch is the types that it holds and those still undecided.

    Two relaxations bound a branch: ignoring space, which is exact once every type is decided, and pricing bandwidth.
    """

    def __init__(self, cache: Cache, values: Floats) -> None:
        self._cache = cache
        servable = (cache.rates <= cache.bandwidth) | (cache.fractional and cache.bandwidth > 0)
        self._requests = np.flatnonzero((values > 0) & servable)
        self._values = values[self._requests]
        self._types = cache.types[self._requests]
        self._rates = cache.rates[self._requests]
        self._best_shares, self._best = np.zeros(len(self._requests)), 0.0

    def run(self) -> Packing:
        nothing = np.zeros(len(self._cache.type_sizes), np.bool_)
        ticket = itertools.count()
        branches = [(-math.inf, next(ticket), nothing, ~nothing)]
        closed_bound = 0.0
        for _ in range(self._cache.branches):
            if not branches or self._is_close_to(-branches[0][0]):
                break
            negated_bound, _, held, undecided = heapq.heappop(branches)
            room = max(self._cache.space - float(self._cache.type_sizes @ held), 0.0)
            undecided = undecided & (self._cache.type_sizes <= room)
            bound, contested = self._explore(held, undecided, room)
            bound = min(bound, -negated_bound)
            if self._is_close_to(bound) or not contested.any():
                closed_bound = max(closed_bound, bound)
                continue
            largest = nothing.copy()
            largest[np.argmax(np.where(contested, self._cache.type_sizes, -1))] = True
            for child in (held | largest, held):
                heapq.heappush(branches, (-bound, next(ticket), child, undecided & ~largest))
        shares = np.zeros(self._cache.items)
        shares[self._requests] = self._best_shares
        return Packing(shares, max(self._best, closed_bound, -branches[0][0] if branches else 0.0))

    def _is_close_to(self, bound: float) -> bool:
        return bound * (1 - self._cache.epsilon) <= self._best * (1 + TOLERANCE)

    def _explore(self, held: Bools, undecided: Bools, room: float) -> tuple[float, Bools]:
        """The branch's bound, and the types worth branching on."""
        bound, wanted = self._serve(held | undecided)
        if self._is_close_to(bound):
            return bound, wanted & undecided
        # The priced bound is convex in the price: cut it where the tangents of a low and a high price meet.
        cheap = self._price(held, undecided, room, 0.0)
        bound = min(bound, cheap.bound)
        dear = cheap if cheap.rate <= self._cache.bandwidth else _Priced(held, 0.0, 0.0, math.inf)
        for _ in range(PRICE_ROUNDS):
            if cheap.rate <= dear.rate:
                break
            priced = self._price(held, undecided, room, max(cheap.value - dear.value, 0.0) / (cheap.rate - dear.rate))
            bound = min(bound, priced.bound)
            if priced.rate in (cheap.rate, dear.rate) or self._is_close_to(bound):
                break
            cheap, dear = (priced, dear) if priced.rate > self._cache.bandwidth else (cheap, priced)
        self._serve(cheap.held)
        disputed = cheap.held ^ dear.held
        if not disputed.any():
            return bound, wanted & undecided
        self._serve(dear.held)
        return bound, disputed

    def _serve(self, held: Bools) -> tuple[float, Bools]:
        """Fill the bandwidth with requests of these types. Gives a bound on their value, and the types they need."""
        cache = self._cache
        values = self._values * held[self._types]
        if cache.fractional:
            shares = fill_fractionally(values, self._rates, cache.bandwidth)
            bound = float(shares @ values)
        else:
            chosen, bound = solve_knapsack(values, self._rates, cache.bandwidth, cache.epsilon)
            shares = chosen.astype(np.float64)
        needed = np.bincount(self._types, shares, len(held)) > 0
        if shares @ values > self._best and cache.type_sizes @ needed <= cache.space:
            self._best_shares, self._best = shares, float(shares @ values)
        return bound, needed

    def _price(self, held: Bools, undecided: Bools, room: float, price: float) -> _Priced:
        cache = self._cache
        surplus = np.maximum(self._values - price * self._rates, 0.0)
        gains = np.bincount(self._types, surplus, len(held)).astype(np.float64, copy=False)
        added, bound = solve_knapsack(gains * undecided, cache.type_sizes, room, cache.epsilon)
        served = (held | added)[self._types] & (surplus > 0)
        bound += float(gains @ held) + price * cache.bandwidth
        return _Priced(held | added, float(self._values @ served), float(self._rates @ served), bound)
