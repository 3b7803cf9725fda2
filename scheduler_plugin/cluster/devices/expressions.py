"""CEL selectors, each evaluated once for each kind of device, at a bounded cost."""

import re
import time
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import Any

from scheduler_plugin.cluster.devices.cel_values import from_amount, version
from scheduler_plugin.model.devices.slices import Device, qualified

NO_LIBRARY = "the CEL library is not installed; run pip install '.[devices]' in the source folder"

_LONGEST = 10 * 1024  # as the API server has it
_MOST_EXPRESSIONS, _MOST_VERDICTS = 1024, 200_000
# The library does not report a cost, so processor time stands for it: some to begin with, and more for each device.
_FIRST_SECONDS, _SECONDS_EACH = 1.0, 0.0002

_TEXT = r"""(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')"""
_PLAIN = r"""["']([\w.-]+)["']"""
_LOOKUP = re.compile(rf"{_TEXT}|(\.\s*(?:attributes|capacity))(?=\s*\[)")
_READ = re.compile(
    rf"""{_TEXT}|\b(device)\b(?:\.(driver|allowMultipleAllocations)\b"""
    rf"""|\.(?:attributes|capacity)\[{_PLAIN}\](?:\.\??(\w+)\b(?!\s*\()|\[{_PLAIN}\]))?"""
)

Verdict = bool | str  # or the error


class Expression:
    def __init__(self, text: str) -> None:
        self.fault = ""  # why it cannot be used on any device
        self.verdicts: dict[Hashable, Verdict] = {}
        self._names = _names_read(text)
        self._domains = re.findall(rf"(?={_PLAIN})", text)
        self._seconds_left = _FIRST_SECONDS
        try:
            self._evaluate = _compile(text)
        except ImportError:
            self.fault = NO_LIBRARY
        except (RuntimeError, TypeError) as error:
            self.fault = (
                "it does not compile: " + str(error).partition("\n")[0].removeprefix("INVALID_ARGUMENT: ")[:200]
            )

    def kind_of(self, driver: str, device: Device) -> Hashable:
        """All that the expression can see of the device. Devices often differ only in a UUID that it does not read."""
        totals = {qualified(name, driver): each.total for name, each in device.capacity.items()}
        if self._names is None:
            return driver, device.is_shareable, *device.attributes.items(), *totals.items()
        return driver, device.is_shareable, *[(device.attributes.get(name), totals.get(name)) for name in self._names]

    def evaluate(self, driver: str, device: Device) -> Verdict:
        try:
            value = self._as_value(driver, device)
        except ValueError as error:
            return str(error)
        began = time.thread_time()
        verdict = self._evaluate(value)
        self._seconds_left = min(self._seconds_left + _SECONDS_EACH - (time.thread_time() - began), _FIRST_SECONDS)
        if self._seconds_left < 0:
            self.fault = "it takes too long to evaluate"
        return verdict if isinstance(verdict, bool) else verdict[:200]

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
    """The library leaks a little on each call into Python, so verdicts are kept."""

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
        expression = self.get(text)
        if expression.fault:
            return expression.fault
        if (verdict := expression.verdicts.get(kind := expression.kind_of(driver, device))) is None:
            if self._verdicts > _MOST_VERDICTS:
                self._verdicts, expression.verdicts = 0, {}  # It is the only one left.
            verdict = expression.verdicts[kind] = expression.evaluate(driver, device)
            self._verdicts, self.evaluations = self._verdicts + 1, self.evaluations + 1
        return verdict


def _compile(text: str) -> Callable[[dict[str, Any]], Verdict]:
    from scheduler_plugin.cluster.devices.cel_library import compiled

    if len(text) > _LONGEST:
        raise RuntimeError(f"it is longer than {_LONGEST} characters")
    compiled(text)  # so that an error gives its place in the user's own text
    # Kubernetes gives an empty map for a domain that the device lacks, though `in` does not find that domain.
    return compiled(_LOOKUP.sub(lambda found: found[0] + ("OrEmpty" if found[1] else ""), text))


def _names_read(text: str) -> list[str] | None:
    """The attributes and capacities that it reads, or None unless each is plainly named."""
    if re.search(r"""//|'''|\"\"\"|\b[rR][bB]?["']|\b[bB][rR]["']""", text):
        return None  # A comment, or a form of string that could hide a read.
    reads = [found for found in _READ.finditer(text) if found[1] and not found[2]]
    return [f"{found[3]}/{found[4] or found[5]}" for found in reads] if all(found[3] for found in reads) else None
