"""Bhaskar and Fleischer's Assign and its rounding: least congestion plus opening and assignment costs.

Built from the paper's prose. The formulas and constants here are this project's.
An epoch guesses the optimum Z, and counts every cost and load in units of Z. Within it, a trial guesses the scale
of the potential

    scale * (ln sum_i exp(load_i / scale) + ln sum_ij exp(share_ij / scale))
        + sum_i opening_cost_i * (load_i + max_j share_ij) + sum_ij cost_ij * share_ij

and each phase multiplies a client's shares by factors inversely proportional to the potential's slopes.

With E = ln(emn), shares start at 1 / (2mn), a phase multiplies them by at most 1 + 1 / (6E), and a trial fails when the
potential passes 5 E scale. The potential starts below 2 E scale, counting the initial shares. If Z covers the optimum,
it grows by less than 24 E ln(2emn). So failing at a scale above 8 ln(2emn) proves Z too small, and Z doubles.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Floats, compiled
from scheduler_plugin.algorithms.packing.facilities import Location
from scheduler_plugin.algorithms.packing.phases import OVERSHOOT


@compiled
def _grow_shares(
    shares: Floats,
    size: Floats,
    cost: Floats,
    opening_cost: Floats,
    load: Floats,
    widest: Floats,
    other_loads: float,
    other_shares: float,
    scale: float,
    growth: float,
    allowance: float,
) -> bool:
    """Run phases until `shares` add up to 1. False if the potential's terms for these facilities pass `allowance`.

    `other_loads` and `other_shares` are the parts of the two sums of exponentials that this client cannot change.
    """
    load_weight, share_weight, rate = np.empty(len(size)), np.empty(len(size)), np.empty(len(size))
    while True:
        loads_total, shares_total, linear, served = other_loads, other_shares, 0.0, 0.0
        for i, share in enumerate(shares):
            load_weight[i], share_weight[i] = math.exp((load[i] + size[i] * share) / scale), math.exp(share / scale)
            loads_total += load_weight[i]
            shares_total += share_weight[i]
            linear += opening_cost[i] * (load[i] + size[i] * share + max(widest[i], share)) + cost[i] * share
            served += share
        if scale * math.log(loads_total * shares_total) + linear > allowance:
            return False
        if served >= 1:
            return True
        least_rate, gain = math.inf, 0.0
        for i, share in enumerate(shares):
            rate[i] = size[i] * load_weight[i] / loads_total + share_weight[i] / shares_total + cost[i]
            rate[i] += opening_cost[i] * (size[i] + (share >= widest[i]))
            least_rate = min(least_rate, rate[i])
            gain += share / rate[i]
        step = min(growth * least_rate, (1 + OVERSHOOT - served) / gain)
        for i, share in enumerate(shares):
            grown = share * (1 + step / rate[i])
            # A share stops where it becomes its facility's widest, because its slope jumps there.
            shares[i] = grown if share >= widest[i] else min(grown, widest[i])


class _Trial:
    """Assign for one guess of the scale, in units of the epoch's guess of the optimum."""

    def __init__(self, opening_cost: Floats, pairs: int, scale: float) -> None:
        self.scale = scale
        self._opening_cost, self._pairs = opening_cost, pairs
        self._load, self._widest = np.zeros(len(opening_cost)), np.zeros(len(opening_cost))
        self._share_weight = float(pairs)
        self._assignment_cost = 0.0

    def add(self, size: Floats, cost: Floats) -> Floats | None:
        """The client's shares, or None if the trial fails on it. An infinite size bars a facility."""
        usable, others = np.isfinite(size), np.isinf(size)
        size, cost = size[usable], cost[usable]
        log_pairs = 1 + math.log(self._pairs)
        spent = self._assignment_cost + float(self._opening_cost[others] @ (self._load + self._widest)[others])
        own = np.full(len(size), 1 / (2 * self._pairs))
        if not _grow_shares(
            own,
            size,
            cost,
            self._opening_cost[usable],
            self._load[usable],
            self._widest[usable],
            float(np.exp(self._load[others] / self.scale).sum()),
            self._share_weight - len(own),
            self.scale,
            1 / (6 * log_pairs),
            5 * self.scale * log_pairs - spent,
        ):
            return None
        shares = np.zeros(len(usable))
        shares[usable] = own
        self._load[usable] += size * own
        np.maximum(self._widest, shares, out=self._widest)
        self._share_weight += float(np.expm1(own / self.scale).sum())
        self._assignment_cost += float(cost @ own)
        return shares


class FractionalSumLocation(Location):
    """Split each of at most `clients` clients over facilities, for the least `cost + congestion`."""

    def __init__(self, opening_cost: ArrayLike, clients: int) -> None:
        super().__init__(opening_cost)
        self.budget = 0.0
        self.epochs = 0
        self._most_clients = clients
        self._pairs = max(len(self.load), 2) * max(clients, 2)
        # No trial with a greater scale fails while the budget covers the optimum.
        self._safe_scale = 8 * (1 + math.log(2 * self._pairs))
        self._trial = _Trial(self.opening_cost, self._pairs, 1.0)
        self._epoch_load, self._epoch_widest = np.zeros(len(self.load)), np.zeros(len(self.load))

    @property
    def ratio_bound(self) -> float:
        """`cost + congestion` is at most this many times the optimum."""
        return 80 * (1 + math.log(self._pairs)) * self._safe_scale

    @property
    def epoch_opened(self) -> Floats:
        """The openings of the current epoch alone: the widest share, or the load over the budget, and at most 1."""
        return np.minimum(np.maximum(self._epoch_widest, self._epoch_load), 1.0)

    def add(self, load: ArrayLike, cost: ArrayLike = 0.0) -> Floats:
        """Serve a client with this load and cost at each facility, and return its share of each."""
        loads, costs = self._read_client(load, cost)
        if self.clients >= self._most_clients:
            raise ValueError(f"only {self._most_clients} clients were announced")
        alone = self.opening_cost + loads + costs
        if alone.min() == 0:
            shares = (np.arange(len(alone)) == alone.argmin()).astype(np.float64)
        else:
            shares = self._share(loads, costs, alone)
            self._epoch_load[shares > 0] += (shares[shares > 0] * loads[shares > 0]) / self.budget
        np.maximum(self._epoch_widest, shares, out=self._epoch_widest)
        np.maximum(self.opened, self.epoch_opened, out=self.opened)
        self._record_shares(shares, loads, costs)
        return np.asarray(shares)

    def _share(self, loads: Floats, costs: Floats, alone: Floats) -> Floats:
        if alone.min() > self.budget:
            self._start_epoch(max(2 * self.budget, float(alone.min())))
        while True:
            usable = alone <= self.budget
            size, price = (np.where(usable, amounts, np.inf) / self.budget for amounts in (loads, costs))
            shares = self._trial.add(size, price)
            if shares is not None:
                shares /= shares.sum()
                return shares
            if self._trial.scale > self._safe_scale:
                self._start_epoch(2 * self.budget)
            else:
                self._start_trial(2 * self._trial.scale)

    def _start_epoch(self, budget: float) -> None:
        self.budget = budget
        self.epochs += 1
        self._epoch_load[:] = self._epoch_widest[:] = 0.0
        self._start_trial(1.0)

    def _start_trial(self, scale: float) -> None:
        # A facility that costs more than the budget is never used, so its cost only has to stay finite.
        self._trial = _Trial(np.minimum(self.opening_cost, self.budget) / self.budget, self._pairs, scale)


class SumLocation(Location):
    """Send each of at most `clients` clients to one facility, by rounding `fractional` at random.

    A facility is paid for only once it serves a client.

    Each facility draws r = ceil(7 ln n) thresholds. One with opening y and share x is a candidate with probability
    x / min(y, 1/r), so a client has no open candidate with probability at most 1/n^2. Of the candidates, the one that
    adds least to the objective is taken.
    """

    def __init__(self, opening_cost: ArrayLike, clients: int, *, seed: int = 0) -> None:
        super().__init__(opening_cost)
        self.fractional = FractionalSumLocation(opening_cost, clients)
        # With this many draws per facility, a client finds no candidate with probability at most 1 / clients^2.
        self.boost = math.ceil(7 * math.log(max(clients, 2)))
        self._random = np.random.default_rng(seed)
        self._thresholds = self._random.random((self.boost, len(self.load))).min(axis=0)

    def add(self, load: ArrayLike, cost: ArrayLike = 0.0) -> int:
        """Serve a client with this load and cost at each facility, and return its facility."""
        loads, costs = self._read_client(load, cost)
        shares = self.fractional.add(loads, costs)
        opened = self.fractional.epoch_opened
        sizeable = shares >= 1 / (2 * len(shares))
        # The chance is share / opening, but no less than share x boost: a facility cannot be more than certain to open.
        drawn = self._random.random(len(shares)) * np.minimum(opened, 1 / self.boost) < shares
        candidates = sizeable & drawn & (opened >= self._thresholds)
        # The paper allows any candidate, so take the one that adds least to the objective.
        extra = self.opening_cost * (1 - self.opened) + costs + np.maximum(self.load + loads - self.congestion, 0)
        facility = np.where(candidates if candidates.any() else sizeable, extra, np.inf).argmin()
        return self._record_choice(int(facility), loads, costs)
