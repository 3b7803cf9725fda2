"""Allocations on a real API server, with the real controller making and freeing claims."""

import json

import pytest
from typer.testing import CliRunner

from scheduler_plugin.cli.main import app
from tests.devices.support import DRIVER, GPU, GPUS, ONE, asking, claiming, gpu_node
from tests.differential.devices.allocations import FINALIZER, Allocations
from tests.install.chart import NAME, NAMESPACE, render
from tests.rig.devices import (
    ADMIN_ACCESS,
    allocated,
    claim_template,
    device,
    device_claim,
    device_class,
    exactly,
    from_claim,
    from_template,
    pool,
)
from tests.rig.objects import job, manifest, node, pod
from tests.rig.tools import wait_for
from tests.service.live import QUICK, Live

_KINDS = ("Node", "DeviceClass", "ResourceSlice", "ResourceClaim", "Pod")


@pytest.fixture
def live(cluster, kafka, tmp_path):
    with Live(cluster, kafka, tmp_path) as running:
        yield running


def _faults(client):
    twins = {f'device.driver == "{name}"': lambda it, name=name: it.key[0] == name for name in (DRIVER, "nic.io")}
    return Allocations([each | {"kind": kind} for kind in _KINDS for each in client.list(kind)], twins).faults()


def _claim(client, name):
    return client.get("ResourceClaim", name)


def _condition(client, name):
    return next((each["message"] for each in client.get("Pod", name)["status"].get("conditions", ())), "")


def test_once_it_has_the_charts_rights_claims_are_allocated_and_the_controller_frees_them(live):
    client, share = live.client, {"capacity": {"requests": {"bandwidth": "3G"}}}
    policy = {"value": "10G", "requestPolicy": {"default": "1G", "validRange": {"min": "1G", "step": "2G"}}}
    nic = device("nic", capacity={"bandwidth": policy}, allowMultipleAllocations=True)
    config = [{"opaque": {"driver": "nic.io", "parameters": {"mtu": 9000}}}]
    client.create_many(
        [
            GPUS,
            ONE,
            device_class("nic", 'device.driver == "nic.io"', config=config),
            *gpu_node("a", 4),
            *gpu_node("b", 3),
            *pool("nic.io", "fabric", [nic], allNodes=True),
            device_claim("shared", exactly("gpu", tolerations=[{"key": "hot", "operator": "Exists"}])),
            claim_template("link", exactly("nic", **share), config=config),
        ]
    )
    client.patch("Namespace", "default", {"metadata": {"labels": ADMIN_ACCESS}})
    client.create(claim_template("monitor", exactly("gpu", adminAccess=True, allocationMode="All")))
    rendered = render()
    (role,) = rendered["ClusterRole"]
    earlier = role | {"rules": [each for each in role["rules"] if each["apiGroups"] != ["resource.k8s.io"]]}
    client.create(manifest("v1", "Namespace", NAMESPACE))
    kinds = ("ServiceAccount", "ClusterRoleBinding", "Role", "RoleBinding")
    client.create_many([earlier, *(each for kind in kinds for each in rendered[kind])])
    account = live.cluster.service_account_kubeconfig(NAME, NAMESPACE)
    settings = QUICK | {"lease": {"namespace": NAMESPACE}}
    live.start(**settings, kubeconfig=account)

    def doctor():
        words = ["doctor", "--json", "--config", str(live.config(**settings)), "--kubeconfig", str(account)]
        return [each["message"] for each in json.loads(CliRunner().invoke(app, words).stdout)["findings"]]

    client.create_many([claiming("own"), pod("ordinary")])
    live.await_bound("ordinary")
    wait_for(lambda: "may not list and watch" in _condition(client, "own"), 30, "the pod to be told why")
    assert any("patch resourceclaims.resource.k8s.io/binding" in each for each in doctor())
    client.patch("ClusterRole", role["metadata"]["name"], {"rules": role["rules"]})
    live.await_bound("own")
    assert f"classes: gpu (7 untainted devices, for {GPU}), nic (1 untainted devices)" in doctor()

    direct = [
        asking("plain"),
        claiming("monitor", "monitor"),
        *[claiming(f"link-{index}", "link") for index in range(2)],
        *[pod(f"sharer-{index}", resourceClaims=[from_claim("shared")]) for index in range(3)],
    ]
    client.create_many(direct)
    pair = job("pair", parallelism=2, completions=2)
    pair["spec"]["template"]["spec"]["resourceClaims"] = [from_template("one")]
    live.send(claiming("asked"), asking("asked-plain"), pair, claiming("spy", "monitor"))

    outcomes = {each["request"]: (each["outcome"], each["reason"]) for each in live.await_decisions(4)}
    assert outcomes.pop("default/spy") == ("invalid", "NotAllowed")
    assert {outcome for outcome, _ in outcomes.values()} == {"placed"}
    for each in direct:
        live.await_bound(each["metadata"]["name"])
    assert _faults(client) == []
    assert len(_claim(client, "shared")["status"]["reservedFor"]) == 3
    (mapping,) = client.get("Pod", "plain")["status"]["extendedResourceClaimStatus"]["requestMappings"]
    assert (mapping["containerName"], mapping["resourceName"]) == ("main", GPU)

    client.create(claiming("eighth"))
    wait_for(lambda: f"short of {GPU}" in _condition(client, "eighth"), 30, "the pod to be told why")
    for index in range(3):
        live.delete_pod(f"sharer-{index}")
    live.await_bound("eighth")
    assert not allocated(_claim(client, "shared")) and _faults(client) == []


def test_what_was_written_for_a_start_that_fails_is_undone_and_a_successor_finishes_the_rest(live):
    client = live.client
    conditions = {"bindingConditions": ["Attached"], "bindingFailureConditions": ["Broken"]}
    client.create_many(
        [
            GPUS,
            *gpu_node("a", 3, **conditions),
            node("plugin", resources={GPU: "1"}, unschedulable=True),
            *[device_claim(name, exactly("gpu")) for name in ("good", "bad")],
        ]
    )
    leader = live.start(**QUICK, kafka={"enabled": False})
    client.create_many([asking("plain"), *[pod(name, resourceClaims=[from_claim(name)]) for name in ("good", "bad")]])
    wait_for(lambda: sum(bool(allocated(each)) for each in client.list("ResourceClaim")) == 3, 30, "allocations")
    given = allocated(_claim(client, "good"))
    leader.stop()
    # As a leader leaves it that dies between the two writes.
    client.create(device_claim("begun", exactly("gpu")))
    client.patch("ResourceClaim", "begun", {"metadata": {"finalizers": [FINALIZER]}})
    client.create(pod("begun", resourceClaims=[from_claim("begun")]))
    live.start(**QUICK, kafka={"enabled": False})
    assert "finalizers" not in _claim(client, "begun")["metadata"]

    def report(name, condition):
        (result,) = allocated(_claim(client, name))
        said = {"type": condition, "status": "True", "reason": "Test", "message": ""}
        entry = {key: result[key] for key in ("driver", "pool", "device")}
        entry["conditions"] = [said | {"lastTransitionTime": "2030-01-01T00:00:00Z"}]
        client.patch("ResourceClaim", name, {"status": {"devices": [entry]}}, "default", "status")

    assert not any(each["spec"].get("nodeName") for each in client.list("Pod"))
    report("good", "Attached")
    live.await_bound("good")
    assert allocated(_claim(client, "good")) == given
    report("bad", "Broken")
    wait_for(lambda: "finalizers" not in _claim(client, "bad")["metadata"], 30, "the claim to be released")
    assert _claim(client, "bad")["status"] == {}

    client.patch("Node", "plugin", {"spec": {"unschedulable": False}})
    report(client.get("Pod", "plain")["status"]["extendedResourceClaimStatus"]["resourceClaimName"], "Broken")
    wait_for(lambda: len(client.list("ResourceClaim")) == 3, 30, "the pod's own claim to be deleted")
    # The server keeps the claim's name in the pod's status, so the device plugin's node is no way out.
    client.create_many(gpu_node("b", 3))
    for name in ("plain", "bad", "begun"):
        live.await_bound(name)
    assert client.get("Pod", "plain")["spec"]["nodeName"] == "b" and _faults(client) == []
