"""A small cluster, and a seeded stream of every kind of record for it."""

import itertools
import random

from tests.rig.devices import (
    claim_template,
    device,
    device_claim,
    device_class,
    exactly,
    from_claim,
    from_template,
    pool,
)
from tests.rig.objects import RACK, ZONE, job, node, pod, scratch, storage_class, storage_node, terms

NODES, CORES, GPUS = 12, 4, 2
STORES, STORE_GIB = 3, 120
GPU_DRIVER, GPU = "gpu.example.com", "example.com/gpu"
NAMED_CLAIMS = [f"common-{index}" for index in range(4)]


def worker(name, rack):
    return [node(name, cpu=str(CORES), labels={RACK: str(rack % STORES), ZONE: "one"}), *gpus_of(name)]


def gpus_of(name, generation=1):
    gpus = [device(f"gpu-{index}") for index in range(GPUS)]
    return pool(GPU_DRIVER, name, gpus, generation=generation, nodeName=name)


def cluster_objects():
    yield storage_class("networked", reach="cluster")
    yield device_class("gpu", f'device.driver == "{GPU_DRIVER}"', extendedResourceName=GPU)
    yield from (claim_template(f"gpus-{count}", exactly("gpu", count=count)) for count in range(1, GPUS + 1))
    yield from (device_claim(name, exactly("gpu")) for name in NAMED_CLAIMS)
    for index in range(NODES):
        yield from worker(f"worker-{index}", index)
    for rack in range(STORES):
        yield storage_node(f"store-{rack}", f"{STORE_GIB}Gi", {RACK: str(rack), ZONE: "one"})


def fillers():
    """Pods that take every core, byte and device, so all are placed only if nothing is still reserved."""
    for index in range(NODES):
        volumes = [scratch(f"{STORE_GIB}Gi", "networked")] if index < STORES else []
        annotations = terms(value=1e6, max_wait="60s") | {"rig/run-for": "1h"}
        claims = [from_template(f"gpus-{GPUS}")]
        yield pod(f"filler-{index}", cpu=str(CORES), annotations=annotations, volumes=volumes, resourceClaims=claims)


def sure_pod(name, **options):
    """A brief request that takes no cores, so that it is placed however busy the cluster is."""
    annotations = terms(value=1) | {"rig/run-for": "300ms"}
    return pod(name, cpu="0", memory="1Mi", annotations=annotations, **options)


def sure_job(name, size, **options):
    template = sure_pod(name, **options)
    del template["metadata"]["name"], template["metadata"]["namespace"], template["apiVersion"], template["kind"]
    return job(name, parallelism=size, completions=size, template=template)


def traffic(seed, patience):
    """Yields lists of (key, value) for ever. A group's pods are in one list. Nothing waits over `patience` seconds."""
    chance, named = random.Random(seed), []

    def annotations(**more):
        wait = chance.choice([0, patience, patience, patience])
        return terms(max_wait=f"{wait}s", **more) | {"rig/run-for": f"{chance.randint(300, 1500)}ms"}

    def volumes(share):
        return [scratch(f"{chance.choice([10, 30])}Gi", "networked")] if chance.random() < share else []

    def with_devices(manifest):
        """A third of the work has devices: by a template, by a claim that others use too, or by a resource's name."""
        spec = manifest["spec"].get("template", manifest)["spec"]
        way = chance.choices(["none", "template", "claim", "resource"], [12, 3, 1, 2])[0]
        if way == "template":
            spec["resourceClaims"] = [from_template(f"gpus-{chance.choice([1, 1, GPUS])}")]
        elif way == "claim":
            spec["resourceClaims"] = [from_claim(chance.choice(NAMED_CLAIMS))]
        elif way == "resource":
            spec["containers"][0]["resources"]["limits"] = {GPU: "1"}
        return manifest

    def keyed(manifest):
        named.append(manifest)
        return _key(manifest), manifest

    for number in itertools.count():
        kind = chance.choices(
            ["pod", "job", "group", "huge", "bad", "repeat", "changed", "cancel"], [60, 8, 4, 4, 4, 8, 3, 9]
        )[0]
        recent = chance.choice(named[-12:]) if named else None
        if kind == "job":
            size = chance.randint(2, 4)
            manifest = job(f"job-{number}", parallelism=size, completions=size)
            manifest["metadata"]["annotations"] = marks = annotations()
            manifest["spec"]["template"]["metadata"] = {"annotations": {"rig/run-for": marks["rig/run-for"]}}
            manifest["spec"]["template"]["spec"]["volumes"] = volumes(0.4)
            yield [keyed(with_devices(manifest))]
        elif kind == "group":
            marks = annotations(group=f"group-{number}", group_size=3) | terms(max_wait=f"{patience}s")
            members = [pod(f"member-{number}-{index}", annotations=marks, volumes=volumes(0.2)) for index in range(3)]
            yield [(_key(member), with_devices(member)) for member in members]
        elif kind == "huge":  # It waits, and keeps the committed offset back.
            yield [keyed(pod(f"huge-{number}", cpu="64", annotations=annotations()))]
        elif kind == "bad":
            unknown_field = pod(f"bad-{number}", annotations=annotations(), bogus=1)
            yield [(None, chance.choice([b'{"kind": ', b"\xff\xfe\xfd", pod("bad", cpu="1K"), unknown_field]))]
        elif kind == "repeat" and recent:  # With no key, it may land on another partition.
            yield [(chance.choice([None, _key(recent)]), recent)]
        elif kind == "changed" and recent:
            yield [(_key(recent), recent | {"metadata": recent["metadata"] | {"labels": {"sent": str(number)}}})]
        elif kind == "cancel" and recent:
            yield [(_key(recent), None)]
        else:
            cpu = chance.choice(["500m", "1", "2", "3"])
            yield [keyed(with_devices(pod(f"pod-{number}", cpu=cpu, annotations=annotations(), volumes=volumes(0.25))))]


def _key(manifest):
    return f"default/{manifest['metadata']['name']}".encode()
