"""The storage side: pools of bytes, and what is charged to them.

A pool is a node's `storage-capacity`, against which every volume there counts, or a CSIStorageCapacity. A published
figure already leaves out the volumes that the driver knew of, so only the newer ones are deducted from it.
"""

from collections import Counter
from dataclasses import dataclass

import msgspec
import numpy as np

from scheduler_plugin.cluster.nodes import Ints, Mask, Nodes
from scheduler_plugin.model import keys
from scheduler_plugin.model.csi import Capacity, Driver, NodeDrivers
from scheduler_plugin.model.quantity import LARGEST
from scheduler_plugin.model.storage import Level, StorageClass

UNLIMITED = 0  # the pool of classes whose capacity nobody tracks
_ENDLESS = 2**62
# A figure published this long after a volume appeared is taken to include it, even if it did not fall.
_PUBLISHING_LAG = 10.0
_UNWELL = ("node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable", "node.kubernetes.io/out-of-service")


@dataclass(frozen=True, slots=True, eq=False)
class Supply:
    """Where a storage class can make a volume. Shared by all claims of the class."""

    reach: Level
    sites: Ints  # rows of storage nodes
    pools: Ints  # the pool of each site
    pool_of: Ints  # by row; -1 where the node is no site


class Charge(msgspec.Struct, gc=False):
    storage_class: str
    site: str
    size: int
    requested: bool = False  # the provisioner has been asked
    made_at: float | None = None
    unpublished: int = 0  # the bytes of it that no published figure includes yet
    presumed: int = 0  # those of them that a figure seemed to include before its claim was seen


class Pools:
    """`capacity`, `free` and `node` are indexed by pool. Pools are numbered anew whenever `version` moves."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self.classes: dict[str, StorageClass] = {}
        self.drivers: dict[str, Driver] = {}
        self.node_drivers: dict[str, NodeDrivers] = {}
        self.published: dict[str, Capacity] = {}
        self.charges: dict[str, Charge] = {}
        self.version = 0
        self.capacity: Ints = np.zeros(0, np.int64)
        self.free: Ints = np.zeros(0, np.int64)
        self._free = self.free.data  # for single entries, several times faster than NumPy
        self.node: Ints = np.zeros(0, np.int64)  # a row, or -1 for a pool that several nodes share
        self._largest: Ints = np.zeros(0, np.int64)
        self._taken: dict[tuple[str, str], int] = {}
        self._unpublished: dict[str, Charge] = {}
        self._returned: Counter[str] = Counter()  # by figure: bytes deleted since, less a rise that came first
        self._avoided: set[tuple[str, str]] = set()
        self._built_for: int | None = None
        self._pool_by_class: dict[str, Ints] = {}
        self._index: dict[str, int] = {}
        self._published_keys: dict[int, str] = {}
        self._overlapping: set[str] = set()
        self._supplies: dict[str, Supply] = {}

    def outdate(self) -> None:
        self._built_for = None

    def avoid(self, storage_class: str, site: str, avoided: bool) -> None:
        """Keep new volumes off a node whose provisioner declined or stalled, or allow them again."""
        (self._avoided.add if avoided else self._avoided.discard)((storage_class, site))
        self._supplies.pop(storage_class, None)

    def publishes(self, name: str) -> bool:
        driver = self.drivers.get(self.classes[name].provisioner) if name in self.classes else None
        return driver is not None and driver.publishes_capacity

    def charge(self, key: str, charge: Charge | None, *, is_new: bool = False) -> None:
        """Set or clear the charge under `key`. A new volume is one that no published figure includes yet."""
        old = self._remove(key)
        if charge is None:
            if old and old.made_at is not None and (name := self._published_keys.get(self._pool(old))):
                self._returned[name] += old.size - old.unpublished
            return
        if old and (charge.made_at is not None or charge.site == old.site):
            self._carry_over(old, charge)
        elif is_new:
            charge.unpublished = charge.size
        self._add(key, charge)

    def hand_over(self, claim: str, volume: str) -> None:
        """A claim's charge becomes its volume's, and replaces any that the volume got by being seen first."""
        if charge := self._remove(claim):
            self._remove(volume)
            self._add(volume, charge)

    def publish(self, key: str, figure: Capacity | None, now: float) -> None:
        old = self.published.pop(key, None)
        if figure:
            self.published[key] = figure
        if not old or not figure or (old.storage_class, old.topology) != (figure.storage_class, figure.topology):
            self._returned.pop(key, None)
            self.outdate()
            return
        self.published[key] = old
        self.refresh()
        self.published[key] = figure
        if (pool := self._index.get(key)) is None:
            return
        self.free[pool] += figure.free - old.free
        self.capacity[pool] = max(self.capacity[pool], figure.free)
        self._largest[pool] = _ENDLESS if figure.largest_volume is None else figure.largest_volume
        fall = old.free + max(self._returned[key], 0) - figure.free
        self._returned[key] = min(fall, 0)
        self._settle(pool, fall, now)
        if figure.storage_class in self._overlapping:
            self.outdate()

    def supply(self, storage_class: StorageClass, size: int, only: int | None = None) -> Supply:
        """Where a volume of this size could be made if there were room, on any node or on row `only`."""
        supply = self._supplies.get(storage_class.key)
        if supply is None:
            supply = self._supplies[storage_class.key] = self._supply(storage_class, self._sites(storage_class))
        if only is not None:
            pool = supply.pool_of.item(only) if only >= 0 else -1
            pool_of = np.full(len(supply.pool_of), -1)
            if pool < 0 or self._largest.item(pool) < size:
                return Supply(supply.reach, supply.sites[:0], supply.pools[:0], pool_of)
            pool_of[only] = pool
            return Supply(supply.reach, np.array([only]), np.array([pool]), pool_of)
        if not (self._index and (self._largest[supply.pools] < size).any()):
            return supply
        return self._supply(storage_class, (supply.pool_of >= 0) & (self._largest[supply.pool_of] >= size))

    def refresh(self) -> None:
        """Bring the arrays up to date with the nodes and classes. Charges alone keep them so."""
        if self._built_for == self._nodes.version:
            return
        nodes = self._nodes
        self._built_for, self._supplies, self._index, self._overlapping = nodes.version, {}, {}, set()
        self.version += 1
        pools = [(_ENDLESS, _ENDLESS, -1)]
        annotated = np.full(nodes.size, -1)
        for row, node in enumerate(nodes.records):
            if node and node.storage_capacity and nodes.ours[row]:
                annotated[row] = len(pools)
                pools.append((node.storage_capacity, _ENDLESS, row))
        self._pool_by_class = {
            name: np.full(nodes.size, -1 if self.publishes(name) else UNLIMITED)
            if each.reach is None or self.publishes(name)
            else annotated
            for name, each in self.classes.items()
        }
        # Where figures overlap, the one that allows most is laid last and wins.
        for figure in sorted(self.published.values(), key=_most_allowed):
            if self.publishes(figure.storage_class) and len(rows := self._covered(figure)):
                pool_of = self._pool_by_class[figure.storage_class]
                if (pool_of[rows] >= 0).any():
                    self._overlapping.add(figure.storage_class)
                pool_of[rows] = self._index[figure.key] = len(pools)
                largest = _ENDLESS if figure.largest_volume is None else figure.largest_volume
                pools.append((figure.free, largest, int(rows[0]) if len(rows) == 1 else -1))
        self._published_keys = {pool: key for key, pool in self._index.items()}
        self.capacity, self._largest, self.node = (np.array(column, np.int64) for column in zip(*pools, strict=True))
        self.free = self.capacity.copy()
        self._free = self.free.data
        for (name, site), size in self._taken.items():
            self._deduct(Charge(name, site, min(size, LARGEST)), 1)
        for charge in self._unpublished.values():
            if self._pool(charge) in self._published_keys:
                self._deduct(charge, 1)

    def _covered(self, figure: Capacity) -> Ints:
        nodes, topology = self._nodes, figure.topology
        if topology is None:
            return np.zeros(0, np.int64)
        rows = np.flatnonzero(nodes.selected(topology))
        # A figure that spans node pools belongs to the first by name, so that no two schedulers spend it.
        owner = min((node.labels.get(keys.POOL, "") for row in rows if (node := nodes.records[row])), default="")
        return rows[nodes.ours[rows]] if owner == nodes.pool else rows[:0]

    def _sites(self, storage_class: StorageClass) -> Mask:
        nodes = self._nodes
        usable = nodes.ours & nodes.admitted(storage_class.allowed_topologies) & storage_class.provisions
        if storage_class.reach:
            usable &= nodes.where(
                lambda node: (
                    not node.cordoned
                    and not any(taint.key in _UNWELL for taint in node.taints)
                    and (
                        node.name not in self.node_drivers
                        or storage_class.provisioner in self.node_drivers[node.name].limits
                    )
                )
            )
        for name, site in self._avoided:
            if name == storage_class.key and site in nodes.rows:
                usable[nodes.rows[site]] = False
        return usable

    def _supply(self, storage_class: StorageClass, usable: Mask) -> Supply:
        pool_of = np.where(usable, self._pool_by_class[storage_class.key], -1)
        sites = np.flatnonzero(pool_of >= 0)
        return Supply(storage_class.reach or Level.NODE, sites, pool_of[sites], pool_of)

    def _pool(self, charge: Charge) -> int:
        if self._built_for != self._nodes.version or charge.storage_class not in self._pool_by_class:
            return -1
        row = self._nodes.find(charge.site)
        return self._pool_by_class[charge.storage_class].item(row) if row >= 0 else -1

    def _add(self, key: str, charge: Charge) -> None:
        self.charges[key] = charge
        if charge.unpublished:
            self._unpublished[key] = charge
        self._apply(charge, 1)

    def _remove(self, key: str) -> Charge | None:
        if charge := self.charges.pop(key, None):
            self._unpublished.pop(key, None)
            self._apply(charge, -1)
        return charge

    def _apply(self, charge: Charge, sign: int) -> None:
        place = charge.storage_class, charge.site
        if taken := self._taken.pop(place, 0) + sign * charge.size:
            self._taken[place] = taken
        self._deduct(charge, sign)

    def _deduct(self, charge: Charge, sign: int) -> None:
        if (pool := self._pool(charge)) > UNLIMITED:
            self._free[pool] -= sign * (charge.unpublished if pool in self._published_keys else charge.size)

    def _carry_over(self, old: Charge, charge: Charge) -> None:
        """The same volume at a later stage, when it may turn out larger than asked or in another pool."""
        if charge.made_at is None:
            charge.unpublished, charge.presumed = old.unpublished, old.presumed
        elif old.unpublished > old.presumed and self.publishes(charge.storage_class):
            included = old.size - old.unpublished + old.presumed if self._pool(charge) == self._pool(old) else 0
            charge.unpublished = max(charge.size - included, 0)

    def _settle(self, pool: int, fall: int, now: float) -> None:
        """Stop deducting as many bytes as the figure fell by. It does not say whose, so the oldest go first."""
        waiting = [entry for entry in self._unpublished.items() if self._pool(entry[1]) == pool]
        waiting.sort(key=lambda entry: (entry[1].made_at is None, entry[1].made_at, not entry[1].requested))
        for key, charge in waiting:
            is_overdue = charge.made_at is not None and now - charge.made_at >= _PUBLISHING_LAG
            included = charge.unpublished if is_overdue else min(charge.unpublished - charge.presumed, max(fall, 0))
            fall -= included
            if not charge.requested:
                charge.presumed += included
                continue
            charge.unpublished -= included
            self.free[pool] += included
            if not charge.unpublished:
                del self._unpublished[key]


def _most_allowed(figure: Capacity) -> int:
    return figure.free if figure.largest_volume is None else figure.largest_volume
