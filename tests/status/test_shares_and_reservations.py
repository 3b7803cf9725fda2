"""What the page is told of tenants' weights and of reserved room."""

import pytest

from scheduler_plugin.placement.writes import ReserveClaim
from scheduler_plugin.service.status.devices import DeviceCount
from scheduler_plugin.service.status.recorder import Recorder
from scheduler_plugin.service.status.survey import Surveyor
from tests.devices.support import DRIVER, GPU, GPUS, ONE, Scene, claiming, gpu_node
from tests.engine.world import World
from tests.rig.objects import job, node, pod
from tests.status.support import finish

TENANTS = {"top": {"weight": 3}, "a": {"parent": "top"}, "b": {"parent": "top", "weight": 2}, "idle": {"weight": 9}}


@pytest.mark.parametrize(
    ("order", "running", "expected"),
    [
        ("fair", ["a", "b"], {"top": 3 / 4, "a": 1 / 4, "b": 2 / 4, "waits": 1 / 4}),
        ("fair", ["a"], {"top": 3 / 4, "a": 3 / 4, "waits": 1 / 4}),
        ("fair", ["a", "top"], {"top": 3 / 4, "a": 3 / 16, "waits": 1 / 4}),
        ("value", ["a", "b"], {}),
    ],
)
def test_the_busy_tenants_divide_the_pool_by_weight(order, running, expected):
    world = World(node("only"), tenants=TENANTS, queue={"order": order})
    world.add(*[pod("p", namespace=name, nodeName="only") for name in running], pod("p", cpu="8", namespace="waits"))
    world.run()
    assert finish(Surveyor(world.engine).steps()).by_weight == pytest.approx(expected)


def test_reserved_room_is_listed_under_its_request_until_it_starts():
    world = World(node("one", cpu="1"), node("two", cpu="1"), maxWait="never")
    world.add(pod("old", nodeName="one", activeDeadlineSeconds=500))
    world.send(job("pair", parallelism=2, completions=2))
    world.run(100)
    reserved = finish(Surveyor(world.engine).steps()).reserved
    (owner,) = reserved.owners
    assert (reserved.count, reserved.nodes, owner.nodes) == (1, ["one", "two"], ["one", "two"])
    assert (owner.request, owner.pods, owner.amounts["cpu"], owner.lapses_in) == ("default/pair", 2, 2, None)
    world.add(node("three", cpu="1"))
    world.run(5)
    assert world.nodes_of("pair") == ["three", "two"]
    assert finish(Surveyor(world.engine).steps()).reserved.count == 0


def test_a_device_is_reserved_until_its_claim_is_written():
    scene = Scene(GPUS, ONE, *gpu_node("a", 3)).add(claiming("written"))
    scene.intercept = lambda action: isinstance(action, ReserveClaim)
    scene.add(claiming("unwritten"))
    assert finish(Surveyor(scene.engine).steps()).devices.kinds == [DeviceCount(DRIVER, GPU, 3, 1, 1, 0)]
    recorder = Recorder()
    for action in scene.actions:
        recorder.observe(action)
    assert recorder.writes["allocate"] == 2
