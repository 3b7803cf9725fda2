"""What one claim's requests mean for all nodes at once. It holds until the nodes or the devices change."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scheduler_plugin.cluster.devices.pools import Entry
from scheduler_plugin.cluster.devices.selections import Selection
from scheduler_plugin.cluster.nodes import Floats, Ints, Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.devices.claims import MOST_DEVICES, Alternative, Constraint, DeviceSpec
from scheduler_plugin.model.devices.slices import Attribute
from scheduler_plugin.model.errors import quoted
from scheduler_plugin.placement.filters.base import Check
from scheduler_plugin.placement.sides.base import Obstacle
from scheduler_plugin.placement.sides.devices.allocator import Option, Problem


class Supply(NamedTuple):
    """For one alternative."""

    alternative: Alternative
    selection: Selection
    bins: Ints  # of the selection's devices
    needed: Floats | int  # by node, and infinite where it can never be met
    is_divided: bool  # some of its devices are shared, or are parts of a card


class Requirement:
    """Raises Obstacle for a claim that cannot be allocated on any node."""

    def __init__(self, cluster: Cluster, spec: DeviceSpec) -> None:
        if spec.unsupported:
            raise Obstacle("Unsupported", spec.unsupported)
        self.spec, self._cluster = spec, cluster
        self._inventory, self._reaches = cluster.devices.inventory, cluster.devices.selections.reaches
        self.requests = [[self._supply(each) for each in request] for request in spec.requests]
        if (fewest := sum(min(each.count or 1 for each in request) for request in spec.requests)) > MOST_DEVICES:
            raise Obstacle("Unsupported", f"it asks for {fewest} devices, and a claim can have {MOST_DEVICES}")
        supplies = [each for request in self.requests for each in request]
        self.is_divided = any(each.is_divided for each in supplies)
        self.has_errors = any(each.selection.errors for each in supplies)
        # Counting free devices then says where it can be met.
        self.is_simple = len(supplies) == 1 and not (spec.constraints or self.is_divided)
        self.checks = [check for check in self._checks() if not check[1][cluster.nodes.ours].all()]

    def free(self, supply: Supply) -> Floats:
        """By node: no more of its devices than this can be had."""
        is_free = None if supply.alternative.is_admin else self._inventory.is_free[supply.selection.indices]
        return self._reaches.by_node(supply.bins, is_free)

    def rank(self) -> Floats:
        """By node: no allocation passes over fewer alternatives than this. Infinite where there is none."""
        total = np.zeros(self._cluster.nodes.size)
        for request in self.requests:
            first: Floats | float = np.inf
            for position in reversed(range(len(request))):
                first = np.where(self.free(request[position]) >= request[position].needed, position, first)
            total += first
        return total

    def copies(self) -> Floats:
        """By node: no more such claims than this can be met."""
        found = np.full(self._cluster.nodes.size, np.inf)
        for request in self.requests:
            if not any(each.is_divided or each.alternative.is_admin for each in request):
                found = np.minimum(found, sum(self.free(each) // each.needed for each in request))
        return found

    def has_begun(self) -> Mask:
        """The nodes where it may get part of a card that is in use already."""
        inventory, found = self._inventory, np.zeros(self._cluster.nodes.size)
        for supply in [each for request in self.requests for each in request if each.is_divided]:
            indices = supply.selection.indices
            found += self._reaches.by_node(supply.bins, inventory.is_free[indices] & inventory.is_begun[indices])
        return found > 0

    def error(self, nodes: Mask) -> str:
        """A selector that fails on a device that Kubernetes would look at. As there, that stops the whole pod."""
        for request in self.requests:
            unmet = nodes
            for supply in request:
                # For `All`, every device is looked at before anything else.
                if error := self._error_of(supply, unmet if supply.alternative.count else nodes):
                    return error
                unmet = unmet & (self.free(supply) < supply.needed)
            nodes = nodes & ~unmet
        return ""

    def _error_of(self, supply: Supply, nodes: Mask) -> str:
        """On each node it goes through the free devices in order, until it has enough."""
        inventory, alternative, selection = self._inventory, supply.alternative, supply.selection
        is_seen = inventory.is_listed if alternative.is_admin or not alternative.count else inventory.is_free
        failing = np.fromiter(selection.errors, np.int64)
        nodes = nodes & (self._reaches.by_node(self._reaches.bins(failing[is_seen[failing]])) > 0)
        for row in np.flatnonzero(nodes).tolist():
            lacking = alternative.count or -1
            for entry in sorted(self.in_reach(row), key=_as_kubernetes_looks):
                if lacking and is_seen[entry.index]:
                    if entry.index in selection.errors:
                        return selection.error_on(entry)
                    lacking -= selection.passed.item(entry.index) == len(selection.tests)
        return ""

    def in_reach(self, row: int) -> list[Entry]:
        by_reach, reaches = self._inventory.by_reach, self._reaches
        found = list(by_reach.get(self._cluster.nodes.names[row], {}).values())
        for index in np.flatnonzero(reaches.masks[:, row]).tolist() if reaches.wide else ():
            found += by_reach[reaches.wide[index]].values()
        return found

    def problem(self, row: int, entries: list[Entry]) -> Problem:
        """On one node, with these of its devices in this order."""
        requests = []
        for request in self.requests:
            options = []
            for alternative, selection, _, needed, _ in request:
                passed, tests = selection.passed, len(selection.tests)
                own = [entry for entry in entries if passed.item(entry.index) == tests]
                if len(own) >= (count := needed if isinstance(needed, int) else needed.item(row)):
                    options.append(Option(alternative, selection, own, int(count)))
            requests.append(options)
        return Problem(requests, self.spec.constraints)

    def _supply(self, alternative: Alternative) -> Supply:
        inventory, reaches = self._inventory, self._reaches
        if (selection := self._cluster.devices.selections.of(alternative.wanted)) is None:
            raise Obstacle("NoDeviceClass", f"device class {quoted(alternative.wanted.device_class)} does not exist")
        if fault := selection.fault:
            raise Obstacle("BadSelector", fault)
        needed: Floats | int = alternative.count or 0
        if not alternative.count:
            matching = self._count(selection, selection.matching)
            needed = np.where((matching > 0) & (matching <= MOST_DEVICES) & self._has_whole_pools(), matching, np.inf)
        is_divided = bool(inventory.is_divided[selection.indices].any())
        return Supply(alternative, selection, reaches.bins(selection.indices), needed, is_divided)

    def _count(self, selection: Selection, tests: int) -> Floats:
        return self._reaches.by_node(self._reaches.bins(selection.passing(tests, self._inventory)))

    def _has_whole_pools(self) -> Mask:
        nodes, mask = self._cluster.nodes, np.ones(self._cluster.nodes.size, bool)
        for reach in {reach for pool in self._inventory.faulty.values() for reach in pool.reaches}:
            if not isinstance(reach, str):
                mask &= ~nodes.admitted(reach)
            elif reach in nodes.rows:
                mask[nodes.rows[reach]] = False
        return mask

    def _checks(self) -> Iterator[Check]:
        """Where it could not be met even with every device free, each under the first thing in the way."""
        for request in self.requests:
            could = np.any([self._reaches.by_node(each.bins) >= each.needed for each in request], axis=0)
            yield "whose pool of devices is incomplete or invalid", could | self._has_whole_pools()
            alternative, selection = request[0].alternative, request[0].selection
            name, count = alternative.name.partition("/")[0], alternative.count or 1
            if len(request) > 1:
                yield f"without the devices for any alternative of request {name}", could
                continue
            lacking = f"with fewer than {count} devices" if count > 1 else "without a device"
            for tests, (kind, _) in enumerate(selection.tests, 1):
                yield f"{lacking} {kind}", (self._count(selection, tests) >= count)
            yield f"where request {name} cannot have all the devices that match", could
        for constraint in self.spec.constraints:
            yield f"without devices that meet {constraint}", self._could_meet(constraint)

    def _could_meet(self, constraint: Constraint) -> Mask:
        """Each request must find enough with one value, or enough values. Only a node's own devices are judged."""
        nodes, entries = self._cluster.nodes, self._inventory.entries
        supplies = [each[0] for each in self.requests if len(each) == 1]
        mask, common = np.ones(nodes.size, bool), dict[int, set[Attribute]]()
        for supply in supplies:
            if not supply.alternative.is_among(constraint.requests) or (supply.bins > nodes.size).any():
                continue
            values: defaultdict[int, Counter[Attribute]] = defaultdict(Counter)
            for index, row in zip(supply.selection.indices.tolist(), supply.bins.tolist(), strict=True):
                if value := entries[index].device.attributes.get(constraint.attribute):
                    values[row][value] += 1
            for row, needed in enumerate(np.broadcast_to(supply.needed, nodes.size).tolist()):
                if constraint.is_distinct:
                    mask[row] &= len(values[row]) >= needed
                else:
                    enough = {value for value, count in values[row].items() if count >= needed}
                    common[row] = common.get(row, enough) & enough
                    mask[row] &= bool(common[row])
        return mask


def _as_kubernetes_looks(entry: Entry) -> tuple[bool, tuple[str, str], int]:
    return entry.pool.has_binding_conditions, entry.id[:2], entry.index
