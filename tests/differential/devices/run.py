"""Letting `run` place a world's pods, and judging what it wrote by the API server alone."""

from tests.differential import ours
from tests.differential.devices.allocations import Allocations
from tests.differential.devices.claims import NAMESPACE
from tests.differential.devices.world import create_pods, delete_pending_pods, is_judged, stored
from tests.rig.client import concurrently
from tests.rig.device_driver import DeviceDriver
from tests.rig.devices import allocated
from tests.rig.kubelet import Kubelet
from tests.rig.tools import wait_for


def allocate_and_free(live, world):
    """Returns the results that it wrote, and a line for each fault. Half of the pods are requests from Kafka."""
    client, requests = live.client, world.asked[::2]
    world.prepare(live.cluster)
    theirs = {each["metadata"]["uid"] for each in client.list("ResourceClaim") if allocated(each)}
    create_pods(client, world.asked[1::2])
    with DeviceDriver(live.cluster.kubeconfig):
        replica = live.start(policy="binpack", permissions={"namespaces": [NAMESPACE], "adminAccess": True})
        live.send(*(_impatient(each) for each in requests))
        decisions = live.await_decisions(len(requests), timeout=120)
        wait_for(lambda: all(map(is_judged, client.list("Pod"))), 60, "a verdict on every pod")
        wait_for(lambda: not _pods_with_room(client), 60, "every pod that has room to be bound")
        replica.stop()
    faults = [f"{each['request']} is invalid: {each['message']}" for each in decisions if each["outcome"] == "invalid"]
    faults += [line for line in replica.log.read_text().splitlines() if '"level": "info"' not in line]
    objects = stored(client)
    faults += Allocations(objects).faults()
    results = [each for claim in objects if claim["metadata"]["uid"] not in theirs for each in allocated(claim)]

    # No scheduler runs now.
    delete_pending_pods(client)
    kubelet = Kubelet(live.cluster.kubeconfig)
    concurrently(lambda pod: kubelet.finish(pod["metadata"]["name"], NAMESPACE), client.list("Pod"))
    wait_for(lambda: not any(map(allocated, client.list("ResourceClaim"))), 60, "the controller to free every device")
    return results, faults


def _impatient(pod):
    return pod | {"metadata": pod["metadata"] | {"annotations": {"coupled-scheduler/max-wait": "0s"}}}


def _pods_with_room(client):
    objects = stored(client)
    pending = {each["metadata"]["name"] for each in objects if each["kind"] == "Pod" and "nodeName" not in each["spec"]}
    return [name for name, nodes in ours.for_stored_pods(objects, pending).items() if nodes]
