"""The record of a pod, whether it is running, pending or only asked for."""

import math
from functools import lru_cache

import msgspec
from msgspec.structs import replace

from scheduler_plugin.model import keys, sizes
from scheduler_plugin.model.devices.uses import ClaimUse, DeviceUses, read_uses
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.marks import read_marks
from scheduler_plugin.model.pod_shape import PodShape, read_shape, shape_of
from scheduler_plugin.model.pod_wire import Affinity, PodSpec, WirePod
from scheduler_plugin.model.quantity import unix_time
from scheduler_plugin.model.resources import WHOLE_NODE, Requests, may_be_resized, pod_requests
from scheduler_plugin.model.rules import Rules, gpu_fraction
from scheduler_plugin.model.selectors import Labels
from scheduler_plugin.model.storage import ClaimSpec, read_claim_spec
from scheduler_plugin.model.terms import DEFAULT_TERMS, Terms, read_terms
from scheduler_plugin.model.wire import Encoded, Owner, decode

_LONGEST_LABEL_KEY = 317


class VolumeUse(msgspec.Struct, frozen=True, gc=False):
    """A volume backed by a claim: a named one, or a scratch one made from `template`."""

    name: str
    claim_name: str = ""
    template: ClaimSpec | None = None
    selected_node: str = ""


class Pod(msgspec.Struct, frozen=True, gc=False, kw_only=True):
    namespace: str
    name: str
    uid: str = ""  # empty until the API server has stored it
    labels: Labels = {}
    requests: Requests
    rules: Rules
    volumes: tuple[VolumeUse, ...] = ()
    devices: DeviceUses | None = None
    terms: Terms = DEFAULT_TERMS
    bad_terms: str = ""  # why the annotations could not be read
    scheduler: str = ""
    priority: int | None = None  # None until its class has been looked up
    priority_class: str = ""
    runtime_class: str = ""
    has_overhead: bool = False  # `requests` includes its runtime class's already
    may_preempt: bool = True
    time_limit: float = math.inf  # its activeDeadlineSeconds
    has_local_data: bool = False  # an emptyDir or hostPath volume
    owner: Owner | None = None
    source: str = ""  # the position of the record that it was created for
    node: str = ""
    nominated_node: str = ""
    phase: str = ""
    failure: str = ""
    ready: bool = False
    gated: bool = False
    deleting: bool = False
    started: float = 0.0

    @property
    def key(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def finished(self) -> bool:
        return self.phase in ("Succeeded", "Failed")

    @property
    def belongs_to_node(self) -> bool:
        """A DaemonSet's pod, or the mirror of a static one: it comes and goes with its node."""
        return self.owner is not None and self.owner.kind in ("DaemonSet", "Node")

    @property
    def request_name(self) -> str:
        """The name of the request that it would have been created for: its Job's, or its own."""
        return f"{self.namespace}/{self.owner.name}" if self.owner and self.owner.kind == "Job" else self.key

    @property
    def owner_key(self) -> str:
        return f"{self.namespace}/{self.owner.kind}/{self.owner.name}" if self.owner else ""

    @property
    def group_key(self) -> str:
        return f"{self.namespace}/{self.terms.group}" if self.terms.group else ""

    @property
    def pool(self) -> str:
        """The node pool that it asks for, by annotation or by node selector."""
        for requirement in self.rules.node_selector:
            if requirement.key == keys.POOL:
                return requirement.values[0]
        return self.terms.pool

    @property
    def device_claims(self) -> tuple[ClaimUse, ...]:
        return self.devices.claims if self.devices else ()

    def claim_key(self, volume: VolumeUse) -> str:
        named = volume.claim_name
        return f"{self.namespace}/{named}" if named else f"{self.namespace}/{self.name}-{volume.name}"


def read_pod(encoded: Encoded) -> Pod:
    return pod_from_wire(decode(encoded, WirePod))


def pod_from_wire(wire: WirePod) -> Pod:
    return _pod(wire, shape) if (shape := shape_of(wire)) else _oversized(wire)


def _oversized(wire: WirePod) -> Pod:
    """It is never placed or moved. A bound one takes its room and keeps others away, as any pod does."""
    spec, counted = wire.spec, sizes.sizes_of(wire)
    excess = sizes.excess(counted, stored=bool(wire.metadata.uid))
    if not spec.node_name:
        spec = replace(spec, volumes=(), affinity=Affinity(), topology_spread_constraints=(), tolerations=())
        spec = replace(spec, resource_claims=())
    # Each kind of resource would add a column to the ledger of every node.
    is_countable = spec.node_name and counted[sizes.RESOURCES] <= sizes.MOST_STORED[sizes.RESOURCES]
    if not is_countable:
        spec = replace(spec, containers=(), init_containers=(), resources=None, overhead={})
    wire = WirePod(wire.metadata, spec, wire.status)
    pod = _pod(wire, read_shape(wire))
    if pod.node:
        return replace(pod, bad_terms=excess, requests=pod.requests if is_countable else WHOLE_NODE)
    pool = tuple([each for each in pod.rules.node_selector if each.key == keys.POOL])
    return replace(pod, rules=Rules(node_selector=pool, unsupported=excess, unsupported_reason="TooLarge"))


def _pod(wire: WirePod, shape: PodShape) -> Pod:
    metadata, spec, status = wire.metadata, wire.spec, wire.status
    namespace, annotations, owner = _shared(metadata.namespace or "default"), metadata.annotations, metadata.controller
    job = owner.name if owner and owner.kind == "Job" else None
    try:
        terms, bad_terms = read_terms(metadata, of_job=job is not None), ""
    except BadInput as error:
        # A pod that is already there takes its room whatever its annotations say.
        terms, bad_terms = DEFAULT_TERMS, str(error)
    if marks := read_marks(metadata, spec.scheduling_group.pod_group_name):
        terms = replace(terms, marks=marks)
    requests, rules = pod_requests(spec, status) if may_be_resized(spec, status) else shape.requests, shape.rules
    if not spec.node_name and (fraction := gpu_fraction(annotations, requests)):
        rules = replace(rules, unsupported=fraction)
    # A copy of one of our pods under another name is not ours to delete.
    ours = annotations.get(keys.REQUEST) == f"{namespace}/{job or metadata.name}"
    return Pod(
        namespace=namespace,
        name=metadata.name,
        uid=metadata.uid,
        labels={_shared(key): _shared(value) for key, value in metadata.labels.items()},
        requests=requests,
        rules=rules,
        volumes=_volumes(spec),
        devices=read_uses(spec, status, requests),
        terms=terms,
        bad_terms=bad_terms,
        scheduler=_shared(spec.scheduler_name),
        priority=spec.priority,
        priority_class=spec.priority_class_name,
        runtime_class=spec.runtime_class_name,
        has_overhead=bool(spec.overhead),
        may_preempt=spec.preemption_policy != "Never",
        time_limit=spec.active_deadline_seconds or math.inf,
        has_local_data=shape.has_local_data,
        owner=owner,
        source=annotations.get(keys.SOURCE, "") if ours else "",
        node=_shared(spec.node_name),
        nominated_node=status.nominated_node_name,
        phase=_shared(status.phase),
        failure=status.reason,
        ready=any(each.type == "Ready" and each.status == "True" for each in status.conditions),
        gated=bool(spec.scheduling_gates),
        deleting=metadata.deletion_timestamp is not None,
        started=unix_time(status.start_time or metadata.creation_timestamp),
    )


def _volumes(spec: PodSpec) -> tuple[VolumeUse, ...]:
    found = []
    for index, volume in enumerate(spec.volumes):
        if volume.persistent_volume_claim:
            found.append(VolumeUse(volume.name, volume.persistent_volume_claim.claim_name))
        elif volume.ephemeral:
            template = volume.ephemeral.volume_claim_template
            claim = read_claim_spec(template, f"spec.volumes[{index}].ephemeral.volumeClaimTemplate.spec")
            found.append(VolumeUse(volume.name, "", claim, template.metadata.annotations.get(keys.SELECTED_NODE, "")))
    return tuple(found)


def _shared(text: str) -> str:
    """Equal texts become one object. `sys.intern` would churn a table of megabytes, and on Python 3.12 never frees."""
    return _remembered(text) if len(text) <= _LONGEST_LABEL_KEY else text


@lru_cache(maxsize=16384)
def _remembered(text: str) -> str:
    return text
