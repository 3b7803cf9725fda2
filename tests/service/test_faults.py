"""A short fault run. benchmarks/faults.py is the long one."""

from collections import Counter

import pytest

from tests.rig.released import NoRelease, extract_release
from tests.service.fault_run import FaultRun
from tests.service.live import Live


def test_nothing_is_lost_or_run_twice_through_crashes_and_a_late_write(cluster, kafka, kubelet, provisioner, tmp_path):
    with (
        Live(cluster, kafka, tmp_path, topic_partitions=3) as live,
        FaultRun(live, seed=1, patience=4, lease={"duration": 5}) as run,
    ):
        for fault in ("kill after Job bind", "cordon nodes", "pause before pod create", "kill before commit"):
            run.strike(fault, 60)
        answers, problems = run.finish()
    assert problems == []
    outcomes = Counter(answer["outcome"] for answer in answers)
    assert outcomes["placed"] > 50
    assert run.bound_with_devices() > 25
    assert all(outcomes[each] for each in ("rejected", "invalid", "duplicate", "ignored"))


def test_the_last_release_is_killed_in_mid_stream_and_every_record_gets_one_answer(
    cluster, kafka, kubelet, provisioner, tmp_path
):
    try:
        release = extract_release(tmp_path / "release")
    except NoRelease as error:
        pytest.skip(str(error))
    with (
        Live(cluster, kafka, tmp_path, topic_partitions=3) as live,
        FaultRun(live, seed=2, patience=4, release=release, lease={"duration": 5}) as run,
    ):
        run.replicas.await_leader()
        run.send_traffic(40)
        live.await_decisions(10, "placed")
        run.strike("upgrade after Job bind", 120)
        answers, problems = run.finish()
    assert problems == []
    before = {answer["outcome"] for answer in answers if answer["time"] < run.replicas.upgraded}
    after = [answer for answer in answers if answer["time"] > run.replicas.upgraded]
    assert {"placed", "rejected"} <= before
    assert any(answer["outcome"] == "placed" and answer["request"].startswith("default/job-") for answer in after)
