"""Use few and cheap nodes, by online facility location.

A node is a facility whose opening cost is its `hourly-cost`, and a pod is a client. Its assignment cost at a node is
the price of the room that it would strand there, plus that of its storage. The fractional algorithm shares the pod
between the best node in use and the best idle ones, whose openings grow from pod to pod. The rounding is the paper's
without the dice: a node is usable once its opening is large enough, and the largest share per opening wins.

The paper's random thresholds would open every node of a small cluster. Since pods leave, an opening starts again when
its node empties, and prices are not scaled by a guess of the optimum. Capacity is hard, and fuller nodes are preferred,
so that emptier ones can drain. A storage node is started only when none in use has room.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled
from scheduler_plugin.algorithms.packing.steps import share_client
from scheduler_plugin.cluster.ledger import Demand, Holding
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.storage import Level
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.options import Options
from scheduler_plugin.placement.search import Place, at_node, best_place, sides_cost, with_room
from scheduler_plugin.placement.sides.storage.need import STORAGE, OpenClaim
from scheduler_plugin.policies.balance import lowest, preferred
from scheduler_plugin.policies.base import Policy, PolicySettings

IDLE_SHORTLIST = 4
# Together these stay under 1, so the best node in use starts with a share.
FIRST_OPENING = 1 / (IDLE_SHORTLIST + 1)
# While a node in use has room, another is started only if the room left unused stays within this part of the bill.
# A node that is fully open in the fractional solution may take twice as much.
SPARE = 0.15
# Surcharges on the price of the room that a pod takes: for leaving a node empty, for starting one, for distance.
_LOOSE_FIT = 0.1
_STARTING = 0.1
_DISTANCE = 0.5
# For the chance that the node started is the last one needed, which counts while the bill is small.
_LAST_NODE = 0.15
# A dear node that is in use is paid for already. What is left of its price only makes it the last to be filled.
_SUNK = 0.9
_LEAST_PRICE = 1e-6
_COMMON_SHAPES = 12
_PODS_REMEMBERED = 500


@compiled
def _stranded(capacity: Ints, free: Ints, rows: Ints, amounts: Ints, shapes: Floats, taken: bool) -> Floats:
    """The least share of each node that stays empty when it is filled with one shape, after the pod if `taken`."""
    stranded = np.ones(len(rows))
    for at, node in enumerate(rows):
        for shape in range(len(shapes)):
            copies = math.inf
            for resource in range(len(amounts)):
                copies = min(copies, (free[resource, node] - taken * amounts[resource]) / shapes[shape, resource])
            copies = np.floor(copies)
            for resource in range(len(amounts)):
                left = free[resource, node] - taken * amounts[resource] - copies * shapes[shape, resource]
                stranded[at] = min(stranded[at], left / capacity[resource, node])
    return stranded


class _Shapes:
    """The sizes of recent pods that ask for the same resources: their mean, and the commonest as shapes x resources."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, ...]] = Counter()
        self._seen = 0
        self.mean: Floats = np.zeros(1)
        self.common: Floats = np.zeros((0, 0))

    def add(self, demand: Demand) -> None:
        self._counts[tuple(demand.amounts.tolist())] += 1
        self._seen += 1
        if self._seen % _PODS_REMEMBERED == 0:
            self._counts = Counter({shape: count // 2 for shape, count in self._counts.items() if count > 1})
            self._counts[tuple(demand.amounts.tolist())] += 1
        self.mean = self.mean + (demand.amounts - self.mean) / min(self._seen, _PODS_REMEMBERED)
        self.common = np.array([shape for shape, _ in self._counts.most_common(_COMMON_SHAPES)], np.float64)


@dataclass(frozen=True, slots=True)
class _Candidates:
    """A pod as the facility location algorithm sees it. Each array has one item per node that could take it."""

    rows: Ints
    in_use: Bools
    price: Floats
    share: Floats
    cost: Floats


class Frugal(Policy):
    def __init__(self, cluster: Cluster, settings: PolicySettings) -> None:
        super().__init__(cluster, settings)
        self._shapes: defaultdict[bytes, _Shapes] = defaultdict(_Shapes)
        self._openings: Floats = np.zeros(0)  # of the idle nodes
        self._runs_pods: Bools = np.zeros(0, bool)
        self._free_seen: Ints = np.zeros((0, 0), np.int64)

    def propose(self, asks: Sequence[Ask], now: float) -> Iterator[Proposal]:
        for index, ask in enumerate(asks):
            if found := self._place(ask, len(asks) - index):
                yield Proposal(ask, found.node, found.picks)

    def ended(self, holding: Holding, now: float) -> None:
        if holding.row < len(self._runs_pods):
            self._look_at(holding.row)

    def _place(self, ask: Ask, waiting: int) -> Place | None:
        cluster, options = self.cluster, ask.options
        fits = with_room(cluster, options, ask.demand)
        if not fits.any():
            return None
        price, in_use = self._prices(), self._in_use()
        share = self._share_of_each_node(ask, options)
        least = float((price * share)[fits].min())
        stake = _DISTANCE * least * max(ask.io_weight, 1e-3)
        prices = {STORAGE: {claim: self._site_cost(claim, price, in_use) for claim in options.claims}.__getitem__}
        storage = sides_cost(options, stake, prices)
        storage = np.broadcast_to(storage + (0.0 if options.pull is None else stake * options.pull), fits.shape)
        rows = np.flatnonzero(preferred(options, fits & (storage < np.inf)))
        if not rows.size:
            return None
        kept = np.flatnonzero(in_use & options.allowed)
        bill = float(price[kept].sum()) + waiting * least
        client = self._with_packing(_Candidates(rows, in_use[rows], price[rows], share[rows], storage[rows]), ask, bill)
        node = self._choose(client, bill, float(price[kept] @ self._empty(ask.demand, kept)))
        # The volumes may fit one by one at that node, but not together.
        return at_node(options, node, stake, prices) or best_place(cluster, ask, price * ~in_use, prices)

    def _choose(self, client: _Candidates, bill: float, unused: float) -> int:
        virtual_cost = client.price * client.share + client.cost
        busy = lowest(np.where(client.in_use, virtual_cost, np.inf), 1)
        listed = np.concatenate((busy, lowest(np.where(client.in_use, np.inf, virtual_cost), IDLE_SHORTLIST)))
        rows, in_use, price = client.rows[listed], client.in_use[listed], client.price[listed]
        before = np.where(in_use, 1.0, self._openings[rows])
        # Capacity is hard here, so congestion is not priced.
        shares, opened, _ = share_client(before, np.ones(len(rows)), price, client.share[listed], client.cost[listed])
        self._openings[rows[~in_use]] = opened[~in_use]
        usable = in_use | (unused + price <= SPARE * bill * (1 + opened)) | (not busy.size)
        return int(rows[np.where(usable, shares / opened, -1.0).argmax()])

    def _with_packing(self, client: _Candidates, ask: Ask, bill: float) -> _Candidates:
        """Adjust each node's terms for how well it can be filled."""
        ledger, demand = self.cluster.ledger, ask.demand
        rows, in_use, price, share = client.rows, client.in_use, client.price, client.share
        capacity, free = ledger.capacity[demand.columns], ledger.free[demand.columns]
        shapes = self._shapes[demand.columns.tobytes()]
        shapes.add(demand)
        if not in_use.all():
            # An idle node will be filled by all kinds of pod, so it is judged half by this one and half by their mean.
            for_this, for_mean = price * share, price * (shapes.mean[:, None] / capacity.take(rows, axis=1)).max(axis=0)
            for_mean /= for_mean[~in_use].min()
            share = np.where(in_use, share, share * np.sqrt(for_mean * for_this[~in_use].min() / for_this))
            price = np.where(in_use, price / np.maximum(for_mean, 1) ** _SUNK, price)
        stranded = _stranded(capacity, free, rows, demand.amounts, shapes.common, True)
        stranded[in_use] -= _stranded(capacity, free, rows[in_use], demand.amounts, shapes.common, False)
        # Part of what an idle node strands is due to its size, whichever pod starts it.
        stranded[~in_use] /= 2
        starting = _LOOSE_FIT + _STARTING + _LAST_NODE * price / bill
        surcharge = np.where(in_use, _LOOSE_FIT * self._empty(demand, rows), starting)
        cost = client.cost + price * (stranded + share * surcharge)
        return _Candidates(rows, in_use, price, share, cost - cost.min())

    def _empty(self, demand: Demand, rows: Ints) -> Floats:
        """The free share of each node's fullest resource."""
        ledger = self.cluster.ledger
        free, capacity = (table[demand.columns].take(rows, axis=1) for table in (ledger.free, ledger.capacity))
        empty: Floats = np.maximum((free / np.maximum(capacity, 1)).min(axis=0), 0.0)
        return empty

    def _share_of_each_node(self, ask: Ask, options: Options) -> Floats:
        """The largest part of any resource that the pod takes, the node's own disks included."""
        capacity, pools = self.cluster.ledger.capacity[ask.demand.columns], self.cluster.pools
        share: Floats = (ask.demand.amounts[:, None] / np.maximum(capacity, 1)).max(axis=0)
        for claim in options.claims:
            if claim.supply.reach == Level.NODE and not claim.offers:
                sites, disks = claim.supply.sites, pools.capacity[claim.supply.pools]
                share[sites] = np.maximum(share[sites], claim.size / np.maximum(disks, 1))
        return share

    def _site_cost(self, claim: OpenClaim, price: Floats, in_use: Bools) -> Floats:
        """The price of the room taken. Starting a storage node costs more than any node in use."""
        pools, sites = self.cluster.pools, claim.supply.sites
        if claim.supply.reach == Level.NODE or not sites.size:
            return np.zeros(len(sites))
        capacity = np.maximum(pools.capacity[claim.supply.pools], 1)
        taken = price[sites] * claim.size / capacity * (1 + _LOOSE_FIT * pools.free[claim.supply.pools] / capacity)
        cost: Floats = taken + ~in_use[sites] * 2 * price[sites].max()
        return cost

    def _prices(self) -> Floats:
        nodes = self.cluster.nodes
        return nodes.derived(
            "hourly-cost",
            lambda: np.array([max(node.hourly_cost if node else 0, _LEAST_PRICE) for node in nodes.records]),
        )

    def _in_use(self) -> Bools:
        """The nodes that an autoscaler would keep: they run a pod or hold a volume."""
        free, pools = self.cluster.ledger.free, self.cluster.pools
        if free.shape == self._free_seen.shape:
            changed = np.flatnonzero((free != self._free_seen).any(axis=0))
        else:
            changed = np.arange(free.shape[1])
            self._runs_pods, self._openings = np.zeros(len(changed), bool), np.zeros(len(changed))
        for row in changed.tolist():
            self._look_at(row)
        self._free_seen = free.copy()
        pools.refresh()
        in_use = self._runs_pods.copy()
        in_use[pools.node[(pools.node >= 0) & (pools.free < pools.capacity)]] = True
        return in_use

    def _look_at(self, row: int) -> None:
        holdings = self.cluster.ledger.on_node.get(row, {}).values()
        self._runs_pods[row] = not all(holding.pod.belongs_to_node for holding in holdings)
        self._openings[row] = FIRST_OPENING
