"""The devices that would do for a request, and how many of them each node can reach."""

from array import array
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from scheduler_plugin.cluster.devices.cel_process import Verdict
from scheduler_plugin.cluster.devices.expressions import Expressions
from scheduler_plugin.cluster.devices.inventory import Inventory
from scheduler_plugin.cluster.devices.pools import Entry
from scheduler_plugin.cluster.nodes import Floats, Ints, Mask, Nodes
from scheduler_plugin.model.devices.claims import Wanted
from scheduler_plugin.model.devices.slices import OFF_BY_DEFAULT, Device, DeviceClass, Reach
from scheduler_plugin.model.errors import quoted

Share = tuple[tuple[str, int], ...]
_MOST_SELECTIONS = 1024
_LONGEST_SHOWN = 160


class Reaches:
    """Sums over devices by node. A device of one node goes to that node's bin, and any other to its selector's."""

    def __init__(self, nodes: Nodes, inventory: Inventory) -> None:
        self._size, self._inventory = nodes.size, inventory
        self.wide: list[Reach] = [each for each in inventory.by_reach if not isinstance(each, str)]
        masks = [nodes.admitted(each) for each in self.wide if not isinstance(each, str)]
        self.masks: Mask = np.array(masks, bool).reshape(-1, nodes.size)
        wide_bins = {reach: nodes.size + 1 + index for index, reach in enumerate(self.wide)}
        self._bins = np.array(
            [
                nodes.rows.get(reach, nodes.size) if isinstance(reach, str) else wide_bins.get(reach, nodes.size)
                for reach in inventory.reaches
            ],
            np.int64,
        )

    def bins(self, indices: Ints) -> Ints:
        return self._bins[self._inventory.reach_codes[indices]]

    def by_node(self, bins: Ints, weights: Mask | None = None) -> Floats:
        sums = np.bincount(bins, weights, self._size + 1 + len(self.wide)).astype(float, copy=False)
        return sums[: self._size] + sums[self._size + 1 :] @ self.masks if self.wide else sums[: self._size]


class Selection:
    """Each device is put through the tests in turn, once. `passed` has how many it got through."""

    def __init__(self, wanted: Wanted, device_class: DeviceClass, expressions: Expressions) -> None:
        self.wanted, self.device_class, self._expressions = wanted, device_class, expressions
        own = f"of class {device_class.key}"
        # What the devices that get through each are, as in "a device of class gpu".
        self.tests: list[tuple[str, Callable[[list[Entry]], Iterable[Verdict]]]] = [
            *[(own, partial(self._selects, text)) for text in device_class.selectors],
            (own, partial(map, lambda _: True)),
            *[(f"matching `{shown(text)}`", partial(self._selects, text)) for text in wanted.selectors],
            ("with the capacity that it asks for", partial(map, lambda entry: self.share_of(entry.device) is not None)),
        ]
        self.matching = len(self.tests)  # `All` means those that pass so many, whether or not they can be had
        self.tests += [
            *[
                (f"free of {name}, which is not supported", partial(map, partial(_lacks, name)))
                for name in OFF_BY_DEFAULT
            ],
            ("whose taints it tolerates", partial(map, self._tolerates)),
        ]
        self.passed: NDArray[np.int16] = np.zeros(0, np.int16)
        self.errors: dict[int, str] = {}  # by index
        self.indices: Ints = np.zeros(0, np.int64)  # of the listed devices that pass all
        self.version = -1
        # Its devices among the first `counted`, listed still or not, by the resource and amount that each is charged.
        self.by_charge: dict[tuple[str, int], array[int]] = {}
        self.counted = 0
        self._shares: dict[object, Share | None] = {}

    @property
    def fault(self) -> str:
        """Why a selector cannot be used at all."""
        for text in self.device_class.selectors + self.wanted.selectors:
            if fault := self._expressions.get(text).fault:
                return f"selector `{shown(text)}`: {fault}"
        return ""

    def error_on(self, entry: Entry) -> str:
        text = (*self.device_class.selectors, "", *self.wanted.selectors)[self.passed[entry.index]]
        return f"selector `{shown(text)}` fails on device {quoted('/'.join(entry.id))}: {self.errors[entry.index]}"

    def share_of(self, device: Device) -> Share | None:
        """What one request takes of each of the device's capacities, or None if it cannot have that."""
        if (key := tuple(device.capacity.items())) not in self._shares:
            asked = dict(self.wanted.capacity)
            taken = [(name, each.taken_by(asked.pop(name, None))) for name, each in key]
            share = tuple([(name, amount) for name, amount in taken if amount is not None])
            self._shares[key] = None if asked or len(share) < len(taken) else share
        return self._shares[key]

    def catch_up(self, inventory: Inventory) -> None:
        if self.version != inventory.version:
            new = inventory.entries[len(self.passed) :]
            self.version, self.passed = inventory.version, np.append(self.passed, np.zeros(len(new), np.int16))
            self._test([entry for entry in new if inventory.is_listed.item(entry.index)])
            self.indices = self.passing(len(self.tests), inventory)

    def passing(self, count: int, inventory: Inventory) -> Ints:
        return np.flatnonzero((self.passed >= count) & inventory.is_listed[: len(self.passed)])

    def _test(self, entries: list[Entry]) -> None:
        for count, (_, test) in enumerate(self.tests):
            passing = []
            for entry, verdict in zip(entries, test(entries), strict=True):
                if verdict is True:
                    passing.append(entry)
                else:
                    self.passed[entry.index] = count
                    if verdict:
                        self.errors[entry.index] = verdict
            entries = passing
        self.passed[[entry.index for entry in entries]] = len(self.tests)

    def _selects(self, text: str, entries: list[Entry]) -> list[Verdict]:
        return self._expressions.verdicts(text, [(entry.id[0], entry.device) for entry in entries])

    def _tolerates(self, entry: Entry) -> bool:
        return all(any(each.tolerates(taint) for each in self.wanted.tolerations) for taint in entry.taints)


class Selections:
    def __init__(self, nodes: Nodes, inventory: Inventory, classes: dict[str, DeviceClass]) -> None:
        self._nodes, self._inventory, self._classes = nodes, inventory, classes
        self.expressions = Expressions()
        self._known: dict[Wanted, Selection] = {}  # the longest unused first
        self._epoch = inventory.epoch

    def of(self, wanted: Wanted) -> Selection | None:
        """None if its class does not exist."""
        if self._epoch != self._inventory.epoch:
            self._known, self._epoch = {}, self._inventory.epoch
        if (device_class := self._classes.get(wanted.device_class)) is None:
            return None
        found = self._known.pop(wanted) if wanted in self._known else Selection(wanted, device_class, self.expressions)
        self._known[wanted] = found
        if len(self._known) > _MOST_SELECTIONS:
            del self._known[next(iter(self._known))]
        found.catch_up(self._inventory)
        return found

    @property
    def reaches(self) -> Reaches:
        """For the nodes and the devices as they are now."""
        kept: dict[int, Reaches] = self._nodes.derived("reaches of devices", dict)
        if (version := self._inventory.version) not in kept:
            kept.clear()
            kept[version] = Reaches(self._nodes, self._inventory)
        return kept[version]


def _lacks(feature: str, entry: Entry) -> bool:
    return entry.device.unsupported != feature


def shown(expression: str) -> str:
    text = "".join(each if each.isprintable() else "?" for each in " ".join(expression.split())[: _LONGEST_SHOWN + 1])
    return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."
