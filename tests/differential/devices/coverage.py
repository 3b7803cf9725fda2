"""The features of devices, and how to take each out of the objects, for `coverage.decided`."""

from collections import Counter

from tests.differential.devices.selectors import OF_ANY, OF_GPUS
from tests.differential.devices.slices import EXTENDED


def _specs(objects, kind):
    return [each["spec"] for each in objects if each["kind"] == kind]


def claims_in(objects):
    specs = _specs(objects, "ResourceClaim") + [each["spec"] for each in _specs(objects, "ResourceClaimTemplate")]
    return [each["devices"] for each in specs]


def wants_in(objects):
    requests = [each for claim in claims_in(objects) for each in claim["requests"]]
    return [want for each in requests for want in each.get("firstAvailable") or [each["exactly"]]]


def _without_field(field):
    return lambda objects: [each.pop(field, None) for each in wants_in(objects)]


def _without_selectors(selectors):
    expressions = {each.expression for each in selectors}

    def take_out(objects):
        for want in wants_in(objects):
            want["selectors"] = [s for s in want.get("selectors", ()) if s["cel"]["expression"] not in expressions]

    return take_out


def _without_constraints(kind):
    def take_out(objects):
        for claim in claims_in(objects):
            claim["constraints"] = [each for each in claim.get("constraints", ()) if kind not in each]

    return take_out


def _one_device_for(mode):
    def take_out(objects):
        for want in wants_in(objects):
            if want["allocationMode"] == mode:
                want.update(allocationMode="ExactCount", count=1)

    return take_out


def _only_first_choices(objects):
    for claim in claims_in(objects):
        for request in claim["requests"]:
            del request.get("firstAvailable", [])[1:]


def _constraints_on_every_request(objects):
    for claim in claims_in(objects):
        for constraint in claim.get("constraints", ()):
            constraint.pop("requests", None)


def _old_generations_as_pools(objects):
    for spec in _specs(objects, "ResourceSlice"):
        if "nodeName" in spec and spec["pool"]["generation"] == 1:
            spec["pool"]["name"] += "-old"


def _every_pool_complete(objects):
    specs = _specs(objects, "ResourceSlice")
    keys = [(each["driver"], each["pool"]["name"], each["pool"]["generation"]) for each in specs]
    for spec, key in zip(specs, keys, strict=True):
        spec["pool"]["resourceSliceCount"] = keys.count(key)


def _no_name_repeated(objects):
    seen = Counter()
    for spec in _specs(objects, "ResourceSlice"):
        for device in spec.get("devices", ()):
            seen[key := (spec["driver"], spec["pool"]["name"], spec["pool"]["generation"], device["name"])] += 1
            device["name"] += "-again" * (seen[key] - 1)


def _on_every_node(field):
    def take_out(objects):
        for spec in _specs(objects, "ResourceSlice"):
            if spec.pop(field, None):
                spec["allNodes"] = True
                for device in spec.get("devices", ()):
                    for own in ("nodeName", "nodeSelector", "allNodes"):
                        device.pop(own, None)

    return take_out


def _no_policies(objects):
    for spec in _specs(objects, "ResourceSlice"):
        for device in spec.get("devices", ()):
            for capacity in device.get("capacity", {}).values():
                capacity.pop("requestPolicy", None)


def _nothing_shared(objects):
    _no_policies(objects)
    for spec in _specs(objects, "ResourceSlice"):
        for device in spec.get("devices", ()):
            device.pop("allowMultipleAllocations", None)


RULES = {
    "claims and templates": "Asked.spec.resourceClaims",
    "devices in use": "ResourceClaim.status.allocation.devices.results",
    "shared claims": "ResourceClaim.status.allocation.nodeSelector",
    "generations": _old_generations_as_pools,
    "incomplete pools": _every_pool_complete,
    "invalid pools": _no_name_repeated,
    "pools of several nodes": _on_every_node("nodeSelector"),
    "nodes by device": _on_every_node("perDeviceNodeSelection"),
    "classes' selectors": "DeviceClass.spec.selectors",
    **{f"CEL: {feature}": _without_selectors(each) for feature, each in OF_GPUS.items()},
    "CEL: drivers and domains": _without_selectors(OF_ANY),
    "counts": _one_device_for("ExactCount"),
    "All": _one_device_for("All"),
    "firstAvailable": _only_first_choices,
    "matchAttribute": _without_constraints("matchAttribute"),
    "distinctAttribute": _without_constraints("distinctAttribute"),
    "constraints on some requests": _constraints_on_every_request,
    "taints": "ResourceSlice.spec.devices.taints",
    "taint rules": "DeviceTaintRule",
    "tolerations": _without_field("tolerations"),
    "admin access": _without_field("adminAccess"),
    "extended resources": "DeviceClass.spec.extendedResourceName",
    "device plugins beside them": f"Node.status.allocatable.{{{EXTENDED}}}",
    "counters": "ResourceSlice.spec.devices.consumesCounters",
    "multiple allocations": _nothing_shared,
    "capacity requests": _without_field("capacity"),
    "request policies": _no_policies,
}
