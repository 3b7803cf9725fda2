"""Whether the stored allocations are valid. The API server checks none of this, and no code of the product is used."""

import json
import math
from collections import Counter, defaultdict

from kubernetes.utils import parse_quantity

from tests.differential.devices.claims import BY_CLASS
from tests.differential.devices.selectors import TWINS, Device
from tests.rig.devices import allocated

FINALIZER = "resource.kubernetes.io/delete-protection"


class Allocations:
    """`faults` has a line for each broken rule. `twins` maps each selector to a function that says the same."""

    def __init__(self, objects, twins=TWINS):
        self._twins, self._by_kind = twins, defaultdict(dict)
        for each in objects:
            self._by_kind[each["kind"]][_key(each)] = each
        self._nodes, self._classes = self._by_kind["Node"], self._by_kind["DeviceClass"]
        self._claims = self._by_kind["ResourceClaim"]
        self._devices, self._counters = {}, {}
        self._read_pools()

    def faults(self):
        found = list(self._overuse())
        for name, claim in self._claims.items():
            found += [f"claim {name}: {each}" for each in (self._of_claim(claim) if allocated(claim) else ())]
        for name, pod in self._by_kind["Pod"].items():
            found += [f"pod {name}: {each}" for each in (self._of_pod(pod) if "nodeName" in pod["spec"] else ())]
        return found

    def _read_pools(self):
        """Only a pool's newest generation counts, and only if it is whole and names no device twice."""
        pools = defaultdict(list)
        for each in self._by_kind["ResourceSlice"].values():
            pools[each["spec"]["driver"], each["spec"]["pool"]["name"]].append(each["spec"])
        for key, specs in pools.items():
            newest = max(each["pool"]["generation"] for each in specs)
            specs = [each for each in specs if each["pool"]["generation"] == newest]
            devices = [Device(each, spec) for spec in specs for each in spec.get("devices", ())]
            if len(specs) == specs[0]["pool"]["resourceSliceCount"] and len({d.key for d in devices}) == len(devices):
                self._devices |= {each.key: each for each in devices}
                for each in (each for spec in specs for each in spec.get("sharedCounters", ())):
                    self._counters |= {(*key, each["name"], name): n for name, n in _amounts(each["counters"]).items()}

    def _overuse(self):
        results, drawn = defaultdict(list), Counter()
        for each in (each for claim in self._claims.values() for each in allocated(claim)):
            if not each.get("adminAccess") and _device_key(each) in self._devices:
                results[_device_key(each)].append(each)
        for key, uses in results.items():
            device = self._devices[key]
            if len({each.get("shareID") for each in uses}) < len(uses):
                yield f"{key} is given out {len(uses)} times"
            for name in device.capacity if device.is_shared else ():
                used = sum(parse_quantity(each.get("consumedCapacity", {}).get(name, 0)) for each in uses)
                if used > device.amount(name):
                    yield f"{key} gives out {used} of {name}"
            for each in device.stored.get("consumesCounters", ()):
                drawn.update(
                    {(*key[:2], each["counterSet"], name): n for name, n in _amounts(each["counters"]).items()}
                )
        yield from (f"counter {key} is drawn on for {n}" for key, n in drawn.items() if n > self._counters[key])

    def _of_claim(self, claim):
        results, spec = allocated(claim), claim["spec"]["devices"]
        if missing := [_device_key(each) for each in results if _device_key(each) not in self._devices]:
            yield f"{missing} are in no sound pool"
            return
        if FINALIZER not in claim["metadata"].get("finalizers", ()):
            yield "it has no finalizer, so its devices would never be freed"
        if not claim["status"].get("reservedFor"):
            yield "it is reserved for nobody"
        given, wants = defaultdict(list), _wants(spec)
        for each in results:
            given[each["request"]].append(each)
        if sorted(name.partition("/")[0] for name in given) != sorted(each["name"] for each in spec["requests"]):
            yield f"it answers {sorted(given)}"
        for name, found in given.items():
            yield from (f"{name}: {each}" for each in self._of_request(wants[name], found, self._nodes_of_users(claim)))
        for constraint in spec.get("constraints", ()):
            yield from self._of_constraint(constraint, results)
        for name in given:
            wanted = [("FromClass", each) for each in self._class_of(wants[name]).get("config", ())]
            wanted += [("FromClaim", each) for each in spec.get("config", ()) if _applies(each, name)]
            written = claim["status"]["allocation"]["devices"].get("config", ())
            if _configs(wanted) != _configs((each["source"], each) for each in written if _applies(each, name)):
                yield f"{name} has the configuration {written}"
        yield from self._of_reach(claim)

    def _of_request(self, want, results, nodes):
        devices = [self._devices[_device_key(each)] for each in results]
        if len({each.key for each in devices}) < len(devices):
            yield "it has one device twice"
        if want["allocationMode"] == "All":
            alls = [{d.key for d in self._devices.values() if self._is_wanted(want, d, node)} for node in nodes]
            if {each.key for each in devices} not in alls:
                yield f"it wants all of {alls}"
        elif len(results) != want["count"]:
            yield f"it has {len(results)} devices of {want['count']}"
        for result, device in zip(results, devices, strict=True):
            if not self._is_wanted(want, device):
                yield f"{device.key} is not what it selects"
                continue
            if not all(_is_tolerated(each, want.get("tolerations", ())) for each in self._taints(device)):
                yield f"{device.key} is tainted"
            consumed = {name: parse_quantity(each) for name, each in result.get("consumedCapacity", {}).items()}
            if consumed != (_consumption(want, device) if device.is_shared else {}):
                yield f"{device.key} is said to lose {consumed}"
            if ("shareID" in result) != device.is_shared:
                yield f"{device.key} has the share {result.get('shareID')}"
            copied = {"adminAccess": want, "tolerations": want}
            copied |= dict.fromkeys(("bindingConditions", "bindingFailureConditions"), device.stored)
            for field, origin in copied.items():
                if (result.get(field) or None) != (origin.get(field) or None):
                    yield f"{field} is not copied for {device.key}"

    def _is_wanted(self, want, device, node=None):
        if node and node not in self._reach(device.reach):
            return False
        selectors = [*self._class_of(want).get("selectors", ()), *want.get("selectors", ())]
        try:
            is_selected = all(self._twins[each["cel"]["expression"]](device) for each in selectors)
        except KeyError:
            return False
        return is_selected and _consumption(want, device) is not None

    def _of_constraint(self, constraint, results):
        attribute = constraint.get("matchAttribute") or constraint["distinctAttribute"]
        devices = [self._devices[_device_key(each)] for each in results if _applies(constraint, each["request"])]
        values = [str(each.attributes.get(attribute)) for each in devices]
        if "None" in values or len(set(values)) != (
            min(1, len(values)) if "matchAttribute" in constraint else len(values)
        ):
            yield f"{constraint} is broken by {values}"

    def _of_reach(self, claim):
        """The selector names the nodes that reach every device, or just one if a device binds to its node."""
        devices = [self._devices[_device_key(each)] for each in allocated(claim)]
        said, reach = self._reach(claim["status"]["allocation"]), set(self._nodes)
        reach.intersection_update(*(self._reach(each.reach) for each in devices))
        is_tied = any(each.stored.get("bindsToNode") for each in devices)
        if not (len(said) == 1 and said <= reach if is_tied else said == reach):
            yield f"it is said to be on {sorted(said)}, and its devices reach {sorted(reach)}"

    def _of_pod(self, pod):
        spec, status = pod["spec"], pod["status"]
        names = [each["resourceClaimName"] for each in spec.get("resourceClaims", ()) if "resourceClaimName" in each]
        names += [each["resourceClaimName"] for each in status.get("resourceClaimStatuses", ())]
        if extended := status.get("extendedResourceClaimStatus"):
            names.append(extended["resourceClaimName"])
        for name in names:
            held = self._claims[_key(pod, name)]["status"]
            if pod["metadata"]["uid"] not in (each["uid"] for each in held.get("reservedFor", ())):
                yield f"{name} is not reserved for it"
            elif spec["nodeName"] not in self._reach(held["allocation"]):
                yield f"{name} is not on its node"
            elif not all(_is_attached(each, held) for each in held["allocation"]["devices"]["results"]):
                yield f"it was bound before the devices of {name} were ready"
        yield from self._of_extended_resources(pod, extended)

    def _of_extended_resources(self, pod, extended):
        """Each container gets its number of the right class, and none of those of a container that runs beside it."""
        spec, mappings = pod["spec"], extended["requestMappings"] if extended else ()
        claim = self._claims[_key(pod, extended["resourceClaimName"])] if extended else None
        wants = _wants(claim["spec"]["devices"]) if claim else {}
        if claim and [each["uid"] for each in claim["metadata"].get("ownerReferences", ())] != [pod["metadata"]["uid"]]:
            yield "it does not own the claim for its extended resources"
        backing = {BY_CLASS + name: name for name in self._classes}
        backing |= {each["spec"].get("extendedResourceName"): name for name, each in self._classes.items()}
        by_plugin, running = self._nodes[spec["nodeName"]]["status"]["allocatable"], set()
        for container in (*spec.get("initContainers", ()), *spec["containers"]):
            for resource, amount in container["resources"].get("requests", {}).items():
                if resource in backing and by_plugin.get(resource, "0") == "0":
                    own = container["name"], resource
                    used = {
                        each["requestName"] for each in mappings if (each["containerName"], each["resourceName"]) == own
                    }
                    count = sum(wants[n]["count"] for n in used if wants[n]["deviceClassName"] == backing[resource])
                    lasts = container in spec["containers"] or container.get("restartPolicy") == "Always"
                    if count < int(amount) or (lasts and count > int(amount)) or used & running:
                        yield f"{container['name']} asks for {amount} of {resource}, and gets {count} by {sorted(used)}"
                    running |= used if lasts else set()

    def _class_of(self, want):
        return self._classes[want["deviceClassName"]]["spec"]

    def _nodes_of_users(self, claim):
        users = {each["uid"] for each in claim["status"].get("reservedFor", ())}
        pods = [each for each in self._by_kind["Pod"].values() if each["metadata"]["uid"] in users]
        return {each["spec"]["nodeName"] for each in pods if "nodeName" in each["spec"]}

    def _taints(self, device):
        own = dict(zip(("driver", "pool", "device"), device.key, strict=True))
        rules = [each["spec"] for each in self._by_kind["DeviceTaintRule"].values()]
        ruled = [
            each["taint"]
            for each in rules
            if "deviceSelector" in each and each["deviceSelector"].items() <= own.items()
        ]
        return [each for each in (*device.stored.get("taints", ()), *ruled) if each["effect"] != "None"]

    def _reach(self, fields):
        """The nodes that a slice, a device or an allocation is on."""
        if "nodeName" in fields:
            return {fields["nodeName"]}
        terms = fields.get("nodeSelector", {}).get("nodeSelectorTerms", [{}])
        return {name for name, node in self._nodes.items() if any(_is_matched(each, node) for each in terms)}


def _key(item, name=None):
    """Of the object, or of another in its namespace."""
    metadata = item["metadata"]
    return "/".join(filter(None, [metadata.get("namespace"), name or metadata["name"]]))


def _device_key(result):
    return result["driver"], result["pool"], result["device"]


def _amounts(counters):
    return {name: parse_quantity(each["value"]) for name, each in counters.items()}


def _wants(spec):
    """By the name that a result gives."""
    wants = {each["name"]: each["exactly"] for each in spec["requests"] if "exactly" in each}
    return wants | {
        f"{r['name']}/{each['name']}": each for r in spec["requests"] for each in r.get("firstAvailable", ())
    }


def _applies(entry, request):
    return not entry.get("requests") or bool({request, request.partition("/")[0]} & set(entry["requests"]))


def _configs(entries):
    return [(source, json.dumps(each["opaque"], sort_keys=True)) for source, each in entries]


def _is_matched(term, node):
    values = node["metadata"]["labels"] | {"metadata.name": node["metadata"]["name"]}
    requirements = [*term.get("matchExpressions", ()), *term.get("matchFields", ())]
    assert all(each["operator"] == "In" for each in requirements)
    return all(values.get(each["key"]) in each["values"] for each in requirements)


def _is_tolerated(taint, tolerations):
    return any(
        all(each.get(field, taint[field]) == taint[field] for field in ("key", "effect"))
        and (each["operator"] == "Exists" or each.get("value") == taint.get("value"))
        for each in tolerations
    )


def _is_attached(result, status):
    reports = [each for each in status.get("devices", ()) if _device_key(each) == _device_key(result)]
    met = {each["type"] for report in reports for each in report["conditions"] if each["status"] == "True"}
    return met.issuperset(result.get("bindingConditions", ()))


def _consumption(want, device):
    """What the request takes of each capacity of the device, or None if even the idle device could not give it."""
    asked = want.get("capacity", {}).get("requests", {})
    taken = {name: _rounded(asked.get(name), each) for name, each in device.capacity.items()}
    fits = asked.keys() <= taken.keys() and all(amount <= device.amount(name) for name, amount in taken.items())
    return taken if fits else None


def _rounded(asked, capacity):
    policy = capacity.get("requestPolicy", {})
    if asked is None:
        return parse_quantity(policy.get("default", capacity["value"]))
    amount = parse_quantity(asked)
    if "validValues" in policy:
        return min((each for each in map(parse_quantity, policy["validValues"]) if each >= amount), default=math.inf)
    limits = {name: parse_quantity(each) for name, each in policy.get("validRange", {}).items()}
    amount = max(amount, limits.get("min", 0))
    if "step" in limits:
        amount = limits["min"] + limits["step"] * math.ceil((amount - limits["min"]) / limits["step"])
    return amount if amount <= limits.get("max", amount) else math.inf
