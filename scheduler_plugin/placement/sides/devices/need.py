"""The devices that one pod still needs: a bound for all nodes at once, and the allocator on those that are tried."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scheduler_plugin.cluster.devices.claims import Promise
from scheduler_plugin.cluster.devices.pools import Entry
from scheduler_plugin.cluster.nodes import Floats, Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.tables import put_in_group
from scheduler_plugin.model.devices.claims import DeviceSpec, Grant
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.resources import Requests
from scheduler_plugin.placement.filters.base import Check
from scheduler_plugin.placement.sides.base import Choice, Need
from scheduler_plugin.placement.sides.devices.allocator import Allocator, Grants, Problem
from scheduler_plugin.placement.sides.devices.requirement import Requirement

DEVICES = "devices"
# As shares of the pod's value: each alternative that is passed over, and beginning on a whole card.
_PER_RANK, _BEGINNING = 0.1, 0.003
# Steps of the allocator: on one node, and for one pod beyond a few on each. A step takes a few microseconds.
_MOST_ON_A_NODE, _MOST_FOR_A_POD, _FEW = 20_000, 100_000, 200
_TENTATIVE = "#claimed"


class OpenClaim(NamedTuple):
    """A claim to allocate. That for extended resources has a requirement for each, which some nodes are spared."""

    key: str  # empty if it is yet to be made
    parts: Sequence[tuple[Requirement, Mask | None]]


@dataclass(slots=True)
class Failures:
    """Nodes where the allocator found nothing for such claims, until one of their devices is freed."""

    at: dict[int, int] = field(default_factory=dict)  # by row, the inventory's clock
    has_given_up: bool = False


class DeviceNeed(Need):
    def __init__(self, cluster: Cluster, pod: Pod) -> None:
        self._cluster, self._pod, self._devices = cluster, pod, cluster.devices
        self.checks: list[Check] = []
        self.open: list[OpenClaim] = []
        self.fixed: list[str] = []  # claims that are allocated or promised
        self.shared: list[str] = []  # claims that other pods may name
        self.from_plugins: dict[str, int] = {}  # what it asks of resources that some node has both ways
        self.is_tied = False
        self.failures = Failures()
        self._steps = _MOST_FOR_A_POD
        self._held: dict[str, list[str]] = {}

    @property
    def shortage(self) -> str:  # type: ignore[override]
        constraints = {str(each): None for part in self.requirements for each in part.spec.constraints}
        label = (
            f"without free devices that meet {' and '.join(constraints)}" if constraints else "short of free devices"
        )
        return f"{label}, or where the search for them gave up" if self.failures.has_given_up else label

    @property
    def requirements(self) -> list[Requirement]:
        return [part for claim in self.open for part, _ in claim.parts]

    def cost(self, stake: float, price: Any) -> Floats | float:
        if not self.open:
            return 0.0
        total: Floats = np.zeros(self._cluster.nodes.size)
        begins: Mask | bool = False
        for claim in self.open:
            for part, spared in claim.parts:
                total += part.rank() if spared is None else np.where(spared, 0.0, part.rank())
        if divided := [each for each in self.requirements if each.is_divided]:
            begins = ~np.any([each.has_begun() for each in divided], axis=0)
        if self.failures.at:
            total[self._failed()] = np.inf
        return (total * _PER_RANK + begins * _BEGINNING) * self._value()

    def choose(self, node: int, stake: float, price: Any) -> Choice | None:
        inventory, parts = self._devices.inventory, self._parts_on(node)
        if not self._plugins_have_room(node):
            return None
        entries = [each for each in self._in_reach(node) if inventory.may_offer(each)]
        problems = self._problems(node, sorted(entries, key=self._packing) if entries else entries)
        allocator = Allocator(problems, inventory.uses, steps := min(_MOST_ON_A_NODE, _FEW + self._steps))
        grants = allocator.run()
        self._steps = max(self._steps - max(steps - allocator.steps - _FEW, 0), 0)
        if grants is None:
            self.failures.has_given_up |= allocator.steps < 0
            if allocator.steps >= 0 or steps == _MOST_ON_A_NODE:  # Or else it has its full share on the next try.
                self.failures.at[node] = inventory.clock
            return None
        rank, begins = 0, any(each.is_divided for each in self.requirements)
        for requirements, given in zip(parts, grants, strict=True):
            names = {grant.request for grant in given}
            requests = [request for each in requirements for request in each.spec.requests]
            rank += sum(index for request in requests for index, each in enumerate(request) if each.name in names)
            begins = begins and not any(inventory.is_begun[entry.index] for entry in self._entries(given))
        return Choice(grants, (rank * _PER_RANK + begins * _BEGINNING) * self._value())

    def reserve(self, key: str, pod: Pod, node: int, pick: Any) -> float | None:
        claims = self._devices.claims
        if not all(each in claims.promises or claims.is_allocated(each) for each in self.fixed):
            return None
        if self.open and not self._is_valid(node, pick):
            return None
        held = self._held[key] = [each for each in self.fixed if each in claims.promises]
        for index, (claim, parts) in enumerate(zip(self.open, self._parts_on(node), strict=True)):
            if parts:
                held.append(claim.key or f"{key}/{index}")
                self._promise(held[-1], parts, node, pick[index])
        for each in held:
            claims.promises[each].holders.add(key)
        for each in self.shared:
            put_in_group(claims.joining, each, key, self._pod.uid or key)
        return 0.0

    def beyond_requests(self, pick: Any) -> Requests:
        taken = self._devices.accounts.taken([grant for given in pick or () for grant in given])
        own = dict(self._pod.requests)
        return tuple([(name, more) for name, amount in taken.items() if (more := amount - own.get(name, 0)) > 0])

    def release(self, key: str, pod: Pod) -> None:
        claims = self._devices.claims
        for each in self._held.pop(key, ()):
            claims.release(each, key)
        for each in self.shared:
            put_in_group(claims.joining, each, key, None)

    def shortfall(self) -> Floats | float:
        """The ledger knows of devices that it counts, and when they will be free."""
        ledger, lacking = self._cluster.ledger, np.zeros(self._cluster.nodes.size)
        demand = ledger.demand(self._pod.requests)
        for column, amount in [
            pair for (name, _), pair in zip(demand.requests, demand.pairs, strict=True) if "/" in name
        ]:
            lacking += ledger.free[column] < amount
        return np.where((lacking > 0) | (self.cost(0.0, None) < np.inf), 0.0, 1.0)

    def claim(self, key: str, pod: Pod, node: int) -> None:
        uses = self._devices.inventory.uses
        entries = sorted(self._in_reach(node), key=lambda each: uses[each.id].whole + 0.5 if each.id in uses else 0)
        grants = Allocator(self._problems(node, entries), None, _FEW).run() if self.open else None
        if grants:
            self._held[key] = [name := key + _TENTATIVE]
            self._promise(name, [], node, tuple([grant for given in grants for grant in given]))
            self._devices.claims.promises[name].holders.add(key)

    def copies_by_node(self) -> Floats | None:
        found = [
            np.where(spared is not None and spared, np.inf, part.copies())
            for claim in self.open
            for part, spared in claim.parts
            if claim.key not in self.shared
        ]
        least: Floats | None = np.min(found, axis=0) if found else None
        return least

    def could_use_a_new_node(self, is_short: bool) -> bool:
        return not self.is_tied

    def _value(self) -> float:
        return max(self._cluster.value(self._pod), 1e-9)

    def _failed(self) -> list[int]:
        freed_at, names = self._devices.inventory.freed_at, self._cluster.nodes.names
        anywhere = freed_at[None]
        self.failures.at = {
            row: at for row, at in self.failures.at.items() if at >= anywhere and at >= freed_at.get(names[row], 0)
        }
        return list(self.failures.at)

    def _parts_on(self, node: int) -> list[list[Requirement]]:
        return [[part for part, spared in each.parts if spared is None or not spared[node]] for each in self.open]

    def _in_reach(self, node: int) -> list[Entry]:
        return self.open[0].parts[0][0].in_reach(node) if self.open else []

    def _problems(self, node: int, entries: list[Entry]) -> list[Problem]:
        problems = []
        for parts in self._parts_on(node):
            own = [part.problem(node, entries) for part in parts]
            requests = [request for each in own for request in each.requests]
            problems.append(own[0] if len(own) == 1 else Problem(requests, ()))
        return problems

    def _packing(self, entry: Entry) -> tuple[bool, int, float]:
        """First what needs no waiting, then the smallest part, on the card that is fullest."""
        device, left = entry.device, 1.0
        if use := self._devices.inventory.uses.get(entry.id):
            left = min([1 - use.consumed[name] / (each.total or 1) for name, each in device.capacity.items()] or [0.0])
        elif device.counters:
            left += entry.pool.share_left(device)
        return bool(device.binding_conditions), entry.amount if device.counters else 0, left

    def _entries(self, grants: Sequence[Grant]) -> list[Entry]:
        return [entry for grant in grants if (entry := self._devices.inventory.entry(grant.device))]

    def _is_valid(self, node: int, pick: Grants | None) -> bool:
        """The allocator must come to the same, with nothing else to choose from."""
        claims = self._devices.claims
        if pick is None or len(pick) != len(self.open) or not self._plugins_have_room(node):
            return False
        if any(each.key in claims.promises for each in self.open):
            return False
        in_reach, problems = self._in_reach(node), []
        for problem, given in zip(self._problems(node, in_reach), pick, strict=True):
            order = {(grant.request, grant.device): index for index, grant in enumerate(given)}
            requests = [
                [
                    option._replace(entries=sorted(own, key=lambda each: order[name, each.id]))
                    for option in request
                    for name in (option.alternative.name,)
                    if (own := [each for each in option.entries if (name, each.id) in order])
                ]
                for request in problem.requests
            ]
            problems.append(Problem(requests, problem.constraints))
        return Allocator(problems, self._devices.inventory.uses, _MOST_ON_A_NODE).run() == pick

    def _plugins_have_room(self, node: int) -> bool:
        """On a node with a device plugin and a driver, the ledger has only the sum of what the two offer."""
        cluster = self._cluster
        for resource, amount in self.from_plugins.items():
            if most := cluster.advertised(node, resource):
                holdings = cluster.ledger.on_node[node].values()
                uses = [(each.pod, use) for each in holdings if (use := each.pod.devices) and use.extended]
                asked = [(dict(pod.requests), dict(use.charge)) for pod, use in uses]
                if amount + sum(total.get(resource, 0) - charge.get(resource, 0) for total, charge in asked) > most:
                    return False
        return True

    def _promise(self, name: str, parts: list[Requirement], node: int, grants: tuple[Grant, ...]) -> None:
        requests = tuple([request for each in parts for request in each.spec.requests])
        spec = parts[0].spec if len(parts) == 1 else DeviceSpec(requests)
        devices = tuple([entry.device for entry in self._entries(grants)])
        self._devices.claims.promise(name, Promise(spec, self._cluster.nodes.names[node], grants, devices))
