"""Gangs start whole through edits, suspensions, restarts and watches that lag."""

import pytest
from msgspec.structs import replace

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.source import Source
from tests.dialects import manifests
from tests.dialects import test_late_members as late
from tests.dialects.support import Site
from tests.dialects.support import record as gang_record
from tests.engine.shapes import job_of, member
from tests.engine.support import foreign, restart, running, the_job
from tests.engine.test_any_order import leftovers
from tests.engine.world import World, record
from tests.rig.objects import manifest, node, pod, terms


def test_a_shown_request_joins_the_group_that_it_is_edited_into():
    world = World(node("only"))
    world.send(member("a", "one", 2, schedulingGates=[{"name": "example.com/gate"}]))
    world.run()
    world.server.put(replace(world.pod("a"), gated=False, terms=record(member("a", "two", 2)).terms))
    world.send(member("b", "two", 2))
    world.run()
    assert world.nodes_of() == ["only", "only"]


def test_a_pod_whose_group_is_edited_during_a_bind_that_fails_is_placed():
    world = World(node("only"), member("a", "one", 1))
    world.run(0.1, but=["writes"])
    world.server.put(replace(world.pod("a"), terms=record(member("a", "two", 1)).terms))
    world.server.faults = ["fail"] * 4
    world.run(20)
    assert world.nodes_of() == ["only"]


def test_a_shown_job_that_has_room_reserved_may_be_suspended():
    world = World(node("only", "4"), foreign("x", "2", "only"), foreign("y", "1", "only"), autoscaler_hints=1)
    world.send(job_of(pod("train", "2"), 2))
    world.run(70)
    assert world.engine.reservations.claimed
    world.server.resize(the_job(world), 0)
    world.server.finish(world.pod("y"))
    world.run()
    assert world.story("train")[-1] == ("placed", "NothingToPlace")


def test_a_resumed_job_starts_whole_when_its_pods_are_seen_before_the_job():
    world = World(node("only", "3"))
    world.send(job_of(pod("train"), 3))
    world.run()
    world.server.resize(the_job(world), 0)
    world.run()
    world.add(foreign("x", "1", "only"))
    world.server.resize(the_job(world), 3)
    world.run(0.2, but=["Job"])
    world.run(5)
    assert world.nodes_of("train") == ["", "", ""]


@pytest.mark.parametrize("how", ["cordoned", "deleted", "outranked"])
def test_a_job_whose_pods_all_failed_starts_whole_when_a_held_place_is_lost(how):
    world = World(node("a", "1"), node("b", "1"), node("c", "1"))
    world.send(job_of(pod("train"), 3))
    world.run()
    for each in running(world):
        world.server.finish(each, "Failed")
    world.flush(but=["controllers"])
    if how == "outranked":
        world.add(pod("urgent", priority=9))
    else:
        changed = world.add(node("c", "1", unschedulable=True))
        if how == "deleted":
            world.server.remove(changed)
    world.run(5)
    assert world.nodes_of("train") == ["", "", ""]


def test_a_job_that_was_widened_goes_on_after_a_restart():
    world = World(node("only", "3"))
    world.send(job_of(pod("train"), 2, 20, completionMode="Indexed"))
    world.run()
    world.server.resize(the_job(world), 10)
    world.run()
    assert len(running(world)) == 3
    restart(world)
    world.run(70)
    for each in running(world):
        world.server.finish(each)
    world.run(3600)
    assert len(running(world)) == 3


@pytest.mark.parametrize(
    "gang", [late.spark, late.mpi, late.leader_ready, late.depends_on, late.in_order, late.trainer]
)
def test_nothing_is_left_of_a_family_whose_owner_is_deleted_before_its_pods(gang):
    site = Site(4)
    objects, first, _ = gang()
    site.make(*objects, *first)
    site.run(700)
    for each in map(gang_record, objects):
        site.do(lambda each=each: site.engine.forget(type(each), each.key))
    for each in site.server.all(Pod):
        site.server.remove(each)
    site.run(7200)
    assert not list(leftovers(site.engine, "engine", set()))


@pytest.mark.parametrize("order", ["value", "fair"])
def test_a_standby_does_not_remember_every_namespace(order):
    engine = Engine(EngineSettings(queue={"order": order}))
    engine.observe(record(node("only")))
    for n in range(500):
        engine.observe(replace(record(foreign("p", "1", "only", namespace=f"ns{n}")), uid=f"u{n}"))
        engine.forget(Pod, f"u{n}")
    tenants = engine.cluster.tenants
    assert not (tenants._uncounted or tenants._changed or tenants.used)


def test_a_member_whose_priority_class_comes_late_joins_its_group():
    world = World(node("only"))
    world.send(member("a", "g", 2), member("b", "g", 2, priorityClassName="high"))
    world.run()
    world.add(manifest("scheduling.k8s.io/v1", "PriorityClass", "high", value=5))
    world.run()
    assert world.nodes_of() == ["only", "only"]


def test_a_job_starts_whole_when_the_watch_missed_its_suspension():
    world = World(node("only", "3"))
    world.send(job_of(pod("train"), 3))
    world.run()
    world.server.resize(the_job(world), 0)
    world.run(5, but=["Job"])
    world.add(foreign("x", "1", "only"))
    world.server.resize(the_job(world), 3)
    world.server.list_again(Job)
    world.run(5)
    assert world.nodes_of("train") == ["", "", ""]


def test_a_job_resumed_after_a_restart_starts_whole():
    world = World(node("only", "3"))
    world.send(job_of(pod("train"), 3))
    world.run()
    restart(world)
    world.run(70)
    world.server.resize(the_job(world), 0)
    world.run()
    world.add(foreign("x", "1", "only"))
    world.server.resize(the_job(world), 3)
    world.run(5)
    assert world.nodes_of("train") == ["", "", ""]


def test_a_job_that_started_narrow_goes_on_after_a_restart():
    world = World(node("a", "2"))
    world.send(job_of(pod("wide"), 4, 40))
    world.run()
    world.add(node("b", "2"), foreign("x", "2", "b"))
    world.run()
    restart(world)
    world.run(70)
    for each in running(world, "wide"):
        world.server.finish(each)
    world.run(600)
    assert len(running(world, "wide")) == 2


@pytest.mark.parametrize("head_comes_last", [False, True])
def test_spare_workers_do_not_stand_in_for_a_ray_head(head_comes_last):
    site = Site(3)
    objects, (head, *workers) = manifests.ray("a", 4, enableInTreeAutoscaling=True)
    head["spec"]["containers"][0]["resources"]["requests"]["cpu"] = "2"
    site.make(*objects, *workers, *([] if head_comes_last else [head]))
    site.make(*([head] if head_comes_last else []))
    assert site.bound() == 0
    site.add(node("large", "2"))
    site.run()
    assert site.bound() == 4


def test_a_pod_of_an_unanswered_request_waits_for_its_record_after_a_restart():
    world = World(node("only"))
    world.add(pod("made", annotations=terms(request="default/made", source="requests/0/0")))
    restart(world, is_open=True)
    world.run(5)
    assert world.nodes_of() == [""]


def test_an_announced_gang_that_has_lost_a_node_is_not_bound_in_part_after_a_restart():
    world, marks = World(node("a", "1")), {"group": "g", "group_size": 2}
    for offset, name in enumerate("ab"):
        source = Source("requests", 0, offset)
        world.add(pod(name, annotations=terms(request=f"default/{name}", source=str(source), **marks)))
        notice = Decision(
            schema_version=1, request=f"default/{name}", outcome="binding", time=0.0, reason="", message=""
        )
        world.server.decisions.append(replace(notice, node=name, source=source))
    restart(world, is_open=True)
    world.run(5)
    assert world.nodes_of() == ["", ""]
