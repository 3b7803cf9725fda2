import asyncio
import contextlib

import pytest

from scheduler_plugin.kube import Api, ApiError
from tests.kube.support import on_loop
from tests.rig.control_plane import write_kubeconfig

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


@contextlib.asynccontextmanager
async def scripted(directory, *answers, prefix=""):
    """An Api whose server gives these answers in turn, a byte at a time. A final "." hangs up, and None stays silent.

    Also yields each connection's requests.
    """
    left, connections = list(answers), []

    async def serve(reader, writer):
        connections.append(requests := [])
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                requests.append(await reader.readuntil(b"\r\n\r\n"))
                answer = left.pop(0) or b""
                for byte in answer.removesuffix(b"."):
                    writer.write(bytes([byte]))
                    await asyncio.sleep(0)
                if answer.endswith(b"."):
                    return

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}{prefix}"
        async with Api(write_kubeconfig(directory / "kubeconfig", url, {"token": "dummy"}), attempts=1) as api:
            yield api, connections


@pytest.mark.parametrize(
    ("answer", "connections_used"),
    [
        (b"HTTP/1.1 201 Created\r\ncontent-length: 4\r\n\r\nbody", 1),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n3\r\nody\r\n0\r\n\r\n", 1),
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nbody", 1),
        (b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 4\r\n\r\nbody", 2),
        (b"HTTP/1.0 200 OK\r\n\r\nbody.", 2),
    ],
)
@on_loop
async def test_every_framing_is_read_and_only_a_kept_connection_is_reused(tmp_path, answer, connections_used):
    async with scripted(tmp_path, answer, OK) as (api, connections):
        assert [await api.request("POST", "/x") for _ in range(2)] == [b"body", b"ok"]
    assert len(connections) == connections_used


@pytest.mark.parametrize(
    "answer",
    [
        b".",
        b"SSH-2.0\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort.",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n.",
        None,
    ],
)
@on_loop
async def test_a_broken_or_missing_answer_is_a_transient_error_and_costs_its_connection(tmp_path, answer):
    async with scripted(tmp_path, answer, OK) as (api, connections):
        with pytest.raises(ApiError, match="ConnectionFailed" if answer else "Timeout") as caught:
            await api.request("POST", "/x", timeout=None if answer else 0.3)
        assert caught.value.transient
        assert await api.request("POST", "/x") == b"ok"
    assert len(connections) == 2


@on_loop
async def test_a_path_in_the_servers_address_is_kept(tmp_path):
    async with scripted(tmp_path, OK, prefix="/clusters/a") as (api, connections):
        await api.request("POST", "/x?y=1")
    assert connections[0][0].startswith(b"POST /clusters/a/x?y=1&timeout=35000ms HTTP/1.1\r\nHost: 127.0.0.1:")


@on_loop
async def test_each_of_several_silent_exchanges_ends_at_its_own_timeout(tmp_path):
    async with scripted(tmp_path, OK, None, None, None) as (api, _):
        await api.request("POST", "/x", timeout=0.9)  # It leaves its timer behind.
        long, middle, short = (asyncio.create_task(api.request("POST", "/x", timeout=each)) for each in (60, 1.5, 0.2))
        for ending, waiting in ((short, middle), (middle, long)):
            with pytest.raises(ApiError, match="Timeout"):
                await asyncio.wait_for(ending, 30)
            assert not waiting.done()
        long.cancel()
