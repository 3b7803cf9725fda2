"""JSON that the API server stores and msgspec cannot read.

The server keeps some fields byte for byte, such as a claim's opaque parameters. One user's must not end a whole watch.
"""

import re
from collections.abc import Callable
from typing import TypeVar

import msgspec

DEEPEST = 128  # levels that are kept of a document that has too many

_ESCAPE = re.compile(rb"\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.", re.IGNORECASE)
_TEXT_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|([\[{])|([\]}])')

T = TypeVar("T")


def read_json(decode: Callable[[bytes | msgspec.Raw], T], encoded: bytes | msgspec.Raw) -> T:
    """If need be, with U+FFFD for what is not Unicode, as Go reads it, and with null for what is nested too deeply."""
    try:
        return decode(encoded)
    except msgspec.ValidationError:
        raise
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        text = bytes(encoded).decode(errors="replace").encode()
    return decode(_shallow(_ESCAPE.sub(lambda found: rb"\ufffd" if found[1] else found[0], text)))


def _shallow(text: bytes) -> bytes:
    kept, start, depth = list[bytes](), 0, 0
    for found in _TEXT_OR_BRACKET.finditer(text):
        if found[1] and (depth := depth + 1) == DEEPEST + 1:
            kept += text[start : found.start()], b"null"
            start = len(text)
        elif found[2] and (depth := depth - 1) == DEEPEST:
            start = found.end()
    return b"".join([*kept, text[start:]])
