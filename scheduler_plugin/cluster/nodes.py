"""The nodes as rows of arrays: their labels, and the racks and zones that they stand in."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from scheduler_plugin.cluster.settings import ClusterSettings
from scheduler_plugin.model import keys
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.selectors import NodeSelector, NodeTerm, Selector
from scheduler_plugin.model.storage import Level

Mask = NDArray[np.bool_]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
T = TypeVar("T")

_MOST_REMEMBERED = 8192
_NODE, _RACK, _ZONE, _CLUSTER = Level


class Nodes:
    """Every array over nodes has `size` entries. A row may be spare, or stand for a node known only by its pods."""

    def __init__(self, settings: ClusterSettings) -> None:
        self._settings = settings
        self.pool = settings.pool
        self.distances = np.array([0.0, settings.distances.rack, settings.distances.zone, settings.distances.cluster])
        self.rows: dict[str, int] = {}
        self.names: list[str] = []
        self.records: list[Node | None] = []
        self.is_ours: list[bool] = []
        self.size = 0
        self.version = 0  # moves whenever any array over nodes may have changed
        self._spare: list[int] = []
        self.remembered: dict[Hashable, Any] = {}  # see `derived`
        self._grow()

    def row_for(self, name: str) -> int:
        if name not in self.rows:
            if not self._spare:
                self._grow()
            self.rows[name] = row = self._spare.pop()
            self.names[row] = name
        return self.rows[name]

    def put(self, row: int, node: Node | None) -> None:
        self.records[row] = node
        self.is_ours[row] = node is not None and node.labels.get(keys.POOL, "") == self.pool
        self._changed()

    def recycle(self, row: int) -> None:
        del self.rows[self.names[row]]
        self.names[row] = ""
        self._spare.append(row)

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Remember something that depends on the nodes alone, until one of them changes. Callers must not alter it."""
        try:
            found: T = self.remembered[key]
        except KeyError:
            return self.remember(key, make())
        return found

    def remember(self, key: Hashable, value: T) -> T:
        if len(self.remembered) > _MOST_REMEMBERED:
            self.remembered.clear()
        self.remembered[key] = value
        return value

    def where(self, test: Callable[[Node], bool]) -> Mask:
        return np.array([node is not None and test(node) for node in self.records])

    @property
    def present(self) -> Mask:
        return self.derived("present", lambda: np.array([node is not None for node in self.records]))

    @property
    def ours(self) -> Mask:
        """The nodes of this scheduler's pool."""
        return self.derived("ours", lambda: np.array(self.is_ours))

    def label(self, key: str) -> tuple[Ints, list[str | None]]:
        """Each node's value of a label as a code, and the value of each code. Code 0 is for nodes without it."""

        def encode() -> tuple[Ints, list[str | None]]:
            codes: dict[str | None, int] = {None: 0}
            column = [codes.setdefault(node.labels.get(key), len(codes)) if node else 0 for node in self.records]
            return np.array(column, np.int64), list(codes)

        return self.derived(("label", key), encode)

    def selected(self, selector: Selector) -> Mask:
        mask = self.present.copy()
        for requirement in selector:
            column, values = self.label(requirement.key)
            if requirement.operator == "In" and len(requirement.values) == 1:
                # Quick, since a driver may publish a figure or a volume for every node.
                mask &= column == self._code(requirement.key, requirement.values[0])
            else:
                mask &= np.array([requirement.accepts(value) for value in values])[column]
        return mask

    def admitted(self, affinity: NodeSelector | None, by_name: bool = True) -> Mask:
        """The nodes that match any term. A volume's affinity is not matched on names."""
        if affinity is None:
            return self.present

        def any_term() -> Mask:
            mask = np.zeros(self.size, bool)
            for term in affinity.node_selector_terms:
                mask |= self.matching(term, by_name)
            return mask

        return self.derived((affinity, by_name), any_term)

    def matching(self, term: NodeTerm, by_name: bool = True) -> Mask:
        if not term.match_expressions and not term.match_fields:
            return np.zeros(self.size, bool)
        mask = self.selected(term.match_expressions)
        for field in term.match_fields if by_name else ():
            named = np.zeros(self.size, bool)
            named[[self.rows[name] for name in field.values if name in self.rows]] = field.key == "metadata.name"
            mask &= named if field.operator == "In" else ~named
        return mask

    def find(self, name: str) -> int:
        """The row of the node with this name or else this host name, or -1."""
        row = self.rows.get(name)
        if row is not None and self.records[row]:
            return row
        hosts = self.derived(
            "hosts", lambda: {node.labels.get(keys.HOSTNAME): row for row, node in enumerate(self.records) if node}
        )
        found: int = hosts.get(name, -1)
        return found

    @property
    def rack(self) -> Ints:
        """Rack codes from 0. Racks nest in zones, and a node with no rack label is a rack of its own."""
        return self.derived("topology", self._topology)[0]

    @property
    def zone(self) -> Ints:
        """Zone codes from 0. A rack with no zone label is a zone of its own."""
        return self.derived("topology", self._topology)[1]

    def level(self, first: int, second: int) -> Level:
        if first == second:
            return _NODE
        rack, zone = self.remembered.get("topology") or self.derived("topology", self._topology)
        if rack.item(first) == rack.item(second):
            return _RACK
        return _ZONE if zone.item(first) == zone.item(second) else _CLUSTER

    def levels(self, sites: int | Ints) -> Ints:
        """For every node, the level that it shares with the nearest of `sites`."""
        levels = np.full(self.size, Level.CLUSTER.value)
        for level, domain in ((Level.ZONE, self.zone), (Level.RACK, self.rack)):
            reached = np.zeros(self.size, bool)
            reached[domain[sites]] = True
            levels[reached[domain]] = level
        levels[sites] = Level.NODE
        return levels

    def _code(self, key: str, value: str) -> int:
        codes = self.derived(("codes", key), lambda: {each: code for code, each in enumerate(self.label(key)[1])})
        return codes.get(value, -1)

    def _topology(self) -> tuple[Ints, Ints]:
        racks: dict[Hashable, int] = {}
        zones: dict[Hashable, int] = {}
        rack_codes, zone_codes = [0] * self.size, [0] * self.size
        zone_label, rack_label = self._settings.zone_label, self._settings.rack_label
        for row, node in enumerate(self.records):
            if node:
                zone = node.labels.get(zone_label)
                rack = (zone, node.labels.get(rack_label) or row)
                rack_codes[row] = racks.setdefault(rack, len(racks))
                zone_codes[row] = zones.setdefault(zone or rack, len(zones))
        return np.array(rack_codes, np.int64), np.array(zone_codes, np.int64)

    def _grow(self) -> None:
        added = max(8, self.size // 16)
        self._spare += range(self.size + added - 1, self.size - 1, -1)
        self.names += [""] * added
        self.records += [None] * added
        self.is_ours += [False] * added
        self.size += added
        self._changed()

    def _changed(self) -> None:
        self.version += 1
        self.remembered.clear()
