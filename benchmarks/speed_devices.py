"""Nodes of 8 GPUs that a DRA driver publishes, and pods that claim one each."""

from tests.differential.devices.allocations import Allocations
from tests.differential.devices.world import create_pods, stored
from tests.rig.devices import claim_template, device, device_class, exactly, from_template, pool, selectors
from tests.rig.objects import RACK, node, pod

DRIVER = "gpu.example.com"
_IS_GPU = f'device.driver == "{DRIVER}" && device.attributes["{DRIVER}"].type == "gpu"'
_IS_LARGE = f'device.capacity["{DRIVER}"].memory.compareTo(quantity("40Gi")) >= 0'
_TWINS = {
    _IS_GPU: lambda each: each.driver == DRIVER and each["type"] == "gpu",
    _IS_LARGE: lambda each: each.amount("memory") >= 40 * 2**30,
}


def cluster(nodes):
    """As with real cards, no two have the same attributes."""
    yield device_class("gpu", _IS_GPU)
    yield claim_template("any", exactly("gpu"))
    yield claim_template("large", exactly("gpu", selectors=selectors(_IS_LARGE)))
    for number in range(nodes):
        name, (product, memory) = f"gpu-{number}", [("A100", "40Gi"), ("H100", "80Gi"), ("L4", "24Gi")][number % 3]
        common = {"type": "gpu", "productName": product, "driverVersion": {"version": "580.65.6"}}
        gpus = [
            device(f"gpu-{index}", common | {"uuid": f"GPU-{number}-{index}", "index": index}, {"memory": memory})
            for index in range(8)
        ]
        yield node(name, "96", "768Gi", {RACK: str(number // 20)})
        yield from pool(DRIVER, name, gpus, nodeName=name)


def create_backlog(client, count, scheduler):
    """Every other pod selects by memory."""
    claims = [[from_template("any")], [from_template("large")]]
    pods = [pod(f"pod-{n}", "8", "64Gi", schedulerName=scheduler, resourceClaims=claims[n % 2]) for n in range(count)]
    create_pods(client, pods)


def check(client):
    if faults := Allocations(stored(client), _TWINS).faults():
        raise RuntimeError(f"{len(faults)} allocations are wrong, such as: {faults[0]}")
