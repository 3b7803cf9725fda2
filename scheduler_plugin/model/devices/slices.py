"""What is on offer: ResourceSlices, the DeviceClasses that name kinds of device, and DeviceTaintRules."""

from typing import Any

import msgspec
from msgspec import field

from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.quantity import read_amounts, thousandths, unix_time
from scheduler_plugin.model.selectors import NodeSelector, Taint
from scheduler_plugin.model.stored_json import DEEPEST
from scheduler_plugin.model.wire import Encoded, Object, Wire, decode

CLASS_PREFIX = "deviceclass.resource.kubernetes.io/"
OFF_BY_DEFAULT = ("list attributes", "compatibilityGroups", "nodeAllocatableResources", "skipNodeOperations")
_DEEPEST_CONFIG = DEEPEST // 2  # so that one which was cut short on reading is never passed on
Quantity = str | int | float
Attribute = tuple[str, int | bool | str]  # its type, so that 1 differs from true, and its value
DeviceId = tuple[str, str, str]  # driver, pool and name
CounterId = tuple[str, str]  # set and name
# The one node that can use a device, or those that match, or with None all.
Reach = str | NodeSelector | None


class Capacity(msgspec.Struct, frozen=True, gc=False):
    """In thousandths, with the policy for requests."""

    total: int
    default: int | None = None
    valid: tuple[int, ...] = ()
    least: int | None = None
    most: int | None = None
    step: int | None = None

    def taken_by(self, asked: int | None) -> int | None:
        """What a request is rounded up to. None if the policy or the total does not allow it."""
        if asked is None:
            asked = self.total if self.default is None else self.default
        elif self.least is not None:
            asked = max(asked, self.least)
            asked += (self.least - asked) % self.step if self.step else 0
        elif self.valid and (asked := min([each for each in self.valid if each >= asked], default=None)) is None:
            return None
        return asked if asked <= self.total and (self.most is None or asked <= self.most) else None


class Device(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    name: str
    reach: Reach
    attributes: dict[str, Attribute] = {}  # by domain/name
    capacity: dict[str, Capacity] = {}  # by name as it was written, which is how requests must write it
    counters: dict[CounterId, int] = {}  # what it consumes, in thousandths
    taints: tuple[Taint, ...] = ()
    is_shareable: bool = False
    binds_to_node: bool = False
    binding_conditions: tuple[str, ...] = ()
    failure_conditions: tuple[str, ...] = ()
    unsupported: str = ""  # one of OFF_BY_DEFAULT


class DeviceSlice(msgspec.Struct, frozen=True, gc=False):
    key: str
    driver: str
    pool: str
    generation: int
    slice_count: int
    reaches: tuple[Reach, ...]
    devices: tuple[Device, ...]
    counter_sets: tuple[tuple[str, dict[str, int]], ...]


class DeviceClass(msgspec.Struct, frozen=True, gc=False):
    key: str
    selectors: tuple[str, ...]
    config: tuple[bytes, ...]  # each as JSON
    extended_resource: str
    created: float


class TaintRule(msgspec.Struct, frozen=True, gc=False):
    key: str
    selector: tuple[str | None, ...] | None  # driver, pool and name, or None for any. Without one it taints nothing.
    taint: Taint

    def covers(self, device: DeviceId) -> bool:
        return self.selector is not None and all(
            wanted in (None, part) for wanted, part in zip(self.selector, device, strict=True)
        )


class Unlisted(msgspec.Struct, frozen=True, gc=False):
    """A kind of device object that cannot be read. While there is any, no device is allocated."""

    key: str
    fault: str


class _Cel(Wire, frozen=True):
    expression: str


class WireSelector(Wire, frozen=True):
    cel: _Cel


class WireConfig(Wire, frozen=True):
    requests: tuple[str, ...] = ()
    opaque: dict[str, Any] = {}

    def encoded(self) -> bytes:
        level: list[Any] = [self.opaque]
        for _ in range(_DEEPEST_CONFIG):
            parts = [each.values() if isinstance(each, dict) else each for each in level]
            if not (level := [each for part in parts for each in part if isinstance(each, dict | list)]):
                return msgspec.json.encode(self.opaque)
        raise BadInput(f"config: opaque parameters are nested more than {_DEEPEST_CONFIG} deep")


def amounts(quantities: dict[str, Quantity], place: str) -> dict[str, int]:
    return read_amounts({name: str(each) for name, each in quantities.items()}, place)


def qualified(name: str, driver: str) -> str:
    return name if "/" in name else f"{driver}/{name}"


class _Counter(Wire, frozen=True):
    value: Quantity


class _CounterSet(Wire, frozen=True):
    name: str
    counters: dict[str, _Counter] = {}


class _Consumption(Wire, frozen=True):
    counter_set: str
    counters: dict[str, _Counter] = {}
    compatibility_groups: tuple[str, ...] = ()


class _Range(Wire, frozen=True):
    min: Quantity | None = None
    max: Quantity | None = None
    step: Quantity | None = None


class _Policy(Wire, frozen=True):
    default: Quantity | None = None
    valid_values: tuple[Quantity, ...] = ()
    valid_range: _Range = _Range()


class _Capacity(Wire, frozen=True):
    value: Quantity
    request_policy: _Policy = _Policy()


class _Attribute(Wire, frozen=True):
    number: int | None = field(default=None, name="int")
    flag: bool | None = field(default=None, name="bool")
    string: str | None = None
    version: str | None = None
    ints: tuple[int, ...] = ()
    bools: tuple[bool, ...] = ()
    strings: tuple[str, ...] = ()
    versions: tuple[str, ...] = ()


_NO_VALUE = _Attribute()


class _Located(Wire, frozen=True, kw_only=True):
    node_name: str = ""
    node_selector: NodeSelector | None = None
    all_nodes: bool = False

    def reach(self, place: str) -> Reach:
        if not (self.node_name or self.node_selector or self.all_nodes):
            raise BadInput(f"{place}: one of nodeName, nodeSelector and allNodes must be set")
        return self.node_name or self.node_selector


class _Device(_Located, frozen=True):
    name: str
    attributes: dict[str, _Attribute] = {}
    capacity: dict[str, _Capacity] = {}
    consumes_counters: tuple[_Consumption, ...] = ()
    taints: tuple[Taint, ...] = ()
    binds_to_node: bool = False
    binding_conditions: tuple[str, ...] = ()
    binding_failure_conditions: tuple[str, ...] = ()
    allow_multiple_allocations: bool = False
    node_allocatable_resources: dict[str, Any] = {}


class _Pool(Wire, frozen=True):
    name: str
    generation: int = 0
    resource_slice_count: int = 1


class _SliceSpec(_Located, frozen=True):
    driver: str
    pool: _Pool
    devices: tuple[_Device, ...] = ()
    per_device_node_selection: bool = False
    shared_counters: tuple[_CounterSet, ...] = ()
    skip_node_operations: tuple[str, ...] = ()


class _Slice(Object, frozen=True, kw_only=True):
    spec: _SliceSpec


def read_slice(encoded: Encoded) -> DeviceSlice:
    wire = decode(encoded, _Slice)
    spec, pool = wire.spec, wire.spec.pool
    devices = tuple([_device(each, spec, f"spec.devices[{index}]") for index, each in enumerate(spec.devices)])
    reaches = [each.reach for each in devices] if spec.per_device_node_selection else [spec.reach("spec")]
    sets = tuple([(each.name, _counters(each.counters, "spec.sharedCounters")) for each in spec.shared_counters])
    return DeviceSlice(
        wire.metadata.name, spec.driver, pool.name, pool.generation, pool.resource_slice_count,
        tuple(dict.fromkeys(reaches)), devices, sets,
    )  # fmt: skip


def _device(wire: _Device, spec: _SliceSpec, place: str) -> Device:
    attributes = {
        qualified(name, spec.driver): (kind, value)
        for name, each in wire.attributes.items()
        for kind, value in (("int", each.number), ("bool", each.flag), ("text", each.string), ("version", each.version))
        if value is not None
    }
    for name, each in wire.attributes.items():
        if each == _NO_VALUE:
            raise BadInput(f"{place}.attributes[{quoted(name)}] needs one of int, bool, string and version")
    has_lists = any(each.ints or each.bools or each.strings or each.versions for each in wire.attributes.values())
    has_groups = any(each.compatibility_groups for each in wire.consumes_counters)
    are_used = has_lists, has_groups, wire.node_allocatable_resources, spec.skip_node_operations
    return Device(
        name=wire.name,
        reach=wire.reach(place) if spec.per_device_node_selection else spec.reach("spec"),
        attributes=attributes,
        capacity={name: _capacity(each, f"{place}.capacity[{quoted(name)}]") for name, each in wire.capacity.items()},
        counters={
            (each.counter_set, name): amount
            for each in wire.consumes_counters
            for name, amount in _counters(each.counters, f"{place}.consumesCounters").items()
        },
        taints=wire.taints,
        is_shareable=wire.allow_multiple_allocations,
        binds_to_node=wire.binds_to_node,
        binding_conditions=wire.binding_conditions,
        failure_conditions=wire.binding_failure_conditions,
        unsupported=next((name for name, is_used in zip(OFF_BY_DEFAULT, are_used, strict=True) if is_used), ""),
    )


def _counters(counters: dict[str, _Counter], place: str) -> dict[str, int]:
    return amounts({name: each.value for name, each in counters.items()}, place)


def _capacity(wire: _Capacity, place: str) -> Capacity:
    policy, span = wire.request_policy, wire.request_policy.valid_range
    try:
        default, least, most, step = (
            None if each is None else thousandths(str(each)) for each in (policy.default, span.min, span.max, span.step)
        )
        valid = tuple([thousandths(str(each)) for each in policy.valid_values])
        return Capacity(thousandths(str(wire.value)), default, valid, least, most, step)
    except BadInput as error:
        raise error.at(place) from None


class _ClassSpec(Wire, frozen=True):
    selectors: tuple[WireSelector, ...] = ()
    config: tuple[WireConfig, ...] = ()
    extended_resource_name: str = ""


class _Class(Object, frozen=True):
    spec: _ClassSpec = _ClassSpec()


def read_class(encoded: Encoded) -> DeviceClass:
    wire = decode(encoded, _Class)
    return DeviceClass(
        wire.metadata.name,
        tuple([each.cel.expression for each in wire.spec.selectors]),
        tuple([each.encoded() for each in wire.spec.config]),
        wire.spec.extended_resource_name,
        unix_time(wire.metadata.creation_timestamp),
    )


class _TaintSelector(Wire, frozen=True):
    driver: str | None = None
    pool: str | None = None
    device: str | None = None


class _RuleSpec(Wire, frozen=True):
    taint: Taint
    device_selector: _TaintSelector | None = None


class _Rule(Object, frozen=True, kw_only=True):
    spec: _RuleSpec


def read_taint_rule(encoded: Encoded) -> TaintRule:
    wire = decode(encoded, _Rule)
    selector = wire.spec.device_selector
    return TaintRule(wire.metadata.name, msgspec.structs.astuple(selector) if selector else None, wire.spec.taint)
