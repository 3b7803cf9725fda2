"""The image built from the Dockerfile, confined as the chart confines it."""

import os
import re
from pathlib import Path

import pytest

from tests.install.release import Replica, run_the_flow, stop_cleanly
from tests.rig.containers_process import Container

pytestmark = pytest.mark.containers

IMAGE = os.environ.get("RIG_SCHEDULER_IMAGE", "localhost/coupled-scheduler:0.2.0")
CONFINED = {"read_only": True, "cap_drop": ["ALL"], "security_opt": ["no-new-privileges"]}


def test_the_flow_passes_in_the_image_and_compiles_nothing(live, kubelet, provisioner):
    replica = Replica(live)
    assert replica.container["securityContext"]["readOnlyRootFilesystem"]
    in_cluster = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(live.cluster.port)}
    scheduler = Container(
        IMAGE,
        replica.container["args"],
        live.directory / "run.log",
        replica.env | in_cluster | {"NUMBA_DEBUG_CACHE": "1"},
        volumes=[(outside, inside, "ro") for inside, outside in replica.mounts.items()],
        tmpfs=["/tmp"],
        **CONFINED,
    )
    run_the_flow(live, kubelet, replica, scheduler)

    security = replica.pod["spec"]["securityContext"]
    assert re.search(rf"^Uid:\s+{security['runAsUser']}\s", Path(f"/proc/{scheduler.pid}/status").read_text(), re.M)
    assert "Read-only file system" in scheduler.execute("touch", "/opt/written")[1]
    status, planned = scheduler.execute("coupled-scheduler", "plan", "rebalance", "--json")
    assert status == 0, planned
    # Every policy, and the rebalancer's search.
    status, warmed = scheduler.execute("python3", "/opt/coupled-scheduler/image/warm_up.py")
    assert status == 0, warmed
    stop_cleanly(live, scheduler)
    for output in (scheduler.log.read_text(), warmed):
        assert "[cache] data loaded" in output
        assert re.findall(r"\[cache\] data saved.*", output) == []


def test_the_cache_does_not_depend_on_the_processor(tmp_path):
    keys = (
        "import glob, pickle\n"
        "for name in glob.glob('/opt/coupled-scheduler/compiled/*/*.nbi'):\n"
        "    file = open(name, 'rb'); pickle.load(file)\n"
        "    for _, (_, processor, features), _ in pickle.load(file)[1]: print(f'{processor}/{features}')"
    )
    reader = Container(IMAGE, ["-c", keys], tmp_path / "log", tmpfs=["/tmp"], entrypoint=["python3"], **CONFINED)
    assert reader.run() == 0, reader.tail()
    assert set(reader.log.read_text().split()) == {"generic/"}


def test_a_read_only_tmp_is_named_as_the_cause(tmp_path):
    (tmp_path / "empty").mkdir()
    scheduler = Container(IMAGE, ["--version"], tmp_path / "log", volumes=[(tmp_path / "empty", "/tmp", "ro")])
    assert scheduler.run() == 1
    assert "mount an emptyDir or a tmpfs on /tmp" in scheduler.tail()
