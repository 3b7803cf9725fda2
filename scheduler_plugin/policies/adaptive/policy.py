"""Placing one slot's asks one at a time, the most valuable for their size first."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import msgspec
import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Ints
from scheduler_plugin.cluster.ledger import UNKNOWN, Demand, Holding
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.prices import price_unit
from scheduler_plugin.placement.ask import NO_SIDES, Ask, BySide, PricedOut, Proposal
from scheduler_plugin.placement.levels import idle_share, racks
from scheduler_plugin.placement.search import best_place
from scheduler_plugin.placement.sides.storage.need import STORAGE, OpenClaim
from scheduler_plugin.policies.adaptive import kernels
from scheduler_plugin.policies.adaptive.calibration import Calibration, Tariff
from scheduler_plugin.policies.adaptive.market import group, typical_distance
from scheduler_plugin.policies.adaptive.sample import Arrival, Claims
from scheduler_plugin.policies.base import Policy, PolicySettings

Answers = Iterator[Proposal | PricedOut]
# A node, the picks there, the price, and whether it is raised for starving a device.
_Choice = tuple[int, BySide, float, bool]

# One pod changes a rack's balance of compute and storage little, so it is worked out afresh only after several.
_NODES_PER_POD = 128
_PODS_PER_VIEW = (4, 32)
_LEAST_VALUE = 1e-9
_NO_SITES = np.zeros(0, np.int64)
# In the general search, packing is worth less than any soft rule. As shares of the value: a node without devices for
# a pod that uses none, idle devices that keep their CPU and memory, a tighter fit, and a busier rack.
_SPARING, _STARVING, _TIGHTER, _BUSIER = 4e-3, 2e-3, 1e-3, 1e-9
_WHY_STARVING = "it would take CPU or memory that idle accelerators need, and those are in demand"
# The sides that the compiled scan knows. A pod with any other goes to the general search.
_SIDES_MATCHED = {STORAGE}


class _Bid(msgspec.Struct, eq=False):
    """Of an ask and its copies."""

    ask: Ask
    claims: Claims
    first_claim: OpenClaim | None
    stake: float
    arrival: Arrival
    worth: float
    is_plain: bool  # at most one volume to make, and no node that it leans to
    density: float = 0.0  # worth per unit of size
    storage_price: float = 0.0
    budget: float = 0.0  # the most that it can pay in all
    unserved: int = 0  # new ones that got no place, less earlier ones that did


class Adaptive(Policy):
    def __init__(self, cluster: Cluster, settings: PolicySettings) -> None:
        super().__init__(cluster, settings)
        self._typical_distance = typical_distance(cluster)
        self._calibration: Calibration | None = None
        self._tariff: Tariff | None = None
        self._sizes: dict[Demand, float] = {}
        self._view: kernels.View | None = None
        self._now = 0.0
        self._view_lasts = 0  # pods placed or ended
        self._is_silent = False

    def propose(self, asks: Sequence[Ask], now: float) -> Answers:
        if not asks:
            return
        self._now = float(now)
        calibration = self._calibration = self._calibration or Calibration(self.cluster, now)
        traffic, bids = calibration.traffic, {ask: self._bid(ask) for ask in asks if not ask.copy_of}
        pairs = [(bids[ask.copy_of or ask], ask) for ask in asks]
        was_silent, first = traffic.has_stopped(now), None if traffic.count else asks[0]
        traffic.add(now, [bid.arrival for bid, ask in pairs if not ask.is_retry or ask is first])
        self._is_silent = traffic.has_stopped(now)
        tariff = calibration.tariff(now, len(asks), outdated=was_silent and not self._is_silent)
        if tariff is not self._tariff:
            self._tariff, self._sizes, self._view = tariff, {}, None
        for bid in bids.values():
            self._set_terms(tariff, bid)
        pairs.sort(key=lambda pair: pair[0].density, reverse=True)
        for bid, run in groupby(pairs, itemgetter(0)):
            yield from self._answer(tariff, bid, [ask for _, ask in run])
        for bid in bids.values():
            if bid.unserved:
                calibration.scarcity.count_unserved(bid.ask.pod.rules, bid.ask.demand, bid.claims, bid.unserved)

    def ended(self, holding: Holding, now: float) -> None:
        self._view_lasts -= 1
        if self._calibration:
            self._calibration.ended(holding, now)

    def prices(self) -> dict[str, float]:
        if self._tariff is None:
            return {}
        prices = dict(zip(self.cluster.ledger.columns, self._tariff.mean_prices.tolist(), strict=False))
        del prices[""]
        if self._tariff.storage:
            prices["storage"] = max(self._tariff.storage.values())
        return {name: 0.0 if self._is_silent else price * price_unit(name) for name, price in prices.items()}

    def _bid(self, ask: Ask) -> _Bid:
        options = ask.options
        claims, has_pull = options.claims if options.sides else (), options.pull is not None
        stake = ask.value * ask.io_weight if claims or has_pull else 0.0
        is_plain = ask.settled and len(claims) < 2 and not has_pull and options.preference is None
        is_plain &= not options.sides or options.sides.keys() <= _SIDES_MATCHED
        sizes = [(claim.storage_class, claim.size) for claim in claims]
        arrival, worth = (
            ((ask.pod.rules, ask.demand), sizes, ask.value, stake),
            ask.value - self._typical_distance * stake,
        )
        return _Bid(ask, sizes, claims[0] if claims else None, stake, arrival, worth, is_plain)

    def _size(self, tariff: Tariff, demand: Demand) -> float:
        if (size := self._sizes.get(demand)) is None:
            size = self._sizes[demand] = max(float(tariff.rates.weights[demand.columns] @ demand.amounts), 1e-12)
        return size

    def _set_terms(self, tariff: Tariff, bid: _Bid) -> None:
        """It can pay its whole value, so it is refused only for work that is better wherever either would run."""
        bid.density = max(bid.worth, _LEAST_VALUE) / self._size(tariff, bid.ask.demand)
        for name, size in bid.claims:
            bid.storage_price += tariff.storage.get(name, 0.0) * size
        is_owed = bid.ask.must_place or self._is_silent
        is_best = bid.density >= kernels.MARGIN * tariff.top_density
        bid.budget = np.inf if is_owed or is_best else bid.ask.value

    def _answer(self, tariff: Tariff, bid: _Bid, copies: list[Ask]) -> Answers:
        """The scan places several copies at once. Its later choices hold only if the gate takes the earlier ones."""
        holdings, most = self.cluster.ledger.holdings, len(copies)
        choices: list[_Choice] = []
        bid.unserved += 0 if bid.ask.is_retry else len(copies)
        for done, ask in enumerate(copies):
            if not choices:
                view = self._current_view(tariff)
                count = min(most, len(copies) - done, self._view_lasts)
                choices = self._scan(tariff, view, bid, count) if bid.is_plain else self._search(tariff, view, bid)
                if not choices:
                    return
                choices.reverse()
            node, picks, price, starves = choices.pop()
            if kernels.MARGIN * price > bid.budget:
                for each in copies[done:]:
                    yield PricedOut(each, price, bid.worth, _WHY_STARVING if starves else "")
                return
            self._view_lasts -= 1
            bid.unserved -= 1
            held = len(holdings)
            yield Proposal(ask, node, picks, price)
            if len(holdings) == held:
                choices, most = [], 1

    def _current_view(self, tariff: Tariff) -> kernels.View:
        cluster, view = self.cluster, self._view
        if view and self._view_lasts > 0 and view.free is cluster.ledger.free and view.pool_free is cluster.pools.free:
            return view
        if view and view.free is cluster.ledger.free and view.pool_free is cluster.pools.free:
            view.tilts[:] = tariff.locality.tilts()
        else:
            self._view = view = self._new_view(tariff)
        self._view_lasts = min(max(cluster.nodes.size // _NODES_PER_POD, _PODS_PER_VIEW[0]), _PODS_PER_VIEW[1])
        return view

    def _new_view(self, tariff: Tariff) -> kernels.View:
        cluster, nodes, ledger = self.cluster, self.cluster.nodes, self.cluster.ledger
        pods = ledger.columns.get("pods", UNKNOWN)
        return kernels.View(
            ledger.capacity,
            ledger.free,
            ledger.free[pods],
            ledger.free_when_empty[pods],
            ledger.starts,
            nodes.derived("model of each node", self._models),
            nodes.derived("twins", self._twins) & (np.diff(tariff.rates.node_class, prepend=-1) == 0),
            *racks(cluster),
            cluster.pools.free,
            nodes.rack,
            nodes.zone,
            nodes.derived("zone of each rack", self._rack_zones),
            nodes.distances,
            tariff.locality.tilts(),
        )

    def _models(self) -> Ints:
        sizes = group(np.round(32 * np.log2(self.cluster.ledger.capacity.T + 1.0)))
        return sizes % kernels.MOST_MODELS

    def _twins(self) -> Bools:
        nodes = self.cluster.nodes
        features = np.stack([nodes.derived("model of each node", self._models), nodes.rack, racks(self.cluster)[0]])
        return np.asarray(~np.diff(features, prepend=-1).any(axis=0))

    def _rack_zones(self) -> Ints:
        nodes = self.cluster.nodes
        zones = np.zeros(nodes.rack.max() + 1, np.int64)
        zones[nodes.rack[nodes.present]] = nodes.zone[nodes.present]
        return zones

    def _scan(self, tariff: Tariff, view: kernels.View, bid: _Bid, copies: int) -> list[_Choice]:
        ask, claim = bid.ask, bid.first_claim
        storage = _NO_SITES, _NO_SITES, -1, 0
        if claim:
            storage = claim.supply.sites, claim.supply.pools, int(claim.supply.reach), claim.size
        value = max(ask.value, _LEAST_VALUE)
        pod = ask.options.allowed, ask.demand.columns, ask.demand.amounts, *storage
        terms = bid.storage_price, value, max(bid.stake, 1e-6 * value), bid.budget, self._now
        spares_racks = claim is None and ask.within is None  # A gang has its racks already.
        found = kernels.choose(tariff.rates, view, *pod, *terms, spares_racks, copies)
        return [
            (node, {STORAGE: (site,)} if claim else NO_SIDES, price, starves) for node, site, price, starves in found
        ]

    def _search(self, tariff: Tariff, view: kernels.View, bid: _Bid) -> list[_Choice]:
        """Any ask, at the same prices and premiums, but with no regard to the common shapes."""
        cluster, ask, rates = self.cluster, bid.ask, tariff.rates
        columns, amounts, value = ask.demand.columns, ask.demand.amounts, max(ask.value, _LEAST_VALUE)
        prices, costs, size = kernels.class_costs(rates, columns, amounts, bid.storage_price, value, bid.budget)
        tilts = view.tilts[view.rack]
        packing = _TIGHTER * (1 - size / np.maximum(rates.weights @ view.free, max(size, 1e-12)))
        starves = np.zeros(len(packing), np.int64)
        if rates.has_devices.any():
            demand = np.zeros(len(view.free), np.int64)
            demand[columns] = amounts
            starved = kernels.starved(rates, view, np.arange(len(packing), dtype=np.uint32), demand)
            starves += starved > kernels.NEGLIGIBLE
            packing += _STARVING / 2 * np.tanh(4 * starved)
            if not rates.device_counts @ demand:
                costs += _SPARING * value * rates.has_devices
        if (shares := idle_share(cluster)) is not None:
            packing += _BUSIER * shares
        node_cost = costs[starves, rates.node_class] + rates.premium * size * tilts + value * packing
        per_byte = rates.premium * rates.size_per_byte
        site_cost = {STORAGE: lambda claim: per_byte * claim.size * (1 - tilts[claim.supply.sites])}
        if found := best_place(cluster, ask, node_cost, site_cost):
            by_starving = prices[:, rates.node_class[found.node]].tolist()
            price = by_starving[starves[found.node]]
            return [(found.node, found.picks, price, price > by_starving[0])]
        return []
