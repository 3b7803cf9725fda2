"""The writes to ResourceClaims. Each is safe to repeat, and names the version that it was decided on."""

from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec.json import encode

from scheduler_plugin.kube.api import MERGE_PATCH, PROTOBUF, READ_PROTOBUF, Api
from scheduler_plugin.kube.errors import ApiError
from scheduler_plugin.kube.objects import Ref, read_back
from scheduler_plugin.kube.paths import resource_path
from scheduler_plugin.kube.protobuf import with_finalizers
from scheduler_plugin.model.devices.claims import API_VERSION, FINALIZER, DeviceClaim, read_claim
from scheduler_plugin.model.documents import Document

_MOST_CONFLICTS = 8


async def reserve(api: Api, claim: DeviceClaim, pods: Sequence[Ref], allocation: Document | None) -> DeviceClaim:
    """Add the pods to the claim, and give it the allocation if it is to have none yet. Returns it as stored."""
    for _ in range(_MOST_CONFLICTS):
        missing = [pod for pod in pods if not claim.is_reserved_for(pod.uid)]
        if not missing:
            return claim
        if claim.deleting or (claim.allocation is None) == (allocation is None):
            raise ApiError(409, "Conflict", "it was deleted, allocated or deallocated meanwhile")
        status: Document = {"reservedFor": _consumers(claim) + [_consumer(pod.name, pod.uid) for pod in missing]}
        try:
            if allocation:
                status["allocation"] = allocation | {"allocationTimestamp": f"{datetime.now(UTC):%FT%TZ}"}
                # Without it the controller would never deallocate the claim. A write to the status cannot add it.
                if FINALIZER not in claim.finalizers:
                    claim = await _set_finalizers(api, claim, [*claim.finalizers, FINALIZER])
            return await _patch(api, claim, "/status", {"status": status})
        except ApiError as error:
            if error.status != 409:
                raise
            if (found := await _read(api, claim)) is None:
                raise ApiError(404, "NotFound", "it was deleted meanwhile") from None
            claim = found
    raise ApiError(409, "Conflict", "others keep changing it")


async def create(api: Api, key: str, pod: Ref, manifest: Document, mappings: list[Document]) -> DeviceClaim:
    """Make the claim for a pod's extended resources, and name it in the pod's status."""
    namespace, name = key.split("/")
    try:
        stored = await api.request(
            "POST", resource_path("resourceclaims", namespace, None, API_VERSION), encode(manifest)
        )
    except ApiError as error:
        # A quota refuses a repeated write before its name is seen to be taken.
        if error.status not in (403, 409) or (found := await api.get(_path(key))) is None:
            raise
        stored = found
    claim = read_claim(stored)
    if not claim.owner or claim.owner.uid != pod.uid or claim.spec != read_claim(manifest).spec:
        raise ApiError(409, "AlreadyExists", "another claim has its name")
    status = {"extendedResourceClaimStatus": {"resourceClaimName": name, "requestMappings": mappings}}
    path, patch = resource_path("pods", namespace, pod.name), {"metadata": {"uid": pod.uid}, "status": status}
    await api.request("PATCH", f"{path}/status", encode(patch), content_type=MERGE_PATCH)
    return claim


async def release(api: Api, claim: DeviceClaim, pods: Sequence[Ref]) -> DeviceClaim | None:
    """Take from the claim those of the pods that are not bound, and its allocation if that leaves nobody."""
    stored = [await read_back(api, resource_path("pods", pod.namespace, pod.name), pod.uid) for pod in pods]
    leaving = [pod for pod, each in zip(pods, stored, strict=True) if not (each and each.spec.node_name)]
    for _ in range(_MOST_CONFLICTS):
        if (found := await _read(api, claim)) is None or not leaving:
            return found
        staying = [each for each in _consumers(found) if each["uid"] not in {pod.uid for pod in leaving}]
        try:
            if staying:
                return await _patch(api, found, "/status", {"status": {"reservedFor": staying}})
            if found.allocation:
                cleared = dict.fromkeys(("reservedFor", "allocation", "devices"))
                found = await _patch(api, found, "/status", {"status": cleared})
            found = await drop_finalizer(api, found)
            if found.is_extended:
                await api.request("DELETE", _path(found.key), encode({"preconditions": {"uid": found.uid}}))
                return None
            return found
        except ApiError as error:
            if error.status not in (404, 409):
                raise
    raise ApiError(409, "Conflict", "others keep changing it")


async def drop_finalizer(api: Api, claim: DeviceClaim) -> DeviceClaim:
    """Of a claim with no allocation. As that moves its version, an allocation that is still on its way is refused."""
    others = [each for each in claim.finalizers if each != FINALIZER]
    return await _set_finalizers(api, claim, others) if FINALIZER in claim.finalizers else claim


async def _set_finalizers(api: Api, claim: DeviceClaim, finalizers: list[str]) -> DeviceClaim:
    try:
        return await _patch(api, claim, "", {"metadata": {"finalizers": finalizers}})
    except ApiError as error:
        if error.status != 422 or not claim.spec.config:
            raise
    # The server compares opaque parameters byte for byte, and any write in JSON drops their spaces and escapes their
    # `<`, `>` and `&`. It then refuses that as a change of the spec.
    stored = await api.request("GET", _path(claim.key), content_type=READ_PROTOBUF)
    body = with_finalizers(stored, claim.version, finalizers)
    return read_claim(await api.request("PUT", _path(claim.key), body, content_type=PROTOBUF))


async def _patch(api: Api, claim: DeviceClaim, subresource: str, patch: Document) -> DeviceClaim:
    metadata = patch.get("metadata", {}) | {"resourceVersion": claim.version}
    body = encode(patch | {"metadata": metadata})
    return read_claim(await api.request("PATCH", _path(claim.key) + subresource, body, content_type=MERGE_PATCH))


async def _read(api: Api, claim: DeviceClaim) -> DeviceClaim | None:
    stored = await api.get(_path(claim.key))
    return found if stored and (found := read_claim(stored)).uid == claim.uid else None


def _path(key: str) -> str:
    namespace, name = key.split("/")
    return resource_path("resourceclaims", namespace, name, API_VERSION)


def _consumers(claim: DeviceClaim) -> list[Document]:
    return [_consumer(each.name, each.uid, each.resource, each.api_group) for each in claim.consumers]


def _consumer(name: str, uid: str, resource: str = "pods", group: str = "") -> Document:
    return {"resource": resource, "name": name, "uid": uid, **({"apiGroup": group} if group else {})}
