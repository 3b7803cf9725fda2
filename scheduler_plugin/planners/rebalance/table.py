"""Pods and the room open to them, as arrays for compiled loops.

Everything that can run out is a row: resource r of node n is row `r * nodes + n`, the storage pools follow, then the
pass's budget of moves, then each owner's. A place is a compute node followed by a storage node for each scratch claim.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_plugin.algorithms.arrays import Floats, Ints
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.storage.pools import Supply
from scheduler_plugin.model.pod import Pod, VolumeUse
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.placement.options import Options, filter_keys, options_for
from scheduler_plugin.placement.reservations import without
from scheduler_plugin.placement.sides import sides_of
from scheduler_plugin.placement.sides.storage.need import STORAGE, StorageNeed
from scheduler_plugin.planners.eligibility import SIDES_PLANNED, successor, work_lost
from scheduler_plugin.planners.rebalance_settings import RebalanceSettings

NOWHERE = -1
# Distances take two bytes each, as there may be thousands of profiles over thousands of nodes.
STEPS = 30_000
FORBIDDEN = 2**15


class Table(NamedTuple):
    # By pod. A waiting pod has no home, and loses its whole value by staying as it is.
    demand: Ints
    profile: Ints
    stake: Floats  # what it loses per unit of distance
    loss: Floats  # as it is now
    fee: Floats  # the cost of moving it
    home: Ints  # its place now
    owner_row: Ints
    first_claim: Ints
    # By scratch claim.
    supply: Ints
    size: Ints
    share: Floats
    # By profile and node: the distance from data that stays where it is, plus FORBIDDEN where the rules say no.
    pull: NDArray[np.uint16]
    # By supply.
    reach: Ints
    pool_row: Ints  # by node as well
    first_site: Ints
    sites: Ints
    # By node, but for the distance of each level.
    rack: Ints
    zone: Ints
    distances: Floats
    capacity: Ints  # by row, for the nodes' resources
    columns: Ints  # the ledger's column of each resource
    budget_row: int


class _Shape(NamedTuple):
    """What pods with the same options have in common."""

    profile: int
    claims: tuple[tuple[str, int, int, float], ...]  # volume, supply, size, share
    fixed: dict[str, str]


class Roster:
    """Gathers pods for a table, and turns its places back into names."""

    def __init__(self, cluster: Cluster) -> None:
        cluster.pools.refresh()
        self.cluster = cluster
        self.pods: list[Pod] = []
        self._shapes: list[_Shape] = []
        self._known: dict[Hashable, _Shape | None] = {}
        self._profiles: dict[bytes, int] = {}
        self._supplies: dict[tuple[int, bytes], tuple[int, Supply]] = {}

    def add(self, pod: Pod) -> bool:
        """False if it has no place at all, would take a volume that exists already, or has another side."""
        key = self._signature(pod)
        if key not in self._known:
            with without(self.cluster, [pod] if pod.node else []):
                self._known[key] = self._shape(options_for(self.cluster, successor(pod, "#") if pod.node else pod))
        if shape := self._known[key]:
            self.pods.append(pod)
            self._shapes.append(shape)
        return shape is not None

    def keep_first(self, count: int) -> None:
        del self.pods[count:], self._shapes[count:]

    def volumes(self, index: int, place: list[int]) -> dict[str, str]:
        shape, names = self._shapes[index], self.cluster.nodes.names
        return shape.fixed | {claim[0]: names[site] for claim, site in zip(shape.claims, place[1:], strict=False)}

    def table(self, settings: RebalanceSettings, now: float, left_by_owner: dict[str, int]) -> tuple[Table, Ints]:
        """The table, and the room that is free in each row."""
        cluster, pods, shapes = self.cluster, self.pods, self._shapes
        nodes, ledger = cluster.nodes, cluster.ledger
        demand = np.zeros((len(pods), len(ledger.free)), np.int64)
        home = np.full((len(pods), 1 + max(len(shape.claims) for shape in shapes)), NOWHERE)
        for index, (pod, shape) in enumerate(zip(pods, shapes, strict=True)):
            for column, amount in ledger.demand(pod.requests).pairs:
                demand[index, column] = amount
            if pod.node:
                home[index, 0] = nodes.rows[pod.node]
                for offset, claim in enumerate(shape.claims, 1):
                    home[index, offset] = self._site(pod, next(use for use in pod.volumes if use.name == claim[0]))
        used = np.flatnonzero(demand.any(axis=0))
        first_pool = len(used) * nodes.size
        budget_row = first_pool + len(cluster.pools.free)
        owners = {owner: budget_row + 1 + number for number, owner in enumerate(left_by_owner)}
        moves = min(settings.max_moves, len(cluster.pods))
        seconds_lost = settings.downtime + np.array([work_lost(cluster, pod, now) for pod in pods])
        free = (ledger.free[used].ravel(), cluster.pools.free, [moves, *left_by_owner.values()])
        value = np.array([cluster.value(pod) for pod in pods], np.float64)
        scratch = [claim for shape in shapes for claim in shape.claims]
        supplies = [supply for _, supply in self._supplies.values()]
        pool_of = np.array([each.pool_of for each in supplies], np.int64).reshape(len(supplies), nodes.size)
        table = Table(
            demand=np.ascontiguousarray(demand[:, used]),
            profile=np.array([shape.profile for shape in shapes], np.int64),
            stake=value * [pod.terms.io_weight for pod in pods],
            loss=value.copy(),
            fee=np.where(home[:, 0] >= 0, value * seconds_lost / settings.payback, 0.0),
            home=home,
            owner_row=np.array(
                [NOWHERE if gang_of(pod, cluster.find) else owners.get(pod.owner_key, NOWHERE) for pod in pods],
                np.int64,
            ),
            first_claim=np.cumsum([0, *(len(shape.claims) for shape in shapes)]),
            supply=np.array([claim[1] for claim in scratch], np.int64),
            size=np.array([claim[2] for claim in scratch], np.int64),
            share=np.array([claim[3] for claim in scratch], np.float64),
            pull=np.frombuffer(bytearray().join(self._profiles), np.uint16).reshape(-1, nodes.size),
            reach=np.array([each.reach for each in supplies], np.int64),
            pool_row=np.where(pool_of >= 0, first_pool + pool_of, NOWHERE),
            first_site=np.cumsum([0, *(len(each.sites) for each in supplies)]),
            sites=np.concatenate([np.zeros(0, np.int64), *(each.sites for each in supplies)]),
            rack=nodes.rack,
            zone=nodes.zone,
            distances=nodes.distances,
            capacity=ledger.capacity[used].ravel(),
            columns=used,
            budget_row=budget_row,
        )
        return table, np.concatenate(free, dtype=np.int64)

    def _site(self, pod: Pod, use: VolumeUse) -> int:
        claims, key = self.cluster.claims, pod.claim_key(use)
        volume, claim = claims.volume_meant_for(key), claims.claims.get(key)
        site = claims.site(volume) if volume else claim.selected_node if claim else ""
        return self.cluster.nodes.find(site) if site else NOWHERE

    def _signature(self, pod: Pod) -> Hashable:
        """Equal for pods whose options are sure to be equal."""
        claims, pod_index = self.cluster.claims, self.cluster.pod_index
        if pod.rules.involve_other_pods or (pod.volumes and not pod.node):
            return pod.uid, pod.key
        volumes: list[Hashable] = []
        for use in pod.volumes:
            key = pod.claim_key(use)
            claim, volume = claims.claims.get(key), claims.volume_meant_for(key)
            if use.template:
                volumes.append((use.name, use.template))
            elif claim and volume and not (claim.deleting or claim.lost) and len(pod_index.by_claim[key]) == 1:
                size = claim.spec.size if len(pod.volumes) > 1 else bool(claim.spec.size)
                place = claims.site(volume), volume.affinity, tuple(volume.labels.items())
                volumes.append((use.name, size, volume.storage_class, volume.driver, *place))
            else:
                return pod.uid, pod.key
        sides = tuple([side.name for side in sides_of(self.cluster) if side.applies(pod)])
        filtered = (pod.namespace, pod.requests, keys) if (keys := filter_keys(self.cluster, pod)) else None
        return pod.rules, pod.terms.dataset, sides, filtered, *volumes

    def _shape(self, options: Options) -> _Shape | None:
        if options.obstacle or not options.sides.keys() <= SIDES_PLANNED or any(each.offers for each in options.claims):
            return None
        pull = np.where(options.allowed, 0, FORBIDDEN).astype(np.uint16)
        if options.pull is not None:
            pull += (options.pull * STEPS + 0.5).astype(np.uint16)
        claims = tuple([(each.use.name, self._number(each.supply), each.size, each.share) for each in options.claims])
        fixed = need.fixed if isinstance(need := options.sides.get(STORAGE), StorageNeed) else {}
        return _Shape(self._profiles.setdefault(pull.tobytes(), len(self._profiles)), claims, fixed)

    def _number(self, supply: Supply) -> int:
        for number, known in self._supplies.values():
            if known is supply:
                return number
        return self._supplies.setdefault((supply.reach, supply.pool_of.tobytes()), (len(self._supplies), supply))[0]
