"""The objects of a dump or a recording, read piece by piece: a large cluster's dump would not fit in memory."""

import codecs
import gzip
import io
import json
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from scheduler_plugin.model.documents import encoding_of
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.files import Found, manifests_in, objects_in, read_objects

PIECE = 2**20  # bytes read at a time
YAML_PIECE = 2**24  # characters parsed at a time. An alias must be in the same piece as its anchor.
_LARGEST_OBJECT = 2**26  # characters
_CUT_SHORT = "it is cut short, and a part of a dump would give wrong waits; save it again"
_BLANK = re.compile(r"[\s\ufeff]*")
_UNFINISHED = re.compile(r"[-+.\w\\]*\s*")  # all that is left of JSON that was cut outside a string, or in an escape
_STAMP = re.compile(r'"recorded"\s*:\s*\{\s*"at"')
_NEXT_OBJECT = re.compile(r'\n\{|\{"recorded":\{')
_YAML_LIST = re.compile(r"^items:[ \r]*\n( *- )", re.MULTILINE)
_YAML_LINE = re.compile(r"(?<=line )\d+")
_DECODE = json.JSONDecoder().raw_decode


class HistoryFile:
    """JSON, JSON Lines or YAML, in any of Unicode's encodings, and perhaps gzipped."""

    def __init__(self, name: str, stream: io.BufferedReader, on_read: Callable[[int], object]) -> None:
        self.name = name
        self.broken_lines = 0  # of a recording, which can do without them
        self._on_read = on_read
        self._stream = gzip.GzipFile(fileobj=stream) if stream.peek(2).startswith(b"\x1f\x8b") else stream
        self._decoder: codecs.IncrementalDecoder | None = None
        self._text, self._at, self._lines_before = "", 0, 0
        self._is_at_end = self._is_cut = False

    def objects(self) -> Iterator[Found]:
        try:
            self._read_more()
            if _STAMP.search(self._text, 0, 2**16) and self._next() != "[":
                yield from self._recording()
                return
            if self._next() in ("{", "["):
                yield from self._json()
            else:
                yield from self._yaml()
            if self._is_cut:
                raise BadInput(_CUT_SHORT)
        except BadInput as error:
            raise (error if str(error).startswith(f"{self.name}: ") else error.at(self.name)) from None

    def _read_more(self) -> None:
        """Also forgets the text that has been parsed."""
        data = bytearray()
        try:
            while len(data) < PIECE and not self._is_at_end:
                data += (part := self._stream.read1(PIECE))
                self._is_at_end = not part
        except EOFError:
            self._is_at_end = self._is_cut = True
        except (OSError, zlib.error) as error:
            raise BadInput(f"it cannot be read: {error}", "Unreadable") from None
        self._on_read(len(data))
        self._decoder = self._decoder or codecs.getincrementaldecoder(encoding_of(bytes(data[:4])))()
        self._lines_before += self._text.count("\n", 0, self._at)
        self._text, self._at = self._text[self._at :], 0
        try:
            self._text += self._decoder.decode(data)
        except UnicodeDecodeError as error:
            line = self._line(len(self._text)) + error.object.count(b"\n", 0, error.start)
            cause = f"line {line}: it is not valid {error.encoding.upper()}; save it as UTF-8"
            raise BadInput(cause, "BadEncoding") from None
        self._is_cut |= self._is_at_end and bool(self._decoder.getstate()[0])

    def _line(self, position: int) -> int:
        return self._lines_before + self._text.count("\n", 0, position) + 1

    def _next(self) -> str:
        """The next character that is not blank, which stays unread. Empty at the end."""
        while True:
            blank = _BLANK.match(self._text, self._at)
            self._at = blank.end() if blank else self._at
            if self._at < len(self._text) or self._is_at_end:
                return self._text[self._at : self._at + 1]
            self._read_more()

    def _value(self, longest: int = _LARGEST_OBJECT) -> Any:
        self._next()
        while True:
            try:
                value, self._at = _DECODE(self._text, self._at)
                return value
            except json.JSONDecodeError as error:
                if not (error.msg.startswith("Unterminated") or _UNFINISHED.fullmatch(self._text, error.pos)):
                    raise BadInput(f"line {self._line(error.pos)}: broken JSON: {error.msg}") from None
            except (RecursionError, ValueError):
                raise BadInput(f"line {self._line(self._at)}: nested too deep, or a number is too long") from None
            if self._is_at_end:
                raise BadInput(f"line {self._line(len(self._text))}: {_CUT_SHORT}", "CutShort")
            if len(self._text) - self._at > longest:
                raise BadInput(f"line {self._line(self._at)}: an object is too large", "TooLarge")
            self._read_more()

    def _take(self, *expected: str) -> str:
        if not (found := self._next()):
            raise BadInput(f"line {self._line(self._at)}: {_CUT_SHORT}", "CutShort")
        if found not in expected:
            raise BadInput(f"line {self._line(self._at)}: broken JSON: Expecting {' or '.join(expected)}")
        self._at += 1
        return found

    def _parts(self, opening: str, closing: str) -> Iterator[int]:
        """Stops before each part of an array or an object, for the caller to read it."""
        self._take(opening)
        if self._next() == closing:
            self._take(closing)
            return
        number = 1
        yield number
        while self._take(",", closing) == ",":
            number += 1
            yield number

    def _recording(self) -> Iterator[Found]:
        number = 0
        while self._next():
            number += 1
            try:
                document = self._value()
            except BadInput as error:
                if error.reason in ("BadEncoding", "Unreadable"):
                    raise
                document = None
                self._at += 1
            if isinstance(document, dict) and "kind" in document and "apiVersion" in document:
                yield from objects_in(document, self.name, f"document {number}")
                continue
            self.broken_lines += 1
            while not (found := _NEXT_OBJECT.search(self._text, self._at)) and not self._is_at_end:
                self._at = max(self._at, len(self._text) - len(_NEXT_OBJECT.pattern))
                self._read_more()
            self._at = found.start() if found else len(self._text)

    def _json(self) -> Iterator[Found]:
        if not self._is_at_end:
            yield from self._large_json()
            return
        text = "\n" * self._lines_before + self._text
        try:
            found = list(self._large_json())
        except BadInput as error:
            if error.reason == "CutShort":
                raise
            found = list(read_objects(text.encode(), self.name))  # YAML can open like JSON.
        yield from found

    def _large_json(self) -> Iterator[Found]:
        number = 0
        while opening := self._next():
            number += 1
            place = f"document {number}"
            if opening == "[":
                for index in self._parts("[", "]"):
                    yield from objects_in(self._value(), self.name, f"{place}, item {index}")
                continue
            try:
                document = self._value(longest=PIECE // 2)
            except BadInput as error:
                if error.reason != "TooLarge":
                    raise
                document = yield from self._items_of_list(place)
            yield from objects_in(document, self.name, place)

    def _items_of_list(self, place: str) -> Generator[Found, None, dict[str, Any]]:
        """Returns the list with the items that are left: those without a kind, when the list's own comes after them."""
        fields: dict[str, Any] = {}
        for _ in self._parts("{", "}"):
            key = str(self._value())
            self._take(":")
            if key != "items" or self._next() != "[":
                fields[key] = self._value()
                continue
            fields[key], kind = [], str(fields.get("kind", "")).removesuffix("List")
            inherited = {"kind": kind, "apiVersion": fields["apiVersion"]} if kind and "apiVersion" in fields else {}
            for index in self._parts("[", "]"):
                item = self._value()
                if isinstance(item, dict) and "kind" not in item and not inherited:
                    fields[key].append(item)
                else:
                    item = inherited | item if inherited and isinstance(item, dict) else item
                    yield from objects_in(item, self.name, f"{place}, item {index}")
        return fields

    def _yaml(self) -> Iterator[Found]:
        """A large text is cut between its documents, or between the items of a list as kubectl writes it."""
        self._at, opening, dash = 0, "", ""
        while not self._is_at_end:
            if len(self._text) < YAML_PIECE:
                self._read_more()
                continue
            if not dash and (found := _YAML_LIST.search(self._text)):
                dash = found[1]
            between_documents, between_items = self._text.rfind("\n---"), self._text.rfind(f"\n{dash}") if dash else -1
            if between_documents > 0:
                yield from self._yaml_piece(between_documents + 1, opening, "")
                opening, dash = "", ""
            elif between_items > 0:
                yield from self._yaml_piece(between_items + 1, opening, "kind: List\n")
                opening = "items:\n"
            elif len(self._text) > _LARGEST_OBJECT:
                raise BadInput("YAML of this form is too large to read; save it as JSON", "TooLarge")
            self._read_more()
        if (opening or _YAML_LIST.search(self._text)) and not re.search(r"^kind: +\w*List\b", self._text, re.MULTILINE):
            raise BadInput(f"its list has no kind, which kubectl writes last: {_CUT_SHORT}")
        yield from self._yaml_piece(len(self._text), opening, "")

    def _yaml_piece(self, end: int, opening: str, closing: str) -> Iterator[Found]:
        offset, self._at = self._lines_before - opening.count("\n"), end
        name = f"{self.name}, from line {self._lines_before + 1}" if self._lines_before else self.name
        try:
            yield from read_objects((opening + self._text[:end] + closing).encode(), name)
        except BadInput as error:
            cause = str(error).removeprefix(f"{name}: ")
            raise BadInput(_YAML_LINE.sub(lambda line: str(int(line[0]) + offset), cause)) from None


def open_files(paths: Iterable[Path], on_read: Callable[[int], object]) -> Iterator[HistoryFile]:
    """`-` is standard input, and a directory stands for its files. Each is open until the next is asked for."""
    for path in paths:
        try:
            for file in manifests_in(path) if path.is_dir() else [path]:
                is_input = str(file) == "-"
                with nullcontext(sys.stdin.buffer) if is_input else file.open("rb") as stream:
                    assert isinstance(stream, io.BufferedReader)
                    yield HistoryFile("standard input" if is_input else str(file), stream, on_read)
        except OSError as error:
            raise BadInput(f"{error.filename or path}: {error.strerror}") from None
