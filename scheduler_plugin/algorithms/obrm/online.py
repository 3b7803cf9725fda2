"""The paper's three online algorithms. Each call of `match` is one slot, and none of them overfills a server."""

import math
import operator

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.obrm import inputs
from scheduler_plugin.algorithms.obrm.matching import UNMATCHED, balanced_matching, greedy_matching

_ROUNDING = 1e-9  # of a server's capacity: what sums of floats may drift by


def is_active(loads: ArrayLike, capacities: ArrayLike, alpha: float = 0.5) -> Bools:
    """Which servers still take jobs: those with room for any edge of up to `alpha` of their capacity."""
    _check_alpha(alpha)
    return np.asarray(np.asarray(loads) <= (1 - alpha) * np.asarray(capacities))


def is_kept(weights: ArrayLike, capacities: ArrayLike, wants_heavy: ArrayLike) -> Bools:
    """Which matched edges RandomOnlineGreedy keeps, given each one's server's capacity and coin.

    An edge is heavy above half the capacity. Kept or not, it counts in the shadow load, which `is_active` judges.
    """
    return np.asarray((np.asarray(weights) > np.asarray(capacities) / 2) == np.asarray(wants_heavy))


class _Servers:
    """Servers with a capacity and a load each."""

    def __init__(self, capacities: ArrayLike) -> None:
        self.capacities = inputs.numbers("capacities", capacities, 1).copy()
        invalid = np.isinf(self.capacities) | (self.capacities < 0)
        if invalid.any():
            server = invalid.argmax()
            raise ValueError(f"capacities[{server}] must be finite and not negative, not {self.capacities[server]}")
        self.loads = np.zeros_like(self.capacities)

    def release(self, server: int, weight: float) -> None:
        """Give back what a departed job took, which may make its server active again."""
        if not 0 <= operator.index(server) < self.loads.size:
            raise ValueError(f"there is no server {server} among {self.loads.size}")
        load, drift = self.loads[server], _ROUNDING * self.capacities[server]
        if not 0 <= weight <= load + drift:
            raise ValueError(f"cannot release {weight} from server {server}, which holds {load}")
        # With alpha = 1 only an empty server is active, so the last release must leave exactly nothing.
        self.loads[server] = load - weight if load - weight > _ROUNDING * load else 0.0

    def _edges(self, weights: ArrayLike) -> Floats:
        weights = inputs.numbers("weights", weights, 2)
        if weights.shape[1] != self.loads.size:
            raise ValueError(f"weights must have a column for each of {self.loads.size} servers, not {weights.shape}")
        return weights


class OnlineGreedy(_Servers):
    """Greedy in every slot, on the servers that are at most `1 - alpha` full.

    An edge above `alpha` of its server's capacity voids the ratio, but is still used while it fits.
    """

    def __init__(self, capacities: ArrayLike, alpha: float = 0.5) -> None:
        _check_alpha(alpha)
        super().__init__(capacities)
        self.alpha = alpha

    @property
    def competitive_ratio(self) -> float:
        """Theorem 3.1 and Remark 3.2: a bound on optimum / achieved."""
        return math.inf if self.alpha == 1 else 1 + 1 / (1 - self.alpha)

    @property
    def active(self) -> Bools:
        return is_active(self.loads, self.capacities, self.alpha)

    def match(self, weights: ArrayLike) -> Ints:
        """Take one slot's jobs x servers weights, and return each job's server or UNMATCHED."""
        weights = self._edges(weights)
        matched = greedy_matching(np.where(self.loads + weights <= self.capacities, weights, 0.0), self.active)
        jobs = np.flatnonzero(matched != UNMATCHED)
        self.loads[matched[jobs]] += weights[jobs, matched[jobs]]
        return matched


class RandomOnlineGreedy(_Servers):
    """For edges of any weight: each server tosses a coin, and keeps only heavy jobs or only light ones.

    The matching ignores the coins. It runs on `shadow_loads`, the paper's B, which count the dropped jobs too.

    Dropped jobs never depart, so a long run must clear them, by `release` or `forget_dropped`.
    """

    competitive_ratio = 6.0
    """Theorem 3.3: a bound on optimum / expected value, for input that is fixed before the coins fall."""

    def __init__(self, capacities: ArrayLike, *, seed: int | np.random.Generator = 0) -> None:
        super().__init__(capacities)
        self.wants_heavy: Bools = np.random.default_rng(seed).random(self.loads.size) < 0.5
        self._dropped = np.zeros_like(self.loads)

    @property
    def shadow_loads(self) -> Floats:
        return self.loads + self._dropped

    @property
    def active(self) -> Bools:
        return is_active(self.shadow_loads, self.capacities)

    def match(self, weights: ArrayLike) -> Ints:
        """Take one slot's jobs x servers weights, and return each kept job's server, else UNMATCHED."""
        weights = self._edges(weights)
        matched = greedy_matching(np.where(weights <= self.capacities, weights, 0.0), self.active)
        jobs = np.flatnonzero(matched != UNMATCHED)
        servers = matched[jobs]
        taken = weights[jobs, servers]
        kept = is_kept(taken, self.capacities[servers], self.wants_heavy[servers])
        kept &= self.loads[servers] + taken <= self.capacities[servers]  # binds only after a partial release
        self.loads[servers[kept]] += taken[kept]
        self._dropped[servers[~kept]] += taken[~kept]
        matched[jobs[~kept]] = UNMATCHED
        return matched

    def forget_dropped(self) -> None:
        """Clear the dropped jobs from the shadow loads. They never depart, so in a long run they idle every server."""
        self._dropped[:] = 0.0

    def release(self, server: int, weight: float) -> None:
        """Give back what a departed job took, and forget the jobs that its server dropped."""
        super().release(server, weight)
        self._dropped[server] = 0.0


class ParallelLoadBalance(_Servers):
    """For identical servers and small jobs: each slot's heaviest jobs go to the emptiest servers.

    As published, the first job that does not fit stops it; here a release starts it again. With
    `stop_at_misfit=False` it passes over that job instead, which keeps the ratio.
    """

    def __init__(self, servers: int, capacity: float, *, stop_at_misfit: bool = True) -> None:
        if servers < 1 or not 0 < capacity < math.inf:
            raise ValueError(f"need at least one server and a positive, finite capacity, not {servers} of {capacity}")
        super().__init__(np.full(servers, capacity))
        self.stopped = False
        self._stop_at_misfit = stop_at_misfit

    def competitive_ratio(self, max_weight: float) -> float:
        """Theorem 3.7: a bound on optimum / achieved, if no job outweighs `max_weight`."""
        if not max_weight >= 0:
            raise ValueError(f"max_weight must be at least 0, not {max_weight}")
        filled = 1 - 2 * max_weight / float(self.capacities[0])
        return 1 / filled if filled > 0 else math.inf

    def match(self, weights: ArrayLike) -> Ints:
        """Take one slot's jobs, a weight each, and return each job's server or UNMATCHED."""
        weights = inputs.numbers("weights", weights, 1)
        if self.stopped:
            return np.full(weights.size, UNMATCHED, dtype=np.int64)
        matched = balanced_matching(weights, self.capacities - self.loads)
        if self._stop_at_misfit:
            order = np.argsort(-weights, kind="stable")
            due = order[: self.loads.size]
            misfits = np.flatnonzero((matched[due] == UNMATCHED) & (weights[due] > 0))
            if misfits.size:
                matched[order[misfits[0] :]] = UNMATCHED
                self.stopped = True
        jobs = np.flatnonzero(matched != UNMATCHED)
        self.loads[matched[jobs]] += weights[jobs]
        return matched

    def release(self, server: int, weight: float) -> None:
        """Give back what a departed job took, and start again if stopped."""
        super().release(server, weight)
        self.stopped = False


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must be above 0 and at most 1, not {alpha}")
