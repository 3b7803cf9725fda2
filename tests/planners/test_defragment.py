"""Plans that free nodes for a gang, gather one, or keep nodes free."""

import json
import math
from collections import Counter

import pytest
from typer.testing import CliRunner

from benchmarks.aged_gpus import AgedCluster
from benchmarks.scenario import write
from scheduler_plugin.cli.main import app
from scheduler_plugin.planners.rebalance import plan_pass
from scheduler_plugin.planners.rebalance_plan import Situation
from scheduler_plugin.planners.rebalance_settings import RebalanceSettings
from scheduler_plugin.planners.snapshot import Snapshot, restore
from scheduler_plugin.planners.waiting import waiting_gangs
from scheduler_plugin.service.settings import Settings
from tests.devices.support import GPUS, ONE, asking, claiming, gpu_node
from tests.dialects.manifests import DIALECTS, KUEUE
from tests.engine.shapes import away_from, with_gpus
from tests.planners.gpu_layouts import gang, gpu_nodes
from tests.planners.layouts import budget, running, stored, workload
from tests.rig.objects import RACK, job, mount, node, storage_class, storage_node

HALVES = {"a0": [4], "a1": [4], "b0": [4], "b1": [4]}
IN_A_RACK = {"topology_required": RACK}


def plan(*objects, **settings):
    taken = Snapshot(restore(Settings(), [workload(*objects).records]))
    cluster = restore(taken.settings, taken.parts())
    untimed = RebalanceSettings(**{"defragment": True} | settings).model_copy(update={"time_limit": math.inf})
    return plan_pass(cluster, untimed, Situation(gangs=waiting_gangs(cluster)))


def routes(made):
    return {move.pod.removeprefix("default/"): move.node for move in made.moves}


def printed(tmp_path, *objects, flags=("--json",)):
    write(file := tmp_path / "cluster.jsonl", [each for part in objects for each in part])
    result = CliRunner().invoke(app, ["plan", "rebalance", "--cluster", str(file), *flags], catch_exceptions=False)
    return json.loads(result.stdout) if "--json" in flags else result.output


@pytest.mark.parametrize("seed", range(8))
def test_an_aged_cluster_admits_the_gang_with_about_the_fewest_moves(seed):
    aged, in_one_zone = AgedCluster(48, 0.8, ("spread", "random")[seed % 2], seed, is_varied=seed > 3), seed % 4 > 1
    made = plan(aged.objects(6, in_one_zone))
    (goal,) = made.goals
    moves = [(move.pod.removeprefix("default/"), int(move.node[4:])) for move in made.moves]
    aged.check(moves, [int(name[4:]) for name in goal.nodes], in_one_zone)
    fewest = aged.fewest_moves(6, in_one_zone)
    assert len(goal.nodes) == 6 and fewest <= len(moves) <= fewest + 1
    assert fewest - 1 <= goal.bound <= goal.weight


def test_the_command_shows_the_moves_the_places_and_the_bound(tmp_path):
    objects = gpu_nodes(HALVES), gang("big", 2, said=IN_A_RACK)
    document = printed(tmp_path, *objects)
    (goal,) = document["defragmentation"]
    assert (goal["for"], goal["moves"], goal["obstacle"]) == ("default/big-0", 2, "")
    assert goal["bound"] == pytest.approx(goal["weight"]) == 2.2
    assert {(move["reason"], move["for"]) for move in document["moves"]} == {("Fragmentation", "default/big-0")}
    assert {each["node"] for each in document["admissions"]} == {move["from"] for move in document["moves"]}
    assert len({name[0] for name in goal["nodes"]}) == 1
    assert "room      for default/big-0: 2 nodes by 2 moves that weigh 2.20" in printed(tmp_path, *objects, flags=())
    assert "it takes about 2 moves, and maxMoves leaves 1" in printed(tmp_path, *objects, flags=("--max-moves", "1"))


def test_nothing_is_planned_without_the_setting():
    made = plan(gpu_nodes(HALVES), gang("big", 2), gang("wide", ["a0", "b0"], 1), defragment=False, free_nodes=1)
    assert (made.steps, made.goals) == ([], [])


@pytest.mark.parametrize("dialect", DIALECTS)
def test_room_is_made_for_a_gang_of_any_dialect(dialect):
    objects, members = DIALECTS[dialect]("g", 2)
    (goal,) = plan(gpu_nodes(HALVES), objects, [with_gpus(each, 8) for each in members]).goals
    assert len(goal.nodes) == 2


def test_a_pod_makes_way_for_one_that_makes_way_in_an_earlier_wave():
    stuck = with_gpus(running("stuck", "b0", kind=None), 4), with_gpus(running("fast", "b1", kind=None), 6)
    made = plan(gpu_nodes({"a0": [4], "b0": [2], "b1": []}), *stuck, gang("big", 1, said=IN_A_RACK))
    assert [(move.pod, move.node, move.wave) for move in made.moves] == [
        ("default/b0-0", "b1", 0),
        ("default/a0-0", "b0", 1),
    ]
    assert [move["step"] for move in made.document()["moves"]] == [1, 2]


def test_pods_that_could_only_swap_are_left_alone():
    made = plan(gpu_nodes({"a0": [3, 4], "a1": [2, 5]}), gang("pair", 1, 2, said=IN_A_RACK))
    assert not made.steps and made.goals[0].obstacle == "no moves were found that make room for it"


def test_an_owners_pods_go_in_separate_waves():
    assert [move.wave for move in plan(gpu_nodes(HALVES, owner="web"), gang("big", 2)).moves] == [0, 1]


@pytest.mark.parametrize(
    ("more", "besides", "settings"),
    [
        ({"kind": None}, [], {}),
        ({"said": {"move": "never"}}, [], {}),
        ({"labels": {"app": "x"}, "affinity": away_from("x")}, [], {}),
        ({"labels": {"app": "x"}}, [budget("x", "x", 1)], {}),
        ({"owner": "web"}, [], {"max_moves_per_owner": 1}),
        ({"said": {"value": 1e6}}, [], {}),
    ],
)
def test_nothing_moves_unless_all_of_it_is_allowed_and_pays(more, besides, settings):
    made = plan(gpu_nodes(HALVES, **more), besides, gang("big", 2), **settings)
    assert not made.steps and made.goals[0].obstacle


@pytest.mark.parametrize("holder", [claiming("holder"), asking("holder")])
def test_a_pod_that_holds_devices_stays(holder):
    held = running("holder", "x") | {"spec": holder["spec"] | {"nodeName": "x"}}
    made = plan([GPUS, ONE], gpu_node("x"), gpu_node("y"), held, running("plain", "y"), free_nodes=1)
    assert (made.staying, routes(made)) == ({"with claims on devices": 1}, {"plain": "x"})


def test_a_gang_of_higher_priority_need_not_pay_and_goes_first():
    made = plan(gpu_nodes(HALVES, said={"value": 1e6}), gang("low", 2), gang("high", 2, priority=5))
    assert [(goal.name, bool(goal.nodes)) for goal in made.goals] == [
        ("default/high-0", True),
        ("default/low-0", False),
    ]


def test_a_running_gang_moves_whole_and_no_wider():
    fixed = gpu_nodes({"a0": [], "a1": [], "b0": [6], "c0": [6], "d0": [6], "d1": [6]}, kind=None)
    made = plan(fixed, gang("small", ["a0", "a1"], 2), gang("big", 2))
    assert sorted(routes(made).values()) in (["d0", "d1"], [])
    made = plan(fixed, gang("small", ["a0", "b0"], 2), gang("big", 2))
    assert routes(made)["small-1"] == "b0" and routes(made)["small-0"][0] != "a"


def test_each_slice_gets_a_domain():
    objects, members = DIALECTS["kueue"]("g", 4)
    for each in members:
        each["metadata"]["annotations"] |= {
            KUEUE + "podset-slice-required-topology": RACK,
            KUEUE + "podset-slice-size": "2",
        }
    nodes = gpu_nodes({"a0": [], "a1": [1, 1], "b0": [1], "b1": [1], "c0": [], "d0": [1]})
    (goal,) = plan(nodes, objects, [with_gpus(each, 8) for each in members]).goals
    assert sorted(goal.nodes) == ["a0", "a1", "b0", "b1"] and goal.bound <= goal.weight


def test_a_pod_near_its_data_is_not_the_one_to_leave():
    storage = storage_class("networked", reach="cluster"), storage_node("store-a", "9Gi", {RACK: "a"})
    near = with_gpus(running("near", "a0", volumes=[mount("data")]), 4)
    made = plan(
        *storage, stored("data", "store-a"), gpu_nodes({"a0": [], "b0": [2, 2]}), near, gang("big", 1, said=IN_A_RACK)
    )
    assert routes(made) == {"b0-0": "a0", "b0-1": "a0"}


def started(pods, **hours):
    for each in pods:
        if (hour := hours.get(each["metadata"]["name"].replace("-", "_"))) is not None:
            each["status"]["startTime"] = f"2030-01-01T{hour:02}:00:00Z"
    return pods


@pytest.mark.parametrize(("kind", "moved"), [("Job", ["a1-0", "a1-1"]), ("ReplicaSet", ["a0-0"])])
def test_the_work_that_a_job_would_lose_is_its_cost(tmp_path, kind, moved):
    pods = started(gpu_nodes({"a0": [4], "a1": [2, 2]}, kind=kind), a0_0=0, a1_0=9, a1_1=10)
    moves = printed(tmp_path, pods, gang("big", 1, said=IN_A_RACK))["moves"]
    assert sorted(move["pod"].removeprefix("default/") for move in moves) == moved
    assert max(move["cost"] for move in moves) == pytest.approx(10 * (61 if kind == "Job" else 1) / 360)


IGNORING = {"rules": [{"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget"}]}]}


@pytest.mark.parametrize(
    ("spec", "failed", "staying"),
    [
        ({}, 5, {}),
        ({}, 6, {"of a Job that might fail": 1}),
        ({"parallelism": 1}, 0, {"of a work-queue Job": 1}),
        ({"backoffLimit": 0, "podFailurePolicy": IGNORING}, 0, {}),
        ({"podFailurePolicy": {"rules": [{"action": "FailJob"}]}}, 0, {"of a Job that might fail": 1}),
        ({"completions": 1, "backoffLimitPerIndex": 3}, 0, {"of a Job that might fail": 1}),
    ],
)
def test_no_move_is_planned_that_its_job_might_not_survive(tmp_path, spec, failed, staying):
    objects = [*gpu_nodes({"a0": [4]}, kind="Job"), job("a0-0", **spec) | {"status": {"failed": failed}}]
    document = printed(tmp_path, objects, gpu_nodes({"b0": [2, 2]}), gang("big", 1, said=IN_A_RACK))
    assert (document["staying"], len(document["moves"])) == (staying, 2 if staying else 1)


@pytest.mark.parametrize("said", [{}, {"topology_preferred": RACK}, IN_A_RACK])
def test_a_scattered_gang_is_gathered_where_most_of_it_is(said):
    nodes = gpu_nodes({"a0": [], "a1": [], "a2": [], "b0": [], "b1": [], "b2": []})
    made = plan(nodes, gang("g", ["a0", "b0", "b1"], said=said))
    assert routes(made) == {"g-0": "b2", "g-1": "b0", "g-2": "b1"}
    assert made.gain == pytest.approx(3 * 10 * 0.5 * (1 - 0.1)) and made.gain - made.cost <= made.bound + 1e-9
    assert ([goal.reason for goal in made.goals], made.staying) == (["Gathering"], {})


def test_others_make_way_for_a_gang_that_is_gathered_and_go_first():
    made = plan(gpu_nodes({"a0": [], "a1": [2], "b0": [], "c0": [2]}), gang("g", ["a0", "b0"]))
    assert [(move.pod, move.node, move.wave) for move in made.moves] == [
        ("default/a1-0", "c0", 0),
        ("default/g-1", "a1", 1),
        ("default/g-0", "a0", 1),
    ]


def test_a_gang_is_not_gathered_unless_that_pays(tmp_path):
    nodes = gpu_nodes({"a0": [], "a1": [], "b0": []})
    assert not plan(nodes, gang("g", ["a0", "b0"], said={"io_weight": 0})).steps
    assert not plan(nodes, gang("g", ["a0", "a1"])).steps
    for hour, moves in ((2, 2), (3, 0)):
        pods = started([*gang("g", ["a0", "b0"], kind="Job"), running("new", "b0")], g_0=0, g_1=0, new=hour)
        assert len(printed(tmp_path, nodes, pods)["moves"]) == moves


@pytest.mark.parametrize(("wanted", "freed"), [(1, 0), (2, 1), (3, 2), (9, 2)])
def test_whole_gpu_nodes_are_kept_free_as_far_as_they_can_be(wanted, freed):
    nodes = gpu_nodes({"a0": [], "a1": [4], "a2": [2], "b0": [2, 2], "b1": [2, 2, 2]})
    made = plan(nodes, node("plain"), running("small", "plain"), node("spare"), free_nodes=wanted)
    assert [len(goal.nodes) for goal in made.goals] == [freed][:freed] and len(made.moves) == freed
    assert Counter(routes(made).values()).keys() <= {"b0", "b1", "a1"}
