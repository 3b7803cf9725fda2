"""A request: one Pod or Job manifest from one record."""

import hashlib
import math
import re
from typing import Any

import msgspec
from msgspec.structs import replace

from scheduler_plugin.model import isolation, keys, limits, sizes
from scheduler_plugin.model.documents import Document, tidy
from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.fields import check_fields
from scheduler_plugin.model.job import WireJob, job_from_wire
from scheduler_plugin.model.job_scheduling import as_annotations
from scheduler_plugin.model.permissions import Permissions
from scheduler_plugin.model.pod import Pod, pod_from_wire
from scheduler_plugin.model.pod_wire import WirePod
from scheduler_plugin.model.quantity import thousandths
from scheduler_plugin.model.source import Source
from scheduler_plugin.model.terms import LARGEST_GANG, read_terms
from scheduler_plugin.model.wire import Metadata, Owner, decode, field_error

API_VERSIONS = {"Pod": "v1", "Job": "batch/v1"}

_DNS_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_NAMESPACE = re.compile(_DNS_LABEL)
_NAME = re.compile(rf"{_DNS_LABEL}(\.{_DNS_LABEL})*")
_canonical = msgspec.json.Encoder(order="sorted").encode


class Original(msgspec.Struct, frozen=True, gc=False):
    """A record as it was sent, for the dead-letter topic."""

    key: bytes | None = None
    value: bytes | None = None


class Request(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    name: str
    kind: str
    source: Source
    digest: str
    pod: Pod  # a Job's is its template
    count: int  # pods that start together
    is_divisible: bool = False  # a Job that is not Indexed, and has more completions than parallelism
    time_limit: float = math.inf  # a Job's activeDeadlineSeconds
    manifest: bytes
    original: Original = Original()


def request_name(document: Any, source: Source) -> str:
    """`namespace/name`, or the record's position where the manifest gives no usable name."""
    metadata = document.get("metadata") if isinstance(document, dict) else None
    if not isinstance(metadata, dict):
        return str(source)
    namespace, name, stem = metadata.get("namespace") or "default", metadata.get("name"), metadata.get("generateName")
    if not name and stem and isinstance(stem, str):
        suffix = f"{source.partition}-{source.offset}"
        name = stem[: 63 - len(suffix)] + suffix
    if isinstance(name, str) and isinstance(namespace, str) and is_request_name(f"{namespace}/{name}"):
        return f"{namespace}/{name}"
    return str(source)


def is_request_name(text: str) -> bool:
    namespace, _, name = text.partition("/")
    return len(namespace) <= 63 and len(name) <= 253 and bool(_NAMESPACE.fullmatch(namespace) and _NAME.fullmatch(name))


def read_request(
    document: Any, source: Source, permissions: Permissions | None = None, original: Original | None = None
) -> Request:
    if not isinstance(document, dict):
        raise BadInput("a request is a Pod or Job manifest, and this is not even a mapping")
    kind, version = document.get("kind"), document.get("apiVersion")
    if not isinstance(kind, str) or API_VERSIONS.get(kind, kind) != version or kind not in API_VERSIONS:
        raise BadInput(f"kind {quoted(kind)} of {quoted(version)} is not a v1 Pod or a batch/v1 Job", "WrongKind")
    document, manifest, wire = _decoded(document, WirePod if kind == "Pod" else WireJob)
    check_fields(manifest, kind)
    if kind == "Job" and document.get("spec", {}).get("scheduling") is not None:
        document, manifest, wire = _decoded(as_annotations(document), WireJob)
    name = request_name(document, source)
    if not (wire.metadata.name or wire.metadata.generate_name):
        raise BadInput("metadata.name is missing, and so is metadata.generateName")
    if not is_request_name(name):
        asked = f"{wire.metadata.namespace or 'default'}/{wire.metadata.name or wire.metadata.generate_name}"
        raise BadInput(
            f"metadata.name: {quoted(asked)} needs a name and namespace of lower-case letters, digits and '-'"
        )
    namespace, _, short_name = name.partition("/")
    if isinstance(wire, WireJob):
        isolation.check_job(document.get("spec", {}))
        place, count, template = "spec.template.", _parallelism(wire, short_name), _job_pod(wire, short_name)
    else:
        place, count, template = "", 1, WirePod(replace(wire.metadata, owner_references=()), wire.spec)
    labels = isolation.own_labels(template.metadata.labels)
    metadata = replace(
        template.metadata, name=short_name, namespace=namespace, uid="", deletion_timestamp=None, labels=labels
    )
    # On a live cluster only a priority class gives a priority, and a request's own word must not jump the queue.
    spec = replace(template.spec, priority=None) if permissions and template.spec.priority else template.spec
    try:
        pod = _checked_pod(WirePod(metadata, spec))
    except BadInput as error:
        raise (error.at("spec.template") if place else error) from None
    given = document["spec"]["template"] if place else document
    if given["spec"].get("ephemeralContainers"):
        raise BadInput(f"{place}spec.ephemeralContainers: a new pod cannot have any")
    if isinstance(wire, WireJob):
        _check_fewest(wire, pod.terms.group_size)
        sizes.check_together(template, _width(wire), len(manifest))
    if permissions:
        permissions.check(namespace, given, place)
        pod = replace(pod, devices=replace(pod.devices, is_request=True)) if pod.devices else pod
    digest = hashlib.blake2b(manifest, digest_size=12).hexdigest()
    job = job_from_wire(wire) if isinstance(wire, WireJob) else None
    return Request(
        name=name, kind=kind, source=source, digest=digest, pod=pod, count=count, manifest=manifest,
        is_divisible=job is not None and job.is_divisible, time_limit=job.time_limit if job else math.inf,
        original=original or Original(),
    )  # fmt: skip


def manifest_to_create(request: Request, scheduler: str, selected_nodes: dict[str, str]) -> Document:
    """The manifest as it is sent to the API server. `selected_nodes` maps scratch volumes to storage nodes."""
    document: Document = msgspec.json.decode(request.manifest)
    isolation.detach(document)
    metadata = document["metadata"]
    metadata["namespace"], metadata["name"] = request.name.split("/")
    marks = {keys.REQUEST: request.name, keys.SOURCE: str(request.source)}
    if request.pod.pool:
        marks[keys.POOL] = request.pod.pool
    annotations = metadata.setdefault("annotations", {})
    annotations.update(marks)
    pod = document
    if request.kind == "Job":
        metadata.setdefault("labels", {})[keys.MANAGED] = "true"
        pod = document["spec"]["template"]
        template = pod.setdefault("metadata", {})
        template["annotations"] = _pod_annotations(decode(metadata, Metadata), decode(template, Metadata)) | marks
    pod["spec"]["schedulerName"] = scheduler
    for volume in pod["spec"].get("volumes", ()) if selected_nodes else ():
        if volume.get("name") in selected_nodes:
            claim = volume["ephemeral"]["volumeClaimTemplate"].setdefault("metadata", {})
            claim.setdefault("annotations", {})[keys.SELECTED_NODE] = selected_nodes[volume["name"]]
    return document


def _decoded(document: Document, into: type[WirePod | WireJob]) -> tuple[Document, bytes, WirePod | WireJob]:
    manifest = encoded(document)
    try:
        return document, manifest, msgspec.convert(document, into)
    except msgspec.ValidationError:
        document = tidy(document)
    try:
        return document, encoded(document), msgspec.convert(document, into)
    except msgspec.ValidationError as error:
        raise field_error(error) from None


def encoded(document: Document) -> bytes:
    try:
        manifest = _canonical(document)
    except (UnicodeError, RecursionError):
        raise BadInput("the manifest holds broken Unicode or is nested too deep") from None
    limits.check_json(manifest)
    return manifest


def _pod_annotations(job: Metadata, template: Metadata) -> dict[str, str]:
    """A Job's pods get its terms, where their template gives none of its own."""
    own = template.labels.keys() | {keys.MANAGED}
    return {key: text for key, text in job.ours.items() if key not in own} | template.annotations


def _parallelism(job: WireJob, name: str) -> int:
    if len(name) > 63:
        raise BadInput("metadata.name: a Job's name has at most 63 characters")
    if job.spec.parallelism < 0 or (job.spec.completions or 0) < 0:
        raise BadInput("spec.parallelism and spec.completions cannot be negative")
    if (job.spec.completions or 0) > sizes.MOST_COMPLETIONS:
        raise BadInput(f"spec.completions: the limit is {sizes.MOST_COMPLETIONS}", "TooLarge")
    if _width(job) > LARGEST_GANG:
        raise BadInput(f"spec.parallelism: at most {LARGEST_GANG} pods can start together", "TooLarge")
    if excess := sizes.excess(sizes.sizes_of(WirePod(job.metadata))):
        raise BadInput(excess, "TooLarge")
    return job_from_wire(WireJob(job.metadata, job.spec)).wanted


def _width(job: WireJob) -> int:
    """The pods that start together, now or when it is resumed."""
    return job.spec.parallelism if job.spec.completions is None else min(job.spec.parallelism, job.spec.completions)


def _check_fewest(job: WireJob, fewest: int) -> None:
    for field, most in (("parallelism", job.spec.parallelism), ("completions", job.spec.completions)):
        if most is not None and fewest > most:
            raise BadInput(f"{keys.PREFIX}group-size is {fewest}, above spec.{field} of {most}", "BadAnnotation")


def _job_pod(job: WireJob, name: str) -> WirePod:
    """A pod as the Job controller will make it."""
    template = job.spec.template
    annotations = _pod_annotations(job.metadata, template.metadata)
    if keys.PREFIX + "group" in job.metadata.ours | template.metadata.ours:
        raise BadInput(f"{keys.PREFIX}group is for Pods: a Job's pods start together already", "BadAnnotation")
    read_terms(job.metadata, of_job=True)  # for its errors
    labels = template.metadata.labels | dict.fromkeys(isolation.JOB_NAME_LABELS, name)
    owners = (Owner("Job", name, "", True),)
    return WirePod(Metadata(labels=labels, annotations=annotations, owner_references=owners), template.spec)


def _checked_pod(wire: WirePod) -> Pod:
    spec = wire.spec
    if not spec.containers:
        raise BadInput("spec.containers: a pod needs at least one")
    isolation.check_pod(spec)
    if len({volume.name for volume in spec.volumes}) < len(spec.volumes):
        raise BadInput("spec.volumes: two volumes have the same name")
    if len({claim.name for claim in spec.resource_claims}) < len(spec.resource_claims):
        raise BadInput("spec.resourceClaims: two claims have the same name")
    pod = pod_from_wire(wire)
    if pod.bad_terms:
        raise BadInput(pod.bad_terms, "BadAnnotation")
    if pod.rules.unsupported:
        raise BadInput(pod.rules.unsupported, pod.rules.unsupported_reason)
    for container in spec.containers + spec.init_containers:
        requests = container.resources.requests
        for resource, limit in container.resources.limits.items():
            if resource in requests and thousandths(requests[resource]) > thousandths(limit):
                raise BadInput(
                    f"container {quoted(container.name)}: its request for {quoted(resource)} is above its limit"
                )
    return pod
