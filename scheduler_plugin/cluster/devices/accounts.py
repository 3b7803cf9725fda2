"""What devices count for in the ledger, so that prices, shares, packing and preemption treat them as any resource.

A device counts as the resource of the plainest class that has it: whole, or in thousandths if it is shared or is part
of a card. A node has those that it can reach. A pod that waits is charged the least that its claims can take, so the
ledger never rules out a node where they could be met. The allocator has the last word.
"""

from array import array
from collections import Counter
from collections.abc import Iterable

from scheduler_plugin.cluster.devices.inventory import Inventory
from scheduler_plugin.cluster.devices.pools import DevicePool, Entry, counter_sets
from scheduler_plugin.cluster.devices.selections import Selections, Share
from scheduler_plugin.model.devices.claims import MOST_CONSUMERS, MOST_DEVICES, Alternative, DeviceSpec, Grant, Wanted
from scheduler_plugin.model.devices.slices import CLASS_PREFIX, DeviceClass, Reach
from scheduler_plugin.model.prices import THOUSANDTHS

_MOST_BOUNDS = 512
Amounts = Counter[str]


class Accounts:
    def __init__(self, inventory: Inventory, selections: Selections, classes: dict[str, DeviceClass]) -> None:
        self._inventory, self._selections, self._classes = inventory, selections, classes
        self.backing: dict[str, DeviceClass] = {}  # by extended resource
        self._plainest_first: list[tuple[DeviceClass, str]] = []
        self._bounds: dict[DeviceSpec, Amounts] = {}
        self._has_forgotten = False

    def read_classes(self) -> None:
        """Of classes with one extended resource, the newest has it, and of those the first by name."""
        named = sorted(self._classes.values(), key=lambda each: (-each.created, each.key), reverse=True)
        self.backing = {each.extended_resource: each for each in named if each.extended_resource}
        resources = {each.key: name for name, each in self.backing.items()}
        ordered = sorted(named, key=lambda each: (each.key not in resources, len("".join(each.selectors)), each.key))
        self._plainest_first = [(each, resources.get(each.key, CLASS_PREFIX + each.key)) for each in ordered]

    def class_for(self, resource: str) -> DeviceClass | None:
        if resource.startswith(CLASS_PREFIX):
            return self._classes.get(resource.removeprefix(CLASS_PREFIX))
        return self.backing.get(resource)

    def enter(self, pool: DevicePool) -> dict[Reach, Amounts]:
        """Give each of its devices a resource. Returns what the pool adds to the nodes in each reach."""
        added: dict[Reach, Amounts] = {}
        cards: set[tuple[Reach, str, str]] = set()
        for entry in pool.entries.values():
            device, room = entry.device, added.setdefault(entry.device.reach, Counter())
            names = [name for each, name in self._plainest_first if self._has(each, entry)]
            if not names:
                continue
            is_part = bool(device.counters) and names[0] not in self.backing and pool.thousandths(device) != 1000
            entry.resource = names[0] + THOUSANDTHS if is_part or device.is_shareable else names[0]
            if is_part and not device.is_shareable:
                entry.amount = pool.thousandths(device)
                new = {(device.reach, entry.resource, name) for name in counter_sets(device)} - cards
                room[entry.resource] += 1000 * len(new)
                cards |= new
            else:
                entry.amount = pool.thousandths(device) if is_part else 1000 if device.is_shareable else 1
                room[entry.resource] += entry.amount
            # A pod's request for an extended resource stays as it is, since some nodes may have a device plugin.
            for name in names:
                if name in self.backing and name != entry.resource:
                    room[name] += _most_users(entry)
        return added

    def taken(self, grants: Iterable[Grant]) -> Amounts:
        total: Amounts = Counter()
        for grant in grants:
            if not grant.is_admin and (entry := self._inventory.entry(grant.device)) and entry.resource:
                total[entry.resource] += _amount(entry, grant.share)
        return total

    def least(self, spec: DeviceSpec) -> Amounts:
        """No allocation of the claim takes less. Callers must not alter it."""
        if spec not in self._bounds:
            if len(self._bounds) >= _MOST_BOUNDS:
                self._bounds, self._has_forgotten = {}, True
            self._bounds[spec] = self._least(spec)
        return self._bounds[spec]

    def forget_bounds(self) -> None:
        self._bounds, self._has_forgotten = {}, False

    def have_bounds_changed(self) -> bool:
        """Call it when the devices have changed."""
        before, self._bounds = self._bounds, {spec: self._least(spec) for spec in self._bounds}
        has_changed, self._has_forgotten = self._has_forgotten or before != self._bounds, False
        return has_changed

    def _has(self, device_class: DeviceClass, entry: Entry) -> bool:
        verdict = self._selections.expressions.verdict
        return all(verdict(text, entry.id[0], entry.device) is True for text in device_class.selectors)

    def _least(self, spec: DeviceSpec) -> Amounts:
        total: Amounts = Counter()
        selections = (self._selections.of(each.wanted) for request in spec.requests for each in request)
        if any(each and each.fault for each in selections):
            return total  # It is refused for that one, and each further selector may be as costly.
        for request in spec.requests:
            possible = [each for each in map(self._least_of, request) if each is not None]
            for name in possible[0] if possible else ():
                total[name] += min(each[name] for each in possible)
        return +total

    def _least_of(self, alternative: Alternative) -> Amounts | None:
        """None if no device would do."""
        if (selection := self._selections.of(alternative.wanted)) is None or not len(selection.indices):
            return None
        entries, is_listed = self._inventory.entries, self._inventory.is_listed
        for index in selection.indices[selection.indices >= selection.counted].tolist():
            entry = entries[index]
            amount = _amount(entry, selection.share_of(entry.device) if entry.device.is_shareable else None)
            selection.by_charge.setdefault((entry.resource, amount), array("i")).append(index)
        selection.counted = len(entries)
        charges = [charge for charge, own in selection.by_charge.items() if any(is_listed[at] for at in reversed(own))]
        least = dict(sorted(charges, reverse=True))
        count = min(alternative.count or 1, MOST_DEVICES)
        if len(least) > 1 or alternative.is_admin:
            return Counter()
        return Counter({name: amount * count for name, amount in least.items() if name})


def of_class(device_class: DeviceClass, count: int, name: str = "") -> Alternative:
    """What a request for its extended resource means."""
    return Alternative(name, Wanted(device_class.key), count)


def _amount(entry: Entry, share: Share | None) -> int:
    """A share counts for its mean over the device's capacities, so that shares never add up to more than the device."""
    if share is None or not entry.device.is_shareable:
        return entry.amount
    capacity = entry.device.capacity
    parts = [entry.amount * amount // (capacity[name].total or 1) for name, amount in share if name in capacity]
    return sum(parts) // max(len(capacity), 1)


def _most_users(entry: Entry) -> int:
    """How many requests that name no capacity the device can serve."""
    if not entry.device.is_shareable:
        return 1
    limits = [each.total // taken for each in entry.device.capacity.values() if (taken := each.taken_by(None))]
    return min(limits, default=MOST_CONSUMERS)
