"""Keep the highest load low, over compute resources and storage pools, by online mixed packing and covering.

Every resource of every node and every pool is a packing row, and a pod is a covering row over its places. The solver
splits the pod over a shortlist of places, and the pod goes whole to the place with the largest share.

The shortlist is what a whole pod needs and a fraction does not. It holds the tightest places that stay under a
ceiling, because perfectly even loads leave no node where a large pod could go without setting a new peak.

The paper's scale only doubles. Here it follows the loads, since pods leave.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.packing.phases import share_job
from scheduler_plugin.cluster.ledger import Demand
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.options import Options
from scheduler_plugin.placement.search import Place, at_node, best_place, sides_cost, with_room
from scheduler_plugin.placement.sides.storage.need import EXISTING, STORAGE, OpenClaim
from scheduler_plugin.policies.base import Policy, PolicySettings

SHORTLIST = 4
# The ceiling is at most this far above the mean load, so one full node does not switch balancing off.
MOST_HEADROOM = 0.35
# A large pod's claim to headroom halves in about 700 pods.
_FADING = 0.999
# Above the ceiling, places within this factor of the lowest load are left to the solver.
_NEAR_LOWEST = 1.03
# The solver likes roomy nodes, so those with this much more room than the tightest are kept from it.
_NEAR_TIGHTEST = 0.3
_SKEW_WEIGHT = 0.1
# Storage is ranked by one number: load above the ceiling, then distance, then load.
_EXCESS_WEIGHT = 1e4
_LOAD_WEIGHT = 0.05


class _Ceiling:
    """The load up to which a place counts as free: the present peak, unless that is far above the mean."""

    def __init__(self) -> None:
        self._largest_share = 0.0

    def update(self, used: Ints, capacity: Ints, least_share: float) -> float:
        """`used` and `capacity` are resources x places. `least_share` is what the pod takes of its roomiest place."""
        self._largest_share = max(self._largest_share * _FADING, least_share)
        peak = (used / np.maximum(capacity, 1)).max()
        mean = (used.sum(axis=1, dtype=float) / np.maximum(capacity.sum(axis=1, dtype=float), 1)).max()
        return float(min(peak, mean + min(MOST_HEADROOM, 2 * self._largest_share))) + 1e-9


def preferred(options: Options, usable: Bools) -> Bools:
    """The usable nodes that the soft rules like best. As in kube-scheduler, those weigh nine times as much as load."""
    if options.preference is None or not usable.any():
        return usable
    kept: Bools = usable & (options.preference >= options.preference[usable].max() - 1 / 9)
    return kept


def lowest(scores: Floats, count: int) -> Ints:
    """The positions of the lowest finite scores, lowest first. Ties go to the first."""
    scores = scores.copy()
    found: list[np.intp] = []
    while len(found) < count and len(scores) and scores[best := scores.argmin()] < np.inf:
        found.append(best)
        scores[best] = np.inf
    return np.array(found, np.int64)


def _added_skew(demand: Demand, after: Floats, shares: Floats) -> Floats | float:
    """How much further apart the pod sets each node's loads, per unit of its size. The count of pods is left out."""
    sized = [name != "pods" for name, _ in demand.requests]
    if sum(sized) < 2:
        return 0.0
    after, shares = after[sized], shares[sized]
    skew: Floats = (np.ptp(after, axis=0) - np.ptp(after - shares, axis=0)) / shares.max(axis=0)
    return skew


class Balance(Policy):
    def __init__(self, cluster: Cluster, settings: PolicySettings) -> None:
        super().__init__(cluster, settings)
        self._compute_ceiling, self._storage_ceiling = _Ceiling(), _Ceiling()

    def propose(self, asks: Sequence[Ask], now: float) -> Iterator[Proposal]:
        for ask in asks:
            if found := self._place(ask):
                yield Proposal(ask, found.node, found.picks)

    def _place(self, ask: Ask) -> Place | None:
        cluster, options = self.cluster, ask.options
        fits = with_room(cluster, options, ask.demand)
        if not fits.any():
            return None
        prices = {STORAGE: {claim: self._site_cost(claim) for claim in options.claims}.__getitem__}
        storage = sides_cost(options, 1.0, prices) + (0.0 if options.pull is None else options.pull)
        storage = np.broadcast_to(storage, fits.shape)
        rows = np.flatnonzero(preferred(options, fits & (storage < np.inf)))
        if not rows.size:
            return None
        shortlist = self._shortlist(ask, options, rows, storage[rows])
        places = [found for node in shortlist if (found := at_node(options, int(node), 1.0, prices))]
        if not places:
            # The volumes fit one by one at these nodes, but not together.
            return best_place(cluster, ask, prices=prices)
        places = [place for place in places if place.distance <= places[0].distance]
        return places[int(self._shares(ask, options, places).argmax())]

    def _site_cost(self, claim: OpenClaim) -> Floats:
        pools = self.cluster.pools
        capacity = pools.capacity[claim.supply.pools]
        if not capacity.size:
            return np.zeros(0)
        used = capacity - pools.free[claim.supply.pools]
        ceiling = self._storage_ceiling.update(used[None], capacity[None], claim.size / max(capacity.max(), 1))
        after = (used + claim.size) / np.maximum(capacity, 1)
        return after * np.where(after > ceiling, _EXCESS_WEIGHT, _LOAD_WEIGHT)

    def _shortlist(self, ask: Ask, options: Options, rows: Ints, storage: Floats) -> Ints:
        ledger, demand = self.cluster.ledger, ask.demand
        capacity = ledger.capacity[demand.columns]
        used = capacity - ledger.free[demand.columns]
        own_capacity, amounts = np.maximum(capacity.take(rows, axis=1), 1), demand.amounts[:, None]
        shares = amounts / own_capacity
        ceiling = self._compute_ceiling.update(
            used.compress(options.allowed, axis=1),
            capacity.compress(options.allowed, axis=1),
            float(shares.max(axis=0).min()),
        )
        after = (used.take(rows, axis=1) + amounts) / own_capacity
        highest = after.max(axis=0)
        excess = np.maximum(np.where(highest > ceiling, highest, 0.0), storage / _EXCESS_WEIGHT)
        # Room left under the ceiling, in units of the largest node.
        room = ((ceiling - after) * own_capacity / own_capacity.max(axis=1)[:, None]).sum(axis=0)
        room += _SKEW_WEIGHT * _added_skew(demand, after, shares)
        score = np.where(highest > ceiling, highest, room) + ask.io_weight * (storage - storage.min())
        score[excess > excess.min() * _NEAR_LOWEST + 2 / _EXCESS_WEIGHT] = np.inf
        score[score > score.min() + _NEAR_TIGHTEST] = np.inf
        return rows[lowest(score, SHORTLIST)]

    def _shares(self, ask: Ask, options: Options, places: list[Place]) -> Floats:
        ledger, pools = self.cluster.ledger, self.cluster.pools
        position: dict[tuple[int, int], int] = {}  # by resource and node, or by -1 and pool
        load = np.zeros(len(places) * (len(ask.demand.pairs) + len(options.claims)))
        sizes = np.zeros((len(places), len(load)))
        for index, place in enumerate(places):
            takes = [
                ((column, place.node), amount, ledger.capacity[column, place.node], ledger.free[column, place.node])
                for column, amount in ask.demand.pairs
            ]
            for claim, site in zip(options.claims, place.picks.get(STORAGE, ()), strict=True):
                if site != EXISTING:
                    pool = claim.supply.pool_of[site]
                    takes.append(((-1, pool), claim.size, pools.capacity[pool], pools.free[pool]))
            for key, amount, capacity, free in takes:
                row = position.setdefault(key, len(position))
                load[row] = 1 - free / max(capacity, 1)
                sizes[index, row] += amount / max(capacity, 1)
        return share_job(load, sizes, ledger.capacity.size + pools.capacity.size)
