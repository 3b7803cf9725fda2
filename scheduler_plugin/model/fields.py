"""Refusing fields that are not known: a misspelt one would be ignored, and a new one might do anything."""

import configparser
import difflib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any

import msgspec

from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.wire import field_error

KUBERNETES = "1.37"


def check_fields(manifest: bytes, kind: str, place: str = "") -> None:
    """Raise BadInput unless every field of this object, in JSON, is known."""
    try:
        _decoder(kind).decode(manifest)
    except msgspec.ValidationError as error:
        raise next(_unknown(msgspec.json.decode(manifest), kind, place), field_error(error)) from None


@cache
def known_fields() -> dict[str, dict[str, str]]:
    """By type: its fields, each with the type that it holds, if any."""
    table = configparser.ConfigParser(delimiters="=")
    table.optionxform = str  # type: ignore[assignment,method-assign]
    table.read_string(files(__package__).joinpath("fields.ini").read_text())
    return {name: dict(word.partition(":")[::2] for word in words.split()) for name, words in table["types"].items()}


@cache
def _decoder(kind: str) -> Any:
    return msgspec.json.Decoder(_shape(kind))


@cache
def _shape(name: str) -> Any:
    """A type for msgspec, so that a good manifest is checked without a step of Python."""
    if not name:
        return msgspec.Raw
    if name.endswith("[]"):
        return list[_shape(name[:-2])] | None  # type: ignore[misc]
    fields = [(field, _shape(held), None) for field, held in known_fields()[name].items()]
    return msgspec.defstruct(name, fields, forbid_unknown_fields=True, gc=False) | None


def _unknown(value: Any, name: str, place: str) -> Iterator[BadInput]:
    if isinstance(value, list) and name.endswith("[]"):
        for index, item in enumerate(value):
            yield from _unknown(item, name[:-2], f"{place}[{index}]")
    elif isinstance(value, dict) and (fields := known_fields().get(name)):
        for field, item in value.items():
            if field in fields:
                yield from _unknown(item, fields[field], f"{place}.{field}".lstrip("."))
                continue
            spellings = {each.lower(): each for each in fields}
            close = difflib.get_close_matches(field[:100].lower(), spellings, n=1, cutoff=0.7)
            advice = f"did you mean {spellings[close[0]]}?" if close else f"Kubernetes {KUBERNETES} has none in {name}"
            yield BadInput(f"unknown field {quoted(field)}{place and ' in '}{place}; {advice}")
