"""Kept-alive HTTP/1.1 connections for the many small writes, which cost aiohttp about three times as much CPU."""

import asyncio
import math
import re
import socket
import time
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple, cast

import httptools
from yarl import URL

from scheduler_plugin.kube.credentials import Credentials

# A firewall may forget an idle connection without telling either end.
_LONGEST_IDLE = 15.0
CONNECT_TIMEOUT = 10.0
# An answer may rightly take long, so it is the kernel that notices a dead peer, in about 15 s.
_PROBING = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 2, "TCP_USER_TIMEOUT": 15_000}
_BUFFER = 2**15
_LONGEST_HEAD = 2**16


class HttpAnswer(NamedTuple):
    status: int
    body: bytes
    retry_after: str


class Route:
    """How to reach the server with one set of credentials. `headers` has each content type's."""

    def __init__(self, credentials: Credentials, headers: Mapping[str, Mapping[str, str]]) -> None:
        url = URL(credentials.server)
        self.tls = credentials.tls if url.scheme == "https" else None
        self.tls_server_name = credentials.tls_server_name if self.tls else None
        self.host, self.port = url.raw_host or "", url.port or 0
        # Anything unusual is left to aiohttp, which also refuses a line break in a header.
        self.is_direct = not (credentials.proxy or url.user) and credentials.authorization.isprintable()
        self._prefix = url.raw_path.rstrip("/")
        self._heads = {
            kind: "".join(
                f"{name}: {value}\r\n" for name, value in {"Host": url.host_port_subcomponent, **each}.items()
            )
            for kind, each in headers.items()
        }

    def message(self, method: str, path: str, body: bytes, content_type: str) -> bytes:
        head = (
            f"{method} {self._prefix}{path} HTTP/1.1\r\n{self._heads[content_type]}Content-Length: {len(body)}\r\n\r\n"
        )
        return head.encode() + body


class _Connection(asyncio.BufferedProtocol):
    """Carries one exchange at a time. The `on_` methods are the parser's callbacks.

    Headers matter only when something goes wrong, so they are kept as they came.
    """

    def __init__(self, route: Route) -> None:
        self.tls = route.tls
        self.idle_since = 0.0
        self._buffer, self._head = memoryview(bytearray(_BUFFER)), b""
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._answer: asyncio.Future[HttpAnswer] | None = None
        self.on_message_begin()

    @property
    def is_open(self) -> bool:
        return self._parser is not None

    def send(self, message: bytes) -> "asyncio.Future[HttpAnswer]":
        if not self.is_open:
            raise ConnectionResetError("the server closed the connection")
        self._answer, self._head = asyncio.get_running_loop().create_future(), b""
        self._transport.write(message)
        return self._answer

    def close(self, cause: Exception | None = None) -> None:
        self._parser = None
        self._transport.abort()
        if self._answer and not self._answer.done():
            reset = ConnectionResetError(str(cause or "the server closed the connection"))
            self._answer.set_exception(cause if isinstance(cause, TimeoutError) else reset)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        is_delimited = self._header(b"content-length") or self._header(b"transfer-encoding")
        if self._status and not is_delimited and exc is None:
            self.on_message_complete()  # Such a body lasts until the connection ends.
        self.close(exc)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data = self._buffer[:nbytes]
        if not self._status and len(self._head) < _LONGEST_HEAD:
            self._head += data
        try:
            if self._parser:
                self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.close(ValueError(f"the answer is not HTTP: {error}"))

    def on_message_begin(self) -> None:
        self._status = 0
        self._body: list[bytes] = []

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code() if self._parser else 0
        if status < 200:
            self._head = self._head.partition(b"\r\n\r\n")[2]  # The real answer follows.
        else:
            self._status = status

    def on_body(self, body: bytes) -> None:
        self._body.append(body)

    def on_message_complete(self) -> None:
        status, self._status = self._status, 0
        if not status:
            return
        answer, self._answer = self._answer, None
        if answer and not answer.done():
            retry_after = self._header(b"retry-after") if status >= 300 else ""
            answer.set_result(HttpAnswer(status, b"".join(self._body), retry_after))
        if not (answer and self._parser and self._parser.should_keep_alive()):
            self.close()

    def _header(self, name: bytes) -> str:
        found = re.search(rb"\n%b:([^\r\n]*)" % name, self._head.partition(b"\r\n\r\n")[0], re.IGNORECASE)
        return found[1].strip().decode(errors="replace") if found else ""


class Connections:
    """Opens one for each exchange that finds none idle, so the caller bounds their number. Fails with OSError."""

    def __init__(self) -> None:
        self._idle: deque[_Connection] = deque()
        # A timer for each exchange would cost as much as the rest of it, so one serves the earliest deadline.
        self._deadlines: dict[_Connection, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    async def exchange(self, route: Route, message: bytes, timeout: float) -> HttpAnswer:
        deadline = time.monotonic() + timeout
        connection = self._take_idle(route) or await _connect(route, min(timeout, CONNECT_TIMEOUT))
        self._deadlines[connection] = deadline
        if deadline < self._timer_due:
            self._set_timer(deadline)
        try:
            answer = await connection.send(message)
        except BaseException:
            connection.close()  # Or the next exchange would get this one's answer.
            raise
        finally:
            del self._deadlines[connection]
        connection.idle_since = time.monotonic()
        self._idle.append(connection)
        return answer

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _set_timer(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_due, loop = due, asyncio.get_running_loop()
        self._timer = loop.call_later(max(due - time.monotonic(), 0.001), self._time_out) if due < math.inf else None

    def _time_out(self) -> None:
        now = time.monotonic()
        for connection, deadline in self._deadlines.items():
            if deadline <= now:
                connection.close(TimeoutError())
        self._set_timer(min([each for each in self._deadlines.values() if each > now], default=math.inf))

    def _take_idle(self, route: Route) -> _Connection | None:
        idle, oldest = self._idle, time.monotonic() - _LONGEST_IDLE
        while idle and idle[0].idle_since < oldest:
            idle.popleft().close()
        while idle:
            connection = idle.pop()
            if connection.is_open and connection.tls is route.tls:
                return connection
            connection.close()
        return None


async def _connect(route: Route, timeout: float) -> _Connection:
    async with asyncio.timeout(timeout):
        transport, connection = await asyncio.get_running_loop().create_connection(
            lambda: _Connection(route), route.host, route.port, ssl=route.tls, server_hostname=route.tls_server_name
        )
    if not transport.is_closing():
        channel = transport.get_extra_info("socket")
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _PROBING.items():
            if hasattr(socket, name):
                channel.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return connection
