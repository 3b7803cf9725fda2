"""Who goes next, over whole replays."""

import random

import pytest

from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.files import Found
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.workload import read_workload
from tests.engine.shapes import job_of
from tests.rig.objects import HOSTNAME, node, pod, scratch, storage_class, terms

HOUR = 3600


def asks(name, cpu="8", at=0, runs=100, wait="never", value=None, **spec):
    said = terms(arrival=at, runtime=runs, max_wait=wait, **({"value": value} if value else {}))
    return pod(name, cpu, annotations=said, **spec)


def starts(cluster, requests, **settings):
    """When each request was placed, in that order."""
    workload = read_workload(*([Found(each, "test") for each in part] for part in (cluster, requests)))
    decisions = Replay(workload, EngineSettings(**settings)).run()
    return {each.request.split("/")[1]: each.time for each in decisions if each.outcome == "placed"}


@pytest.mark.parametrize("order", ["value", "fair", "fifo"])
@pytest.mark.parametrize("gap", [0, 1])
def test_equal_work_keeps_its_order_of_arrival(order, gap):
    names = [f"same-{number}" for number in random.Random(1).sample(range(100), 30)]
    requests = [asks(name, "4", at=gap * at) for at, name in enumerate(names)]
    assert list(starts([node("only")], requests, queue={"order": order})) == names


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize(("order", "expected"), [("fifo", ["cheap", "dear"]), ("value", ["dear", "cheap"])])
def test_value_counts_unless_the_order_is_fifo(order, expected, gap):
    requests = [asks("cheap", at=gap, value=1), asks("dear", "7", at=2 * gap, value=50)]
    blocker = [asks("first", runs=10)] * gap
    assert list(starts([node("only")], blocker + requests, queue={"order": order}))[-2:] == expected


def test_work_that_has_proved_short_goes_ahead():
    lessons = [
        asks(f"{name}-{n}", at=5000 * n, runs=runs) for n in range(6) for name, runs in (("etl", 30), ("train", 3000))
    ]
    queued = [asks("blocker", at=40_000, runs=50), asks("train-9", at=40_001), asks("etl-9", at=40_002)]
    assert list(starts([node("only")], lessons + queued))[-2:] == ["etl-9", "train-9"]


def test_a_declared_limit_puts_short_work_ahead():
    queued = [asks("blocker"), asks("open", at=1), asks("limited", at=2, activeDeadlineSeconds=200)]
    assert list(starts([node("only")], queued)) == ["blocker", "limited", "open"]


def test_waiting_makes_up_for_a_lower_value():
    stream = [asks(f"rich-{n}", at=max(n * HOUR - 60, 0), runs=HOUR, value=2) for n in range(30)]
    assert 3 * HOUR < starts([node("only")], [*stream, asks("poor", at=1, runs=HOUR, value=1)])["poor"] < 18 * HOUR


@pytest.mark.parametrize(("setting", "is_placed"), [("5m", False), ("2h", True), ("never", True)])
def test_the_setting_gives_the_wait_of_a_request_that_gives_none(setting, is_placed):
    requests = [asks("blocker", runs=HOUR), pod("plain", annotations=terms(arrival=1))]
    assert ("plain" in starts([node("only")], requests, max_wait=setting)) == is_placed


@pytest.mark.parametrize("policy", ["adaptive", "obrm"])
def test_a_request_that_waits_for_ever_ends_the_replay_with_a_notice(policy):
    requests = [pod("endless", "6"), asks("huge", "9"), asks("blocked", "4", at=1), asks("slight", "1", at=2)]
    replay = Replay(
        read_workload([Found(node("only"), "")], [Found(each, "") for each in requests]), EngineSettings(policy=policy)
    )
    fates = {each.request.removeprefix("default/"): each.outcome for each in replay.run()}
    assert (len(fates), fates["huge"], fates["blocked"]) == (4, "waiting", "waiting")


def overlapping(count, gap, runs, name="small", cpu="1", **spec):
    return [asks(f"{name}-{n}", cpu, at=gap * n, runs=runs, wait="1m", **spec) for n in range(count)]


def test_a_large_volume_is_not_starved_by_small_ones():
    cluster = [node("only", "64", annotations=terms(storage_capacity="10Gi")), storage_class("local", "node")]
    small = overlapping(100, 50, 200, volumes=[scratch("2Gi", "local")])
    large = asks("large", "1", at=120, wait="1h", volumes=[scratch("9Gi", "local")])
    assert starts(cluster, [*small, large])["large"] < 600


def test_a_large_job_is_not_starved_of_its_resource_quota():
    quota = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "q", "namespace": "default"}}
    quota |= {"spec": {"hard": {"requests.cpu": "4"}}, "status": {"hard": {"requests.cpu": "4"}, "used": {}}}
    large, hopeless = (
        job_of(asks("large", "1", at=120, wait="1h"), 4),
        job_of(asks("hopeless", "1", at=110, wait="1h"), 5),
    )
    started = starts([node("only", "64"), quota], [*overlapping(100, 50, 160), large, hopeless])
    assert started["large"] < 600
    assert len([name for name in started if name.startswith("small")]) > 90


@pytest.mark.parametrize(("wait", "backfills"), [("never", True), ("2h", False)])
def test_work_that_has_proved_short_backfills_if_the_head_can_afford_a_mistake(wait, backfills):
    lessons = overlapping(8, 100, 30, "etl")
    scene = [asks("long", "4", at=1000, runs=3000, activeDeadlineSeconds=3001), asks("head", at=1001, wait=wait)]
    later = [asks("unknown", "2", at=1500, wait="1m"), asks("etl-9", "1", at=2000, runs=30, wait="1m")]
    started = starts([node("only")], lessons + scene + later)
    assert ("etl-9" in started, "unknown" in started) == (backfills, False)
    assert started["head"] < 4001


def test_room_is_reserved_where_it_will_be_free_soonest():
    ends = {"a": 3000, "b": 1000, "c": 2000}
    running = [
        asks(f"on-{name}", "4", runs=end - 1, activeDeadlineSeconds=end, nodeSelector={"at": name})
        for name, end in ends.items()
    ]
    endless = [asks(f"endless-{n}", "4", at=500 + n, runs=10**6, wait="1m") for n in range(3)]
    started = starts(
        [node(name, labels={"at": name}) for name in ends], [*running, asks("head", at=1, wait="2h"), *endless]
    )
    assert started["head"] < 1001
    assert len([name for name in started if name.startswith("endless")]) == 2


def test_a_long_job_does_not_keep_its_node_from_a_starving_pod():
    long = job_of(asks("waves", "4", runs=100), 1, 200)
    requests = [long, asks("head", at=1, wait="1h"), asks("rival", "8", at=2, wait="0s")]
    assert starts([node("only")], requests)["head"] < 300


def backlog(team, cpu, count, at=0, runs=600):
    return [asks(f"{team}-{number}", cpu, at=at, runs=runs + number % 7, namespace=team) for number in range(count)]


def cores_started(found, team, cpu, until, since=0):
    return cpu * sum(name.startswith(f"{team}-") and since <= time < until for name, time in found.items())


FAIR = {"queue": {"order": "fair"}}
FOUR_NODES = [node(f"n{number}") for number in range(4)]


def test_tenants_get_room_by_weight_whatever_the_size_of_their_pods():
    requests = backlog("small", "1", 300) + backlog("large", "2", 300)
    found = starts(FOUR_NODES, requests, tenants={"large": {"weight": 3}}, **FAIR)
    small, large = cores_started(found, "small", 1, 3 * HOUR), cores_started(found, "large", 2, 3 * HOUR)
    assert large / (small + large) == pytest.approx(0.75, abs=0.05)


def test_room_that_opens_all_at_once_is_shared_and_does_not_go_to_the_first_in_line():
    requests = [asks("whole", "32", runs=100), *backlog("a", "1", 40, at=1), *backlog("b", "1", 40, at=2)]
    found = starts([node("only", cpu="32", memory="512Gi")], requests, **FAIR)
    assert [cores_started(found, team, 1, 200) for team in "ab"] == [16, 16]


def test_a_tenant_that_has_had_the_cluster_to_itself_yields_to_a_newcomer():
    requests = backlog("old", "4", 120, runs=HOUR) + backlog("new", "4", 60, at=10 * HOUR, runs=HOUR)
    found = starts(FOUR_NODES, requests, **FAIR)
    old, new = (cores_started(found, team, 4, 12.5 * HOUR, 10 * HOUR) for team in ("old", "new"))
    assert new > 2 * old > 0


def test_parents_share_first_and_then_their_children():
    tenants = {"lab": {}, "a": {"parent": "lab"}, "b": {"parent": "lab"}}
    requests = [each for team in ("a", "b", "solo") for each in backlog(team, "2", 100)]
    found = starts(FOUR_NODES, requests, tenants=tenants, **FAIR)
    a, b, solo = (cores_started(found, team, 2, HOUR) for team in ("a", "b", "solo"))
    assert (a, b) == pytest.approx((solo / 2, solo / 2), rel=0.15)


def test_work_with_reserved_room_starts_though_a_dearer_peer_heads_its_class():
    small = [asks("small-1", "4", runs=500), asks("small-2", "1", at=2, runs=10)]
    large = [asks("large-1", at=1, value=1), asks("large-2", at=100, value=50)]
    began = starts([node("only")], small + large, starvationWait="20s")
    assert began["large-1"] == pytest.approx(500, abs=1)


def test_a_dear_peer_of_low_priority_does_not_hide_those_above_it():
    low = asks("job-0", at=1, value=1000)
    high = [asks(f"job-{n}", at=1 + n, value=1, priority=5) for n in (1, 2)]
    blockers = [asks(f"first-{n}", priority=9) for n in range(2)]
    began = starts([node("one"), node("two")], [*blockers, low, *high])
    assert max(began["job-1"], began["job-2"]) < 101 < began["job-0"]


def test_a_head_that_is_set_apart_while_it_waits_does_not_hide_its_class():
    term = {"topologyKey": HOSTNAME, "labelSelector": {"matchLabels": {"app": "noisy"}}}
    apart = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}
    peers = [asks("job-1", "4", at=1, labels={"app": "noisy"}), asks("job-2", "4", at=2)]
    blocker, guard = asks("blocker", "6"), asks("guard", "1", at=3, runs=HOUR, affinity=apart)
    began = starts([node("only")], [blocker, *peers, guard], policy="binpack")
    assert began["job-2"] == pytest.approx(100, abs=1)
