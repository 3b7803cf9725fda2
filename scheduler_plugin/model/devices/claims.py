"""What is asked for and given: ResourceClaims, their templates and their allocations."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import field

from scheduler_plugin.model.devices.slices import DeviceId, Quantity, WireConfig, WireSelector, amounts
from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.selectors import NodeSelector, Toleration
from scheduler_plugin.model.wire import Condition, Encoded, Metadata, Object, Owner, Wire, decode

API_VERSION = "resource.k8s.io/v1"
FINALIZER = "resource.kubernetes.io/delete-protection"
EXTENDED_MARK = "resource.kubernetes.io/extended-resource-claim"
MOST_DEVICES = 32  # of one claim
MOST_CONSUMERS = 256
_MOST_REQUESTS, _MOST_ALTERNATIVES = 32, 8


class DeviceToleration(Toleration, frozen=True):
    toleration_seconds: int | None = None


class Wanted(msgspec.Struct, frozen=True, cache_hash=True):
    """Which devices would do."""

    device_class: str
    selectors: tuple[str, ...] = ()
    tolerations: tuple[DeviceToleration, ...] = ()
    capacity: tuple[tuple[str, int], ...] = ()  # in thousandths


class Alternative(msgspec.Struct, frozen=True, gc=False):
    """One way to meet a request. An `exactly` request has one."""

    name: str  # `request` or `request/subrequest`
    wanted: Wanted
    count: int | None = 1  # None for all that match
    is_admin: bool = False

    def is_among(self, names: tuple[str, ...]) -> bool:
        """Whether a constraint or configuration for these requests applies to it."""
        return not names or self.name in names or self.name.partition("/")[0] in names


class Constraint(msgspec.Struct, frozen=True, gc=False):
    attribute: str
    is_distinct: bool
    requests: tuple[str, ...]

    def __str__(self) -> str:
        return f"{'distinct' if self.is_distinct else 'match'}Attribute {self.attribute}"


class DeviceSpec(msgspec.Struct, frozen=True, cache_hash=True):
    requests: tuple[tuple[Alternative, ...], ...] = ()
    constraints: tuple[Constraint, ...] = ()
    config: tuple[tuple[tuple[str, ...], bytes], ...] = ()  # the requests that each is for, and its JSON
    unsupported: str = ""  # why it cannot be allocated

    @property
    def is_admin(self) -> bool:
        return any(request[0].is_admin for request in self.requests)


class Grant(msgspec.Struct, frozen=True, gc=False):
    """One device of an allocation."""

    request: str
    device: DeviceId
    share: tuple[tuple[str, int], ...] | None = None  # of each capacity, or None for the whole device
    is_admin: bool = False


class Allocation(msgspec.Struct, frozen=True, gc=False):
    grants: tuple[Grant, ...]
    nodes: NodeSelector | None = None
    awaited: tuple[str, ...] = ()  # binding conditions that are not yet true
    failure: str = ""  # a failure condition that is


class Consumer(Wire, frozen=True):
    uid: str = ""
    name: str = ""
    resource: str = ""
    api_group: str = ""


class DeviceClaim(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    key: str
    spec: DeviceSpec
    uid: str = ""
    version: str = ""
    owner: Owner | None = None
    allocation: Allocation | None = None
    consumers: tuple[Consumer, ...] = ()
    finalizers: tuple[str, ...] = ()
    is_extended: bool = False  # a scheduler made it for a pod's extended resources
    deleting: bool = False

    def is_reserved_for(self, uid: str) -> bool:
        return any(each.uid == uid for each in self.consumers)


class ClaimTemplate(msgspec.Struct, frozen=True, gc=False):
    key: str
    spec: DeviceSpec


class _CapacityRequests(Wire, frozen=True):
    requests: dict[str, Quantity] = {}


class _Alternative(Wire, frozen=True):
    device_class_name: str
    name: str = ""
    selectors: tuple[WireSelector, ...] = ()
    allocation_mode: str = "ExactCount"
    count: int = 1
    admin_access: bool = False
    tolerations: tuple[DeviceToleration, ...] = ()
    capacity: _CapacityRequests = _CapacityRequests()
    derived_attributes: tuple[Any, ...] = ()


class _Request(Wire, frozen=True):
    name: str
    exactly: _Alternative | None = None
    first_available: tuple[_Alternative, ...] = ()


class _Constraint(Wire, frozen=True):
    requests: tuple[str, ...] = ()
    match_attribute: str = ""
    distinct_attribute: str = ""


class _Devices(Wire, frozen=True):
    requests: tuple[_Request, ...] = ()
    constraints: tuple[_Constraint, ...] = ()
    config: tuple[WireConfig, ...] = ()


class _Spec(Wire, frozen=True):
    devices: _Devices = _Devices()


class _OfDevice(Wire, frozen=True, kw_only=True):
    driver: str
    pool: str
    device: str
    share_id: str | None = field(default=None, name="shareID")


class _Result(_OfDevice, frozen=True):
    request: str = ""
    admin_access: bool = False
    consumed_capacity: dict[str, Quantity] = {}
    binding_conditions: tuple[str, ...] = ()
    binding_failure_conditions: tuple[str, ...] = ()


class _DeviceStatus(_OfDevice, frozen=True):
    conditions: tuple[Condition, ...] | None = None


class _Results(Wire, frozen=True):
    results: tuple[_Result, ...] = ()


class _Allocation(Wire, frozen=True):
    devices: _Results = _Results()
    node_selector: NodeSelector | None = None


class _Status(Wire, frozen=True):
    allocation: _Allocation | None = None
    reserved_for: tuple[Consumer, ...] = ()
    devices: tuple[_DeviceStatus, ...] = ()


class _Metadata(Metadata, frozen=True):
    finalizers: tuple[str, ...] = ()


class _Claim(Wire, frozen=True):
    metadata: _Metadata = _Metadata()
    spec: _Spec = _Spec()
    status: _Status = _Status()


class _TemplateSpec(Wire, frozen=True):
    spec: _Spec = _Spec()


class _Template(Object, frozen=True):
    spec: _TemplateSpec = _TemplateSpec()


def read_claim(encoded: Encoded) -> DeviceClaim:
    wire = decode(encoded, _Claim)
    metadata, status = wire.metadata, wire.status
    return DeviceClaim(
        key=metadata.key,
        spec=_spec(wire.spec.devices),
        uid=metadata.uid,
        version=metadata.resource_version,
        owner=metadata.controller,
        allocation=_allocation(status.allocation, status.devices) if status.allocation else None,
        consumers=status.reserved_for,
        finalizers=metadata.finalizers,
        is_extended=metadata.annotations.get(EXTENDED_MARK) == "true",
        deleting=metadata.deletion_timestamp is not None,
    )


def read_template(encoded: Encoded) -> ClaimTemplate:
    wire = decode(encoded, _Template)
    return ClaimTemplate(wire.metadata.key, _spec(wire.spec.spec.devices))


def read_allocation(encoded: Encoded) -> Allocation:
    return _allocation(decode(encoded, _Allocation), ())


def _spec(wire: _Devices) -> DeviceSpec:
    """A fault in it is kept for the pods that use it to be told. The claim's allocation must count all the same."""
    try:
        if len(wire.requests) > _MOST_REQUESTS:
            raise BadInput(f"spec.devices.requests: the limit is {_MOST_REQUESTS}")
        requests = tuple([_request(each) for each in wire.requests])
        constraints = tuple([_constraint(each) for each in wire.constraints])
        config = tuple([(each.requests, each.encoded()) for each in wire.config])
    except BadInput as error:
        return DeviceSpec(unsupported=str(error))
    return _shared(DeviceSpec(requests, constraints, config))


@lru_cache(maxsize=1024)
def _shared(spec: DeviceSpec) -> DeviceSpec:
    """The claims of one template get one object, which makes comparing them free."""
    return spec


def _request(wire: _Request) -> tuple[Alternative, ...]:
    if wire.exactly and not wire.first_available:
        return (_alternative(wire.exactly, wire.name),)
    if wire.exactly or not 0 < len(wire.first_available) <= _MOST_ALTERNATIVES:
        raise BadInput(f"request {quoted(wire.name)} needs `exactly`, or up to {_MOST_ALTERNATIVES} `firstAvailable`")
    return tuple([_alternative(each, f"{wire.name}/{each.name}") for each in wire.first_available])


def _alternative(wire: _Alternative, name: str) -> Alternative:
    place = f"request {quoted(name)}"
    if wire.derived_attributes:
        raise BadInput(f"{place}: derivedAttributes is off by default in Kubernetes, and is not supported")
    if wire.allocation_mode not in ("", "ExactCount", "All") or wire.count < 0:
        raise BadInput(f"{place} needs allocationMode All, or ExactCount and a count from 1")
    capacity = tuple(sorted(amounts(wire.capacity.requests, f"{place}: capacity.requests").items()))
    selectors = tuple([each.cel.expression for each in wire.selectors])
    wanted = Wanted(wire.device_class_name, selectors, wire.tolerations, capacity)
    return Alternative(name, wanted, None if wire.allocation_mode == "All" else wire.count or 1, wire.admin_access)


def _constraint(wire: _Constraint) -> Constraint:
    if bool(wire.match_attribute) == bool(wire.distinct_attribute):
        raise BadInput("spec.devices.constraints: each needs one of matchAttribute and distinctAttribute")
    return Constraint(wire.match_attribute or wire.distinct_attribute, bool(wire.distinct_attribute), wire.requests)


def _allocation(wire: _Allocation, statuses: tuple[_DeviceStatus, ...]) -> Allocation:
    grants, awaited, failure = [], list[str](), ""
    for result in wire.devices.results:
        device, share = (result.driver, result.pool, result.device), None
        if result.share_id is not None:
            with suppress(BadInput):  # One that cannot be read takes the whole device.
                share = tuple(amounts(result.consumed_capacity, "consumedCapacity").items())
        grants.append(Grant(result.request, device, share, result.admin_access))
        if result.binding_conditions:
            true = {
                condition.type
                for each in statuses
                if (each.driver, each.pool, each.device) == device and each.share_id in (None, result.share_id)
                for condition in each.conditions or ()
                if condition.status == "True"
            }
            awaited += [each for each in result.binding_conditions if each not in true]
            failure = next((each for each in result.binding_failure_conditions if each in true), failure)
    return Allocation(tuple(grants), wire.node_selector, tuple(dict.fromkeys(awaited)), failure)
