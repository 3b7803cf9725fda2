"""How many volumes of each driver a node has attached, against its limit."""

from collections import Counter

import numpy as np

from scheduler_plugin.cluster.ledger import Holding, Ledger
from scheduler_plugin.cluster.nodes import Ints, Mask, Nodes
from scheduler_plugin.cluster.pod_index import PodIndex
from scheduler_plugin.cluster.storage.claims import Claims
from scheduler_plugin.cluster.storage.pools import Pools
from scheduler_plugin.cluster.tables import put, put_in_group
from scheduler_plugin.model.csi import Attachment
from scheduler_plugin.model.disks import SUCCESSORS
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.storage import Volume

_NO_LIMIT = 2**40
_UNREGISTERED = -1

# A driver, and its name for a volume.
Handle = tuple[str, str]


class Attachments:
    """Counts are redone lazily and per node, so a cluster with no limits pays nothing."""

    def __init__(self, nodes: Nodes, ledger: Ledger, pod_index: PodIndex, pools: Pools, claims: Claims) -> None:
        self._nodes, self._ledger, self._pod_index, self._pools, self._claims = nodes, ledger, pod_index, pools, claims
        self.records: dict[str, Attachment] = {}
        self._by_node: dict[str, dict[str, Attachment]] = {}
        self._by_volume: dict[str, dict[str, Attachment]] = {}
        self._built_for = -1
        self._limits: dict[str, Ints] = {}
        self._counts: dict[str, Ints] = {}
        self._in_use: dict[int, set[Handle]] = {}  # by row
        self._rows_using: dict[Handle, set[int]] = {}
        self._stale: set[int] = set()

    def put(self, key: str, attachment: Attachment | None) -> None:
        old = put(self.records, key, attachment)
        for each, kept in ((old, None), (attachment, attachment)):
            if each:
                put_in_group(self._by_node, each.node, key, kept)
                put_in_group(self._by_volume, each.volume, key, kept)
                self._touch_node(each.node)

    def touch_pod(self, holding: Holding) -> None:
        if holding.pod.volumes or holding.pod.rules.disks:
            self._stale.add(holding.row)

    def touch_claim(self, key: str) -> None:
        self._stale.update(holding.row for holding in self._pod_index.by_claim.get(key, {}).values())

    def touch_volume(self, volume: Volume) -> None:
        self.touch_claim(volume.claim_key)
        for attachment in self._by_volume.get(volume.key, {}).values():
            self._touch_node(attachment.node)

    def registered(self, driver: str) -> Mask:
        self._read_limits()
        limits = self._limits.get(driver)
        registered: Mask = np.zeros(self._nodes.size, bool) if limits is None else limits != _UNREGISTERED
        return registered

    def within_limit(self, driver: str, wanted: set[Handle]) -> Mask | None:
        """The nodes that can attach this driver's share of the volumes. None if no node limits it."""
        self._read_limits()
        if driver not in self._counts:
            return None
        self._recount()
        limits, new = self._limits[driver], sum(self._lacking(handle) for handle in wanted if handle[0] == driver)
        within: Mask = (new == 0) | (limits == _UNREGISTERED) | (self._counts[driver] + new <= limits)
        return within

    def _touch_node(self, name: str) -> None:
        if name in self._nodes.rows:
            self._stale.add(self._nodes.rows[name])

    def _lacking(self, handle: Handle) -> Ints:
        lacking = np.ones(self._nodes.size, np.int64)
        lacking[list(self._rows_using.get(handle, ()))] = 0
        return lacking

    def handles(self, pod: Pod) -> set[Handle]:
        """A volume that is not bound yet goes by its claim."""
        found = {(disk.driver, disk.handle) for disk in pod.rules.disks}
        for use in pod.volumes:
            key = pod.claim_key(use)
            claim = self._claims.claims.get(key)
            spec = claim.spec if claim else use.template
            if spec and (volume := self._claims.volumes.get(spec.volume_name)):
                found.add((volume.driver, volume.handle or volume.key))
            elif spec and (storage_class := self._pools.classes.get(self._claims.class_name(spec))):
                found.add((SUCCESSORS.get(storage_class.provisioner, storage_class.provisioner), key))
        return found

    def _read_limits(self) -> None:
        nodes = self._nodes
        self._pools.refresh()
        if self._built_for == self._pools.version:
            return
        self._built_for, self._limits, self._counts = self._pools.version, {}, {}
        for name, registered in self._pools.node_drivers.items():
            for driver, limit in registered.limits.items() if name in nodes.rows else ():
                if driver not in self._limits:
                    self._limits[driver] = np.full(nodes.size, _UNREGISTERED)
                if limit is not None and driver not in self._counts:
                    self._counts[driver] = np.zeros(nodes.size, np.int64)
                self._limits[driver][nodes.rows[name]] = _NO_LIMIT if limit is None else limit
        self._stale.update(nodes.rows.values())

    def _recount(self) -> None:
        while self._stale:
            row, in_use, counted = self._stale.pop(), set[Handle](), set[Handle]()
            for holding in self._ledger.on_node[row].values():
                if holding.pod.volumes or holding.pod.rules.disks:
                    (counted if holding.tentative else in_use).update(self.handles(holding.pod))
            # Like kube-scheduler, we count an attachment that no pod uses even against a pod that wants it back.
            for attachment in self._by_node.get(self._nodes.names[row], {}).values():
                if (volume := self._claims.volumes.get(attachment.volume)) and volume.driver:
                    counted.add((attachment.driver, volume.handle or volume.key))
            by_driver = Counter(driver for driver, _ in counted | in_use)
            for driver, counts in self._counts.items():
                counts[row] = by_driver[driver]
            self._set_in_use(row, in_use)

    def _set_in_use(self, row: int, in_use: set[Handle]) -> None:
        for handle in self._in_use.get(row, set()) - in_use:
            self._rows_using[handle].remove(row)
            if not self._rows_using[handle]:
                del self._rows_using[handle]
        for handle in in_use:
            self._rows_using.setdefault(handle, set()).add(row)
        self._in_use[row] = in_use
