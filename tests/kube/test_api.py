import asyncio
import json
import time

import pytest
from aiohttp import web
from kubernetes.config import incluster_config

from scheduler_plugin.kube import Api, ApiError, CredentialsError, Notes, NotLeader, Ref, Watch, bind, resource_path
from scheduler_plugin.kube import api as api_module
from scheduler_plugin.kube.api import Lane, through_outage
from tests.kube.support import Mirror, mock_server, on_loop, running, until
from tests.rig.control_plane import write_kubeconfig
from tests.rig.objects import manifest
from tests.rig.tools import free_port

POD = Ref("default", "a", "uid-a")


@on_loop
async def test_throttling_and_server_errors_are_retried_after_the_wait_asked_for(tmp_path):
    answers = [
        web.Response(status=429, text="Too many requests, please try again later.\n", headers={"Retry-After": "1"}),
        web.Response(status=502, body=b"<html>\xff"),
        web.Response(status=201, text="made"),
    ]
    times = []

    async def handle(_):
        times.append(time.monotonic())
        return answers.pop(0)

    async with mock_server(tmp_path, handle) as kubeconfig, Api(kubeconfig) as api:
        assert await api.request("POST", "/x", b"{}") == b"made"
    assert times[1] - times[0] > 0.99


@pytest.mark.parametrize(("status", "requests"), [(503, 3), (422, 1), (401, 2), (307, 1)])
@on_loop
async def test_attempts_are_bounded_and_the_error_says_why(tmp_path, status, requests):
    seen = []

    async def handle(request):
        seen.append(request.path)
        body = {"reason": "Why", "message": "because", "details": {"causes": [{"reason": "R", "field": "spec.x"}]}}
        return web.json_response(body, status=status, headers={"Location": "/y"})

    async with mock_server(tmp_path, handle) as kubeconfig, Api(kubeconfig, attempts=3) as api:
        with pytest.raises(ApiError, match=f"{status} Why: because") as caught:
            await api.request("GET", "/x")
    assert seen == ["/x"] * requests
    assert caught.value.causes[0].field == "spec.x"


@pytest.mark.parametrize(
    ("status", "message", "is_repeated"),
    [(503, "", True), (504, "", False), (503, 'admission webhook "a.example.com" denied the request', False)],
)
@on_loop
async def test_a_write_is_repeated_only_through_an_outage_and_not_for_ever(
    tmp_path, monkeypatch, status, message, is_repeated
):
    monkeypatch.setattr(api_module, "_LONGEST_OUTAGE", 0.2)
    monkeypatch.setattr(api_module, "_OUTAGE_PAUSE", 0.01)
    seen = []

    async def handle(request):
        seen.append(request.query["timeout"])
        return web.json_response({"message": message}, status=status)

    async with mock_server(tmp_path, handle) as kubeconfig, Api(kubeconfig, attempts=1) as api:
        with pytest.raises(ApiError, match=str(status)):
            await through_outage(lambda: api.request("POST", "/x"))
    assert set(seen) == {"35000ms"}
    assert (len(seen) > 1) == is_repeated


@on_loop
async def test_a_server_that_is_down_is_a_transient_error(tmp_path):
    kubeconfig = write_kubeconfig(tmp_path / "config", f"http://127.0.0.1:{free_port()}", {})
    async with Api(kubeconfig, attempts=2) as api:
        with pytest.raises(ApiError, match="ConnectionFailed") as caught:
            await api.get("/x")
    assert caught.value.transient


@on_loop
async def test_the_guard_stops_retries_and_queued_writes_but_not_reads(tmp_path):
    seen = []

    async def handle(request):
        seen.append(request.method)
        return web.Response(status=500 if request.method == "POST" else 200)

    async with mock_server(tmp_path, handle) as config, Api(config, concurrency=1, may_write=lambda: not seen) as api:
        results = await asyncio.gather(*(bind(api, POD, "n") for _ in range(3)), return_exceptions=True)
        await api.get("/x")
    assert [type(result) for result in results] == [NotLeader] * 3
    assert seen == ["POST", "GET"]


@pytest.mark.parametrize("stuck", [Lane.WRITES, Lane.NOTES])
@on_loop
async def test_a_full_lane_is_bounded_and_holds_up_no_other(tmp_path, stuck):
    waiting = []

    async def handle(request):
        if request.path == "/stuck":
            waiting.append(request)
            await asyncio.Future()
        return web.Response(text="ok")

    async with mock_server(tmp_path, handle) as kubeconfig, Api(kubeconfig, concurrency=3) as api:

        async def flood():
            await asyncio.gather(*(api.request("POST", "/stuck", lane=stuck) for _ in range(20)))

        async with running(flood()):
            await until(lambda: len(waiting) >= 3)
            for lane in set(Lane) - {stuck}:
                assert await api.request("POST", "/free", lane=lane) == b"ok"
            assert len(waiting) == 3


@on_loop
async def test_notes_beyond_the_capacity_are_dropped_and_failures_counted(tmp_path):
    async def handle(_):
        return web.Response(status=403)

    async with mock_server(tmp_path, handle) as kubeconfig, Api(kubeconfig) as api:
        notes = Notes(api, capacity=4)
        for _ in range(7):
            notes.event(POD, "Scheduled", "text")
        async with running(notes.run()):
            await notes.flush()
    assert (notes.dropped, notes.failed) == (3, 4)


@pytest.mark.parametrize(("queued", "writers"), [(25, 1), (50, 3)])
@on_loop
async def test_events_leave_the_server_to_binds_that_queue_up_until_they_fall_behind(tmp_path, queued, writers):
    events, binding, writing = [], asyncio.Event(), asyncio.Event()

    async def handle(request):
        if is_event := request.path.endswith("/events"):
            events.append(request.path)
        await (writing if is_event else binding).wait()
        return web.Response()

    async with mock_server(tmp_path, handle) as kubeconfig, Api(kubeconfig, concurrency=4) as api:
        binds = asyncio.gather(*(bind(api, POD, "node") for _ in range(5)))
        await until(lambda: api.is_saturated)
        notes = Notes(api, capacity=100, concurrency=3)
        for _ in range(queued):
            notes.event(POD, "Scheduled", "text")
        async with running(notes.run()):
            await until(lambda: len(events) >= writers)
            await asyncio.sleep(0.3)
            assert len(events) == writers
            binding.set()
            await binds
            await until(lambda: len(events) == 3)
            writing.set()
            await notes.flush()
    assert (len(events), notes.dropped, notes.failed) == (queued, 0, 0)


def test_names_stay_inside_their_path_segment():
    assert resource_path("jobs", "ml", "a b?c#d", "batch/v1") == "/apis/batch/v1/namespaces/ml/jobs/a%20b%3Fc%23d"
    for name in ("", ".", "..", "a/b", "a%2Fb"):
        with pytest.raises(ApiError, match="cannot be the name"):
            resource_path("pods", "default", name)


@pytest.mark.parametrize("trigger", ["401", "401 on a watch", "timer"])
@on_loop
async def test_a_rotated_token_is_reloaded(tmp_path, trigger):
    token = tmp_path / "token"
    token.write_text("old\n")
    seen = []

    async def handle(request):
        seen.append(request.headers["Authorization"])
        if "watch" in request.query and seen[-1] == "Bearer old":
            token.write_text("new\n")
        if trigger != "timer" and seen[-1] != f"Bearer {token.read_text().strip()}":
            return web.Response(status=401)
        return web.json_response({"metadata": {"resourceVersion": "1"}, "items": []})

    async with (
        mock_server(tmp_path, handle, {"tokenFile": str(token)}) as kubeconfig,
        Api(kubeconfig, reload_period=0.05 if trigger == "timer" else 60) as api,
    ):
        await api.get("/x")
        assert seen == ["Bearer old"]
        if trigger == "401 on a watch":
            async with running(Watch(api, "/x", Mirror()).run()):
                await until(lambda: "Bearer new" in seen)
            return
        token.write_text("new\n")
        await api.get("/x")
        while trigger == "timer" and seen[-1] == "Bearer old":
            await api.get("/x")
        assert seen[-1] == "Bearer new"


@on_loop
async def test_in_a_pod_the_service_account_is_used(cluster, tmp_path, monkeypatch):
    cluster.client.create(manifest("v1", "ServiceAccount", "scheduler"))
    (tmp_path / "token").write_text(cluster.service_account_token("scheduler"))
    monkeypatch.setattr(incluster_config, "SERVICE_TOKEN_FILENAME", str(tmp_path / "token"))
    monkeypatch.setattr(incluster_config, "SERVICE_CERT_FILENAME", str(cluster.authority))
    monkeypatch.delenv("KUBECONFIG", raising=False)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(cluster.port))
    async with Api() as api:
        review = await api.request("POST", "/apis/authentication.k8s.io/v1/selfsubjectreviews", b"{}")
    assert json.loads(review)["status"]["userInfo"]["username"] == "system:serviceaccount:default:scheduler"


@on_loop
async def test_an_unknown_certificate_is_not_trusted(control_plane, tmp_path, monkeypatch):
    config = write_kubeconfig(tmp_path / "config", f"https://127.0.0.1:{control_plane.port}", {"token": "dummy"})
    monkeypatch.setenv("KUBECONFIG", str(config))
    async with Api(attempts=1) as api:
        with pytest.raises(ApiError, match="CERTIFICATE_VERIFY_FAILED"):
            await api.get("/version")


@pytest.mark.parametrize(
    ("text", "cause"), [(None, "no such file"), ("", "empty"), ('token: "hidden', "broken YAML"), ("a: 1", "context")]
)
@on_loop
async def test_a_bad_kubeconfig_is_named_and_not_quoted(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "config").write_text(text)
    with pytest.raises(CredentialsError, match=f"cannot use kubeconfig .*config: .*{cause}") as caught:
        await Api(tmp_path / "config").__aenter__()
    assert "hidden" not in str(caught.value).rpartition("config: ")[2]
