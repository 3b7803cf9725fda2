"""Every device that can be allocated, as a row of arrays, with what is in use."""

from collections.abc import Iterable

import numpy as np

from scheduler_plugin.cluster.devices.pools import DevicePool, Entry, PoolId, Use, counter_sets
from scheduler_plugin.cluster.nodes import Ints, Mask
from scheduler_plugin.cluster.tables import put_in_group
from scheduler_plugin.model.devices.claims import Grant
from scheduler_plugin.model.devices.slices import DeviceId, DeviceSlice, Reach, TaintRule

_FEWEST_DROPPED = 1024


class Inventory:
    """Entries are only added, so that what was worked out for one stays true until `epoch` moves."""

    def __init__(self) -> None:
        self.pools: dict[PoolId, DevicePool] = {}
        self.entries: list[Entry] = []
        self.by_reach: dict[Reach, dict[str, Entry]] = {}
        self.faulty: dict[PoolId, DevicePool] = {}
        self.uses: dict[DeviceId, Use] = {}
        self.is_listed: Mask = np.zeros(64, bool)
        self.is_free: Mask = self.is_listed.copy()  # no claim has the whole of it
        self.is_begun: Mask = self.is_listed.copy()  # it is shared, or is part of a card that is partly in use
        self.is_divided: Mask = self.is_listed.copy()  # it can be shared, or draws on counters
        self.reach_codes: Ints = np.zeros(64, np.int64)
        self.reaches: dict[Reach, int] = {}
        self.version = self.epoch = 0
        # When each node last got something back, by `clock`. Under None, when any may have.
        self.clock = 0
        self.freed_at: dict[str | None, int] = {None: 0}
        self._avoided: set[DeviceId] = set()
        self._dropped = 0

    @property
    def is_wasteful(self) -> bool:
        return self._dropped > max(len(self.entries) // 2, _FEWEST_DROPPED)

    def clear(self) -> None:
        self.pools, self.entries, self.by_reach, self.faulty, self.reaches = {}, [], {}, {}, {}
        self.is_listed[:] = self.is_free[:] = False
        self.version, self.epoch, self._dropped, self.freed_at = self.version + 1, self.epoch + 1, 0, {None: 0}

    def set_pool(self, key: PoolId, slices: Iterable[DeviceSlice], rules: Iterable[TaintRule]) -> DevicePool | None:
        self.version += 1
        self.faulty.pop(key, None)
        if old := self.pools.pop(key, None):
            self._dropped += len(old.entries)
            for entry in old.entries.values():
                self.is_listed[entry.index] = self.is_free[entry.index] = False
                put_in_group(self.by_reach, entry.device.reach, str(entry.index), None)
        if not slices:
            return None
        pool = self.pools[key] = DevicePool(slices)
        if pool.fault:
            self.faulty[key] = pool
        for device in pool.devices:
            device_id = *key, device.name
            taints = [*device.taints, *[each.taint for each in rules if each.covers(device_id)]]
            barring = tuple([each for each in taints if each.effect in ("NoSchedule", "NoExecute")])
            self._add(Entry(len(self.entries), device_id, device, pool, barring))
        for entry in pool.entries.values():
            self._mark(entry)
        return pool

    def entry(self, device: DeviceId) -> Entry | None:
        pool = self.pools.get(device[:2])
        return pool.entries.get(device[2]) if pool else None

    def count(self, grants: Iterable[Grant], sign: int) -> None:
        """Take these devices, or with -1 give them back."""
        for grant in grants:
            if grant.is_admin:
                continue
            was_used = grant.device in self.uses
            use = self.uses[grant.device] = self.uses.get(grant.device) or Use()
            use.count(grant, sign)
            if not (is_used := bool(use.whole or use.shares)):
                del self.uses[grant.device]
            if entry := self.entry(grant.device):
                if entry.device.counters and is_used != was_used:
                    entry.pool.consume(entry.device, sign)
                    for name in counter_sets(entry.device):
                        for each in entry.pool.partitions[name]:
                            self._mark(each)
                self._mark(entry)
                if sign < 0:
                    self._note_freed(entry)

    def avoid(self, device: DeviceId, is_avoided: bool) -> None:
        (self._avoided.add if is_avoided else self._avoided.discard)(device)
        if entry := self.entry(device):
            self._mark(entry)
            self._note_freed(entry)

    def may_offer(self, entry: Entry) -> bool:
        return entry.id not in self._avoided

    def is_overdrawn(self, grants: Iterable[Grant], uses: dict[DeviceId, Use]) -> bool:
        """Whether `uses` gives out more of any of these devices than there is."""
        for grant in grants:
            if not grant.is_admin and (use := uses.get(grant.device)):
                if use.whole + bool(use.shares) > 1:
                    return True
                if (entry := self.entry(grant.device)) and _exceeds(entry, uses):
                    return True
        return False

    def _add(self, entry: Entry) -> None:
        if entry.index == len(self.is_listed):
            self.is_listed, self.is_free, self.is_begun, self.is_divided = (
                np.pad(each, (0, len(each))) for each in (self.is_listed, self.is_free, self.is_begun, self.is_divided)
            )
            self.reach_codes = np.pad(self.reach_codes, (0, entry.index))
        self.entries.append(entry)
        entry.pool.add(entry)
        put_in_group(self.by_reach, entry.device.reach, str(entry.index), entry)
        self.is_listed[entry.index] = True
        self.is_divided[entry.index] = entry.device.is_shareable or bool(entry.device.counters)
        self.reach_codes[entry.index] = self.reaches.setdefault(entry.device.reach, len(self.reaches))
        if entry.id in self.uses:
            entry.pool.consume(entry.device, 1)

    def _mark(self, entry: Entry) -> None:
        use, device = self.uses.get(entry.id), entry.device
        is_open = use is None or (device.is_shareable and not use.whole)
        self.is_free[entry.index] = is_open and entry.id not in self._avoided
        self.is_begun[entry.index] = use is not None or any(entry.pool.sets_in_use[name] for name, _ in device.counters)

    def _note_freed(self, entry: Entry) -> None:
        self.clock += 1
        for reach in entry.pool.reaches if entry.device.counters else (entry.device.reach,):
            self.freed_at[reach if isinstance(reach, str) else None] = self.clock


def _exceeds(entry: Entry, uses: dict[DeviceId, Use]) -> bool:
    device, pool, consumed = entry.device, entry.pool, uses[entry.id].consumed
    return any(consumed[name] > each.total for name, each in device.capacity.items()) or any(
        sum(each.device.counters.get(counter, 0) for each in pool.partitions[counter[0]] if each.id in uses)
        > pool.counters[counter]
        for counter in device.counters
        if pool.left[counter] < 0 and uses[entry.id].shares < 2  # A further share draws on no counter.
    )
