"""Turning the traffic seen so far into a tariff, as often as that is worth its cost."""

from dataclasses import dataclass

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.cluster.ledger import Holding
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.policies.adaptive import kernels
from scheduler_plugin.policies.adaptive.devices import devices, spare_prices
from scheduler_plugin.policies.adaptive.forecast import forecast_prices
from scheduler_plugin.policies.adaptive.guard import guard_prices
from scheduler_plugin.policies.adaptive.lifetimes import Lifetimes, Survival
from scheduler_plugin.policies.adaptive.locality import Locality
from scheduler_plugin.policies.adaptive.market import Market
from scheduler_plugin.policies.adaptive.scarcity import Scarcity
from scheduler_plugin.policies.adaptive.traffic import Traffic

# Traffic is expected to go on for this many times as long as it has. Placement looks further than admission, because
# a wrong guess there refuses nobody.
_ADMISSION_HORIZON = 2.0
_PLACEMENT_HORIZON = 4.0
_LEAST_EVIDENCE = 64  # requests
# A pod pays the mean price over its stay, taken at these points of it.
_POINTS_OF_STAY = (0.25, 0.75)
# As shares of the usual value of a unit of size: the cost of stranding one, and of taking one from a roomy node.
_STRANDING = 0.5
_LOOSENESS = 0.08
# Their weight while no room is short. Distance to a volume is then a sure loss, and stranded room only a possible one.
_WHILE_ROOMY = 0.15
# As a share of the usual value of a device: the cost of leaving an idle one without CPU or memory.
_STARVING = 1.0


@dataclass(frozen=True, slots=True)
class Tariff:
    rates: kernels.Rates
    storage: dict[str, float]  # per byte and hour, by storage class
    locality: Locality
    top_density: float  # nothing in the sample is worth more for its size
    mean_prices: Floats  # by resource


class Calibration:
    def __init__(self, cluster: Cluster, now: float) -> None:
        self._cluster = cluster
        self.traffic = Traffic()
        self.scarcity = Scarcity()
        self._lifetimes = Lifetimes(now)
        self._recalled = self.traffic.recall(cluster)
        self._tariff: Tariff | None = None
        self._made_for = (0, 0, 0)
        self._ended = self._news = self._enough_news = 0

    def ended(self, holding: Holding, now: float) -> None:
        self._lifetimes.ended(holding.since, now)
        self._ended += 1

    def tariff(self, now: float, asks: int, outdated: bool) -> Tariff:
        """The tariff for a call with this many asks, which the traffic has been told of."""
        cluster = self._cluster
        cluster.pools.refresh()
        layout = (cluster.nodes.version, cluster.pools.version, len(cluster.ledger.free))
        # A slot counts too: where slots are thin, there is time to spare.
        self._news += asks + 2
        is_due = self._news + self._ended // 2 >= self._enough_news
        if self._tariff is None or outdated or is_due or layout != self._made_for:
            self._tariff, self._made_for = self._calibrate(now), layout
            running = len(cluster.ledger.holdings)
            # Its cost grows with nodes and pods, and so does the time for which it stays right.
            affordable = max(min(128, running), cluster.nodes.size // 4, running // 64)
            self._enough_news, self._news, self._ended = max(16, min(affordable, self.traffic.count // 3)), 0, 0
        return self._tariff

    def _calibrate(self, now: float) -> Tariff:
        cluster, traffic = self._cluster, self.traffic
        traffic.review(now)
        market, age = Market(cluster, traffic.sample), traffic.age(now)
        starts = np.array([holding.since for holding in cluster.ledger.holdings.values()])
        scale = max(age, 1e-3)
        survival = self._lifetimes.survival(starts, now, scale)
        if self._recalled:
            self.scarcity.recall(market, self._recalled)
            self._recalled = []
        self.scarcity.fade(len(starts) / max(len(starts) + self._ended, 1))
        short_classes, short_stores = self.scarcity.judge(market, cluster.ledger, now, age)

        stay = survival.stay(_ADMISSION_HORIZON * scale)
        prices, store_prices = np.zeros_like(market.capacity), np.zeros(len(market.stores))
        floors = np.zeros_like(prices)
        if age and traffic.count >= _LEAST_EVIDENCE and (short_classes.any() or short_stores.any()):
            outlooks = [self._outlook(survival, now, point * stay) for point in _POINTS_OF_STAY]
            prices, store_prices = forecast_prices(market, outlooks)
            prices, store_prices = prices * short_classes[:, None], store_prices * short_stores
            if prices.any() or store_prices.any():
                floors = guard_prices(market, short_classes)

        cost = np.where(market.fits, market.demand @ prices.T, np.inf).min(axis=1) + market.stored @ store_prices
        admitted = market.value >= kernels.MARGIN * cost
        if not admitted.any():
            admitted = ~admitted
        density = np.maximum(market.worth / market.size, 1e-30)
        coming, _ = self._outlook(survival, now, survival.stay(_PLACEMENT_HORIZON * scale))
        coming_size = coming * float(market.size[admitted].sum()) / len(admitted)
        locality = Locality(cluster, market, admitted, coming_size, survival.turnover(survival.horizon(stay / 2)) / 2)
        usual = locality.fullness * float(np.exp(np.average(np.log(density[admitted]), weights=market.size[admitted])))
        packing = usual * (_WHILE_ROOMY if locality.premium and not short_classes.any() else 1.0)
        device = devices(cluster, market)
        rates = kernels.Rates(
            market.node_class,
            prices,
            floors,
            spare_prices(market, device, (prices + floors).sum(axis=1) > 0),
            np.count_nonzero(market.largest, axis=1).astype(float),
            device.in_class,
            device.counts,
            device.needs,
            _STARVING * usual * device.size,
            market.weights,
            market.shapes,
            market.popularity,
            _STRANDING * packing,
            _LOOSENESS * packing,
            locality.premium,
            locality.size_per_byte,
            np.zeros(kernels.MEMO, np.int64),
            np.zeros(kernels.MEMO),
        )
        stores = zip(market.stores, store_prices.tolist(), strict=True)
        return Tariff(
            rates,
            {name: price for store, price in stores for name in store.classes},
            locality,
            float(density[market.fits.any(axis=1)].max(initial=0.0)),
            (prices * market.capacity).sum(axis=0) / np.maximum(market.capacity.sum(axis=0), 1.0),
        )

    def _outlook(self, survival: Survival, now: float, stay: float) -> tuple[float, float]:
        horizon = survival.horizon(stay)
        return self.traffic.rate(now, horizon) * stay, survival.turnover(horizon)
