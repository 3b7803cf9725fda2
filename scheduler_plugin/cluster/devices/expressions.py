"""CEL selectors, each evaluated once for each kind of device, at a bounded cost."""

import re
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any

from scheduler_plugin.cluster.devices.cel_process import Verdict, ask
from scheduler_plugin.cluster.devices.cel_values import from_amount, version
from scheduler_plugin.model.devices.slices import Device, qualified

_LONGEST = 10 * 1024  # as the API server has it
_MOST_EXPRESSIONS, _MOST_VERDICTS = 1024, 200_000
# The library does not report a cost, so processor time stands for it: some to begin with, and more for each device.
_FIRST_SECONDS, _SECONDS_EACH = 1.0, 0.0002
_MOST_AT_ONCE = 256  # devices in one exchange

_TEXT = r"""(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')"""
_PLAIN = r"""["']([\w.-]+)["']"""
_LOOKUP = re.compile(rf"{_TEXT}|(\.\s*(?:attributes|capacity))(?=\s*\[)")
_READ = re.compile(
    rf"""{_TEXT}|\b(device)\b(?:\.(driver|allowMultipleAllocations)\b"""
    rf"""|\.(?:attributes|capacity)\[{_PLAIN}\](?:\.\??(\w+)\b(?!\s*\()|\[{_PLAIN}\]))?"""
)

Driven = tuple[str, Device]  # with its driver


class Expression:
    def __init__(self, text: str) -> None:
        fault = ""
        if len(text) > _LONGEST:
            text, fault = "", f"it is longer than {_LONGEST} characters"
        self.verdicts: dict[Hashable, Verdict] = {}
        self._names = _names_read(text)
        self._domains = re.findall(rf"(?={_PLAIN})", text)
        self._seconds_left = _FIRST_SECONDS
        # Kubernetes gives an empty map for a domain that the device lacks, though `in` does not find that domain.
        self._text = _LOOKUP.sub(lambda found: found[0] + ("OrEmpty" if found[1] else ""), text)
        # The user's own text is compiled, so that an error gives its place in that.
        self.fault = fault or ask(text, [], _FIRST_SECONDS).fault  # why it cannot be used on any device

    def kind_of(self, driver: str, device: Device) -> Hashable:
        """All that the expression can see of the device. Devices often differ only in a UUID that it does not read."""
        totals = {qualified(name, driver): each.total for name, each in device.capacity.items()}
        if self._names is None:
            return driver, device.is_shareable, *device.attributes.items(), *totals.items()
        return driver, device.is_shareable, *[(device.attributes.get(name), totals.get(name)) for name in self._names]

    def evaluate(self, devices: dict[Hashable, Driven]) -> None:
        """Add the verdict on each of these kinds, or else find a fault."""
        values = {}
        for kind, each in devices.items():
            try:
                values[kind] = self._as_value(*each)
            except ValueError as error:
                self.verdicts[kind] = str(error)
        seconds = max(self._seconds_left, 0.0) + _SECONDS_EACH * len(devices)
        verdicts, seconds_left, self.fault = ask(self._text, list(values.values()), seconds)
        self._seconds_left = min(seconds_left, _FIRST_SECONDS)
        self.verdicts.update(zip(values, verdicts, strict=not self.fault))

    def _as_value(self, driver: str, device: Device) -> dict[str, Any]:
        attributes: dict[str, dict[str, Any]] = {}
        capacity: dict[str, dict[str, Any]] = {}
        for full_name, (kind, value) in device.attributes.items():
            domain, _, name = full_name.partition("/")
            attributes.setdefault(domain, {})[name] = version(str(value)) if kind == "version" else value
        for full_name, each in device.capacity.items():
            domain, _, name = qualified(full_name, driver).partition("/")
            capacity.setdefault(domain, {})[name] = from_amount(Fraction(each.total, 1000))
        empty: dict[str, dict[str, Any]] = {domain: {} for domain in (driver, *self._domains)}
        return {
            "driver": driver,
            "allowMultipleAllocations": device.is_shareable,
            "attributes": attributes,
            "capacity": capacity,
            "attributesOrEmpty": empty | attributes,
            "capacityOrEmpty": empty | capacity,
        }


class Expressions:
    """Verdicts are kept, as each takes an exchange with another process."""

    def __init__(self) -> None:
        self._known: dict[str, Expression] = {}  # the longest unused first
        self._verdicts = 0
        self.evaluations = 0

    def get(self, text: str) -> Expression:
        expression = self._known.pop(text) if text in self._known else Expression(text)
        self._known[text] = expression
        while len(self._known) > 1 and (len(self._known) > _MOST_EXPRESSIONS or self._verdicts > _MOST_VERDICTS):
            self._verdicts -= len(self._known.pop(next(iter(self._known))).verdicts)
        return expression

    def verdict(self, text: str, driver: str, device: Device) -> Verdict:
        return self.verdicts(text, [(driver, device)])[0]

    def verdicts(self, text: str, devices: Sequence[Driven]) -> list[Verdict]:
        found: list[Verdict] = []
        for start in range(0, len(devices), _MOST_AT_ONCE):
            found += self._some(self.get(text), devices[start : start + _MOST_AT_ONCE])
        return found

    def _some(self, expression: Expression, devices: Sequence[Driven]) -> list[Verdict]:
        if self._verdicts > _MOST_VERDICTS:
            self._verdicts, expression.verdicts = 0, {}  # It is the only one left.
        known, kinds = expression.verdicts, [] if expression.fault else [expression.kind_of(*each) for each in devices]
        if new := {kind: devices[index] for index, kind in enumerate(kinds) if kind not in known}:
            self._verdicts -= len(known)
            expression.evaluate(new)
            self._verdicts, self.evaluations = self._verdicts + len(known), self.evaluations + len(new)
        return [expression.fault] * len(devices) if expression.fault else [known[kind] for kind in kinds]


def _names_read(text: str) -> list[str] | None:
    """The attributes and capacities that it reads, or None unless each is plainly named."""
    if re.search(r"""//|'''|\"\"\"|\b[rR][bB]?["']|\b[bB][rR]["']""", text):
        return None  # A comment, or a form of string that could hide a read.
    reads = [found for found in _READ.finditer(text) if found[1] and not found[2]]
    return [f"{found[3]}/{found[4] or found[5]}" for found in reads] if all(found[3] for found in reads) else None
