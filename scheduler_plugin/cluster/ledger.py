"""The compute side: what every node has, and who holds it. Integers throughout."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import msgspec
import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Ints, Nodes
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.resources import Requests

# Resources that no node has share this column, so that requests cannot grow the arrays.
UNKNOWN = 0


@dataclass(frozen=True, slots=True, eq=False)
class Demand:
    """A pod's requests by column of the ledger. Pods with equal requests share one."""

    columns: Ints
    amounts: Ints
    pairs: tuple[tuple[int, int], ...]
    requests: Requests
    is_known: bool  # every resource has a column of its own


class OnSide(Protocol):
    """What a side holds for a pod, such as storage that is promised to it."""

    def release(self, key: str, pod: Pod) -> None: ...


class Holding(msgspec.Struct, eq=False):
    """Room on a node, held by a bound pod (under its UID) or for one that is on its way."""

    key: str
    pod: Pod
    row: int
    demand: Demand
    since: float
    tentative: bool = False  # a claim: it keeps others out, and draws nobody in
    sides: Sequence[OnSide] = ()


class Ledger:
    """`capacity` and `free` are indexed [resource, node]. Read them afresh each slot, as they are replaced to grow."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self.columns: dict[str, int] = {"": UNKNOWN}
        self.capacity: Ints = np.zeros((1, nodes.size), np.int64)
        self.free: Ints = self.capacity.copy()
        self.free_when_empty: Ints = self.capacity.copy()  # less only the pods that come and go with their node
        self.starts: Floats = np.zeros(nodes.size)  # by node, the sum of `since` over its other pods
        self.holdings: dict[str, Holding] = {}
        self.on_node: defaultdict[int, dict[str, Holding]] = defaultdict(dict)
        self._cells = [each.data for each in self.free]  # for single entries, several times faster than NumPy
        self._starts: Any = self.starts.data
        self._demands: dict[Requests, Demand] = {}

    def set_node(self, name: str, node: Node | None) -> None:
        row = self._row(name)
        allocatable = node.allocatable if node else {}
        self._add_columns([resource for resource, amount in allocatable.items() if amount])
        capacity = np.array([allocatable.get(resource, 0) for resource in self.columns], np.int64)
        self.free[:, row] += capacity - self.capacity[:, row]
        self.free_when_empty[:, row] += capacity - self.capacity[:, row]
        self.capacity[:, row] = capacity
        self._nodes.put(row, node)
        self._recycle_if_unused(row)

    def demand(self, requests: Requests) -> Demand:
        demand = self._demands.get(requests)
        if demand is None:
            if len(self._demands) > 16384:
                self._demands.clear()
            pairs = tuple((self.columns.get(resource, UNKNOWN), amount) for resource, amount in requests)
            columns, amounts = (np.array(part, np.int64) for part in zip(*pairs, strict=True))
            demand = self._demands[requests] = Demand(columns, amounts, pairs, requests, UNKNOWN not in columns)
        return demand

    def fits(self, demand: Demand, row: int) -> bool:
        cells = self._cells
        for column, amount in demand.pairs:  # noqa: SIM110 (on every placement's path, where a generator is slower)
            if cells[column][row] < amount:
                return False
        return True

    def hold(self, key: str, pod: Pod, node: str, since: float, tentative: bool, sides: Sequence[OnSide]) -> Holding:
        """Charge a node without asking whether the pod fits: others' pods are counted wherever they are."""
        if (row := self._nodes.rows.get(node)) is None:
            row = self._row(node)
        demand = self.demand(pod.requests)
        if not demand.is_known:
            self._add_columns([resource for resource, _ in pod.requests])
            demand = self.demand(pod.requests)
        cells = self._cells
        for column, amount in demand.pairs:
            cells[column][row] -= amount
        if pod.owner and pod.belongs_to_node:
            self.free_when_empty[demand.columns, row] -= demand.amounts
        else:
            self._starts[row] += since
        holding = self.holdings[key] = self.on_node[row][key] = Holding(key, pod, row, demand, since, tentative, sides)
        return holding

    def release(self, holding: Holding) -> None:
        del self.holdings[holding.key], self.on_node[holding.row][holding.key]
        for column, amount in holding.demand.pairs:
            self._cells[column][holding.row] += amount
        if holding.pod.owner and holding.pod.belongs_to_node:
            self.free_when_empty[holding.demand.columns, holding.row] += holding.demand.amounts
        else:
            self._starts[holding.row] -= holding.since
        self._recycle_if_unused(holding.row)

    def _recycle_if_unused(self, row: int) -> None:
        if self._nodes.records[row] is None and not self.on_node[row]:
            self._nodes.recycle(row)

    def _row(self, name: str) -> int:
        row = self._nodes.row_for(name)
        if row >= self.free.shape[1]:
            self._resize()
        return row

    def _add_columns(self, resources: list[str]) -> None:
        for resource in resources:
            self.columns.setdefault(resource, len(self.columns))
        if len(self.columns) > len(self.free):
            self._demands.clear()
            self._resize()

    def _resize(self) -> None:
        growth = ((0, len(self.columns) - self.free.shape[0]), (0, self._nodes.size - self.free.shape[1]))
        self.capacity, self.free = np.pad(self.capacity, growth), np.pad(self.free, growth)
        self.free_when_empty, self.starts = np.pad(self.free_when_empty, growth), np.pad(self.starts, growth[1])
        self._cells, self._starts = [each.data for each in self.free], self.starts.data
