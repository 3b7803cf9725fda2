"""Devices for all of a pod's claims on one node: a search with backtracking, within a budget of steps."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from scheduler_plugin.cluster.devices.pools import DevicePool, Entry, Use
from scheduler_plugin.cluster.devices.selections import Selection
from scheduler_plugin.model.devices.claims import MOST_DEVICES, Alternative, Constraint, Grant
from scheduler_plugin.model.devices.slices import Attribute, CounterId, DeviceId

Grants = tuple[tuple[Grant, ...], ...]  # by claim


class Option(NamedTuple):
    """An alternative on this node."""

    alternative: Alternative
    selection: Selection
    entries: Sequence[Entry]  # the best first
    needed: int


class Problem(NamedTuple):
    """One claim: for each request its options, in the order of preference."""

    requests: Sequence[Sequence[Option]]
    constraints: Sequence[Constraint]


class _Position(NamedTuple):
    claim: int
    request: int
    option: Option | None = None
    lacking: int = 0
    start: int = 0  # Devices are taken in order, so that each set is tried once.


class Allocator:
    """It changes nothing outside itself. With `uses` of None, it acts as if no device were in use."""

    def __init__(self, problems: Sequence[Problem], uses: dict[DeviceId, Use] | None, steps: int) -> None:
        self._problems, self._uses, self._is_empty = problems, uses or {}, uses is None
        self.steps = steps  # that are left. Below 0, it gave up.
        self._grants: list[list[Grant]] = [[] for _ in problems]
        self._values: list[list[list[Attribute]]] = [[[] for _ in each.constraints] for each in problems]
        self._takers: dict[Entry, list[int]] = {}  # the claims
        self._consumed: dict[tuple[Entry, str], int] = {}
        self._drawn: dict[tuple[DevicePool, CounterId], int] = {}
        self._roles: dict[Entry, list[int]] = {}

    def run(self) -> Grants | None:
        """As in Kubernetes, each request gets its first alternative that can go with the devices of those before."""
        stack = [iter([_Position(0, 0)])]
        while stack and self.steps >= 0:
            if (at := next(stack[-1], None)) is None:
                stack.pop()
            elif at.claim == len(self._problems):
                return tuple(map(tuple, self._grants))
            else:
                stack.append(self._devices(at, at.option) if at.option else self._options(at))
        return None

    def _options(self, at: _Position) -> Iterator[_Position]:
        requests = self._problems[at.claim].requests
        if at.request == len(requests):
            yield _Position(at.claim + 1, 0)
            return
        if self._roles and not self._could_finish(at):  # Only once it has had to go back.
            return
        for option in requests[at.request]:
            self.steps -= 1
            if 0 < option.needed <= MOST_DEVICES - len(self._grants[at.claim]):
                yield _Position(at.claim, at.request, option, option.needed)

    def _could_finish(self, at: _Position) -> bool:
        """Whether each request that is left still has enough devices, by itself."""
        for claim, problem in list(enumerate(self._problems))[at.claim :]:
            for request in problem.requests[at.request if claim == at.claim else 0 :]:
                if not any(self._has_enough(option, claim) for option in request):
                    return False
        return True

    def _has_enough(self, option: Option, claim: int) -> bool:
        lacking = option.needed
        for entry in reversed(option.entries):
            self.steps -= 1
            if not (lacking := lacking - self._is_open(entry, option, claim)):
                return True
        return False

    def _devices(self, at: _Position, option: Option) -> Iterator[_Position]:
        """Take each device that can come next, and give it back when asked for another."""
        failed: set[Hashable] = set()
        alternative, problem = option.alternative, self._problems[at.claim]
        rules = [
            (constraint, values)
            for constraint, values in zip(problem.constraints, self._values[at.claim], strict=True)
            if alternative.is_among(constraint.requests)
        ]
        for index in range(at.start, len(option.entries) - at.lacking + 1):
            self.steps -= 1
            entry = option.entries[index]
            if not (self._is_open(entry, option, at.claim) and _agrees(entry, rules)):
                continue
            if failed and self._likeness(entry) in failed:
                continue
            share = option.selection.share_of(entry.device) if entry.device.is_shareable else None
            self._grants[at.claim].append(Grant(alternative.name, entry.id, share, alternative.is_admin))
            self._count(entry, at.claim, rules, 1)
            if at.lacking > 1:
                yield _Position(at.claim, at.request, option, at.lacking - 1, index + 1)
            else:
                yield _Position(at.claim, at.request + 1)
            self._count(entry, at.claim, rules, -1)
            self._grants[at.claim].pop()
            failed.add(self._likeness(entry))

    def _is_open(self, entry: Entry, option: Option, claim: int) -> bool:
        """Admin access overlooks who has a device, and not what is left of capacities and counters."""
        device, use, takers = entry.device, self._uses.get(entry.id), self._takers.get(entry)
        if option.alternative.is_admin:
            if takers and claim in takers and not device.is_shareable:
                return False
        elif (use and use.whole) or (not device.is_shareable and (use or takers)):
            return False
        if device.is_shareable:
            for name, amount in option.selection.share_of(device) or ():
                taken = (use.consumed[name] if use else 0) + self._consumed.get((entry, name), 0)
                if taken + amount > device.capacity[name].total:
                    return False
        if device.counters and self._draws(entry):
            left = entry.pool.counters if self._is_empty else entry.pool.left
            return min(left.values()) >= 0 and all(
                self._drawn.get((entry.pool, counter), 0) + amount <= left[counter]
                for counter, amount in device.counters.items()
            )
        return True

    def _draws(self, entry: Entry) -> bool:
        """A shared device draws on the counters once."""
        use = self._uses.get(entry.id)
        return not (entry.device.is_shareable and (self._takers.get(entry) or (use and use.shares)))

    def _count(self, entry: Entry, claim: int, rules: list[tuple[Constraint, list[Attribute]]], sign: int) -> None:
        device, takers = entry.device, self._takers.setdefault(entry, [])
        if sign < 0:
            takers.pop()
        for counter, amount in device.counters.items() if device.counters and self._draws(entry) else ():
            self._drawn[entry.pool, counter] = self._drawn.get((entry.pool, counter), 0) + sign * amount
        for name, amount in self._grants[claim][-1].share or ():
            self._consumed[entry, name] = self._consumed.get((entry, name), 0) + sign * amount
        for constraint, values in rules:
            if sign > 0:
                values.append(device.attributes[constraint.attribute])
            else:
                values.pop()
        if sign > 0:
            takers.append(claim)

    def _likeness(self, entry: Entry) -> Hashable:
        """Equal for devices that could change places in any allocation."""
        device, use = entry.device, self._uses.get(entry.id)
        if self._takers.get(entry):
            return entry
        if not self._roles:
            options = [option for each in self._problems for request in each.requests for option in request]
            for number, option in enumerate(options):
                for each in option.entries:
                    self._roles.setdefault(each, []).append(number)
        values = [device.attributes.get(rule.attribute) for each in self._problems for rule in each.constraints]
        room = (
            (*device.capacity.items(), *(use.consumed if use else Counter()).items()) if device.is_shareable else None
        )
        counters = device.counters and (entry.pool, *device.counters.items())
        return tuple(self._roles[entry]), tuple(values), room, counters or None, use and bool(use.whole)


def _agrees(entry: Entry, rules: list[tuple[Constraint, list[Attribute]]]) -> bool:
    for constraint, values in rules:
        value = entry.device.attributes.get(constraint.attribute)
        if value is None or (values and (value in values) == constraint.is_distinct):
            return False
    return True
