"""What a pod's spec alone says. Pods of one template, and each later version of one pod, share the reading."""

from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from scheduler_plugin.model import sizes
from scheduler_plugin.model.pod_wire import PodAffinity, PodSpec, PodStatus, WirePod
from scheduler_plugin.model.resources import Requests, pod_requests
from scheduler_plugin.model.rules import Rules, read_rules

_MOST_REMEMBERED, _LONGEST_REMEMBERED = 1024, 4096
_NO_TERMS, _NO_STATUS = PodAffinity(), PodStatus()
_encode = msgspec.msgpack.Encoder().encode


class PodShape(NamedTuple):
    requests: Requests  # as declared, whatever a resize has made of them
    rules: Rules
    has_local_data: bool


_shapes: dict[bytes, PodShape] = {}


def shape_of(wire: WirePod) -> PodShape | None:
    """None if the pod is past a limit on its size."""
    key, metadata = _key(wire.spec), wire.metadata
    has_few_keys = len(metadata.labels) + len(metadata.annotations) <= sizes.MOST[sizes.METADATA]
    if key and has_few_keys and (shape := _shapes.get(key)):
        return shape
    counted = sizes.sizes_of(wire)
    if sizes.excess(counted, stored=bool(metadata.uid)):
        return None
    shape = read_shape(wire)
    if key and not sizes.excess(counted):  # A stored pod may be larger than a request.
        if len(_shapes) >= _MOST_REMEMBERED:
            _shapes.clear()
        _shapes[key] = shape
    return shape


def read_shape(wire: WirePod) -> PodShape:
    spec, metadata = wire.spec, wire.metadata
    return PodShape(
        pod_requests(spec, _NO_STATUS),
        read_rules(spec, metadata.namespace or "default", metadata.labels, bool(metadata.uid)),
        any(each.empty_dir is not None or each.host_path is not None for each in spec.volumes),
    )


def _key(spec: PodSpec) -> bytes | None:
    """None for a long spec, and for one whose rules about other pods depend on the pod's labels and namespace."""
    affinity = spec.affinity
    if spec.topology_spread_constraints or not affinity.pod_affinity == affinity.pod_anti_affinity == _NO_TERMS:
        return None
    # Admission gives each pod a token volume with a name of its own.
    volumes = tuple([replace(each, name="") for each in spec.volumes])
    try:
        key = _encode(replace(spec, node_name="", volumes=volumes))
    except (OverflowError, TypeError, UnicodeError, RecursionError):
        return None
    return key if len(key) <= _LONGEST_REMEMBERED else None
