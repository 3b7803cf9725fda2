"""A pod's need of storage: choosing a storage node or an existing volume for each claim, and reserving them."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Ints, Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.storage.claims import Promise
from scheduler_plugin.cluster.storage.pools import Supply
from scheduler_plugin.model.pod import Pod, VolumeUse
from scheduler_plugin.model.storage import Level, Volume
from scheduler_plugin.placement import kernels
from scheduler_plugin.placement.filters.base import Check
from scheduler_plugin.placement.sides.base import Choice, Need

STORAGE = "storage"
# In place of a storage node: the claim takes a PersistentVolume that exists already.
EXISTING = -1
# Several claims make a packing problem. This bounds the search on one node.
_MOST_BACKTRACKING = 200


@dataclass(frozen=True, slots=True, eq=False)
class Offer:
    """An existing PersistentVolume that a claim could take."""

    volume: Volume
    usable: Mask
    site: int  # -1 where it has no storage node, or its class no reach
    rows: Ints  # of the usable nodes
    levels: Ints  # what each of those shares with the site


class OpenClaim(msgspec.Struct, eq=False):
    """A claim that still needs a place. `share` is its weight in the pod's distance."""

    use: VolumeUse
    storage_class: str
    size: int
    supply: Supply
    offers: tuple[Offer, ...] = ()  # smallest first; taken before anything is provisioned
    share: float = 1.0


# This side's pick: for each open claim, the row of a storage node or EXISTING.
Sites = tuple[int, ...]
# This side's price: what it costs to put a claim on each site of its supply.
SiteCost = Callable[[OpenClaim], Floats]


class _Site(NamedTuple):
    cost: float
    row: int
    pool: int
    size: int


class StorageNeed(Need):
    shortage = "with no storage in reach that has room"
    serves_copies = True

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.claims: list[OpenClaim] = []
        self.has_offers = self.is_open = False
        self.checks: list[Check] = []
        self.fixed: dict[str, str] = {}  # the storage node of each volume whose place is settled
        self.size = 0  # of all its claims
        self.is_tied = False  # to nodes that exist already

    def add(self, claim: OpenClaim) -> None:
        self.claims.append(claim)
        self.is_open, self.is_exact = True, len(self.claims) == 1
        if claim.offers:
            self.has_offers, self.settled = True, False

    def cost(self, stake: float, price: SiteCost | None) -> Floats | float:
        """Each claim is taken alone."""
        nodes = self._cluster.nodes
        total: Floats | float = 0.0
        unmakeable = []  # for each claim with offers, the nodes where only an existing volume will do
        for claim in self.claims:
            supply, loss = claim.supply, stake * claim.share * nodes.distances
            prices = self._site_prices(claim, price, self._sharing_a_node(claim))
            cost, _ = kernels.cheapest_storage(supply.sites, prices, int(supply.reach), loss, nodes.rack, nodes.zone)
            if claim.offers:
                unmakeable.append(cost == np.inf)
                existing = np.full(nodes.size, np.inf)
                distinct = {id(offer.rows): offer for offer in claim.offers}.values()
                rows, levels = [offer.rows for offer in distinct], [offer.levels for offer in distinct]
                np.minimum.at(existing, np.concatenate(rows), loss[np.concatenate(levels)])
                cost = np.where(existing < np.inf, existing, cost)
            total = total + cost
        if len(unmakeable) > 1:
            return np.where(np.sum(unmakeable, axis=0) > self._volumes_on_offer(), np.inf, total)
        return total

    def choose(self, node: int, stake: float, price: SiteCost | None) -> Choice | None:
        """The claims are added up per pool."""
        nodes, claims, existing = self._cluster.nodes, self.claims, self._existing(node)
        to_make = sorted(
            (index for index in range(len(claims)) if index not in existing), key=lambda i: -claims[i].size
        )
        ranked = [self._ranked_sites(claims[index], node, stake, price, len(to_make)) for index in to_make]
        picked = _cheapest_packing(self._cluster.pools.free, ranked)
        if picked is None:
            return None
        sites, cost, distance = [EXISTING] * len(claims), 0.0, 0.0
        for index, site in zip(to_make, picked, strict=True):
            sites[index], cost = site.row, cost + site.cost
        for index, claim in enumerate(claims):
            row = existing[index].site if index in existing else sites[index]
            away = claim.share * nodes.distances.item(nodes.level(node, row)) if row >= 0 else 0.0
            distance += away
            if index in existing:
                cost += stake * away
        return Choice(tuple(sites), cost, distance)

    def reserve(self, key: str, pod: Pod, node: int, pick: Sites | None) -> float | None:
        cluster, nodes, sites = self._cluster, self._cluster.nodes, pick or ()
        if len(sites) != len(self.claims):
            return None
        existing, distance = self._existing(node) if self.has_offers else None, 0.0
        promises: dict[str, Promise] = {}
        taken: dict[int, int] = {}
        for index, claim in enumerate(self.claims):
            if existing and (offer := existing.get(index)):
                level, volume = nodes.level(node, offer.site) if offer.site >= 0 else 0, offer.volume
                promise = Promise(claim.storage_class, claim.size, cluster.claims.site(volume), volume.key)
            else:
                site = sites[index]
                pool = claim.supply.pool_of.item(site) if 0 <= site < nodes.size else -1
                if pool < 0:
                    return None
                level, taken[pool] = nodes.level(node, site), taken.get(pool, 0) + claim.size
                if level > claim.supply.reach or taken[pool] > cluster.pools.free.item(pool):
                    return None
                promise = Promise(claim.storage_class, claim.size, nodes.names[site])
            promises[claim.use.name] = promise
            distance += claim.share * nodes.distances.item(level)
        for use in pod.volumes:
            cluster.claims.promise(pod.claim_key(use), key, promises.get(use.name))
        return distance

    def release(self, key: str, pod: Pod) -> None:
        for use in pod.volumes:
            self._cluster.claims.release(pod.claim_key(use), key)

    def shortfall(self) -> Floats | float:
        worst = np.zeros(self._cluster.nodes.size)
        for claim in self.claims:
            if not claim.offers:
                worst = np.maximum(worst, self._nearest_to_room(claim)[0])
        return worst

    def claim(self, key: str, pod: Pod, node: int) -> None:
        cluster = self._cluster
        for claim in self.claims:
            if not claim.offers and (site := self._nearest_to_room(claim)[1].item(node)) >= 0:
                cluster.claims.promise(
                    pod.claim_key(claim.use), key, Promise(claim.storage_class, claim.size, cluster.nodes.names[site])
                )

    def _nearest_to_room(self, claim: OpenClaim) -> tuple[Floats, Ints]:
        """By node: the least share of the claim that a pool in reach lacks, and that pool's site."""
        nodes, pools, supply = self._cluster.nodes, self._cluster.pools, claim.supply
        lacking = (1 - pools.free[supply.pools] / max(claim.size, 1)).clip(0)
        lacking[(pools.capacity[supply.pools] < claim.size) & (lacking > 0)] = np.inf
        return kernels.cheapest_storage(supply.sites, lacking, int(supply.reach), np.zeros(4), nodes.rack, nodes.zone)

    def volumes(self, node: int, pick: Sites | None) -> dict[str, str]:
        if not self.claims:
            return self.fixed
        cluster, existing, volumes = self._cluster, self._existing(node) if self.has_offers else {}, self.fixed.copy()
        for index, site in enumerate(pick or ()):
            if name := cluster.claims.site(existing[index].volume) if index in existing else cluster.nodes.names[site]:
                volumes[self.claims[index].use.name] = name
        return volumes

    def pick_for(self, volumes: dict[str, str]) -> Sites:
        rows = self._cluster.nodes.rows
        return tuple([rows.get(volumes.get(claim.use.name, ""), EXISTING) for claim in self.claims])

    def fails_with(self, node: int) -> Mask | None:
        narrowest = min((Level.NODE if each.offers else each.supply.reach for each in self.claims), default=Level.NODE)
        return self._cluster.nodes.levels(node) <= narrowest if narrowest else None

    def most_copies(self, nodes: Mask) -> float:
        most, cluster = math.inf, self._cluster
        for claim in self.claims:
            # Copies of a pod share a claim that it names, and make one each from a template.
            if claim.use.template and claim.size:
                supply = claim.supply
                in_reach = cluster.nodes.levels(np.flatnonzero(nodes))[supply.sites] <= supply.reach
                made = cluster.pools.free[np.unique(supply.pools[in_reach])].clip(0) // claim.size
                most = min(most, made.sum(dtype=float) + sum(nodes[offer.rows].any() for offer in claim.offers))
        return most

    def copies_by_rack(self) -> tuple[Floats, bool] | None:
        rack, free = self._cluster.nodes.rack, self._cluster.pools.free
        claims = [each for each in self.claims if each.use.template and each.size and not each.offers]
        sizes, copies = Counter[str](), []
        for claim in claims:
            sizes[claim.storage_class] += claim.size
        for name, supply in {claim.storage_class: claim.supply for claim in claims}.items():
            racks, pools = np.divmod(np.unique(rack[supply.sites] * len(free) + supply.pools), len(free))
            copies.append(np.bincount(racks, free[pools].clip(0) // sizes[name], rack.max() + 1))
        return (np.min(copies, axis=0), any(each.supply.reach > Level.RACK for each in claims)) if claims else None

    def could_use_a_new_node(self, is_short: bool) -> bool:
        is_remote = all(claim.supply.reach or not len(claim.supply.sites) for claim in self.claims)
        return not self.is_tied and not (is_short and is_remote)

    def _existing(self, node: int) -> dict[int, Offer]:
        """The existing volume that each claim takes if the pod goes on this node: the nearest, then the smallest."""
        if not self.has_offers:
            return {}
        taken: dict[int, Offer] = {}
        nodes, claims = self._cluster.nodes, self.claims
        for index in sorted(range(len(claims)), key=lambda each: claims[each].size):
            names = {offer.volume.key for offer in taken.values()}
            usable = [each for each in claims[index].offers if each.usable[node] and each.volume.key not in names]
            if usable:
                taken[index] = min(usable, key=lambda each: nodes.level(node, each.site) if each.site >= 0 else 0)
        return taken

    def _volumes_on_offer(self) -> Ints:
        """By compute node: how many different existing volumes its claims have between them."""
        extents = {offer.volume.key: offer.rows for claim in self.claims for offer in claim.offers}.values()
        repeats, counts = Counter(map(id, extents)), np.zeros(self._cluster.nodes.size, np.int64)
        for rows in {id(rows): rows for rows in extents}.values():
            counts[rows] += repeats[id(rows)]
        return counts

    def _sharing_a_node(self, claim: OpenClaim) -> int | Ints:
        """By site: the bytes that must come from this claim's pool if the pod goes there."""
        supply = claim.supply
        if len(self.claims) == 1 or supply.reach or claim.offers:
            return claim.size
        local = [other for other in self.claims if not other.supply.reach and not other.offers]
        return sum(other.size * (other.supply.pool_of[supply.sites] == supply.pools) for other in local)

    def _site_prices(self, claim: OpenClaim, price: SiteCost | None, size: int | Ints) -> Floats:
        return np.where(self._cluster.pools.free[claim.supply.pools] >= size, price(claim) if price else 0.0, np.inf)

    def _ranked_sites(
        self, claim: OpenClaim, node: int, stake: float, price: SiteCost | None, most: int
    ) -> list[_Site]:
        """The best sites in `most` different pools: with that many claims, no further one can be needed."""
        nodes, supply = self._cluster.nodes, claim.supply
        loss = np.where(np.arange(4) <= supply.reach, stake * claim.share * nodes.distances, np.inf)
        levels = kernels.levels_from(node, supply.sites, nodes.rack, nodes.zone)
        cost = self._site_prices(claim, price, claim.size) + loss[levels]
        ranked: list[_Site] = []
        while len(cost) and cost[best := cost.argmin()] < np.inf:
            ranked.append(_Site(float(cost[best]), int(supply.sites[best]), int(supply.pools[best]), claim.size))
            if len(ranked) == most:
                break
            cost[supply.pools == supply.pools[best]] = np.inf
        return ranked


def _cheapest_packing(free: Ints, choices: list[list[_Site]]) -> list[_Site] | None:
    """One choice for each claim, within the pools' room, by branch and bound."""
    if not all(choices):
        return None
    if len(choices) <= 1:
        return [ranked[0] for ranked in choices]
    best, lowest, steps = None, np.inf, len(choices) + _MOST_BACKTRACKING
    taken: Counter[int] = Counter()
    # An explicit stack, since a pod may have more claims than Python allows nested calls.
    path: list[_Site] = []
    stack = [(iter(choices[0]), sum(ranked[0].cost for ranked in choices))]
    while stack and steps:
        (remaining, bound), depth = stack[-1], len(path)
        choice = next((each for each in remaining if taken[each.pool] + each.size <= free[each.pool]), None)
        if choice is None or (bound := bound + (choice.cost - choices[depth][0].cost)) >= lowest:
            stack.pop()
            if path:
                undone = path.pop()
                taken[undone.pool] -= undone.size
        elif depth + 1 == len(choices):
            best, lowest = [*path, choice], bound
        else:
            steps -= 1
            path.append(choice)
            taken[choice.pool] += choice.size
            stack.append((iter(choices[depth + 1]), bound))
    return best
