"""An allocation as the API server stores it."""

import uuid
from collections.abc import Iterable

import msgspec

from scheduler_plugin.cluster.devices.claims import Promise
from scheduler_plugin.cluster.devices.state import Devices
from scheduler_plugin.model.devices.claims import Alternative, Grant
from scheduler_plugin.model.devices.slices import Device
from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.selectors import NodeSelector, NodeTerm, Requirement, Selector


def nodes_for(devices: Iterable[Device], node: str) -> NodeSelector | None:
    """Where all of these can be used, once they are allocated for a pod on this node."""
    terms: list[NodeTerm] = []
    for device in devices:
        reach = device.reach
        if isinstance(reach, str) or device.binds_to_node or (reach and len(reach.node_selector_terms) > 1):
            return NodeSelector((NodeTerm(match_fields=(Requirement("metadata.name", "In", (node,)),)),))
        terms += reach.node_selector_terms if reach else ()
    labels = tuple({each: None for term in terms for each in term.match_expressions})
    fields = tuple({each: None for term in terms for each in term.match_fields})
    return NodeSelector((NodeTerm(labels, fields),)) if labels or fields else None


def allocation_of(devices: Devices, promise: Promise, salt: str) -> Document:
    """`salt` must differ for every allocation, as the IDs of shares are made from it."""
    alternatives = {each.name: each for request in promise.spec.requests for each in request}
    chosen = [alternatives[name] for name in dict.fromkeys(grant.request for grant in promise.grants)]
    results = [
        _result(grant, alternatives[grant.request], device, f"{salt}/{index}")
        for index, (grant, device) in enumerate(zip(promise.grants, promise.devices, strict=True))
    ]
    config = []
    for name in dict.fromkeys(each.wanted.device_class for each in chosen):
        requests = tuple([each.name for each in chosen if each.wanted.device_class == name])
        config += [_config("FromClass", requests, opaque, chosen) for opaque in devices.classes[name].config]
    for requests, opaque in promise.spec.config:
        if not requests or any(each.is_among(requests) for each in chosen):
            config.append(_config("FromClaim", requests, opaque, chosen))
    allocation: Document = {"devices": {"results": results, **({"config": config} if config else {})}}
    if nodes := nodes_for(promise.devices, promise.node):
        (term,) = nodes.node_selector_terms
        parts = {"matchExpressions": term.match_expressions, "matchFields": term.match_fields}
        allocation["nodeSelector"] = {"nodeSelectorTerms": [{key: _terms(each) for key, each in parts.items() if each}]}
    return allocation


def _result(grant: Grant, alternative: Alternative, device: Device, salt: str) -> Document:
    result: Document = dict(zip(("request", "driver", "pool", "device"), (grant.request, *grant.device), strict=True))
    optional = {
        "adminAccess": grant.is_admin,
        "tolerations": msgspec.to_builtins(list(alternative.wanted.tolerations)),
        "bindingConditions": list(device.binding_conditions),
        "bindingFailureConditions": list(device.failure_conditions),
        "shareID": grant.share is not None and str(uuid.uuid5(uuid.NAMESPACE_OID, salt)),
        "consumedCapacity": {name: _quantity(amount) for name, amount in grant.share or ()},
    }
    return result | {key: value for key, value in optional.items() if value}


def _config(source: str, requests: tuple[str, ...], opaque: bytes, chosen: list[Alternative]) -> Document:
    some = {} if all(each.is_among(requests) for each in chosen) else {"requests": list(requests)}
    return {"source": source, **some, "opaque": msgspec.json.decode(opaque)}


def _terms(selector: Selector) -> list[Document]:
    return [{"key": each.key, "operator": each.operator, "values": list(each.values)} for each in selector]


def _quantity(thousandths: int) -> str:
    whole, part = divmod(thousandths, 1000)
    if part:
        return f"{thousandths}m"
    for power, suffix in ((40, "Ti"), (30, "Gi"), (20, "Mi")):
        if whole and whole % 2**power == 0:
            return f"{whole >> power}{suffix}"
    return str(whole)
