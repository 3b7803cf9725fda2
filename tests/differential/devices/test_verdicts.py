from tests.differential.devices.compare import Tally
from tests.differential.devices.referee import verdicts
from tests.differential.devices.run import allocate_and_free
from tests.differential.devices.world import DeviceWorld
from tests.service.live import Live


def test_a_pod_with_devices_may_go_where_kube_scheduler_lets_it(cluster):
    tally, world = Tally(), DeviceWorld(1)
    objects = world.create(cluster)
    tally.add(world, objects, verdicts(cluster, world))
    assert tally.disagreements == []
    assert min(tally.answers[True], tally.answers[False]) >= 150
    assert tally.documented.total() < tally.answers.total() / 50


def test_our_allocations_are_valid_and_the_controller_frees_them(cluster, kafka, tmp_path):
    with Live(cluster, kafka, tmp_path) as live:
        results, faults = allocate_and_free(live, DeviceWorld(2, scheduler="coupled-scheduler"))
    assert faults == []
    assert len(results) >= 30
