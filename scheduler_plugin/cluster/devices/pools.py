"""A driver's pool of devices, put together from its slices, and what is in use of each device."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from scheduler_plugin.model.devices.claims import Grant
from scheduler_plugin.model.devices.slices import CounterId, Device, DeviceId, DeviceSlice, Reach
from scheduler_plugin.model.selectors import Taint

PoolId = tuple[str, str]  # driver and name


@dataclass(slots=True)
class Use:
    """Of a device that is in use. Counts, as what was promised can overlap with what another scheduler wrote."""

    whole: int = 0
    shares: int = 0
    consumed: Counter[str] = field(default_factory=Counter)  # by capacity

    def count(self, grant: Grant, sign: int) -> None:
        if grant.share is None:
            self.whole += sign
        else:
            self.shares += sign
            self.consumed.update({name: sign * amount for name, amount in grant.share})


@dataclass(slots=True, eq=False)
class Entry:
    """A device that can be allocated."""

    index: int  # in the inventory's arrays
    id: DeviceId
    device: Device
    pool: "DevicePool"
    taints: tuple[Taint, ...]  # its own and the rules', that keep claims away
    resource: str = ""  # that it counts as in the ledger, or none if no class has it
    amount: int = 1


class DevicePool:
    def __init__(self, slices: Iterable[DeviceSlice]) -> None:
        by_name = sorted(slices, key=lambda each: each.key)
        newest = max(each.generation for each in by_name)
        current = [each for each in by_name if each.generation == newest]
        sets = [counter_set for each in current for counter_set in each.counter_sets]
        self.reaches: set[Reach] = {reach for each in current for reach in each.reaches}
        self.counters: dict[CounterId, int] = {(name, key): each[key] for name, each in sets for key in each}
        self.left = dict(self.counters)
        self.entries: dict[str, Entry] = {}
        self.partitions: dict[str, list[Entry]] = {}  # by the counter set that they draw on
        self.sets_in_use: Counter[str] = Counter()
        devices = [device for each in current for device in each.devices]
        self.fault = ""  # why nothing may be allocated from it
        if len(current) != current[0].slice_count:
            self.fault = f"it has {len(current)} of {current[0].slice_count} slices"
        elif len({each.name for each in devices}) < len(devices) or len(dict(sets)) < len(sets):
            self.fault = "two devices or counter sets have one name"
        elif any(not each.counters.keys() <= self.counters.keys() for each in devices):
            self.fault = "a device consumes a counter that the pool lacks"
        self.devices = [] if self.fault else devices
        self.has_binding_conditions = any(each.binding_conditions for each in self.devices)

    def add(self, entry: Entry) -> None:
        self.entries[entry.device.name] = entry
        for name in counter_sets(entry.device):
            self.partitions.setdefault(name, []).append(entry)

    def consume(self, device: Device, sign: int) -> None:
        for counter, amount in device.counters.items():
            self.left[counter] -= sign * amount
        for name in counter_sets(device):
            self.sets_in_use[name] += sign

    def share_left(self, device: Device) -> float:
        """Of the counters that it draws on."""
        return sum(self.left[each] / (self.counters[each] or 1) for each in device.counters) / len(device.counters)

    def thousandths(self, device: Device) -> int:
        """How much of its counter sets a device takes: of each, the mean over its counters."""
        total = 0
        for name in counter_sets(device):
            own = [(key, most) for key, most in self.counters.items() if key[0] == name and most]
            total += sum(1000 * device.counters.get(key, 0) // most for key, most in own) // max(len(own), 1)
        return total


def counter_sets(device: Device) -> list[str]:
    return list({name: None for name, _ in device.counters})
