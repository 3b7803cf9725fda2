"""A cluster and a stream of requests, read from files."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from scheduler_plugin.engine.events import Gone
from scheduler_plugin.model import keys
from scheduler_plugin.model.documents import Document, tidy
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.fields import check_fields
from scheduler_plugin.model.files import Found
from scheduler_plugin.model.kinds import DEVICE_KINDS, Record
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.permissions import Permissions
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.quantity import seconds
from scheduler_plugin.model.request import Request, encoded, read_request, request_name
from scheduler_plugin.model.source import Source
from scheduler_plugin.model.storage import StorageClass

Change = Pod | Node | Gone


@dataclass(frozen=True, slots=True)
class Arrival:
    time: float
    name: str
    source: Source
    request: Request | BadInput
    runtime: float = math.inf


@dataclass(slots=True)
class Trace:
    records: list[Record] = field(default_factory=list)
    runtimes: dict[str, float] = field(default_factory=dict)  # of the cluster's own pods, by UID
    arrivals: list[Arrival] = field(default_factory=list)
    later: list[tuple[float, Change]] = field(default_factory=list)  # in the order of their times
    end: float = math.inf  # nothing is known of the time after this
    skipped: Counter[str] = field(default_factory=Counter)  # by kind


def read_workload(
    cluster: Iterable[Found], requests: Iterable[Found] = (), permissions: Permissions | None = None
) -> Trace:
    """Claims, classes and the like among the requests join the cluster. Kinds that scheduling ignores are counted."""
    workload = Trace()
    for found in cluster:
        _add_object(workload, found)
    nodes: dict[str, Node] = {}
    for record in workload.records:
        if isinstance(record, Node) and nodes.setdefault(record.name, record) != record:
            raise BadInput(f"the cluster has two different Nodes named {record.name!r}")
    if not nodes:
        raise BadInput("the cluster has no Node; `kubectl get nodes -o json` writes a cluster")
    for found in requests:
        if found.is_request:
            workload.arrivals.append(_arrival(found, Source("requests", 0, len(workload.arrivals)), permissions))
        else:
            _add_object(workload, found)
    workload.arrivals.sort(key=lambda arrival: arrival.time)
    workload.later.sort(key=lambda entry: entry[0])
    return workload


def _add_object(workload: Trace, found: Found) -> None:
    if found.kind is None:
        workload.skipped[found.kind_name] += 1
        return
    try:
        record = found.kind.read(found.document)
        if isinstance(record, Node | StorageClass) and record.warning:
            raise BadInput(record.warning)
        if not record.key.rpartition("/")[2] and not isinstance(record, Pod):
            raise BadInput("metadata.name is missing")
        if found.kind.name in DEVICE_KINDS and not found.document["metadata"].get("uid"):
            check_fields(encoded(found.document.get("spec") or {}), f"{found.kind.name}Spec", "spec")
        if isinstance(record, Pod):
            # One that was written by hand. A stored one may come from a newer Kubernetes.
            if not (record.uid or record.node):
                check_fields(encoded(found.document), "Pod")
            record = replace(
                record, uid=record.uid or f"file-{len(workload.records) + len(workload.later)}", started=0.0
            )
            if (runtime := _duration(found.document, "runtime")) is not None:
                workload.runtimes[record.uid] = runtime
            if not record.node and (arrival := _duration(found.document, "arrival")):
                workload.later.append((arrival, record))
                return
    except BadInput as error:
        raise error.at(found.place) from None
    workload.records.append(record)


def _arrival(found: Found, source: Source, permissions: Permissions | None) -> Arrival:
    time = 0.0
    try:
        time = _duration(found.document, "arrival") or 0.0
        request = read_request(found.document, source, permissions)
    except BadInput as error:
        return Arrival(time, request_name(found.document, source), source, error.at(found.place))
    runtime = _duration(found.document, "runtime")
    return Arrival(time, request.name, source, request, math.inf if runtime is None else runtime)


def _duration(document: Document, name: str) -> float | None:
    """From a Job's pod template or else from the object itself."""
    key, spec = keys.PREFIX + name, document.get("spec")
    for holder in (spec.get("template") if isinstance(spec, dict) else None, document):
        metadata = holder.get("metadata") if isinstance(holder, dict) else None
        if not isinstance(metadata, dict):
            continue
        for part in ("annotations", "labels"):
            given = metadata.get(part)
            if isinstance(given, dict) and (value := given.get(key)) is not None:
                try:
                    return seconds(value if isinstance(value, str) else str(tidy(value, as_text=True)))
                except BadInput as error:
                    raise BadInput(f"metadata.{part}[{key}]: {error}", "BadAnnotation") from None
    return None
