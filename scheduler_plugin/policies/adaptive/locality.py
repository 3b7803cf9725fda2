"""A premium on what lets a pod sit beside its storage, so that it goes to the pods that gain most by it."""

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.policies.adaptive.market import Market
from scheduler_plugin.policies.adaptive.room import room_by_rack, tilts

# Even where all could be near their storage, racks must fill evenly on both sides for that to last.
_LEAST_PREMIUM = 0.3
# The last pods that there is near room for must still gain by taking it.
_MARGIN = 0.9


class Locality:
    """Bytes count in units of size, so that the average pod needs as much of either side."""

    def __init__(self, cluster: Cluster, market: Market, admitted: Bools, coming: float, turnover: float) -> None:
        """`coming` is the size of the work to expect, and `turnover` the share of used room that it will find free."""
        self._cluster, self._weights, self._wanted = cluster, market.weights, market.wanted
        ledger, pools, rack = cluster.ledger, cluster.pools, cluster.nodes.rack
        remote = [number for number, store in enumerate(market.stores) if store.supply.reach]
        supplies = [market.stores[number].supply for number in remote]
        size, stored = market.size[admitted], float(market.stored[admitted][:, remote].sum())
        self.size_per_byte = float(size.sum()) / stored if stored else 0.0
        self._sites = np.concatenate([np.zeros(0, np.int64), *(supply.sites for supply in supplies)])
        self._pools = np.concatenate([np.zeros(0, np.int64), *(supply.pools for supply in supplies)])
        self._site_weights = self.size_per_byte / np.bincount(self._pools)[self._pools]

        racks = int(rack.max()) + 1
        free = market.weights @ ledger.free * market.wanted
        used = market.weights @ ledger.capacity * market.wanted - free
        taken = (pools.capacity - pools.free)[self._pools] * self._site_weights
        self._corrections = np.zeros((2, racks))
        self._corrections[0] = np.bincount(rack, turnover * used - (1 - market.usable) * free, racks)
        self._corrections[1] = np.bincount(rack[self._sites], turnover * taken, racks)

        compute, storage = room = self._room()
        self.fullness = min(1.0, coming / max(float(compute.sum()), 1e-9))
        self.premium = 0.0
        if stored:
            distances = cluster.settings.distances
            gains = market.stake[admitted] * (distances.zone - distances.rack) / size
            near = room.min(axis=0).sum() / max(min(coming, compute.sum(), storage.sum()), 1e-9)
            order = np.argsort(-gains)
            marginal = np.searchsorted(np.cumsum(size[order]), near * size.sum())
            self.premium = max(
                _MARGIN * float(gains[order[marginal]]) if marginal < len(order) else 0.0,
                _LEAST_PREMIUM * self.fullness * float(np.average(gains, weights=size)),
            )
        self._level = np.zeros(racks)

    def tilts(self) -> Floats:
        """By rack, the share of the premium that its compute pays. Its storage pays the rest.

        It is near 1 where storage is left over, so that compute is what limits the pods that can sit near theirs.
        """
        return tilts(self._room()) if self.size_per_byte else self._level

    def _room(self) -> Floats:
        cluster = self._cluster
        return room_by_rack(
            cluster.ledger.free,
            self._weights,
            self._wanted,
            cluster.pools.free,
            self._sites,
            self._pools,
            self._site_weights,
            cluster.nodes.rack,
            self._corrections,
        )
