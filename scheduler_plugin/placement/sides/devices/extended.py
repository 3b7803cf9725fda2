"""The claim that stands for a pod's extended resources on a node that has no device plugin for them."""

import hashlib
from collections.abc import Sequence

from scheduler_plugin.cluster.devices.accounts import of_class
from scheduler_plugin.model.devices.claims import API_VERSION, EXTENDED_MARK, FINALIZER, DeviceSpec
from scheduler_plugin.model.devices.slices import DeviceClass
from scheduler_plugin.model.devices.uses import ExtendedUse
from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.pod import Pod


def extended_key(pod: Pod) -> str:
    """The name is fixed, so that creating the claim is safe to repeat."""
    suffix = hashlib.sha256(pod.uid.encode()).hexdigest()[:8]
    return f"{pod.namespace}/{pod.name[:35].rstrip('.-')}-extended-resources-{suffix}"


def spec_for(uses: Sequence[ExtendedUse], resource: str, device_class: DeviceClass) -> DeviceSpec:
    counts, _ = _requests(uses, resource)
    return DeviceSpec(tuple([(of_class(device_class, count, name),) for name, count in counts.items()]))


def mappings(uses: Sequence[ExtendedUse], spec: DeviceSpec) -> list[Document]:
    """Which container gets the devices of which of the claim's requests."""
    names = {request[0].name for request in spec.requests}
    return [
        {"containerName": container, "resourceName": resource, "requestName": name}
        for resource in dict.fromkeys(use.resource for use in uses)
        for container, name in _requests(uses, resource)[1]
        if name in names
    ]


def claim_manifest(pod: Pod, spec: DeviceSpec) -> Document:
    metadata = {
        "namespace": pod.namespace,
        "name": extended_key(pod).partition("/")[2],
        "annotations": {EXTENDED_MARK: "true"},
        "finalizers": [FINALIZER],
        "ownerReferences": [{"apiVersion": "v1", "kind": "Pod", "name": pod.name, "uid": pod.uid, "controller": True}],
    }
    requests = [
        {"name": each.name, "exactly": {"deviceClassName": each.wanted.device_class, "count": each.count}}
        for (each,) in spec.requests
    ]
    devices = {"requests": requests}
    return {"apiVersion": API_VERSION, "kind": "ResourceClaim", "metadata": metadata, "spec": {"devices": devices}}


def _requests(uses: Sequence[ExtendedUse], resource: str) -> tuple[dict[str, int], list[tuple[str, str]]]:
    """The count of each request, and each container's requests.

    An init container borrows from those that start after it. What it lacks then comes from one request for all.
    """
    number = sorted({use.resource for use in uses}).index(resource)
    own = [use for use in uses if use.resource == resource]
    lasting = {f"container-{use.position}-request-{number}": use for use in own if not use.runs_first}
    counts = {name: use.count for name, use in lasting.items()}
    given, spare = [(use.container, name) for name, use in lasting.items()], f"init-request-{number}"
    for use in own:
        lacking = use.count if use.runs_first else 0
        for name, later in lasting.items():
            if lacking > 0 and later.position > use.position:
                given.append((use.container, name))
                lacking -= later.count
        if lacking > 0:
            given.append((use.container, spare))
            counts[spare] = max(counts.get(spare, 0), lacking)
    return counts, given
