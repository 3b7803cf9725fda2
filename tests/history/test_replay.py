"""Small histories whose recorded and replayed waits can be worked out by hand."""

import random

import pytest
from pytest import approx

from benchmarks import made_up_history
from scheduler_plugin.cli.compare import runs
from scheduler_plugin.model.errors import BadInput
from tests.history.support import as_recorded, assumed, at, dump, lines, mark, node, pod, report, stamped
from tests.rig import objects

HOUR = 3600
# Two small pods were spread over both nodes, so the large one waited until one of them ended.
FRAGMENTED = [
    node("a"),
    node("b"),
    pod("one", 0, 0, 1000, "a"),
    pod("two", 10, 10, 2000, "b"),
    pod("large", 100, 1000, 1500, "a", cpu="4", namespace="ml"),
]


def about(seconds):
    """A replay takes a slot or two."""
    return approx(seconds, abs=0.2)


def test_the_recorded_row_is_what_happened_and_each_policy_replays_it(tmp_path):
    found = report(tmp_path, FRAGMENTED, policies=("binpack", "spread"))
    assert [row["policy"] for row in found["rows"]] == ["recorded", "binpack", "spread"]
    recorded = found["recorded"]
    assert [recorded[key] for key in ("placed", "meanWait", "p95Wait", "maxWait")] == [1, 300, 900, 900]
    assert recorded["use"]["cpu"] == approx((1000 + 1990 + 4 * 500) / (8 * 2001))
    assert recorded["value"] == approx((2990 * 0.034 + 500 * 0.124) / HOUR)
    assert recorded["tenants"]["ml"] == recorded["sizes"]["large"] == {"count": 1, "placed": 1, "meanWait": 900}
    assert (found["binpack"]["meanWait"], found["spread"]["meanWait"]) == (about(0), about(300))
    assert (found["start"], found["end"], found["unexplained"], found["cautions"]) == (at(0), at(2001), 0, [])
    assert found["verdict"] == (
        "On this history, coupled-scheduler (binpack) would have cut a workload's mean wait from 5.0 min to <1 s "
        "and that of large jobs from 15 min to <1 s."
    )


def test_the_verdict_says_when_we_lose(tmp_path):
    packed = [*FRAGMENTED[:3], pod("two", 10, 10, 2000, "a"), pod("large", 100, 100, 600, "b", cpu="4")]
    verdict = report(tmp_path, packed, policies=["spread"])["verdict"]
    assert "would have raised a workload's mean wait from 0 s to 5.0 min" in verdict


def test_placing_less_is_no_gain(tmp_path):
    packed = [*FRAGMENTED[:2], pod("one", 0, 0), pod("two", 10, 10), pod("large", 100, 160, 700, "b", cpu="4")]
    found = report(tmp_path, packed, policies=["spread"])
    assert found["spread"]["meanWait"] < found["recorded"]["meanWait"]
    assert found["spread"]["sizes"]["large"] == {"count": 1, "placed": 0, "meanWait": 601}
    assert "raised" in found["verdict"] and "placed 66.7% of the pods instead of 100%" in found["verdict"]


@pytest.mark.parametrize("seed", range(3))
def test_the_recorded_row_of_a_busy_history_matches_a_plain_count(tmp_path, seed):
    jobs = made_up_history.arrivals(4, 120, seed)
    made_up_history.place(jobs, 4)
    items = list(made_up_history.objects(4, 120, seed))
    random.Random(seed).shuffle(items)
    found = report(tmp_path, items)
    waits = [time - job.created for job in jobs for time, _ in job.binds]
    first, end = jobs[0].created, jobs[-1].created + 1
    starts = {job: job.binds[-1][0] if len(job.binds) == job.size else end for job in jobs}
    used = sum(job.size * job.gpus * ((job.ended or end) - start) for job, start in starts.items())
    recorded = found["recorded"]
    assert recorded["placed"] == approx(len(waits) / sum(job.size for job in jobs))
    assert (recorded["meanWait"], recorded["maxWait"]) == (approx(sum(waits) / len(waits)), max(waits))
    assert recorded["workloads"]["meanWait"] == approx(sum(starts[job] - job.created for job in jobs) / len(jobs))
    assert recorded["use"]["nvidia.com/gpu"] == approx(used / 32 / (end - first))
    assert found["unexplained"] == 0


def test_several_processes_give_the_same_rows_as_one(tmp_path, monkeypatch):
    alone = report(tmp_path, FRAGMENTED, policies=("binpack", "spread"))
    monkeypatch.setattr(runs, "_FEWEST_STEPS_TO_FORK", 0)
    assert report(tmp_path, FRAGMENTED, policies=("binpack", "spread")) == alone


def test_waiting_beside_free_room_is_not_claimed_as_a_gain(tmp_path):
    held_back = [node(), pod("one", 0, 0, 300, cpu="4"), pod("two", 0, 1001, 1100, cpu="4")]
    found = report(tmp_path, held_back)
    assert found["unexplained"] == approx(0.7, abs=0.01)
    assert "though 70% of the recorded waiting had causes that a replay leaves out" in found["verdict"]
    assert "may overstate the gain" in found["cautions"][0]


def test_a_pod_that_still_runs_keeps_its_room_to_the_end(tmp_path):
    found = report(tmp_path, [node(), pod("service", 0, 50, cpu="3"), pod("big", 60, cpu="2"), pod("x", 70, 70, 900)])
    assert found["recorded"]["placed"] == found["binpack"]["placed"] == approx(2 / 3)
    assert assumed(found, "1 pod still running") and assumed(found, "1 pod never placed")


def test_a_pod_that_was_deleted_while_it_waited_is_withdrawn(tmp_path):
    items = [stamped(node(), 0), stamped(pod("one", 0, 0, 500, cpu="4"), 500)]
    items += [stamped(pod("given-up", 10, cpu="4"), 110, gone=True), stamped(pod("two", 600, 600, 700, cpu="4"), 700)]
    found = report(tmp_path, lines(items))
    assert found["recorded"]["workloads"]["meanWait"] == approx(100 / 3)
    assert (found["binpack"]["workloads"]["meanWait"], found["binpack"]["placed"]) == (about(100 / 3), approx(2 / 3))


def test_a_node_that_came_later_takes_no_pod_before_it_was_ready(tmp_path):
    pods = [pod("one", 0, 0, 2000, cpu="4"), pod("two", 10, 400, 900, "b", cpu="4")]
    found = report(tmp_path, [node(), node("b", created=300), *pods])
    assert (found["binpack"]["maxWait"], found["unexplained"]) == (about(390), 0)
    assert found["recorded"]["use"]["cpu"] == approx((2000 + 500) / (2001 + 1601))
    assert assumed(found, "1 node added")


def test_a_node_that_went_takes_no_more_pods(tmp_path):
    items = [stamped(node(), 0), stamped(node("b"), 0), stamped(node("b"), 100, gone=True)]
    items += [stamped(pod("one", 0, 0, 50, "b"), 50), stamped(pod("two", 200, 200, 500, cpu="4"), 500)]
    found = report(tmp_path, lines([*items, stamped(pod("three", 210, 500, 600, cpu="4"), 600)]))
    assert found["binpack"]["maxWait"] == about(290) and assumed(found, "1 node removed")


@pytest.mark.parametrize("closed", [{"unschedulable": True}, {"taints": [{"key": "broken", "effect": "NoSchedule"}]}])
def test_a_node_that_is_closed_in_the_dump_was_open_until_its_last_pod(tmp_path, closed):
    found = report(tmp_path, [node(**closed), pod("one", 0, 0, 50), pod("two", 60, 60, 90), pod("three", 70)])
    assert found["binpack"]["placed"] == found["recorded"]["placed"] == approx(2 / 3)
    assert assumed(found, "1 node cordoned or tainted")


def test_pods_that_cannot_be_replayed_are_set_apart_and_named(tmp_path):
    daemon = pod("agent", 0, 0)
    daemon["metadata"]["ownerReferences"] = [{"kind": "DaemonSet", "name": "agent", "controller": True}]
    others = [
        daemon,
        pod("relabelled", 0, 0, 200, cpu="2", nodeSelector={"was": "there"}),
        pod("elsewhere", 0, 500, 600, "gone"),
        pod("gated", 0, schedulingGates=[{"name": "example.com/hold"}]),
        objects.pod("by-hand"),
    ]
    found = report(tmp_path, [node(), *others, pod("counted", 100, 200, 300, cpu="2")])
    assert (found["recorded"]["meanWait"], found["binpack"]["meanWait"]) == (100, about(100))
    for words in ("DaemonSet", "no node meets now", "not in the files", "still gated", "no creationTimestamp"):
        assert assumed(found, words)


@pytest.mark.parametrize("kept", [list, as_recorded])
def test_a_bound_claim_holds_its_pod_to_its_node_and_a_missing_one_does_not(tmp_path, kept):
    claim = objects.claim("data", "1Gi", "local")
    claim["spec"]["volumeName"] = "disk"
    storage = [claim, objects.volume("disk", "1Gi", "local", {objects.HOSTNAME: "a"})]
    pods = [
        pod("one", 0, 0, 500, cpu="4", nodeSelector={objects.HOSTNAME: "a"}),
        pod("two", 100, 500, 600, volumes=[objects.mount("data")]),
    ]
    held, free = (report(tmp_path, kept([node(), node("b"), *each, *pods])) for each in (storage, []))
    assert (held["binpack"]["maxWait"], held["unexplained"]) == (about(400), 0)
    assert free["binpack"]["maxWait"] == about(0) and assumed(free, "1 pod with scratch volumes, or claims")


def test_priority_counts_and_preemption_is_replayed_when_it_is_on(tmp_path):
    low = pod("low", 0, 0, 1000, cpu="4")
    low["metadata"]["ownerReferences"] = [{"kind": "ReplicaSet", "name": "low", "uid": "set", "controller": True}]
    urgent = {"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": {"name": "top"}, "value": 9}
    items = [node(), urgent, low, pod("high", 400, 1000, 1100, cpu="4", priorityClassName="top")]
    off, on = (report(tmp_path, items, preemption=each)["binpack"] for each in (False, True))
    assert (off["maxWait"], off["evicted"], on["evicted"]) == (about(600), 0, 1)
    assert on["maxWait"] < 10 and on["use"]["cpu"] == approx(1, abs=0.02)


def test_a_few_old_pods_do_not_stretch_the_period(tmp_path):
    year = 365 * 24 * HOUR
    found = report(tmp_path, [node(), pod("service", -year, -year, cpu="2"), pod("job", 0, 0, 999, cpu="2")])
    assert found["start"] == at(0) and found["recorded"]["use"]["cpu"] == approx(1, abs=0.001)


def test_pods_that_have_been_stuck_for_months_do_not_drown_the_verdict(tmp_path):
    months = 100 * 24 * HOUR
    pinned = {"nodeSelector": {objects.HOSTNAME: "c"}}
    full = [node("c", taints=[{"key": "c", "effect": "NoSchedule"}])]
    pinned["tolerations"] = [{"key": "c", "operator": "Exists"}]
    full += [pod("service", -months, -months, node="c", cpu="4", **pinned), pod("behind", 9 - months, **pinned)]
    found = report(tmp_path, [*FRAGMENTED, *full, pod("huge", -months, cpu="99")])
    assert found["recorded"]["workloads"] == {"count": 4, "placed": 0.75, "meanWait": (900 + 2001) / 4}
    assert found["recorded"]["placed"] == approx(4 / 6) and "would have cut" in found["verdict"]
    assert assumed(found, "1 pod that no node could take")


@pytest.mark.parametrize(
    ("status", "ended"),
    [
        ({"containerStatuses": [{"state": {"terminated": {"finishedAt": at(each)}}} for each in (70, 90)]}, 90),
        ({"containerStatuses": [{"state": {"terminated": {"finishedAt": "1970-01-01T00:00:00Z"}}}]}, 50),
        ({"initContainerStatuses": [{"state": {"terminated": {"finishedAt": at(30)}}}]}, 30),
        ({"containerStatuses": [{"state": {"terminated": {"finishedAt": at(5)}}}]}, 20),
    ],
)
def test_a_pod_ends_with_its_last_container_or_else_its_last_change(tmp_path, status, ended):
    failed = pod("failed", 0, 20)
    unready = {"type": "Ready", "status": "False", "lastTransitionTime": at(50)}
    failed["status"] = {"phase": "Failed", "startTime": at(20), "conditions": [unready], **status}
    recorded = report(tmp_path, [node(), failed, pod("last", 99, 99, 99)])["recorded"]
    assert (recorded["maxWait"], recorded["use"]["cpu"]) == (20, approx((ended - 20) / 400))


def test_a_pod_that_a_later_dump_lacks_has_ended(tmp_path):
    early = [node(), pod("gone", 0, 0, cpu="3"), pod("other", 100, 100), pod("apart", 0, 0, cpu="0", namespace="ml")]
    late = [node(), pod("other", 100, 100, 900), pod("next", 500, 500, 600, cpu="3")]
    found = report(tmp_path, late, early)
    assert found["binpack"]["maxWait"] == about(0) and assumed(found, "1 pod gone between two looks")
    assert found["rows"] == report(tmp_path, early, late)["rows"]


def test_what_went_while_the_recorder_was_away_ends_when_it_was_last_known(tmp_path):
    before = [stamped(each, 0) for each in (node(), node("b"), pod("gone", 0, 0, cpu="4"))]
    before += [mark(1, "nodes"), mark(1, "pods"), mark(100)]
    after = [
        stamped(node(), 400),
        stamped(pod("new", 300, 300, 399, cpu="4"), 400),
        mark(400, "nodes"),
        mark(400, "pods"),
    ]
    found = report(tmp_path, lines(after), lines(before))
    assert found["recorded"]["use"]["cpu"] == approx((100 + 99) / (401 + 100))
    assert assumed(found, "1 gap in the recording, of 299 s") and assumed(found, "1 node removed")


@pytest.mark.parametrize(
    ("pods", "cause"),
    [
        ([pod("one", 0, 0), pod("two", 50, 51)], "No pod in the files has ended"),
        ([pod("one", 0, 0, 10), pod("two", 50, 51)], "Every pod that fits was placed at once"),
        ([pod("one", 0, cpu="9")], "No pod in the files has a node"),
    ],
)
def test_a_history_that_shows_nothing_says_why(tmp_path, pods, cause):
    assert any(cause in each for each in report(tmp_path, [node(), *pods])["cautions"])


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ([node()], "the files hold no Pod"),
        ([pod("one", 0, 0)], "the cluster has no Node"),
        (
            [node(), objects.pod("by-hand"), pod("one", 0, 0, 9, "b")],
            "1 have no creationTimestamp, 1 ran on nodes that",
        ),
    ],
)
def test_no_history_is_an_error_with_its_cause(tmp_path, items, cause):
    with pytest.raises(BadInput, match=cause):
        report(tmp_path, dump(items))
