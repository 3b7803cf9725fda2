"""Requests to the API server, as bytes: bounded, timed, retried and guarded."""

import asyncio
import enum
import math
import random
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self, TypeVar

import aiohttp
import structlog
from yarl import URL

from scheduler_plugin.kube.connections import CONNECT_TIMEOUT, Connections, Route
from scheduler_plugin.kube.credentials import Credentials, CredentialSource
from scheduler_plugin.kube.errors import ApiError, CredentialsError, NotLeader

JSON = "application/json"
MERGE_PATCH = "application/merge-patch+json"
STRATEGIC_PATCH = "application/strategic-merge-patch+json"
PROTOBUF = "application/vnd.kubernetes.protobuf"
READ_PROTOBUF = "answer in protobuf"  # in place of a content type, for a request with no body

_T = TypeVar("_T")

_WRITE_TIMEOUT = 35.0  # The server gives a write 34 s, its webhooks included.
_TRANSIT_SHARE = 0.15  # of a request's timeout, added for the server's last word to arrive
_QUICK_FAILURES = 5.0
_LONGEST_OUTAGE = 60.0
_OUTAGE_PAUSE = 1.0
_RELOAD_PAUSE = 1.0
_LONGEST_BACKOFF = 5.0
_LONGEST_RETRY_AFTER = 32.0
_CONNECTION_ERRORS = (aiohttp.ClientError, OSError)  # OSError includes TimeoutError.

log = structlog.get_logger(__name__)


class Lane(enum.IntEnum):
    """Each lane has its own number of connections and its own queue, so none waits for another."""

    WRITES = 0
    NOTES = 1
    WATCHES = 2
    LEASE = 3
    REQUESTS = 4  # creating and withdrawing requests' objects, which webhooks can make slow
    CLEAN_UP = 5


_BUSY_LANES = (Lane.WRITES, Lane.NOTES, Lane.REQUESTS, Lane.CLEAN_UP)


class _Pool:
    def __init__(self, size: int) -> None:
        # The semaphore is the only queue, so that nothing waits between the guard and the write.
        self.slots = asyncio.Semaphore(size)
        self.throttled_until = 0.0
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=CONNECT_TIMEOUT),
            read_bufsize=1 << 18,
        )


def backoff(failures: int, error: ApiError) -> float:
    """Seconds to wait after so many failures in a row, the last being `error`."""
    doubled = min(0.1 * 2.0 ** min(failures - 1, 16), _LONGEST_BACKOFF)
    return max(doubled * random.uniform(0.5, 1.0), min(error.retry_after, _LONGEST_RETRY_AFTER))


async def through_outage(call: Callable[[], Awaitable[_T]]) -> _T:
    """Repeat a call while the server is away or busy, for up to a minute from its first failure."""
    deadline = math.inf
    while True:
        try:
            return await call()
        except ApiError as error:
            deadline = min(deadline, time.monotonic() + _LONGEST_OUTAGE)
            if not error.is_outage or time.monotonic() >= deadline:
                raise
        await asyncio.sleep(_OUTAGE_PAUSE)


@contextmanager
def _not_reading(response: aiohttp.ClientResponse) -> Iterator[None]:
    """What comes meanwhile is then decrypted and parsed in one go."""
    transport = response.connection.transport if response.connection else None
    if transport is None or not transport.is_reading():
        yield
        return
    transport.pause_reading()
    try:
        yield
    finally:
        if not transport.is_closing():
            transport.resume_reading()


def _no_answer(error: Exception) -> ApiError:
    if isinstance(error, TimeoutError):
        return ApiError(0, "Timeout", "the API server did not answer in time")
    return ApiError(0, "ConnectionFailed", str(error) or type(error).__name__)


class Api:
    """One cluster's API server. Use it in `async with`.

    `may_write` is asked right before each attempt at a write, and `NotLeader` is raised if it says no. It is a plain
    attribute, since the Lease that answers it needs the Api first; the Lease's own writes are exempt.
    """

    def __init__(
        self,
        kubeconfig: str | Path | None = None,
        *,
        concurrency: int = 32,
        timeout: float = _WRITE_TIMEOUT,
        attempts: int = 5,
        reload_period: float = 60.0,
        may_write: Callable[[], bool] = lambda: True,
    ) -> None:
        if concurrency < 1 or attempts < 1:
            raise ValueError(f"concurrency ({concurrency}) and attempts ({attempts}) must be at least 1")
        self.may_write = may_write
        self._source = CredentialSource(kubeconfig)
        self._lane_sizes = dict.fromkeys(_BUSY_LANES, concurrency) | {Lane.WATCHES: 8, Lane.LEASE: 2}
        self._timeout = timeout
        self._attempts = attempts
        self._reload_period = reload_period
        self._connections = Connections()
        self._reloading = asyncio.Lock()
        self._next_reload = -math.inf

    async def __aenter__(self) -> Self:
        self._adopt(await self._source.load())
        self._pools = {lane: _Pool(size) for lane, size in self._lane_sizes.items()}
        self._reloader = asyncio.create_task(self._reload_periodically())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._reloader.cancel()
        self._connections.close()
        for pool in self._pools.values():
            await pool.session.close()

    @property
    def server(self) -> str:
        return self._credentials.server

    @property
    def is_saturated(self) -> bool:
        """Whether a further create or bind would have to wait for a connection."""
        return self._pools[Lane.WRITES].slots.locked() or self._pools[Lane.REQUESTS].slots.locked()

    async def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        *,
        content_type: str = JSON,
        lane: Lane = Lane.WRITES,
        timeout: float | None = None,
        attempts: int | None = None,
        final: Callable[[ApiError], bool] | None = None,
        check: Callable[[], None] | None = None,
    ) -> bytes:
        """Return the body of a successful answer, or raise `ApiError`. `path` must already be escaped.

        Transient errors are tried again unless `final` picks them out, so a write must be safe to repeat. `check` is
        called right before each attempt, and may raise. The server is told the timeout, and so gives up before we do.
        """
        pool, timeout = self._pools[lane], timeout or self._timeout
        target = f"{path}{'&' if '?' in path else '?'}timeout={timeout * 1000:.0f}ms"
        first_sent, patience = math.inf, timeout * (1 + _TRANSIT_SHARE)
        guarded = method != "GET" and lane is not Lane.LEASE
        failures = 0
        reloaded = False
        while True:
            try:
                async with pool.slots:
                    while (pause := pool.throttled_until - time.monotonic()) > 0:
                        await asyncio.sleep(pause)
                    if guarded and not self.may_write():
                        raise NotLeader(f"{method} {path} was withheld: this replica may not write")
                    if check:
                        check()
                    credentials, first_sent = self._credentials, min(first_sent, time.monotonic())
                    try:
                        return await self._exchange(lane, method, target, body, content_type, patience)
                    except _CONNECTION_ERRORS as error:
                        raise _no_answer(error) from error
            except ApiError as error:
                if error.status == 401:
                    if reloaded:
                        raise
                    reloaded = True
                    await self._reload(credentials)
                    continue
                if not error.transient or error.is_denial or (final and final(error)):
                    raise
                if not error.is_outage and time.monotonic() - first_sent > _QUICK_FAILURES:
                    raise  # A webhook that hangs would hang again, and keep a connection from others.
                failures += 1
                pause = backoff(failures, error)
                if error.status == 429 and lane is not Lane.LEASE:
                    # Throttling is aimed at us and not at one request, so the whole lane holds back.
                    pool.throttled_until = max(pool.throttled_until, time.monotonic() + pause)
                if failures >= (attempts or self._attempts):
                    raise
            await asyncio.sleep(pause)

    async def get(self, path: str, *, lane: Lane = Lane.WRITES) -> bytes | None:
        """The object at `path`, or None if there is none."""
        try:
            return await self.request("GET", path, lane=lane)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def stream(self, path: str, silence: float) -> AsyncGenerator[bytes, None]:
        """Yield b"" once connected, then bytes as they come. One attempt; it fails after `silence` quiet seconds."""
        credentials = self._credentials
        try:
            async with asyncio.timeout(min(silence, self._timeout)):
                response = await self._send(self._pools[Lane.WATCHES], "GET", path, None, JSON)
            async with response:
                yield b""
                while True:
                    async with asyncio.timeout(silence):
                        chunk = await response.content.readany()
                    if not chunk:
                        return
                    with _not_reading(response):
                        yield chunk
        except _CONNECTION_ERRORS as error:
            raise _no_answer(error) from error
        except ApiError as error:
            if error.status == 401:
                await self._reload(credentials)
            raise

    async def _exchange(
        self, lane: Lane, method: str, path: str, body: bytes | None, content_type: str, timeout: float
    ) -> bytes:
        pool, route = self._pools[lane], self._route
        if lane not in _BUSY_LANES or not route.is_direct:
            async with asyncio.timeout(timeout):
                return await (await self._send(pool, method, path, body, content_type)).read()
        message = route.message(method, path, body or b"", content_type)
        answer = await self._connections.exchange(route, message, timeout)
        if answer.status >= 300:
            raise ApiError.from_answer(*answer)
        return answer.body

    async def _send(
        self, pool: _Pool, method: str, path: str, body: bytes | None, content_type: str
    ) -> aiohttp.ClientResponse:
        credentials = self._credentials
        response = await pool.session.request(
            method,
            URL(credentials.server + path, encoded=True),
            data=body,
            headers=self._headers[content_type],
            allow_redirects=False,
            ssl=credentials.tls,
            server_hostname=credentials.tls_server_name,
            proxy=credentials.proxy,
        )
        if response.status >= 300:
            raise ApiError.from_answer(response.status, await response.read(), response.headers.get("Retry-After", ""))
        return response

    def _adopt(self, credentials: Credentials) -> None:
        # Inside a cluster, compression costs both ends more than the bytes it saves.
        common = {"Accept": JSON, "Accept-Encoding": "identity", "User-Agent": "coupled-scheduler"}
        if credentials.authorization:
            common["Authorization"] = credentials.authorization
        self._credentials = credentials
        kinds = JSON, MERGE_PATCH, STRATEGIC_PATCH, PROTOBUF
        self._headers = {kind: {**common, "Content-Type": kind} for kind in kinds}
        self._headers[READ_PROTOBUF] = {**common, "Accept": PROTOBUF}
        self._route = Route(credentials, self._headers)

    async def _reload(self, outdated: Credentials) -> None:
        async with self._reloading:
            if self._credentials is not outdated or time.monotonic() < self._next_reload:
                return  # A burst of 401s shares one reload.
            try:
                fresh = await self._source.load()
            except CredentialsError as error:
                self._next_reload = time.monotonic() + _RELOAD_PAUSE
                log.warning("keeping the old credentials", error=str(error))
                return
            if fresh.server == outdated.server:
                self._adopt(fresh)
            else:
                # Someone ran `kubectl config use-context`. What we know is of the old cluster.
                log.warning("the kubeconfig now names another server; keeping the old one", server=outdated.server)

    async def _reload_periodically(self) -> None:
        while True:
            await asyncio.sleep(self._reload_period)
            await self._reload(self._credentials)
