"""Kubernetes' quantities and versions for CEL. Each is normalised bytes behind a tag, so that `==` is right."""

import re
from fractions import Fraction

from scheduler_plugin.model.errors import quoted
from scheduler_plugin.model.quantity import exact

_QUANTITY, _VERSION = b"\xffquantity ", b"\xffversion "
_NUMBER, _NAME = r"0|[1-9][0-9]{0,19}", r"[0-9]*[A-Za-z-][0-9A-Za-z-]*"
_SEMVER = re.compile(
    rf"(({_NUMBER})\.({_NUMBER})\.({_NUMBER})(?:-((?:{_NUMBER}|{_NAME})(?:\.(?:{_NUMBER}|{_NAME}))*))?)"
    r"(?:\+[0-9A-Za-z-]+(?:\.[0-9A-Za-z-]+)*)?"
)
_LONGEST_VERSION = 256

Tagged = bytes | bytearray


def from_amount(amount: Fraction) -> bytes:
    return _QUANTITY + str(amount).encode()


def quantity(text: str) -> bytes:
    if text != text.strip():
        raise ValueError(f"{quoted(text)} is not a quantity")
    return from_amount(exact(text))


def amount_of(value: Tagged | int) -> Fraction:
    if isinstance(value, int):
        return Fraction(value)
    if not value.startswith(_QUANTITY):
        raise ValueError("no such overload: this needs a quantity")
    return Fraction(value.removeprefix(_QUANTITY).decode())


def as_integer(value: Tagged) -> int:
    amount = amount_of(value)
    if amount.denominator != 1 or not -(2**63) <= amount < 2**63:
        raise ValueError("cannot convert value to integer")
    return amount.numerator


def version(text: str, normalise: bool = False) -> bytes:
    """Build metadata is dropped, as it counts in no comparison."""
    if normalise:
        parts = [re.sub(r"^0+(?=[0-9])", "", each) for each in text.removeprefix("v").split(".", 2)]
        text = ".".join(parts + ["0"] * (3 - len(parts)))
    if len(text) > _LONGEST_VERSION or not (match := _SEMVER.fullmatch(text)):
        raise ValueError(f"{quoted(text)} is not a semantic version")
    return _VERSION + match[1].encode()


def precedence(value: Tagged) -> tuple[int, int, int, bool, list[tuple[bool, int, str]]]:
    """A release follows its pre-releases, and within those a number comes before a name."""
    if not value.startswith(_VERSION):
        raise ValueError("no such overload: this needs a version")
    core, _, early = value.removeprefix(_VERSION).decode().partition("-")
    major, minor, patch = map(int, core.split("."))
    parts = [(False, int(each), "") if each.isdecimal() else (True, 0, each) for each in early.split(".")]
    return major, minor, patch, not early, parts


def compare(one: Tagged, other: Tagged) -> int:
    if one.startswith(_VERSION):
        return (precedence(one) > precedence(other)) - (precedence(one) < precedence(other))
    return (amount_of(one) > amount_of(other)) - (amount_of(one) < amount_of(other))
