"""No device goes out twice and none is left allocated, whatever becomes of the writes."""

import json

import pytest
from msgspec.structs import replace

from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import Bind
from scheduler_plugin.model.devices.claims import EXTENDED_MARK, Allocation, Consumer, DeviceClaim, Grant
from scheduler_plugin.model.devices.slices import DeviceSlice
from scheduler_plugin.model.kinds import DEVICE_KINDS
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.writes import ClaimWrite, ReleaseClaim, ReserveClaim, WriteOutcome
from scheduler_plugin.service.mirror import read_stored
from tests.devices.support import DRIVER, GPUS, ONE, Scene, asking, claiming, gpu_node
from tests.rig.devices import device_claim, exactly, from_claim, selectors
from tests.rig.objects import pod, terms


def _named(name, **fields):
    return [device_claim(name, exactly("gpu")), pod(name, resourceClaims=[from_claim(name)], **fields)]


def _held_back(scene, kind):
    """The next action of this kind is not carried out."""
    kept = []
    scene.intercept = lambda action: isinstance(action, kind) and not kept and not kept.append(action)
    return kept


def _allocate(scene, name, device, **fields):
    """As another process would, for the pod of that name."""
    claim, user = scene.claims.claims[f"default/{name}"], scene.pod(name)
    allocation = Allocation((Grant("main", (DRIVER, "a", device)),), **fields)
    consumers = (Consumer(user.uid, name, "pods"),)
    scene.engine.observe(replace(claim, allocation=allocation, consumers=consumers, version="2"))


def _is_clean(scene):
    return not (scene.cluster.devices.inventory.uses or scene.claims.promises or scene.claims.busy)


@pytest.mark.parametrize("make", [claiming, asking])
def test_a_device_stays_taken_while_its_write_is_in_flight(make):
    scene = Scene(GPUS, ONE, *gpu_node("a", 1), start_timeout=5)
    kept = _held_back(scene, ClaimWrite)
    scene.add(make("slow")).add(make("rival", annotations=terms(value="100"))).run(60)
    assert not scene.nodes()
    scene.server._claims.write(kept[0])
    scene.run(30)
    assert len(scene.nodes()) == 1 and len(scene.devices("slow") + scene.devices("rival")) == 1


@pytest.mark.parametrize(("is_certain", "is_placed"), [(True, True), (False, False)])
def test_a_write_that_may_yet_land_keeps_its_device_for_a_while(is_certain, is_placed):
    scene = Scene(GPUS, ONE, *gpu_node("a", 1))
    kept = _held_back(scene, ReserveClaim)
    scene.add(*_named("first"))
    scene.engine.handle(events.ClaimWritten(WriteOutcome(kept[0].claim.key, 0, "it failed", is_certain)))
    assert bool(scene.add(claiming("second")).run(30).nodes()) == is_placed
    assert len(scene.run(60).nodes()) == 1


@pytest.mark.parametrize("make", [claiming, asking])
def test_a_failed_bind_is_undone(make):
    scene = Scene(GPUS, ONE, *gpu_node("a", 1))
    kept = _held_back(scene, Bind)
    scene.add(make("p"))
    assert scene.devices("p") and kept
    scene.add(gpu_node("a")[0] | {"spec": {"unschedulable": True}})
    scene.engine.handle(events.BindFailed(scene.pod("p").uid, "no"))
    assert _is_clean(scene.run(30))


def test_a_gang_that_cannot_finish_gives_back_every_device():
    gang = [claiming(f"p{n}", annotations=terms(group="g", group_size="3")) for n in range(3)]
    scene = Scene(GPUS, ONE, *gpu_node("a", 3))
    kept = _held_back(scene, ReserveClaim)
    scene.add(*gang).add(gpu_node("a")[0] | {"spec": {"unschedulable": True}})
    assert len(scene.cluster.devices.inventory.uses) == 3
    scene.engine.handle(events.ClaimWritten(WriteOutcome(kept[0].claim.key, 0, "refused")))
    assert _is_clean(scene.run(30)) and not scene.nodes()


def test_a_late_write_of_an_earlier_leader_is_undone_and_never_bound():
    scene = Scene(GPUS, ONE, *gpu_node("a", 1)).add(claiming("holder")).add(*_named("late"))
    kept = _held_back(scene, ReleaseClaim)
    _allocate(scene, "late", "gpu-0")
    assert list(scene.run(30).nodes()) == ["holder"]
    scene.server._claims.write(kept[0])
    assert scene.run().devices("late") == [] and list(scene.nodes()) == ["holder"]


def test_a_device_that_another_scheduler_takes_meanwhile_is_not_bound_to():
    scene = Scene(GPUS, *gpu_node("a", 2), *_named("theirs", schedulerName="other"))
    kept = _held_back(scene, ReserveClaim)
    scene.add(*_named("ours"))
    _allocate(scene, "theirs", "gpu-0")
    scene.server._claims.write(kept[0])
    assert scene.run(30).devices("ours") == ["a/gpu-1"] and list(scene.nodes()) == ["ours"]


def test_binding_conditions_get_ten_minutes_and_then_another_device_is_tried():
    scene = Scene(GPUS, *gpu_node("a", 2, bindingConditions=["Attached"], bindingFailureConditions=["Broken"]))
    kept = _held_back(scene, ReserveClaim)
    scene.add(*_named("p"))
    _allocate(scene, "p", "gpu-0", awaited=("Attached",))
    scene.engine.handle(events.ClaimWritten(WriteOutcome(kept[0].claim.key, 2)))
    assert scene.run(590).devices("p") == ["a/gpu-0"] and not scene.nodes()
    assert scene.run(30).devices("p") == ["a/gpu-1"] and scene.nodes()


def test_a_claim_that_is_deleted_under_its_write_frees_the_device():
    scene = Scene(GPUS, *gpu_node("a", 1))
    kept = _held_back(scene, ReserveClaim)
    scene.add(*_named("p"))
    scene.engine.forget(DeviceClaim, "default/p")
    scene.engine.handle(events.ClaimWritten(WriteOutcome(kept[0].claim.key, 7)))
    assert _is_clean(scene.run()) and scene.refusal("p").reason == "NoClaim"


def test_an_extended_resource_whose_devices_go_during_the_write_is_not_bound():
    scene = Scene(GPUS, *gpu_node("a", 1))
    _held_back(scene, ClaimWrite)
    scene.add(asking("p"))
    scene.engine.forget(DeviceSlice, next(iter(scene.cluster.devices.slices)))
    scene.engine.observe(replace(scene.pod("p"), labels={"edited": "yes"}))
    assert not scene.run(300).nodes()


def test_a_claim_that_cannot_be_read_keeps_its_devices():
    result = {"request": "main", "driver": DRIVER, "pool": "a", "device": "gpu-0"}
    newer = device_claim("newer", exactly("gpu", selectors=[{"other": {}}]))
    newer["status"] = {"allocation": {"devices": {"results": [result]}}}
    scene = Scene(GPUS, ONE, *gpu_node("a", 1))
    scene.engine.observe(read_stored(DEVICE_KINDS["ResourceClaim"], json.dumps(newer).encode())[0])
    assert not scene.add(claiming("p")).nodes()


@pytest.mark.parametrize("is_seen_deleted", [True, False])
def test_a_claim_that_is_made_again_does_not_get_what_was_promised_to_the_first(is_seen_deleted):
    def of_model(model):
        return device_claim(
            "c", exactly("gpu", selectors=selectors(f'device.attributes["{DRIVER}"].model == "{model}"'))
        )

    scene = Scene(GPUS, of_model("a"), *gpu_node("a", 1, "a"), *gpu_node("b", 1, "b"))
    _held_back(scene, ReserveClaim)
    scene.add(pod("p", resourceClaims=[from_claim("c")]))
    if is_seen_deleted:
        scene.engine.forget(DeviceClaim, "default/c")
    scene.add(of_model("b")).run(10)
    scene.engine.handle(events.ClaimWritten(WriteOutcome("default/c", 7)))
    assert scene.run(30).devices("p") == ["b/gpu-0"]


@pytest.mark.parametrize(("make", "namespace"), [(claiming, "default"), (asking, "other")])
def test_a_claim_that_only_says_it_is_for_a_pods_extended_resources_is_left_alone(make, namespace):
    stray, user = device_claim("stray", exactly("gpu"), namespace=namespace), make("p")
    owner = {"apiVersion": "v1", "kind": "Pod", "name": "p", "uid": "u", "controller": True}
    stray["metadata"] |= {"annotations": {EXTENDED_MARK: "true"}, "ownerReferences": [owner]}
    user["metadata"]["uid"] = "u"
    scene = Scene(GPUS, ONE, stray, *gpu_node("a")).add(user).run(60)
    assert scene.nodes() and f"{namespace}/stray" in scene.claims.claims


def test_the_pods_of_a_shared_claim_are_added_in_few_writes():
    scene = Scene(GPUS, device_claim("shared", exactly("gpu")), *gpu_node("a", 1))
    scene.add(*[pod(f"p{n}", resourceClaims=[from_claim("shared")]) for n in range(20)])
    assert [len(each.pods) for each in scene.actions if isinstance(each, ReserveClaim)] == [1, 19]


def test_a_dry_run_frees_what_it_imagined_for_pods_that_others_delete():
    scene = Scene(GPUS, ONE, *gpu_node("a", 4)).add(
        claiming("own"), asking("plain"), *_named("named"), claiming("stays")
    )
    for name in ("own", "plain", "named"):
        scene.engine.forget(Pod, scene.pod(name).uid)
    scene.server._claims.collect()
    assert (
        len(scene.claims.claims) == 2 and len(scene.cluster.devices.inventory.uses) == len(scene.devices("stays")) == 1
    )
