"""Bytes in, plain objects out: JSON, JSON Lines and YAML as people save them."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.framing import event_data, is_event, refuse_envelopes, with_binary_hint, without_prefix
from scheduler_plugin.model.limits import check_json
from scheduler_plugin.model.yaml_reader import DEEPEST, Unquoted, yaml_documents

Document = dict[str, Any]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TEXT_COLLECTIONS = frozenset(
    {"labels", "annotations", "nodeSelector", "matchLabels", "command", "args", "values"}
    | {"requests", "limits", "overhead", "podFixed", "allocatable", "capacity", "hard", "used"}
)
_TEXT_FIELDS = frozenset({"name", "namespace", "generateName", "key", "claimName", "nodeName", "resourceVersion"})
_LISTS_WITH_TEXT_VALUES = frozenset({"env", "tolerations", "taints"})
_BLANK = re.compile(r"[\s\ufeff]*")


def encoding_of(data: bytes) -> str:
    """UTF-8, or UTF-16 or UTF-32 where the first bytes say so."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:4].count(0) == 2:
        return "utf-16-le" if data[0] else "utf-16-be"
    return encoding


def decode_text(data: bytes) -> str:
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise BadInput(
            f"line {line}: byte {error.start} is not valid {name}; save it as UTF-8", "BadEncoding"
        ) from None


def tidy(value: Any, key: str = "", as_text: bool = False, depth: int = 0) -> Any:
    """Drop nulls, and turn numbers and booleans into text where Kubernetes wants text."""
    if depth > DEEPEST:
        raise BadInput(f"nested more than {DEEPEST} deep", "TooLarge")
    if isinstance(value, dict):
        if key in _TEXT_COLLECTIONS:
            return {name: tidy(item, "", True, depth + 1) for name, item in value.items()}
        text_value = key in _LISTS_WITH_TEXT_VALUES
        return {
            name: tidy(item, name, name in _TEXT_FIELDS or (text_value and name == "value"), depth + 1)
            for name, item in value.items()
            if item is not None
        }
    if isinstance(value, list):
        return [tidy(item, key, key in _TEXT_COLLECTIONS, depth + 1) for item in value]
    if isinstance(value, Unquoted):
        return value.text if as_text else value.meaning
    if isinstance(value, str) or not (as_text or key == "capacity"):
        return value
    return "" if value is None else json.dumps(value)


def documents(text: str, is_record: bool = False) -> Iterator[Any]:
    """Every document in the text that is not empty. JSON ones come as they are, YAML ones tidied."""
    start = _skip_blank(text, 0)
    if text.startswith(("//", "/*", "```"), start):
        raise BadInput("line 1: neither JSON nor YAML has comments or fences of this form; remove it", "BadSyntax")
    if not text.startswith(("{", "["), start):
        return _from_yaml(text, is_record)
    try:
        _json_value(text, start)
    except BadInput as json_error:
        # Flow-style YAML opens like JSON. If it is neither, the JSON error says more.
        try:
            return iter(list(_from_yaml(text, is_record)))
        except BadInput as error:
            raise (error if error.reason == "TooLarge" else json_error) from None
    if re.search(r"^[ \t\r]*(---|#)", text, re.MULTILINE):
        return _from_yaml(text, is_record)
    return _from_json(text, start)


def single_document(data: bytes) -> Any:
    """The one manifest in a Kafka record, out of its framing."""
    document = _sole_value(data)
    if is_event(document):
        try:
            carried = event_data(document)
            document = _sole_value(carried) if isinstance(carried, bytes) else carried
        except BadInput as error:
            raise error.at("the CloudEvent") from None
    refuse_envelopes(document)
    return document


def _sole_value(data: bytes) -> Any:
    check_json(data)
    try:
        return msgspec.json.decode(data)
    except (ValueError, RecursionError):
        text = without_prefix(data)
    if len(text) < len(data):
        return _sole_value(text)
    try:
        found = list(islice(documents(decode_text(text), is_record=True), 2))
    except BadInput as error:
        raise with_binary_hint(error, text) from None
    if len(found) != 1:
        raise BadInput(f"a record holds one manifest, and this one holds {'several' if found else 'none'}")
    return found[0]


def _from_yaml(text: str, is_record: bool) -> Iterator[Any]:
    return (tidy(document) for document in yaml_documents(text, is_record) if document is not None)


def _from_json(text: str, position: int) -> Iterator[Any]:
    while position < len(text):
        value, position = _json_value(text, position)
        yield value
        position = _skip_blank(text, position)


def _json_value(text: str, position: int) -> tuple[Any, int]:
    try:
        return json.JSONDecoder().raw_decode(text, position)
    except json.JSONDecodeError as error:
        raise BadInput(f"line {error.lineno}, column {error.colno}: broken JSON: {error.msg}", "BadSyntax") from None
    except RecursionError:
        raise BadInput(f"nested more than {DEEPEST} deep", "TooLarge") from None
    except ValueError:
        raise BadInput("a number has too many digits", "BadSyntax") from None


def _skip_blank(text: str, position: int) -> int:
    match = _BLANK.match(text, position)
    return match.end() if match else position
