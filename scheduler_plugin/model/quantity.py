"""Kubernetes quantities and Go durations with days added, read exactly."""

import math
import re
from datetime import datetime
from fractions import Fraction
from functools import lru_cache

from scheduler_plugin.model.errors import BadInput, quoted

# Amounts are capped so that a node's worth of them adds up within 64 bits.
LARGEST = 2**55

_NUMBER = r"(?:[0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})"
_QUANTITY = re.compile(rf"([+-]?{_NUMBER})(?:([KMGTPE]i|[numkMGTPE])|[eE]([+-]?[0-9]{{1,3}}))?")
_SUFFIXES: dict[str | None, Fraction] = {
    None: Fraction(1),
    **{suffix: Fraction(1, 1000**power) for power, suffix in enumerate("mun", 1)},
    **{suffix: Fraction(1000**power) for power, suffix in enumerate("kMGTPE", 1)},
    **{suffix + "i": Fraction(1024**power) for power, suffix in enumerate("KMGTPE", 1)},
}
_SPAN = re.compile(rf"({_NUMBER})(ms|s|m|h|d)")
_PLAIN_SECONDS = re.compile(rf"({_NUMBER})s?")
_SECONDS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}


def exact(text: str) -> Fraction:
    # What is read may stay in a cache, so it must be short.
    match = _QUANTITY.fullmatch(text.strip()) if len(text) < 100 else None
    if not match:
        raise BadInput(f"{quoted(text)} is not a quantity, such as 500m, 2 or 16Gi", "BadQuantity")
    number, suffix, exponent = match.groups()
    return Fraction(number) * _SUFFIXES[suffix] * Fraction(10) ** int(exponent or 0)


@lru_cache(maxsize=8192)
def thousandths(text: str) -> int:
    """A quantity in thousandths, rounded up as the API server stores it."""
    if (amount := exact(text)) < 0:
        raise BadInput(f"{quoted(text)} is negative", "BadQuantity")
    return math.ceil(amount * 1000)


def in_units(resource: str, amount: int) -> int:
    """From thousandths to the unit that is compared: millicores for CPU, whole units otherwise."""
    return min(amount if resource == "cpu" else -(-amount // 1000), LARGEST)


def read_amounts(quantities: dict[str, str], place: str) -> dict[str, int]:
    """A resource list in thousandths."""
    amounts = {}
    for resource, text in quantities.items():
        try:
            amounts[resource] = thousandths(text)
        except BadInput as error:
            raise error.at(f"{place}.{resource}") from None
    return amounts


def read_size(text: str, place: str) -> int:
    """A quantity of bytes."""
    try:
        return in_units("storage", thousandths(text))
    except BadInput as error:
        raise error.at(place) from None


def show_amount(resource: str, amount: int) -> str:
    if resource == "cpu":
        return f"{amount / 1000:g}"
    if resource.endswith(("memory", "storage")) or resource.startswith("hugepages-"):
        for power, suffix in ((40, "Ti"), (30, "Gi"), (20, "Mi")):
            if amount >= 2**power:
                return f"{amount / 2**power:.4g}{suffix}"
    return str(amount)


def seconds(text: str) -> float:
    """A duration such as 90s or 1h30m. A bare number counts seconds."""
    text = text.strip()
    if plain := _PLAIN_SECONDS.fullmatch(text):
        return float(plain[1])
    spans = _SPAN.findall(text) if len(text) < 100 else []
    if not spans or "".join(number + unit for number, unit in spans) != text:
        raise BadInput(f"{quoted(text)} is not a duration, such as 90s, 5m, 1h30m or 2d")
    return sum(float(number) * _SECONDS[unit] for number, unit in spans)


def unix_time(timestamp: str | None) -> float:
    """An RFC 3339 time in Unix seconds, or 0 when there is none."""
    try:
        return datetime.fromisoformat(timestamp).timestamp() if timestamp else 0.0
    except ValueError:
        raise BadInput(f"{quoted(timestamp)} is not a time, such as 2030-01-31T12:00:00Z") from None
