"""Online CCFL and UMSC: the fractional algorithm, its guess of the optimum, and its rounding (section 3)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.algorithms.packing.facilities import LARGEST_AMOUNT, Location
from scheduler_plugin.algorithms.packing.steps import CONGESTION_BASE, LOAD_PER_OPENING, share_client
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE

_LARGEST_BUDGET = LARGEST_AMOUNT**2


def _time_per_facility(facilities: int) -> float:
    """No trial whose budget covers the optimum grows for longer. The paper does not say when a guess has failed.

    Take T to be its steps over n, A the base of the virtual costs, and the optimum scaled to at most 2m:

    1. Steps that raise an optimal facility take at most 2m ln m (Lemma 3.6).
    2. The others take at most 2/9 of the optimal virtual costs (Lemma 3.7), which sum to at most 2m A^8 + 9 A^9 T ln A.
    3. So T <= m (2.4 ln m + 0.8). Cost starts at m, and grows by at most 20 for each unit of T.
    """
    return 2.4 * math.log(facilities) + 0.8


class _Trial:
    """The fractional algorithm for one guess of the optimal cost."""

    def __init__(self, opening_cost: Floats, budget: float, capacity: float) -> None:
        self._budget, self._capacity = budget, capacity
        self._kept = opening_cost <= budget
        self._count = count = max(int(self._kept.sum()), 1)
        self._opening_cost = np.maximum(self._scaled(np.minimum(opening_cost, budget)), 1.0)
        self._congestion = np.zeros(len(opening_cost))
        self._time_left = count * _time_per_facility(count)
        self.opened: Floats = self._kept / count

    def add(self, load: Floats, cost: Floats) -> Floats | None:
        """The client's shares. None, with nothing changed, proves that the budget is below the optimum."""
        usable = np.flatnonzero(self._kept & (cost <= self._budget) & (load <= self._capacity * (1 + FIT_TOLERANCE)))
        if not usable.size:
            return None
        size = load[usable] / (self._capacity or 1.0)
        own, opened, elapsed = share_client(
            self.opened[usable], self._congestion[usable], self._opening_cost[usable], size, self._scaled(cost[usable])
        )
        if elapsed > self._time_left:
            return None
        self._time_left -= elapsed
        self.opened[usable] = opened
        self._congestion[usable] += own * size
        shares = np.zeros(len(load))
        shares[usable] = own
        return shares

    def _scaled(self, costs: Floats) -> Floats:
        return costs / (self._budget or 1.0) * self._count


class FractionalLocation(Location):
    """Split each client over facilities, for low cost at low congestion. Needs no count of the clients.

    `budget` is the optimal cost at congestion 1, or a guess below it: it doubles whenever it proves too small.
    With `sum_objective` the goal is cost plus congestion, and the guess stands for every capacity too (Theorem 1.5).
    """

    def __init__(self, opening_cost: ArrayLike, *, budget: float = 0.0, sum_objective: bool = False) -> None:
        super().__init__(opening_cost)
        if not 0 <= budget <= LARGEST_AMOUNT:
            raise ValueError(f"budget must be from 0 to {LARGEST_AMOUNT:g}")
        self.budget = self._first_budget = budget
        self.trials = 0
        self._sum_objective = sum_objective
        self._least_amount = _least_positive(self.opening_cost)
        self._trial: _Trial | None = None

    @property
    def trial_opened(self) -> Floats:
        """The openings of the current trial alone. `opened` is the greatest over all trials."""
        return self._trial.opened if self._trial else self.opened

    @property
    def cost_bound(self) -> float:
        """`cost` is at most this many times the optimum, or the given budget if that is greater."""
        one_trial = 1 + 2 * (1 + LOAD_PER_OPENING) * _time_per_facility(len(self.load))
        return one_trial * (1 if self.budget == self._first_budget else 4)

    @property
    def congestion_bound(self) -> float:
        """The most that `congestion` can be after the trials so far."""
        time = len(self.load) * _time_per_facility(len(self.load))
        one_trial = 1 + math.log(CONGESTION_BASE ** (LOAD_PER_OPENING - 1) + 0.7 * time, CONGESTION_BASE)
        return one_trial * (2 * self.budget if self._sum_objective else self.trials)

    def add(self, load: ArrayLike, cost: ArrayLike = 0.0) -> Floats:
        """Serve a client with this load and cost at each facility, and return its share of each."""
        loads, costs = self._read_client(load, cost)
        alone = self.opening_cost + costs
        if self._sum_objective:
            alone += loads
        else:
            alone[loads > 1 + FIT_TOLERANCE] = np.inf
        if np.isinf(alone.min()):
            raise ValueError("the client's demand is above the capacity of every facility that it may use")
        self._least_amount = min(self._least_amount, _least_positive(costs))
        if self._sum_objective:
            self._least_amount = min(self._least_amount, _least_positive(loads))
        trial = self._trial or self._new_trial()
        while (shares := trial.add(loads, costs)) is None:
            # The optimum is above the budget, so it is not 0, and it is at least what this client costs alone.
            floor = max(float(alone.min()), self._least_amount if self._least_amount < math.inf else 0.0)
            self.budget = min(max(2 * self.budget, floor), _LARGEST_BUDGET)
            trial = self._new_trial()
        self.trials += trial is not self._trial
        self._trial = trial
        np.maximum(self.opened, trial.opened, out=self.opened)
        self._record_shares(shares, loads, costs)
        return shares

    def _new_trial(self) -> _Trial:
        return _Trial(self.opening_cost, self.budget, self.budget if self._sum_objective else 1.0)


class OnlineLocation(Location):
    """Send each client to one facility, by rounding `fractional` at random (section 3.2). Congestion may pass 1.

    Without `clients`, each client is taken to be the last. A facility is paid for only once it serves a client.

    A client with no open facility takes the cheapest of those that it has a share in. The paper puts the price of not
    knowing `clients` at an additive O(log log n) in congestion, and O(log n log(mn)) in cost.
    """

    def __init__(
        self,
        opening_cost: ArrayLike,
        *,
        clients: int | None = None,
        budget: float = 0.0,
        sum_objective: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(opening_cost)
        self.fractional = FractionalLocation(opening_cost, budget=budget, sum_objective=sum_objective)
        self._expected_clients = clients or 0
        self._random = np.random.default_rng(seed)
        self._thresholds = self._random.random(len(self.load))

    @property
    def boost(self) -> float:
        """5 ln(mn): a facility may be used with this many times the probability of its fractional opening."""
        clients = max(self._expected_clients, self.fractional.clients, 1)
        return 5 * max(math.log(len(self.load) * clients), 1.0)

    def add(self, load: ArrayLike, cost: ArrayLike = 0.0) -> int:
        """Serve a client with this load and cost at each facility, and return its facility."""
        loads, costs = self._read_client(load, cost)
        shares = self.fractional.add(loads, costs)
        opened = self.fractional.trial_opened
        chance = self.boost * opened
        usable = np.flatnonzero((shares > 0) & (chance >= self._thresholds))
        if not usable.size:
            # The paper leaves this rare case open.
            extra = self.opening_cost * (1 - self.opened) + costs
            return self._record_choice(int(np.where(shares > 0, extra, np.inf).argmin()), loads, costs)
        weights = shares[usable] / np.where(chance[usable] < 1, 2 * opened[usable], 1.0)
        return self._record_choice(int(self._random.choice(usable, p=weights / weights.sum())), loads, costs)


def _least_positive(amounts: Floats) -> float:
    return float(amounts[amounts > 0].min(initial=math.inf))
