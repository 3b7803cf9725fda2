"""Following a cluster and appending what changes to a recording. It only ever lists and watches."""

import asyncio
import fcntl
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import msgspec
import structlog

from scheduler_plugin.history.recording import NEEDED_KINDS, OPTIONAL_KINDS, Stamp, essentials, line, mark
from scheduler_plugin.kube import Api, ApiError, Watch, is_served
from scheduler_plugin.kube.objects import timestamp
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.kinds import Kind
from scheduler_plugin.model.stored_json import read_json

_MARK_EVERY = 10.0
_LOOK_EVERY = 30.0  # for an optional kind that is missing or forbidden
_STALEST = 2.0
_OPENING = b'{"recorded":{"at":"'

log = structlog.get_logger(__name__)


class _Sink:
    """Every list is written whole, with a mark after it, from which a reader tells what went unseen."""

    def __init__(self, kind: Kind, write: Callable[[bytes], None]) -> None:
        self._kind, self._write = kind, write
        self._written: dict[str, int] = {}  # by UID, a hash of the last line
        self._since = ""

    def known(self) -> set[str]:
        self._written, self._since = {}, timestamp()
        return set()

    def listed(self, items: list[msgspec.Raw]) -> None:
        self._write(b"".join(map(self._if_changed, items)))

    def list_ended(self, _: object) -> None:
        self._write(mark(Stamp(timestamp(), listed=self._kind.resource, since=self._since)))
        log.info("recording", resource=self._kind.resource, listed=len(self._written))

    def changed(self, raw: msgspec.Raw) -> None:
        self._write(self._if_changed(raw))

    def deleted(self, raw: msgspec.Raw) -> None:
        document = essentials(self._kind, read_json(msgspec.json.decode, raw))
        self._written.pop(document["metadata"]["uid"], None)
        self._write(line(document, Stamp(timestamp(), gone=True)))

    def _if_changed(self, raw: msgspec.Raw) -> bytes:
        document = essentials(self._kind, read_json(msgspec.json.decode, raw))
        uid, digest = document["metadata"]["uid"], hash(msgspec.json.encode(document))
        if self._written.get(uid) == digest:
            return b""
        self._written[uid] = digest
        return line(document, Stamp(timestamp()))


async def record(api: Api, path: Path) -> None:
    """Run until cancelled. Raises ApiError if nodes or pods cannot be listed at first, and OSError for the file."""
    for kind in NEEDED_KINDS:
        await api.request("GET", f"{kind.path}?limit=1")
    while True:
        with _opened(path) as file:
            await _follow(api, file, path)
        log.info("the file was moved or cut, so the cluster is listed again")


async def _follow(api: Api, file: BinaryIO, path: Path) -> None:
    """Returns when the file has lost its beginning, as it does when it is rotated."""
    size, has_followed = os.fstat(file.fileno()).st_size, False

    def write(data: bytes) -> None:
        nonlocal size
        size += len(data)
        file.write(data)
        file.flush()

    def mark_if_fresh() -> bool:
        if is_fresh := all(watch.staleness() <= _STALEST for watch in watches):
            write(mark(Stamp(timestamp())))
        return is_fresh

    watches = [Watch(api, kind.path, _Sink(kind, write)) for kind in NEEDED_KINDS]
    tasks = [asyncio.create_task(watch.run()) for watch in watches]
    tasks += [asyncio.create_task(_follow_optional(api, kind, _Sink(kind, write))) for kind in OPTIONAL_KINDS]
    try:
        while _is_intact(file, path, size):
            failed, _ = await asyncio.wait(tasks, timeout=_MARK_EVERY, return_when=asyncio.FIRST_COMPLETED)
            for task in failed:
                task.result()
            has_followed |= mark_if_fresh()
            # Later on, a refusal may come from an API server that is starting and has yet to read its roles.
            for watch in () if has_followed else watches:
                if watch.error and watch.error.status == 403:
                    raise watch.error
    except asyncio.CancelledError:
        mark_if_fresh()
        raise
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _follow_optional(api: Api, kind: Kind, sink: _Sink) -> None:
    has_warned = False
    while True:
        try:
            if not kind.group or await is_served(api, kind.api_version, kind.plural):
                await Watch(api, kind.path, sink, gives_up=True).run()
        except ApiError as error:
            if not has_warned:
                log.warning("recording without a resource", resource=kind.resource, cause=str(error))
            has_warned = True
        await asyncio.sleep(_LOOK_EVERY)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    if str(path) == "-":
        yield sys.stdout.buffer
        return
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInput(f"{path}: another `record` is writing to it") from None
        if size := os.fstat(file.fileno()).st_size:
            if not _OPENING.startswith(os.pread(file.fileno(), len(_OPENING), 0).rstrip(b"\n")):
                raise BadInput(f"{path}: it is not a recording as `record` wrote it; give a new file")
            if os.pread(file.fileno(), 1, size - 1) != b"\n":
                file.write(b"\n")  # after a line that was cut short
                file.flush()
        yield file


def _is_intact(file: BinaryIO, path: Path, size: int) -> bool:
    held = os.fstat(file.fileno())
    if str(path) == "-" or not stat.S_ISREG(held.st_mode):
        return True
    try:
        return os.path.samestat(held, path.stat()) and held.st_size >= size
    except FileNotFoundError:
        return False
