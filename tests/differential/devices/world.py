"""A random cluster with devices, and putting it on a real API server."""

import random

from tests.differential.devices import claims, slices
from tests.differential.devices.claims import NAMESPACE
from tests.rig.device_driver import DeviceDriver
from tests.rig.devices import ADMIN_ACCESS, allocated, device_claim, exactly, from_claim
from tests.rig.objects import HOSTNAME, RACK, node
from tests.rig.tools import wait_for

KINDS = [
    "Namespace",
    "Node",
    "DeviceClass",
    "ResourceSlice",
    "DeviceTaintRule",
    "ResourceClaimTemplate",
    "ResourceClaim",
    "Pod",
]


class DeviceWorld:
    """`asked` are the pods to get verdicts on. The devices that are in use were allocated by kube-scheduler."""

    def __init__(self, seed, node_count=12, asked_count=100, scheduler="default-scheduler"):
        self.seed = seed
        rng = random.Random(seed)
        self.nodes = [f"node-{index}" for index in range(node_count)]
        classes = ("gpu", "gpu", "nic", "fabric", "fabric", "fabric", "part", "fabric")
        shared = [f"shared-{index}" for index in range(len(classes))]
        made = [*slices.classes(), *slices.network_pools(rng, self.nodes), *slices.taint_rules(rng, self.nodes)]
        made += [device_claim(name, exactly(of), namespace=NAMESPACE) for name, of in zip(shared, classes, strict=True)]
        for name in self.nodes:
            # With a device plugin the resource is a plain count, even though a class backs it.
            plugin = rng.choice([{}] * 4 + [{slices.EXTENDED: "0"}, {slices.EXTENDED: "2"}])
            made += [node(name, labels={RACK: rng.choice(slices.RACKS)}, resources=plugin)]
            made += slices.local_pools(rng, name)
        self._earlier, self.asked = [], []
        for index in range(4 * node_count):
            spec = {"schedulerName": "default-scheduler", "nodeSelector": {HOSTNAME: rng.choice(self.nodes)}}
            *needed, pod = claims.random_pod(rng, f"earlier-{index}", shared, **spec)
            if index < len(shared) - 2:
                pod["spec"]["resourceClaims"] = [from_claim(shared[index])]
            made += needed
            self._earlier.append(pod)
        for index in range(asked_count):
            *needed, pod = claims.random_pod(rng, f"asked-{index}", shared, schedulerName=scheduler)
            made += needed
            self.asked.append(pod)
        self._basics = made

    def create(self, plane):
        """Returns every object as the server stores it, once its controllers have finished with them."""
        self.prepare(plane)
        create_pods(plane.client, self.asked)
        return stored(plane.client)

    def prepare(self, plane):
        """All but the asked pods."""
        client = plane.client
        plane.create_namespace(NAMESPACE, ADMIN_ACCESS)
        client.create_many(self._basics)
        create_pods(client, self._earlier)
        with DeviceDriver(plane.kubeconfig):
            scheduler = plane.start_scheduler(5000, 5000)
            scheduler.wait_until(lambda: all(map(is_judged, client.list("Pod"))), 120, "the earlier pods")
            plane.processes.pop("kube-scheduler").kill()
        delete_pending_pods(client)


def stored(client):
    return [{**item, "kind": kind} for kind in KINDS for item in client.list(kind)]


def is_judged(pod):
    return any(each["type"] == "PodScheduled" for each in pod["status"].get("conditions", ()))


def create_pods(client, pods):
    def has_its_claims(pod):
        wanted = sum("resourceClaimTemplateName" in each for each in pod["spec"].get("resourceClaims", ()))
        return len(pod["status"].get("resourceClaimStatuses", ())) == wanted

    client.create_many(pods)
    wait_for(lambda: all(map(has_its_claims, client.list("Pod"))), 60, "the pods' claims")


def delete_pending_pods(client):
    """Returns once the controllers have removed every trace of them from the claims."""
    for pod in client.list("Pod", fieldSelector="spec.nodeName="):
        client.delete("Pod", pod["metadata"]["name"], NAMESPACE)
    left = {pod["metadata"]["uid"] for pod in client.list("Pod")}

    def is_settled(claim):
        users = claim["status"].get("reservedFor", [])
        named = {each["uid"] for each in users + claim["metadata"].get("ownerReferences", [])}
        return named <= left and bool(users) == bool(allocated(claim))

    wait_for(lambda: all(map(is_settled, client.list("ResourceClaim"))), 60, "the claims of deleted pods to go")
