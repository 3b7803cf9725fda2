"""What the queue and an explanation say of a tenant's maximum and guarantee."""

import asyncio

from scheduler_plugin.explain.outlook import look_ahead
from tests.engine.world import World
from tests.rig.objects import job, node, pod
from tests.status.support import explained, finish, view_of

GPU = "example.com/gpu"


def _explained(world, name):
    view = view_of(world.engine)
    asyncio.run(view.queue(None))
    return explained(view, name)


def _full(**tenants):
    world = World(node("only", cpu="4", resources={GPU: "16"}), preemption=True, minRuntime="10m", tenants=tenants)
    world.add(pod("old", cpu="4", namespace="other", nodeName="only"))
    return world


def test_work_that_passes_its_maximum_by_itself_gets_no_start_and_the_maximum_is_rounded_down():
    world = _full(default={"maximum": 0.8})
    world.send(job("wide", parallelism=4))
    world.run()
    assert "more than its tenant may have" in _explained(world, "wide").expected_start.basis
    (tenant,) = [each for each in finish(look_ahead(world.engine)).tenants if each.name == "default"]
    assert tenant.maximum[GPU] == 12


def test_an_explanation_says_that_a_guarantee_will_be_taken_back():
    world = _full(default={"guaranteed": 0.5, "lend": True})
    world.send(pod("owed"))
    world.run()
    assert "within its tenant's guarantee" in _explained(world, "owed").message
