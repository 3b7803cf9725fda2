"""The checker of allocations passes what kube-scheduler writes, and finds each kind of damage to it."""

import copy

import pytest

from tests.differential.devices.allocations import Allocations
from tests.differential.devices.world import DeviceWorld
from tests.rig.devices import allocated


@pytest.fixture(scope="module")
def objects(control_plane):
    control_plane.reset()
    return DeviceWorld(0, asked_count=0).create(control_plane)


def test_kube_schedulers_allocations_are_valid(objects):
    assert sum(bool(allocated(each)) for each in objects) >= 10
    assert Allocations(objects).faults() == []


def first_result(claim):
    return allocated(claim)[0]


DAMAGE = {
    "is given out 2 times": lambda claim: allocated(claim).append(first_result(claim)),
    "in no sound pool": lambda claim: first_result(claim).update(device="none"),
    "no finalizer": lambda claim: claim["metadata"].pop("finalizers"),
    "is not reserved for it": lambda claim: claim["status"].pop("reservedFor"),
    "is said to lose": lambda claim: first_result(claim).pop("consumedCapacity", None),
    "gives out": lambda claim: first_result(claim).update(consumedCapacity={"bandwidth": "1T"}),
    "is not copied": lambda claim: first_result(claim).pop("tolerations", None),
    "has the configuration": lambda claim: claim["status"]["allocation"]["devices"].pop("config", None),
    "its devices reach": lambda claim: claim["status"]["allocation"].pop("nodeSelector", None),
    "is not what it selects": lambda claim: (
        claim["spec"]["devices"]["requests"][0].get("exactly", {}).update(deviceClassName="nic")
    ),
    "is broken by": lambda claim: claim["spec"]["devices"].update(constraints=[{"matchAttribute": "a.b/none"}]),
}


@pytest.mark.parametrize("finding", DAMAGE)
def test_damage_is_found(objects, finding):
    damaged = copy.deepcopy(objects)
    for claim in filter(allocated, damaged):
        DAMAGE[finding](claim)
    assert any(finding in each for each in Allocations(damaged).faults())
