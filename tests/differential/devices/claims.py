"""Random claims, and pods that use them or ask for extended resources."""

from tests.differential.devices.selectors import FABRIC, GPU, NIC, OF_ANY, OF_GPUS, ROOT
from tests.differential.devices.slices import EXTENDED, opaque
from tests.rig.devices import claim_template, device_claim, from_claim, from_template, selectors
from tests.rig.objects import pod

NAMESPACE = "lab"
BY_CLASS = "deviceclass.resource.kubernetes.io/"
_ATTRIBUTES = {
    "gpu": [f"{GPU}/{name}" for name in ("model", "numa", "healthy", "link", "driverVersion")] + [ROOT],
    "part": [f"{GPU}/index", f"{GPU}/index", f"{GPU}/model"],
    "nic": [f"{NIC}/index", ROOT],
    "fabric": [f"{FABRIC}/numa"],
}
_TOLERATIONS = (
    {"operator": "Exists"},
    {"key": "hot", "operator": "Exists"},
    {"key": "old", "operator": "Exists", "effect": "NoSchedule"},
    {"key": "hot", "value": "very"},
    {"key": "old", "operator": "Equal", "effect": "NoExecute", "tolerationSeconds": 3600},
)


def random_claim(rng, name, make=device_claim):
    """`make` gives a ResourceClaim or a template."""
    requests, names, classes = [], [], []
    for index in range(rng.choice([1, 1, 1, 1, 2, 2, 3])):
        request = {"name": f"r{index}"}
        if rng.random() < 0.2:
            options = request["firstAvailable"] = [{"name": f"o{n}", **_want(rng)} for n in range(rng.randint(2, 3))]
            names += [f"r{index}/{each['name']}" for each in options]
        else:
            options = [_want(rng) | ({"adminAccess": True} if rng.random() < 0.08 else {})]
            (request["exactly"],) = options
        requests.append(request)
        names.append(request["name"])
        classes += [each["deviceClassName"] for each in options]

    def some_requests():
        return rng.sample(names, rng.choice([0, 1, min(2, len(names))]))

    constraints = [
        {
            rng.choice(["matchAttribute", "distinctAttribute"]): rng.choice(
                _ATTRIBUTES.get(rng.choice(classes), [ROOT])
            ),
            "requests": some_requests(),
        }
        for _ in range(rng.choice([0, 0, 0, 0, 1, 1, 2]))
    ]
    config = [opaque(GPU, number=number) | {"requests": some_requests()} for number in range(rng.choice([0, 0, 1, 2]))]
    return make(name, *requests, namespace=NAMESPACE, constraints=constraints, config=config)


def random_pod(rng, name, shared, **spec):
    """The templates and claims that it needs, and then the pod. It may also name one of the claims in `shared`."""
    made, entries = [], []
    for index in range(rng.choice([0, 1, 1, 1, 1, 1, 1, 2])):
        own = f"{name}-{index}"
        make, use = rng.choice([(claim_template, from_template)] * 3 + [(device_claim, from_claim)])
        made.append(random_claim(rng, own, make))
        entries.append(use(own, f"own-{index}"))
    if rng.random() < 0.12:
        entries = [*entries[: rng.randrange(2)], from_claim(rng.choice(shared), "shared")]
    manifest = pod(name, "10m", "1Mi", NAMESPACE, resourceClaims=entries, **spec)
    if not entries or rng.random() < 0.06:
        _ask_by_resource_name(rng, manifest["spec"])
    return [*made, manifest]


def _want(rng):
    class_name = rng.choices(["gpu", "part", "nic", "fabric", "any", "missing"], [40, 16, 22, 13, 8, 1])[0]
    want, chosen = {"deviceClassName": class_name}, []
    if class_name in ("gpu", "part"):
        features = rng.choices(list(OF_GPUS), [5, 5, 5, 5, 1], k=rng.choice([0, 0, 0, 1, 1, 1, 1, 2]))
        chosen = [rng.choice(OF_GPUS[each]) for each in features]
    elif rng.random() < (0.8 if class_name == "any" else 0.15):
        chosen = [rng.choice(OF_ANY)]
    want["selectors"] = selectors(*(each.expression for each in chosen))
    want |= {"allocationMode": "All"} if rng.random() < 0.08 else {"count": rng.choice([1, 1, 1, 1, 2, 2, 3])}
    want["tolerations"] = rng.sample(_TOLERATIONS, rng.choice([0, 0, 1, 2]))
    if class_name == "nic" and rng.random() < 0.7:
        amounts = {"bandwidth": rng.choice(["500M", "2G", "3G", "4500M", "6G", "9G"])}
        want["capacity"] = {
            "requests": amounts | ({"queues": rng.choice(["1500m", "3"])} if rng.random() < 0.2 else {})
        }
    elif class_name == "gpu" and rng.random() < 0.08:
        want["capacity"] = {"requests": {"memory": "40Gi"}}
    return want


def _ask_by_resource_name(rng, spec):
    """An init container may reuse the devices of those that start after it, but not a sidecar's that started before."""

    def container(name, **fields):
        resource = rng.choice([EXTENDED] * 5 + [BY_CLASS + each for each in ("gpu", "part", "nic")])
        limits = {resource: str(rng.choice([0, 1, 1, 1, 2, 3]))}
        return {"name": name, "image": "example.invalid/job", "resources": {"limits": limits}, **fields}

    spec["containers"] += [container(f"more-{index}") for index in range(rng.choice([1, 1, 2]))]
    spec["initContainers"] = [
        container(f"init-{index}", **rng.choice([{}, {}, {"restartPolicy": "Always"}]))
        for index in range(rng.choice([0, 0, 1, 2]))
    ]
