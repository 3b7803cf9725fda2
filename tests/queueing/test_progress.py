"""Work does not wait for ever beside room that it could use, nor keep others from room that it cannot."""

import pytest

from scheduler_plugin.placement.reservations import Reason
from tests.dialects import manifests
from tests.dialects import test_late_members as late
from tests.dialects.support import Site
from tests.engine.shapes import job_of, member
from tests.engine.support import foreign, quota, running
from tests.engine.world import World
from tests.rig.objects import ZONE, node, pod, terms


def test_two_reservations_on_one_share_do_not_block_each_other():
    world = World(*(node(f"n{n}") for n in range(100)), tenants={"default": {"maximum": {"cpu": "8"}}})
    world.add(foreign("x", "8", "n0"))
    world.send(pod("five", "5"), pod("six", "6"))
    world.run(100)
    world.server.finish(world.pod("x"))
    world.run(250)
    assert running(world), world.said("five")[-1].message


def test_two_pods_nominated_to_one_node_do_not_block_each_other():
    world = World(node("only", "4"))
    world.add(pod("a", "3"), pod("b", "3"), nominated_node="only")
    world.run(48 * 3600)
    assert world.nodes_of() == ["", "only"]


def test_a_divisible_job_is_woken_when_the_pool_becomes_too_small_for_it():
    world = World(node("a", "2"), node("b", "2"), foreign("x", "1", "a"))
    world.send(job_of(pod("wide", annotations=terms(max_wait="never")), 4, 20))
    world.run()
    world.server.remove(world.add(node("a", "2")))
    world.server.remove(world.pod("x"))
    world.run(48 * 3600)
    assert len(running(world, "wide")) == 2


def test_a_group_with_spare_members_starts_with_those_that_fit_together():
    world = World(node("only", "4"))
    world.add(member("a", "g", 2, cpu="3"), member("b", "g", 2, cpu="3"), member("c", "g", 2, cpu="1"))
    world.run(3600)
    assert len(running(world)) == 2


def test_a_running_gang_has_room_reserved_on_a_node_that_it_shares():
    world = World(node("only", "8"), member("g0", "g", 2, cpu="3"), member("g1", "g", 2, cpu="3"))
    world.run()
    world.server.finish(world.pod("g1"), "Failed")
    world.add(*(pod(f"s{n}") for n in range(15)))
    world.run()
    world.add(member("g2", "g", 2, cpu="3"))
    for _ in range(6):
        world.run(100)
        world.server.finish(running(world, "s")[0])
    world.run()
    assert world.nodes_of("g2") == ["only"]


def test_two_elastic_jobs_in_one_slot_stay_within_the_quota():
    world = World(node("only", "16"), quota("6"))
    world.send(*(job_of(pod(name, annotations=terms(group_size=2)), 4) for name in "ab"))
    world.run(0.1, but=["writes"])
    assert sum(each.reason is Reason.START for each in world.engine.reservations.by_key.values()) <= 6


@pytest.mark.parametrize("gang", [late.spark, late.mpi, late.leader_ready])
def test_a_family_too_large_for_the_pool_does_not_keep_empty_nodes_for_ever(gang):
    site = Site(3)
    objects, first, _ = gang()
    site.make(*objects, *first)
    site.run(120)
    site.make(*(pod(f"small{n}") for n in range(3)))
    site.run(48 * 3600)
    assert site.bound("small") == 3, site.told


def test_a_starving_family_has_room_reserved_for_its_late_members_too():
    site = Site(4)
    site.make(*(pod(f"s{n}") for n in range(4)))
    objects, first, _ = late.spark()
    site.make(*objects, *first)
    for n in range(4, 40):
        site.make(pod(f"s{n}"))
        site.run(3600)
        site.server.remove(running(site, "s")[0])
        site.run()
    assert site.bound("a-") == 1


def test_a_gang_that_spread_rules_out_does_not_keep_empty_nodes_for_ever():
    spread = {
        "maxSkew": 1,
        "topologyKey": ZONE,
        "whenUnsatisfiable": "DoNotSchedule",
        "labelSelector": {"matchLabels": {"app": "db"}},
    }
    world = World(*(node(f"n{n}", "4", labels={ZONE: "a" if n else "b"}) for n in range(4)))
    world.add(
        *(
            member(f"db{n}", "db", 4, cpu="4", labels={"app": "db"}, topologySpreadConstraints=[spread])
            for n in range(4)
        )
    )
    world.run(120)
    world.add(pod("small"))
    world.run(48 * 3600)
    assert world.nodes_of("small") != [""], world.server.reports[0].message


def test_a_pod_behind_the_first_of_its_family_is_answered_by_its_deadline():
    site = Site(2)
    objects, members = manifests.coscheduling("a", 2, minMember=1, minResources={"cpu": 4})
    site.make(*objects)
    members[0]["metadata"]["annotations"] = terms(max_wait="never")
    members[1]["metadata"]["annotations"] = terms(max_wait="10s")
    site.send(*members)
    site.run(3600)
    assert site.story("a-1")[-1:] == [("rejected", "NoRoom")]


def test_a_gang_loses_the_priority_of_a_member_that_was_cancelled():
    world = World(node("only", "2"), foreign("x", "2", "only"))
    world.add(pod("middle", "2", priority=5))
    world.add(member("b", "g", 2), member("urgent", "g", 2, priority=9))
    world.run()
    world.server.remove(world.pod("urgent"))
    world.add(member("c", "g", 2))
    world.run()
    world.server.finish(world.pod("x"))
    world.run()
    assert world.nodes_of("middle") == ["only"]


def test_a_group_starts_without_a_spare_member_that_can_never_be_created():
    world = World(node("only"), quota("3"))
    world.send(member("a", "g", 2, cpu="4"), member("b", "g", 2), member("c", "g", 2))
    world.run(20)
    assert len(running(world)) == 2


def test_running_gangs_that_wait_do_not_use_up_the_allowance_of_others():
    world = World(*(node(name, "4") for name in "abc"), node("d", "2"))
    world.add(foreign("x", "3", "a"), foreign("y", "3", "b"), foreign("z", "3", "c"))
    for group in "gh":
        world.add(member(f"{group}0", group, 2, nodeName="d"), member(f"{group}1", group, 2, cpu="4"))
    world.add(pod("big", "3"))
    world.run(1800)
    world.add(pod("tiny", "100m"))  # A review comes only when room is about to be given out.
    world.run(100)
    assert "big" in {each.pod.name for each in world.engine.reservations.claimed.values()}


def test_evicting_a_pod_with_no_owner_does_not_try_the_whole_queue_again():
    world = World(node("only", "4"), pod("low", "4", nodeName="only"), preemption=True, maxWait="never")
    world.send(*[pod(f"p{n}", "4", namespace=f"team-{n}") for n in range(40)])
    world.run(100)
    before = world.engine.attempts["unschedulable"]
    world.add(pod("high", "4", priority=10, schedulerName="coupled-scheduler"))
    world.run(100)
    assert world.engine.evictions.counts["preempted"] == 1
    assert world.engine.attempts["unschedulable"] - before < 10
