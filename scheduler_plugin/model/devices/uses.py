"""What a pod asks of devices: the claims that it names, and the extended resources that a class may back."""

from functools import lru_cache

import msgspec

from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.pod_wire import PodSpec, PodStatus
from scheduler_plugin.model.quantity import in_units, thousandths
from scheduler_plugin.model.resources import Requests


class ClaimUse(msgspec.Struct, frozen=True, gc=False):
    """A named claim, or one that is made for the pod from a template."""

    name: str
    claim: str = ""
    template: str = ""


class ExtendedUse(msgspec.Struct, frozen=True, gc=False):
    """What one container asks of one extended resource."""

    position: int  # of the container, with init containers first
    container: str
    resource: str
    count: int
    runs_first: bool  # it ends before the next container starts


class DeviceUses(msgspec.Struct, frozen=True, gc=False):
    claims: tuple[ClaimUse, ...] = ()
    extended: tuple[ExtendedUse, ...] = ()
    made: dict[str, str] = {}  # the claim that was made for each use of a template, or "" if none is needed
    names_extended_claim: bool = False  # its status does, for good, so the kubelet will look for one
    charge: Requests = ()  # what the pod's `requests` include on account of its devices
    is_request: bool = False  # it came from the topic, and `permissions` apply


def read_uses(spec: PodSpec, status: PodStatus, requests: Requests) -> DeviceUses | None:
    has_extended = _has_extended(requests)
    if not (has_extended or spec.resource_claims):
        return None
    claims = []
    for index, each in enumerate(spec.resource_claims):
        if bool(each.resource_claim_name) == bool(each.resource_claim_template_name):
            raise BadInput(f"spec.resourceClaims[{index}] needs one of resourceClaimName and resourceClaimTemplateName")
        claims.append(ClaimUse(each.name, each.resource_claim_name, each.resource_claim_template_name))
    made = {each.name: each.resource_claim_name for each in status.resource_claim_statuses}
    is_named = status.extended_resource_claim_status is not None
    return DeviceUses(tuple(claims), _extended(spec) if has_extended else (), made, is_named)


@lru_cache(maxsize=16384)
def _has_extended(requests: Requests) -> bool:
    return any("/" in name for name, _ in requests)


def _extended(spec: PodSpec) -> tuple[ExtendedUse, ...]:
    inits = len(spec.init_containers)
    return tuple(
        [
            ExtendedUse(position, container.name, name, count, position < inits and not container.is_sidecar)
            for position, container in enumerate(spec.init_containers + spec.containers)
            for name, text in (container.resources.limits | container.resources.requests).items()
            if "/" in name and (count := in_units(name, thousandths(text)))
        ]
    )
