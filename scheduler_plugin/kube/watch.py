"""Keeping a sink in step with one resource: list, then watch."""

import asyncio
import math
import random
import time
from collections.abc import AsyncGenerator, Callable, Set
from contextlib import aclosing, suppress
from typing import Any, Protocol
from urllib.parse import urlencode

import msgspec
import structlog

from scheduler_plugin.kube.api import Api, Lane, backoff
from scheduler_plugin.kube.errors import ApiError, decode_answer
from scheduler_plugin.model.stored_json import read_json

_PAGE_SIZE = 500
_PAGE_TIMEOUT = 60.0  # as the server's own
_LIST_RESTARTS = 3
# A watch that ends sooner than this with nothing said is a fault, and must not be retried in a tight loop.
_SHORTEST_QUIET_WATCH = 0.5
# Events that come close together cost much less when they are taken together.
_BATCHING, _FULL_BATCH = 0.025, 2**16  # seconds, bytes

log = structlog.get_logger(__name__)


class Sink(Protocol):
    """Takes a resource's objects as JSON. Its methods run on the event loop and must be quick.

    A `Raw` pins the page or chunk that it came in: decode it, or keep `raw.copy()`. Listed objects lack `kind`.
    """

    def known(self) -> Set[Any]:
        """A list is about to start: return a copy of the keys held now. A list that fails starts again from here."""

    def listed(self, items: list[msgspec.Raw]) -> None:
        """One page of the list."""

    def list_ended(self, known_before: Any) -> None:
        """The list is whole. Whatever is in `known_before` and was not listed since has been deleted."""

    def changed(self, raw: msgspec.Raw) -> None:
        """An object was added or modified."""

    def deleted(self, raw: msgspec.Raw) -> None:
        """An object was deleted, or stopped matching the selectors."""


class _Position(msgspec.Struct):
    version: str = msgspec.field(name="resourceVersion")
    next_page: str = msgspec.field(name="continue", default="")


class _Page(msgspec.Struct):
    metadata: _Position
    items: list[msgspec.Raw] | None = None


class _Versioned(msgspec.Struct):
    metadata: _Position


class _Event(msgspec.Struct, gc=False):
    type: str
    object: msgspec.Raw


class _Resource(msgspec.Struct):
    name: str


class _Served(msgspec.Struct):
    resources: list[_Resource] | None = None


_SERVED = msgspec.json.Decoder(_Served)
_PAGE = msgspec.json.Decoder(_Page)
_VERSIONED = msgspec.json.Decoder(_Versioned)
_EVENT = msgspec.json.Decoder(_Event)


def _selectors(labels: str, fields: str) -> dict[str, str]:
    return {key: value for key, value in (("labelSelector", labels), ("fieldSelector", fields)) if value}


async def _pages(api: Api, path: str, selectors: dict[str, str], size: int) -> AsyncGenerator[_Page, None]:
    query = {**selectors, "limit": str(size)}
    while True:
        body = await api.request("GET", f"{path}?{urlencode(query)}", lane=Lane.WATCHES, timeout=_PAGE_TIMEOUT)
        page = decode_answer(_PAGE, body)
        yield page
        if not page.metadata.next_page:
            return
        query["continue"] = page.metadata.next_page


async def list_all(api: Api, path: str, *, label_selector: str = "", field_selector: str = "") -> list[msgspec.Raw]:
    """Every object at `path`, as of one moment."""
    selectors = _selectors(label_selector, field_selector)
    restarts = 0
    while True:
        try:
            return [item async for page in _pages(api, path, selectors, _PAGE_SIZE) for item in page.items or ()]
        except ApiError as error:
            restarts += 1
            if error.status != 410 or restarts > _LIST_RESTARTS:
                raise


async def is_served(api: Api, api_version: str, plural: str) -> bool:
    """Every account may ask this."""
    body = await api.get(f"/apis/{api_version}", lane=Lane.WATCHES)
    return body is not None and any(each.name == plural for each in decode_answer(_SERVED, body).resources or ())


class Watch:
    """Feeds `sink` with the objects at `path` for as long as `run()` runs.

    The server is asked to end each watch within `period` seconds. That is the heartbeat: a connection that says nothing
    for a quarter longer than that is dead. With `gives_up`, `run()` raises if the resource is missing or forbidden, or
    time after time cannot be listed. `patience` multiplies the time for which events are gathered.
    """

    def __init__(
        self,
        api: Api,
        path: str,
        sink: Sink,
        *,
        label_selector: str = "",
        field_selector: str = "",
        period: int = 20,
        page_size: int = _PAGE_SIZE,
        on_listed: Callable[[], object] = lambda: None,
        gives_up: bool = False,
        patience: Callable[[], float] = lambda: 1.0,
    ) -> None:
        self.path = path
        self.error: ApiError | None = None
        """Why it is not following now, if a request failed."""
        self._api = api
        self._sink = sink
        self._selectors = _selectors(label_selector, field_selector)
        self._on_listed, self._gives_up, self._patience = on_listed, gives_up, patience
        self._period = period
        self._silence = period + max(period / 4, 1.0)
        self._page_size = page_size
        self._synced = asyncio.Event()
        self._version = ""
        self._connected = False
        self._heard_at = -math.inf
        self._following: asyncio.Timeout | None = None
        self._catching_up: asyncio.Event | None = None

    @property
    def synced(self) -> bool:
        """The sink has had one whole list."""
        return self._synced.is_set()

    async def wait_synced(self) -> None:
        await self._synced.wait()

    def staleness(self) -> float:
        """For how many seconds changes may have been missed: 0 on a live watch, infinite while a list is due."""
        quiet = time.monotonic() - self._heard_at
        return 0.0 if self._connected and quiet < self._silence else quiet

    async def catch_up(self) -> None:
        """Return once the sink has had every change made before this call.

        A watch may lag or have gone silent unnoticed, so a new one is opened and followed for a second to its end.
        """
        self._catching_up = asyncio.Event()
        if self._following:
            self._following.reschedule(asyncio.get_running_loop().time())
        await self._catching_up.wait()

    async def run(self) -> None:
        """Run until cancelled. It outlasts every fault of the server; an exception from the sink ends it."""
        failures = 0
        while True:
            started = time.monotonic()
            try:
                if not self._version:
                    await self._list()
                    started = time.monotonic()
                with suppress(TimeoutError):
                    try:
                        async with asyncio.timeout(None) as self._following:
                            await self._follow()
                    finally:
                        self._following = None
                failures = 0
            except ApiError as error:
                self.error = error
                if error.status == 410 or error.caused_by("ResourceVersionTooLarge"):
                    self._version, self._heard_at = "", -math.inf
                had_recovered = self._version and time.monotonic() - started > self._period / 2
                failures = 1 if had_recovered else failures + 1
                if self._gives_up and (error.status in (403, 404) or (failures > _LIST_RESTARTS and not self._version)):
                    raise
                log.warning("watch interrupted", path=self.path, error=str(error), failures=failures)
                await asyncio.sleep(backoff(failures, error))

    async def _list(self) -> None:
        started = time.monotonic()
        known_before = self._sink.known()
        version = ""
        async with aclosing(_pages(self._api, self.path, self._selectors, self._page_size)) as pages:
            async for page in pages:
                self._sink.listed(page.items or [])
                version = page.metadata.version
        self._sink.list_ended(known_before)
        self._version, self._heard_at = version, started
        self._synced.set()
        self._on_listed()

    async def _follow(self) -> None:
        catching_up = self._catching_up
        query = {
            **self._selectors,
            "watch": "true",
            "allowWatchBookmarks": "true",
            "resourceVersion": self._version,
            "timeoutSeconds": 1 if catching_up else random.randint(math.ceil(self._period * 0.75), self._period),
        }
        started, first_version, heard_before = time.monotonic(), self._version, self._heard_at
        unfinished, idle_since = b"", -math.inf
        try:
            async with aclosing(self._api.stream(f"{self.path}?{urlencode(query)}", self._silence)) as chunks:
                async for chunk in chunks:
                    self._connected, self._heard_at, self.error = True, time.monotonic(), None
                    lines, _, unfinished = (unfinished + chunk).rpartition(b"\n")
                    if lines:
                        self._deliver(lines)
                        pause = _BATCHING * self._patience()
                        if self._heard_at - idle_since < pause and len(lines) < _FULL_BATCH:
                            await asyncio.sleep(pause)
                        idle_since = time.monotonic()
        finally:
            self._connected = False
            fruitless = self._version == first_version and time.monotonic() - started < _SHORTEST_QUIET_WATCH
            if fruitless:
                self._heard_at = heard_before  # Being let in and thrown out proves nothing.
        if fruitless:
            raise ApiError(0, "WatchClosed", "the server ended the watch at once")
        self._heard_at = time.monotonic()
        if catching_up and self._heard_at - started > _SHORTEST_QUIET_WATCH:
            self._catching_up = None
            catching_up.set()

    def _deliver(self, lines: bytes) -> None:
        try:
            events = read_json(_EVENT.decode_lines, lines)
        except msgspec.DecodeError as error:
            # Resuming would fetch the same bytes again.
            raise ApiError(410, "UnreadableAnswer", str(error)) from error
        last = None
        for event in events:
            if event.type == "ERROR":
                self._advance(last)
                raise ApiError.from_answer(0, bytes(event.object))
            if event.type == "DELETED":
                self._sink.deleted(event.object)
            elif event.type != "BOOKMARK":
                self._sink.changed(event.object)
            last = event
        self._advance(last)

    def _advance(self, event: _Event | None) -> None:
        if event:
            self._version = decode_answer(_VERSIONED, event.object).metadata.version
