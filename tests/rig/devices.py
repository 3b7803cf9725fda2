"""Small valid manifests for dynamic resource allocation. Extra keyword arguments go in as they are."""

from tests.rig.objects import manifest

RESOURCE = "resource.k8s.io/v1"
ADMIN_ACCESS = {"resource.kubernetes.io/admin-access": "true"}  # The labels of a namespace that may ask for it.
_ATTRIBUTE_TYPES = {bool: "bool", int: "int", str: "string"}


def selectors(*expressions):
    return [{"cel": {"expression": each}} for each in expressions]


def device_class(name, *expressions, **spec):
    return manifest(RESOURCE, "DeviceClass", name, spec={"selectors": selectors(*expressions), **spec})


def device(name, attributes=None, capacity=None, **fields):
    """An attribute or a capacity is its value, or its whole entry such as `{"version": "1.0.0"}`."""
    attributes = {
        key: each if isinstance(each, dict) else {_ATTRIBUTE_TYPES[type(each)]: each}
        for key, each in (attributes or {}).items()
    }
    capacity = {key: each if isinstance(each, dict) else {"value": each} for key, each in (capacity or {}).items()}
    return {"name": name, "attributes": attributes, "capacity": capacity, **fields}


def counters(**amounts):
    return {name: {"value": str(amount)} for name, amount in amounts.items()}


def pool(driver, name, *parts, generation=1, **reach):
    """A ResourceSlice for each part, which is a list of devices or the fields of its spec."""
    about = {"name": name, "generation": generation, "resourceSliceCount": len(parts)}
    specs = [{"devices": part} if isinstance(part, list) else part for part in parts]
    return [
        manifest(
            RESOURCE,
            "ResourceSlice",
            f"{name}.{driver}.{generation}-{index}",
            spec={"driver": driver, "pool": about, **reach, **spec},
        )
        for index, spec in enumerate(specs)
    ]


def exactly(class_name, name="main", **fields):
    return {"name": name, "exactly": {"deviceClassName": class_name, **fields}}


def device_claim(name, *requests, namespace="default", **fields):
    return manifest(RESOURCE, "ResourceClaim", name, namespace, spec={"devices": {"requests": requests, **fields}})


def claim_template(name, *requests, namespace="default", **fields):
    spec = device_claim(name, *requests, **fields)["spec"]
    return manifest(RESOURCE, "ResourceClaimTemplate", name, namespace, spec={"spec": spec})


def from_template(template, name="device"):
    """An entry for a pod's `resourceClaims`."""
    return {"name": name, "resourceClaimTemplateName": template}


def from_claim(claim, name="device"):
    return {"name": name, "resourceClaimName": claim}


def allocated(claim):
    """The devices that a stored claim has been given."""
    return claim.get("status", {}).get("allocation", {}).get("devices", {}).get("results", [])
