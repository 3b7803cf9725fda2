"""The chart as a plain second scheduler."""

import select
import socket
import subprocess
import sys

from tests.install.chart import NAME, NAMESPACE
from tests.install.release import LISTED, install, rights
from tests.rig.client import Client
from tests.rig.objects import job, node, pod
from tests.rig.tools import Process, wait_for


def test_pods_are_placed_with_no_broker_and_no_right_to_create_or_delete_pods(cluster, tmp_path):
    client = cluster.client
    notes, _ = install(cluster, {"kafka": {"enabled": False}})
    assert "Kafka" not in notes
    assert "submit" not in notes
    account = Client(cluster.kubeconfig_for(cluster.service_account_token(NAME, NAMESPACE)))
    granted = rights(account, LISTED)
    assert granted == rights(account, "default")
    assert {right for right in granted if right[0] in ("create", "delete")} == {
        ("create", "pods/binding"),
        ("create", "events"),
        ("create", "resourceclaims"),
        ("delete", "resourceclaims"),
    }
    account.close()

    settings = tmp_path / "settings.yaml"
    settings.write_text(client.get("ConfigMap", NAME, NAMESPACE)["data"]["settings.yaml"])
    flags = ["--config", settings, "--kubeconfig", cluster.service_account_kubeconfig(NAME, NAMESPACE)]
    program = [sys.executable, "-m", "scheduler_plugin"]
    ports = {"COUPLED_SCHEDULER_STATUS__PORT": "0", "COUPLED_SCHEDULER_STATUS__PROBE_PORT": "0"}
    client.create(node("worker"))
    with socket.create_server(("127.0.0.1", 0)) as unused:
        flags += ["--kafka", f"127.0.0.1:{unused.getsockname()[1]}"]
        with Process([*program, "run", *flags], tmp_path / "run.log", ports) as process:
            process.wait_until(lambda: '"event": "ready"' in process.log.read_text(), 300)
            client.create_many([pod("small"), job("train", parallelism=2, completions=2)])

            def nodes():
                return [each["spec"].get("nodeName") for each in client.list("Pod", "default")]

            wait_for(lambda: nodes() == ["worker"] * 3, 60, "the pod and the Job's pods to be bound")
            doctor = subprocess.run([*program, "doctor", *flags], capture_output=True, text=True)
            assert doctor.returncode == 0, doctor.stdout + doctor.stderr
            assert process.stop(timeout=60) == 0
        assert select.select([unused], [], [], 0)[0] == []
    assert "forbidden" not in process.log.read_text().lower()
