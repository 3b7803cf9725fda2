"""Kubernetes objects from users' files, directories and standard input."""

import sys
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scheduler_plugin.model.documents import Document, decode_text, documents
from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.kinds import GANG_KINDS, NAMED_KINDS, Kind
from scheduler_plugin.model.request import API_VERSIONS

LARGEST_FILE = 2**31
SUFFIXES = (".yaml", ".yml", ".json", ".jsonl", ".ndjson")
_GANG_KINDS = {(kind.group, kind.name): kind for kind in GANG_KINDS.values()}
_SPELLINGS = {name.lower(): name for name in NAMED_KINDS}


@dataclass(frozen=True, slots=True)
class Found:
    document: Document
    place: str

    @property
    def kind(self) -> Kind | None:
        """Its kind, if it is one that scheduling reads. Other API groups have their own Jobs and Nodes."""
        kind = NAMED_KINDS.get(self.document["kind"])
        group = str(self.document.get("apiVersion", kind.api_version if kind else "")).rpartition("/")[0]
        return kind if kind and group == kind.group else _GANG_KINDS.get((group, self.document["kind"]))

    @property
    def kind_name(self) -> str:
        name: str = self.document["kind"][:63]
        is_foreign = name in NAMED_KINDS and not self.kind
        return f"{name} of {str(self.document.get('apiVersion'))[:63]}" if is_foreign else name

    @property
    def is_request(self) -> bool:
        return self.kind is not None and self.kind.name in API_VERSIONS


def read_files(paths: Iterable[Path]) -> Iterator[Found]:
    """Every object in order. `-` is standard input, and a directory stands for its manifests, by name."""
    for path in paths:
        if str(path) == "-":
            yield from read_objects(sys.stdin.buffer.read(LARGEST_FILE + 1), "standard input")
            continue
        try:
            files = manifests_in(path) if path.is_dir() else [path]
            for file in files:
                if file.stat().st_size > LARGEST_FILE:
                    raise BadInput(f"{file}: larger than {LARGEST_FILE} bytes", "TooLarge")
                yield from read_objects(file.read_bytes(), str(file))
        except OSError as error:
            raise BadInput(f"{error.filename or path}: {error.strerror}") from None


def read_objects(data: bytes, name: str) -> Iterator[Found]:
    try:
        if len(data) > LARGEST_FILE:
            raise BadInput(f"larger than {LARGEST_FILE} bytes", "TooLarge")
        for number, document in enumerate(documents(decode_text(data)), 1):
            yield from objects_in(document, name, f"document {number}")
    except BadInput as error:
        raise error.at(name) from None


def objects_in(document: Any, name: str, where: str) -> Iterator[Found]:
    """The object itself, or the items of a list. An error gives the place, but not the file's name."""
    for item, place in _items(document, where):
        if not isinstance(item, dict) or not isinstance(item.get("kind"), str):
            raise BadInput(f"{place}: not a Kubernetes object, as it has no kind")
        if (meant := _SPELLINGS.get(_letters(item["kind"]), item["kind"])) != item["kind"]:
            raise BadInput(f"{place}: kind {quoted(item['kind'])} is not known; did you mean {meant}?")
        yield Found(item, f"{name}, {place}")


def _letters(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().rstrip(".").lower()


def _items(document: Any, place: str) -> Iterator[tuple[Any, str]]:
    inherited = {}
    if isinstance(document, dict) and str(document.get("kind")).endswith("List") and "items" in document:
        # Items of a PodList, as the API server sends it, carry no kind of their own.
        if kind := document["kind"].removesuffix("List"):
            inherited = {"kind": kind, "apiVersion": document.get("apiVersion")}
        document = document["items"] or []
    if not isinstance(document, list):
        yield document, place
        return
    for number, item in enumerate(document, 1):
        yield inherited | item if isinstance(item, dict) else item, f"{place}, item {number}"


def manifests_in(directory: Path) -> list[Path]:
    files = [
        file
        for file in sorted(directory.rglob("*"))
        if file.suffix.lower() in SUFFIXES
        and file.is_file()
        and not any(part.startswith(".") for part in file.relative_to(directory).parts)
    ]
    if not files:
        raise BadInput(f"{directory}: holds no file that ends in {', '.join(SUFFIXES)}")
    return files
