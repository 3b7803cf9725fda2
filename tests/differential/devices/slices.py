"""Random device classes, pools and taint rules."""

from tests.differential.devices.selectors import FABRIC, GPU, NIC, OF_CLASSES, ROOT
from tests.rig.devices import RESOURCE, counters, device, device_class, pool
from tests.rig.objects import RACK, manifest

EXTENDED = "example.com/gpu"
RACKS = ("a", "b", "c")
_VERSIONS = ("1.2.3", "1.9.0", "1.10.0", "2.0.0-rc.1", "2.0.0")
_POLICIES = (
    None,
    {"default": "2G", "validRange": {"min": "1G", "max": "7G"}},
    {"default": "1G", "validRange": {"min": "1G", "step": "3G"}},
    {"default": "2G", "validValues": ["2G", "5G"]},
)


def opaque(driver, **parameters):
    return {"opaque": {"driver": driver, "parameters": parameters}}


def classes():
    more = {
        "gpu": {"extendedResourceName": EXTENDED, "config": [opaque(GPU, by="class")]},
        "nic": {"config": [opaque(NIC, mtu=9000), opaque(NIC, by="class")]},
    }
    for name, selectors in OF_CLASSES.items():
        yield device_class(name, *(each.expression for each in selectors), **more.get(name, {}))


def local_pools(rng, node):
    if parts := rng.choice([_whole_gpus] * 7 + [_partitioned_gpus] * 5 + [lambda _: []])(rng):
        yield from _perhaps_unsound(rng, GPU, node, parts)
    if rng.random() < 0.85:
        yield from _perhaps_unsound(rng, NIC, node, _nics(rng))


def network_pools(rng, nodes):
    """Devices that a rack, every node, or each its own nodes can reach. The last draw on one set of counters."""

    def in_racks(*racks):
        return {"nodeSelectorTerms": [{"matchExpressions": [{"key": RACK, "operator": "In", "values": racks}]}]}

    def attached(index, **fields):
        if rng.random() < 0.3:
            fields |= {"bindingConditions": ["Attached"], "bindingFailureConditions": ["Failed"]}
        fields["bindsToNode"] = rng.random() < 0.3
        return device(f"link-{index}", {"index": index, "numa": rng.randrange(2)}, taints=_taints(rng), **fields)

    for rack in rng.sample(RACKS, 2):
        yield from pool(FABRIC, f"rack-{rack}", [*map(attached, range(rng.randint(1, 3)))], nodeSelector=in_racks(rack))
    yield from pool(FABRIC, "everywhere", [attached(0)], allNodes=True)
    reaches = [{"nodeName": name} for name in rng.sample(nodes, 3)]
    reaches += [{"nodeSelector": in_racks(*rng.sample(RACKS, 2))}, {"allNodes": True}]
    devices = [
        attached(
            index, consumesCounters=[{"counterSet": "switch", "counters": counters(ports=rng.randint(1, 2))}], **to
        )
        for index, to in enumerate(reaches)
    ]
    switch = {"sharedCounters": [{"name": "switch", "counters": counters(ports=4)}]}
    yield from pool(FABRIC, "switch", switch, devices[:3], devices[3:], perDeviceNodeSelection=True)


def taint_rules(rng, nodes):
    selectors = [
        {"driver": GPU, "pool": rng.choice(nodes)},
        {"pool": rng.choice(nodes)},
        {"driver": GPU, "device": f"gpu-{rng.randrange(4)}"},
        rng.choice([None, {"driver": FABRIC, "pool": "everywhere"}]),
    ]
    for index, selector in enumerate(selectors):
        yield manifest(
            RESOURCE, "DeviceTaintRule", f"rule-{index}", spec={"deviceSelector": selector, "taint": _taint(rng)}
        )


def _taint(rng):
    effect = rng.choice(["NoSchedule", "NoSchedule", "NoExecute", "None"])
    return {"key": rng.choice(["hot", "old"]), "value": rng.choice(["", "very"]), "effect": effect}


def _taints(rng):
    return [_taint(rng) for _ in range(rng.choice([0] * 12 + [1, 2]))]


def _gpu_attributes(rng, count):
    """Some drivers spell out their own domain."""
    prefix, version = rng.choice(["", "", f"{GPU}/"]), {"version": rng.choice(_VERSIONS)}
    models = rng.choices(["a100", "h100", "l4"], k=2)
    for index in range(count):
        own = {"model": rng.choice(models), "index": index, "numa": rng.randrange(2), "healthy": rng.random() < 0.8}
        own |= {"driverVersion": version} | ({"link": rng.choice("xy")} if rng.random() < 0.7 else {})
        yield {prefix + name: value for name, value in own.items()} | {ROOT: f"pci{rng.randrange(2)}"}


def _whole_gpus(rng):
    sizes = rng.choices(["16Gi", "40G", "40Gi", "80Gi"], k=2)
    gpus = [
        device(f"gpu-{index}", each | {"type": "whole"}, {"memory": rng.choice(sizes)}, taints=_taints(rng))
        for index, each in enumerate(_gpu_attributes(rng, rng.choice([2, 4, 4, 6, 8, 8])))
    ]
    return [gpus[:2], gpus[2:]] if len(gpus) > 2 and rng.random() < 0.5 else [gpus]


def _partitioned_gpus(rng):
    """Each card can be taken whole, or in halves and quarters that overlap."""
    sets, devices = [], []
    for index, attributes in enumerate(_gpu_attributes(rng, rng.randint(1, 2))):
        card = f"gpu-{index}"
        quarters = {f"quarter-{number}": 1 for number in range(4)}
        sets.append({"name": card, "counters": counters(memory=rng.choice(["60Gi", "80Gi", "80Gi"]), **quarters)})
        for first, length in [(0, 4), *rng.sample([(0, 2), (1, 2), (2, 2), (0, 1), (1, 1), (2, 1), (3, 1)], 4)]:
            memory = f"{20 * length}Gi"
            taken = counters(memory=memory, **{f"quarter-{number}": 1 for number in range(first, first + length)})
            name, kind = (card, "whole") if length == 4 else (f"{card}-{first}-{length}", "part")
            fields = {"consumesCounters": [{"counterSet": card, "counters": taken}], "taints": _taints(rng)}
            devices.append(device(name, attributes | {"type": kind}, {"memory": memory}, **fields))
    return [{"sharedCounters": sets}, devices]


def _nics(rng):
    devices, shares_a_port = [], rng.random() < 0.3
    for index in range(rng.randint(1, 3)):
        is_shared = rng.random() < 0.75
        capacity = {"bandwidth": {"value": rng.choice(["8G", "10G"])}}
        if is_shared:
            capacity["bandwidth"]["requestPolicy"] = rng.choice(_POLICIES)
        if rng.random() < 0.5:
            policy = {"default": "1", "validRange": {"min": "1", "step": "1"}} if is_shared else None
            capacity["queues"] = {"value": rng.choice("24"), "requestPolicy": policy}
        taken = [{"counterSet": "port", "counters": counters(lanes=rng.randint(1, 2))}] if shares_a_port else []
        attributes = {"index": index, ROOT: f"pci{rng.randrange(2)}"}
        fields = {"allowMultipleAllocations": is_shared, "consumesCounters": taken, "taints": _taints(rng)}
        devices.append(device(f"nic-{index}", attributes, capacity, **fields))
    return [devices, *[{"sharedCounters": [{"name": "port", "counters": counters(lanes=2)}]}] * shares_a_port]


def _perhaps_unsound(rng, driver, node, parts):
    """A driver in the middle of an update leaves an old generation, or too few slices. A faulty one repeats a name."""
    fault = rng.choice([None] * 24 + ["old", "old", "old", "incomplete", "repeated"])
    if fault == "old":
        yield from pool(driver, node, *(_whole_gpus if driver == GPU else _nics)(rng), nodeName=node)
    elif fault:
        parts = [*parts, next(each for each in parts if isinstance(each, list))[:1]]
    slices = pool(driver, node, *parts, generation=2, nodeName=node)
    yield from slices[:-1] if fault == "incomplete" else slices
