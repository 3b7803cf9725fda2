"""Pods that the real kube-scheduler placed, dumped and recorded."""

import asyncio
import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import pytest
import yaml

from scheduler_plugin.history import recorder
from scheduler_plugin.kube import Api
from tests.history.support import assumed, report
from tests.rig.client import CONNECTION_ERRORS
from tests.rig.objects import manifest, node, pod
from tests.rig.tools import Process, wait_for

ROOT = Path(__file__).parents[2]
RIGHTS = list(yaml.safe_load_all((ROOT / "manifests/examples/record-rights.yaml").read_text()))
ACCOUNT = "coupled-scheduler-record"
COMMAND = [sys.executable, "-m", "scheduler_plugin"]
SECRET = "hunter2"


def job(name, cpu, seconds=None):
    """With a secret in every place where people put one."""
    annotations = {"kubectl.kubernetes.io/last-applied-configuration": SECRET, "example.com/token": SECRET}
    annotations |= {"rig/run-for": str(seconds)} if seconds else {}
    volumes = [{"name": "key", "secret": {"secretName": SECRET}}, {"name": "host", "hostPath": {"path": f"/{SECRET}"}}]
    made = pod(name, cpu, annotations=annotations, schedulerName="default-scheduler", volumes=volumes)
    made["spec"]["imagePullSecrets"] = [{"name": SECRET}]
    made["spec"]["containers"][0] |= {
        "image": f"example.invalid/{SECRET}",
        "command": [SECRET],
        "args": [SECRET],
        "env": [{"name": "TOKEN", "value": SECRET}],
        "livenessProbe": {"exec": {"command": [SECRET]}},
    }
    return made


def reader(cluster, rules=None):
    """A kubeconfig with the example's rights, or with only some of its rules."""
    account, role, binding = RIGHTS
    cluster.client.create_many([account, role | {"rules": role["rules"][:rules]}, binding])
    return cluster.service_account_kubeconfig(ACCOUNT)


def recording(out, kubeconfig):
    return Process([*COMMAND, "record", out, "--kubeconfig", kubeconfig], out.with_suffix(".log"), cwd=ROOT)


def await_line(out, *words, times=1):
    def count():
        return sum(all(word in line for word in words) for line in out.read_text().splitlines())

    wait_for(lambda: out.exists() and count() >= times, 60, f"{words} in the recording")


def await_phase(cluster, phase, *names):
    wait_for(lambda: all(cluster.client.get("Pod", name)["status"]["phase"] == phase for name in names), 60, phase)


def test_the_recorded_row_matches_the_waits_that_a_watch_saw(cluster, kubelet, tmp_path):
    client, out, made, bound = cluster.client, tmp_path / "history.jsonl", {}, {}
    client.create_many([node("a", "4"), node("b", "4")])
    cluster.start_scheduler()
    events, end_watch = client.watch("Pod", client.snapshot("Pod")["metadata"]["resourceVersion"])

    def note_binds():
        with suppress(*CONNECTION_ERRORS):  # as the watch is ended
            for event in events:
                if event["object"].get("spec", {}).get("nodeName"):
                    bound.setdefault(event["object"]["metadata"]["name"], time.time())

    threading.Thread(target=note_binds, daemon=True).start()
    with recording(out, reader(cluster)) as process:
        await_line(out, '"listed":"pods"')
        # It spreads the small ones, so the large one waits for one of them to end.
        for name, cpu, seconds in (("one", 1, 7), ("two", 1, 9), ("large", 4, 1), ("service", 1, None), ("huge", 9, 1)):
            if name == "service":
                await_phase(cluster, "Succeeded", "one", "two", "large")
            client.create(job(name, str(cpu), seconds))
            made[name] = time.time()
            if cpu == 1:
                await_phase(cluster, "Running", name)
        await_line(out, '"name":"huge"', "Unschedulable")
        await_line(out, '"name":"service"', "Running")
        items = [{"apiVersion": "v1", "kind": kind} | each for kind in ("Node", "Pod") for each in client.list(kind)]
        for name in ("one", "two", "large"):
            client.delete("Pod", name, grace=0)
        await_line(out, '"gone":true', times=3)
        assert process.stop(signal.SIGTERM) == 0
    end_watch()

    (dump := tmp_path / "dump.json").write_text(json.dumps({"kind": "List", "items": items}))
    result = subprocess.run([*COMMAND, "compare", "--cluster", dump, "--json"], capture_output=True, check=True)
    rows = {row["policy"]: row for row in json.loads(result.stdout)["rows"]}
    seen = [bound[name] - made[name] for name in bound]
    by_timestamps = [
        datetime.fromisoformat(condition["lastTransitionTime"]).timestamp()
        - datetime.fromisoformat(each["metadata"]["creationTimestamp"]).timestamp()
        for each in items
        for condition in each["status"]["conditions"]
        if (condition["type"], condition["status"]) == ("PodScheduled", "True")
    ]
    recorded = rows["recorded"]
    assert (recorded["placed"], recorded["meanWait"]) == (4 / 5, sum(by_timestamps) / 4)
    # Timestamps are in whole seconds, and the watch lags a little.
    assert [recorded["meanWait"], recorded["maxWait"]] == pytest.approx([sum(seen) / 4, max(seen)], abs=1.5)
    assert recorded["maxWait"] > 3 and rows["binpack"]["maxWait"] < 1
    assert rows["adaptive"]["placed"] == 4 / 5

    from_recording = report(tmp_path, out.read_bytes())["recorded"]
    assert all(from_recording[key] == recorded[key] for key in ("placed", "meanWait", "maxWait"))
    assert SECRET in dump.read_text() and SECRET not in out.read_text() + process.log.read_text()
    assert "warning" not in process.log.read_text()


def test_a_recording_goes_on_after_a_kill_that_cut_its_last_line(cluster, kubelet, tmp_path):
    client, out = cluster.client, tmp_path / "history.jsonl"
    client.create(node("a"))
    kubeconfig = reader(cluster, rules=1)

    def run(name):
        client.create(job(name, "1"))
        client.bind(name, "a")
        await_phase(cluster, "Running", name)

    with recording(out, kubeconfig) as process:
        await_line(out, '"listed":"pods"')
        run("first")
        run("second")
        await_line(out, '"name":"second"', "Running")
        second = subprocess.run(process.command, capture_output=True, text=True)
        assert (second.returncode, "another `record` is writing" in second.stderr) == (2, True)
        process.stop(signal.SIGKILL)
        out.write_bytes(out.read_bytes()[:-40])
        client.delete("Pod", "first", grace=0)
        kubelet.finish("second")
        process.start()
        await_line(out, '"listed":"pods"', times=2)
        run("third")
        client.delete("Pod", "third", grace=0)
        await_line(out, '"name":"third"', '"gone":true')
    found = report(tmp_path, out.read_bytes())
    assert (found["recorded"]["workloads"]["count"], found["recorded"]["placed"]) == (3, 1)
    assert all(assumed(found, words) for words in ("1 pod gone between", "1 gap", "1 line of the recording"))
    assert not assumed(found, "still running")
    assert "recording without a resource" in process.log.read_text()


def while_recording(kubeconfig, out, act):
    async def run():
        async with Api(kubeconfig) as api:
            task = asyncio.create_task(recorder.record(api, out))
            try:
                await asyncio.to_thread(await_line, out, '"listed":"nodes"')
                await asyncio.to_thread(act)
                assert not task.done()
            finally:
                task.cancel()
                await asyncio.wait([task])

    asyncio.run(run())


@pytest.mark.parametrize("rotate", [lambda out: out.write_bytes(b""), Path.unlink], ids=["emptied", "removed"])
def test_a_rotated_recording_begins_with_the_whole_cluster(cluster, tmp_path, monkeypatch, rotate):
    monkeypatch.setattr(recorder, "_MARK_EVERY", 0.05)
    cluster.client.create(node("a"))
    out = tmp_path / "history.jsonl"
    while_recording(cluster.kubeconfig, out, lambda: (rotate(out), await_line(out, '"kind":"Node"')))
    assert "\0" not in out.read_text()


def test_a_recording_outlasts_a_restart_of_the_api_server(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_MARK_EVERY", 0.2)
    out = tmp_path / "history.jsonl"

    def restart():
        await_line(out, '"kind":"Recording"', times=12)
        cluster.restart_api_server()
        cluster.client.create(job("after", "1"))
        await_line(out, '"name":"after"')

    while_recording(reader(cluster), out, restart)


def test_what_stops_a_recording_is_said_in_one_line(cluster, tmp_path):
    cluster.client.create(manifest("v1", "ServiceAccount", "nobody", "default"))
    (other := tmp_path / "notes.txt").write_text("mine\n")
    for out, kubeconfig, status, cause in (
        (
            tmp_path / "out",
            cluster.service_account_kubeconfig("nobody"),
            1,
            "it needs to list and watch nodes and pods",
        ),
        (other, cluster.kubeconfig, 2, "it is not a recording"),
        ("/dev/full", cluster.kubeconfig, 1, "No space left on device"),
    ):
        result = subprocess.run([*COMMAND, "record", out, "--kubeconfig", kubeconfig], capture_output=True, text=True)
        assert (result.returncode, cause in result.stderr, "Traceback" in result.stderr) == (status, True, False)
    assert other.read_text() == "mine\n" and not (tmp_path / "out").exists()
