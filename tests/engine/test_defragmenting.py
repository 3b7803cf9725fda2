"""Moves that free nodes, carried out by the engine on the model server."""

import math
import random
from functools import partial

import pytest
from msgspec.structs import replace

from scheduler_plugin.engine import events
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.reservations import Reason
from scheduler_plugin.planners.eligibility import successor
from scheduler_plugin.planners.rebalance import plan_pass
from scheduler_plugin.planners.snapshot import Snapshot, restore
from scheduler_plugin.simulation.replay import Replay
from tests.engine.shapes import job_of, with_gpus
from tests.engine.world import World, record
from tests.planners.gpu_layouts import gang, gpu_nodes
from tests.planners.layouts import running, workload
from tests.rig.objects import RACK, pod, terms

HALVES = {"a0": [4], "a1": [4], "b0": [2, 2], "b1": [2, 2]}
CHAIN = {"a0": [4], "a1": [], "b0": [2], "b1": []}
IN_A_RACK = {"topology_required": RACK}


class Scene(World):
    """Each owner of a running pod is a ReplicaSet."""

    def __init__(self, *objects, interval=20, **settings):
        super().__init__(rebalance={"defragment": True, "interval": interval, "waitingInterval": 5} | settings)
        for manifest in objects:
            for owner in manifest["metadata"].get("ownerReferences", ()):
                owner["uid"] = owner["name"]
            if isinstance(made := self.server.put(record(manifest)), Pod) and made.owner and made.node:
                template = replace(successor(made, ""), name=made.owner.name, phase="Pending", ready=False)
                _, count = self.server.replica_sets.get(made.owner.uid, (None, 0))
                self.server.replica_sets[made.owner.uid] = template, count + 1
        self.flush()
        self.engine.handle(events.RebalancingStarted(may_evict=True))

    def plan(self, meanwhile=lambda: None):
        while not self.server.situations:
            self.run()
        taken = Snapshot(self.engine.cluster)
        settings = self.engine.settings.rebalance.model_copy(update={"time_limit": math.inf})
        made = plan_pass(restore(taken.settings, taken.parts()), settings, self.server.situations.pop())
        meanwhile()
        self.flush()
        self.do(lambda: self.engine.handle(events.Planned(made)))
        return made

    @property
    def evicted(self):
        return sorted(each.name for each in self.server.evicted)

    def claims(self, reason):
        return sorted(each.node for each in self.engine.reservations.claimed.values() if each.reason is reason)

    def is_at_rest(self):
        kept = [each for each in self.engine.reservations.by_key.values() if each.reason is not Reason.WAITED]
        return not (kept or self.engine.moves.is_busy)


def requested(count=2, max_wait="1h"):
    return job_of(with_gpus(pod("big", annotations=terms(max_wait=max_wait, **IN_A_RACK)), 8), count)


def chain():
    fixed = [with_gpus(running(f"fixed-{on}", on, kind=None), size) for on, size in (("b0", 4), ("b1", 6))]
    return [*gpu_nodes(CHAIN), *fixed]


def test_a_requested_gang_gets_the_nodes_that_are_freed_for_it_and_nobody_else_does():
    scene = Scene(*gpu_nodes(HALVES))
    scene.send(requested())
    scene.plan()
    scene.run(1, but=["controllers"])
    assert (scene.evicted, scene.claims(Reason.EVICTION)) == (["a0-0", "a1-0"], ["a0", "a1"])
    scene.add(with_gpus(pod("rival"), 1))
    scene.run(1, but=["controllers"])
    scene.run(30)
    assert (scene.nodes_of("big"), scene.nodes_of("a"), scene.nodes_of("rival")) == (["a0", "a1"], ["b0", "b1"], [""])
    assert scene.is_at_rest()


def test_nothing_is_evicted_without_the_setting():
    scene = Scene(*gpu_nodes(HALVES), *gang("big", 2), defragment=False)
    assert not scene.plan().steps


def test_nothing_is_evicted_for_a_request_that_the_server_would_refuse_or_enlarge():
    for change in (lambda server: server.faults.append("fail"), lambda server: setattr(server, "admit", enlarged)):
        scene = Scene(*gpu_nodes(HALVES))
        scene.send(requested())
        assert scene.plan(lambda: change(scene.server)).steps  # noqa: B023
        scene.run(3)
        assert scene.evicted == [] and scene.is_at_rest()


def enlarged(made):
    return replace(
        made, requests=tuple((name, amount * (100 if name == "cpu" else 1)) for name, amount in made.requests)
    )


def test_a_later_wave_waits_with_its_room_kept_and_outlasts_a_full_pass():
    scene = Scene(*chain(), *gang("big", 2, said=IN_A_RACK), interval=8)
    scene.plan()
    scene.run(10, but=["controllers"])
    assert (scene.evicted, scene.claims(Reason.MOVE), scene.claims(Reason.EVICTION)) == (["b0-0"], ["b0"], ["a0", "a1"])
    assert not scene.plan().steps
    scene.add(with_gpus(pod("rival"), 2))
    scene.run(30)
    assert (scene.nodes_of("big"), scene.nodes_of("a0"), scene.nodes_of("rival")) == (["a0", "a1"], ["b0"], [""])


@pytest.mark.parametrize("how", ["cancelled", "refused"])
def test_the_later_waves_are_dropped_with_their_room_when_they_are_of_no_use(how):
    scene = Scene(*chain())
    scene.send(requested())
    scene.plan()
    scene.run(1, but=["controllers"])
    if how == "cancelled":
        scene.cancel("big")
    else:
        scene.server.on_evict = lambda _: scene.server.faults.append("fail")
    scene.run(4)
    assert scene.evicted == ["b0-0"] and scene.is_at_rest()


def test_a_pod_whose_place_was_taken_goes_elsewhere_and_one_that_ended_is_forgotten():
    scene = Scene(*gpu_nodes(HALVES | {"c0": [1, 1, 1]}), *gang("big", 2, said=IN_A_RACK))

    def meanwhile():
        del scene.server.replica_sets["a1-0"]
        scene.server.remove(scene.pod("a1-0"))
        scene.add(*[with_gpus(running(f"late-{on}", on, kind=None), 1) for on in ("b0", "b1")])

    assert {move.node for move in scene.plan(meanwhile).moves} == {"b0", "b1"}
    scene.run(30)
    assert (scene.evicted, scene.nodes_of("a0"), scene.nodes_of("big")) == (["a0-0"], ["c0"], ["a0", "a1"])


def test_a_plan_that_would_no_longer_be_enough_evicts_nothing_and_is_made_again():
    scene = Scene(*gpu_nodes(HALVES | {"c0": [1]}), *gang("big", 2, said=IN_A_RACK), interval=1000)
    scene.plan(lambda: scene.add(with_gpus(running("late", "a0", kind=None), 1)))
    scene.run(20)
    assert scene.evicted == []
    scene.plan()
    scene.run(30)
    assert scene.nodes_of("big") == ["b0", "b1"]


def test_nothing_moves_for_room_that_terminating_pods_will_leave_unless_they_are_stuck():
    scene = Scene(*gpu_nodes(HALVES | {"c0": [2]}), *gang("big", 1, said=IN_A_RACK), interval=400)
    del scene.server.replica_sets["a0-0"]
    scene.server.delete_pod(scene.pod("a0-0"))
    scene.flush = partial(scene.flush, but=["controllers"])
    scene.run = lambda seconds=1.0: scene.wait(seconds, scene.flush)
    assert [len(scene.plan().moves) for _ in range(3)] == [0, 0, 1]


def test_a_request_is_not_rejected_while_the_pods_that_left_for_it_stop():
    scene = Scene(*gpu_nodes(HALVES))
    scene.send(requested(max_wait="10s"))
    scene.plan()
    scene.run(30, but=["controllers"])
    scene.run(5)
    assert scene.story("big")[-1][0] == "placed"


def test_a_gathered_gang_waits_for_its_places_though_there_is_other_room():
    scene = Scene(*gpu_nodes({"a0": [], "a1": [], "b0": [], "c0": [], "d0": []}), *gang("g", ["a0", "b0"]))
    scene.plan()
    scene.run(1, but=["controllers"])
    for _ in range(2):  # Its controller makes new pods while the old ones stop.
        scene.server._make_pod(scene.server.replica_sets["g"][0])
    scene.run(2, but=["controllers"])
    scene.run(30)
    assert scene.nodes_of("g") == ["a0", "a1"] and scene.is_at_rest()


def test_nodes_that_are_being_freed_take_no_new_pod_and_are_then_open_to_all():
    scene = Scene(*gpu_nodes({"a0": [2], "a1": [3, 3]}), freeNodes=1)
    scene.plan()
    scene.add(with_gpus(pod("rival"), 1))
    scene.run(1, but=["controllers"])
    assert (scene.evicted, scene.nodes_of("rival")) == (["a0-0"], [""])
    scene.run(5)
    assert (scene.nodes_of("a"), scene.nodes_of("rival")) == (["a1"] * 3, ["a0"]) and scene.is_at_rest()


@pytest.mark.parametrize("seed", range(12))
def test_in_any_order_of_events_the_books_hold_and_all_that_was_moved_comes_back(seed):
    rng = random.Random(seed)
    contents = {f"{rack}{at}": rng.choices([1, 2], k=rng.randint(1, 3)) for rack in "abc" for at in range(2)}
    scene = Scene(*gpu_nodes(contents), *gang("wide", ["a0", "c1"], 1), freeNodes=seed % 2, cooldown=0)
    scene.send(requested())

    def some_events():
        for _ in range(rng.randint(0, 12)):
            if moves := list(scene.server.moves().values()):
                scene.do(rng.choice(rng.choice(moves)))

    for second in range(150):
        scene.server.faults += ["fail"] * (second < 30 and rng.random() < 0.03)
        scene.wait(1.0, some_events) if second < 60 else scene.run()
        if scene.server.situations:
            scene.plan()
    assert len(set(scene.nodes_of("big")) - {""}) == 2 and "" not in scene.nodes_of()
    assert len(scene.nodes_of()) == sum(map(len, contents.values())) + 4


def test_a_simulation_defragments():
    settings = EngineSettings(policy="binpack", rebalance={"defragment": True})
    replay = Replay(workload(gpu_nodes(HALVES), gang("big", 2)), settings, rebalance=True)
    list(replay.run(until=100))
    assert all(each.node for each in replay.engine.cluster.pods.values()) and replay.rebalancer.counts["moved"] == 2
