"""The format of a recording: JSON Lines, each an object as it was seen or a mark of the recorder's own.

Objects keep only the fields that are named here, so that no environment, command, image or secret is ever written.
"""

from functools import lru_cache
from typing import Any

import msgspec

from scheduler_plugin.model import keys
from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.kinds import DEVICE_KINDS, GANG_KINDS, KINDS, Kind
from scheduler_plugin.model.marks import JOBSET_EXCLUSIVE, JOBSET_PINNED, LWS_EXCLUSIVE, read_marks
from scheduler_plugin.model.wire import Metadata, Wire

MARK = "Recording"
MARK_VERSION = keys.PREFIX + "v1"
NEEDED_KINDS = (KINDS["Node"], KINDS["Pod"])
OPTIONAL_KINDS = (
    *(KINDS[name] for name in ("Namespace", "PersistentVolume", "PersistentVolumeClaim")),
    *(DEVICE_KINDS[name] for name in ("DeviceClass", "ResourceSlice", "ResourceClaim", "ResourceClaimTemplate")),
    *GANG_KINDS.values(),
)


class Stamp(Wire, frozen=True):
    """The field `recorded` of every line. Its times are the recorder's."""

    at: str
    gone: bool = False  # the object was deleted
    listed: str = ""  # on a mark: every object of this resource has been written...
    since: str = ""  # ...since this time


def _whole(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names)


# A field maps to the fields that are kept of it, or of each of its items. None keeps it whole.
_METADATA = _whole("name", "namespace", "uid", "creationTimestamp", "labels", "annotations") | {
    "ownerReferences": _whole("kind", "name", "uid", "controller")
}
_RESOURCES = _whole("requests", "limits")
_CONTAINER = _whole("name", "restartPolicy") | {
    "resources": _RESOURCES,
    "ports": _whole("containerPort", "hostPort", "protocol", "hostIP"),
}
_POD_SPEC = {
    **_whole("nodeName", "schedulerName", "priority", "preemptionPolicy", "overhead", "activeDeadlineSeconds"),
    **_whole("nodeSelector", "affinity", "tolerations", "topologySpreadConstraints", "hostNetwork"),
    **_whole("schedulingGates", "schedulingGroup", "resourceClaims"),
    "containers": _CONTAINER,
    "initContainers": _CONTAINER,
    "resources": _RESOURCES,
    "volumes": {"name": None, "persistentVolumeClaim": _whole("claimName")},
}
_CONTAINER_STATUS = {"state": {"terminated": _whole("finishedAt")}}
_POD_STATUS = _whole("phase", "startTime", "resourceClaimStatuses") | {
    "conditions": _whole("type", "status", "reason", "lastTransitionTime"),
    "containerStatuses": _CONTAINER_STATUS,
    "initContainerStatuses": _CONTAINER_STATUS,
}
_REPLICATED_JOB = _whole("name", "replicas", "dependsOn") | {
    "template": {"metadata": _whole("annotations"), "spec": _whole("parallelism", "completions")}
}
_CLAIM = {"devices": _whole("requests")}
_FIELDS: dict[str, dict[str, Any]] = {
    "Pod": {"spec": _POD_SPEC, "status": _POD_STATUS},
    "Node": {"spec": _whole("taints", "unschedulable"), "status": _whole("allocatable", "declaredFeatures")},
    "Namespace": {},
    "PersistentVolume": {"spec": _whole("capacity", "accessModes", "storageClassName", "nodeAffinity")},
    "PersistentVolumeClaim": {"spec": _whole("resources", "accessModes", "storageClassName", "volumeName")},
    "DeviceClass": {"spec": _whole("selectors", "extendedResourceName")},
    "ResourceSlice": _whole("spec"),
    "ResourceClaim": {"spec": _CLAIM},
    "ResourceClaimTemplate": {"spec": {"spec": _CLAIM}},
    "PodGroup": {"spec": _whole("minMember", "schedulingPolicy", "schedulingConstraints")},
    "JobSet": {"spec": {"startupPolicy": None, "replicatedJobs": _REPLICATED_JOB}},
    "LeaderWorkerSet": {"spec": {"startupPolicy": None, "leaderWorkerTemplate": _whole("size")}},
    "RayCluster": {
        "spec": {
            "enableInTreeAutoscaling": None,
            "workerGroupSpecs": _whole("replicas", "minReplicas", "maxReplicas", "numOfHosts", "suspend"),
        }
    },
    "MPIJob": {"spec": {"launcherCreationPolicy": None, "mpiReplicaSpecs": {"Worker": _whole("replicas")}}},
}
_ANNOTATIONS = {JOBSET_EXCLUSIVE, JOBSET_PINNED, LWS_EXCLUSIVE, "gpu-fraction", "gpu-memory"}
# Its text may hold any annotations, for the pods that YuniKorn makes.
_TASK_GROUPS = "yunikorn.apache.org/task-groups"


def essentials(kind: Kind, document: Document) -> Document:
    """All that a replay reads of an object."""
    kept = _only(document, {"metadata": _METADATA} | _FIELDS[kind.name])
    if kind.name == "Pod":
        _drop_idle_parts(kept.get("spec", {}), kept.get("status", {}))
    return {"apiVersion": kind.api_version, "kind": kind.name, **kept}


def line(document: Document, stamp: Stamp) -> bytes:
    return msgspec.json.encode({"recorded": stamp} | document) + b"\n"


def mark(stamp: Stamp) -> bytes:
    """One with only a time says that the recorder was following the pods then."""
    return line({"apiVersion": MARK_VERSION, "kind": MARK}, stamp)


def _only(value: Any, fields: dict[str, Any] | None) -> Any:
    if fields is None:
        return value
    if isinstance(value, list):
        return [_only(item, fields) for item in value]
    if not isinstance(value, dict):
        return None
    parts = {
        name: _annotations(value[name]) if name == "annotations" else _only(value[name], inner)
        for name, inner in fields.items()
        if value.get(name) is not None
    }
    return {name: part for name, part in parts.items() if part not in (None, {}, [])}


def _annotations(given: Any) -> dict[str, str]:
    """Only those that scheduling reads: `last-applied-configuration`, for one, holds the whole manifest."""
    kept = {key: text for key, text in given.items() if _is_read(key)} if isinstance(given, dict) else {}
    if _TASK_GROUPS in kept:
        try:
            groups = _only(msgspec.json.decode(kept[_TASK_GROUPS]), _whole("name", "minMember"))
        except (msgspec.DecodeError, RecursionError, TypeError):
            groups = None
        kept[_TASK_GROUPS] = msgspec.json.encode(groups).decode()
    return kept


@lru_cache(maxsize=4096)
def _is_read(key: str) -> bool:
    is_mark = read_marks(Metadata(annotations={key: "0"}), "any") != read_marks(Metadata(), "any")
    return is_mark or key.startswith(keys.PREFIX) or key in _ANNOTATIONS


def _drop_idle_parts(spec: Document, status: Document) -> None:
    """A pod is written again whenever what is kept of it changes, so its restarts and readiness are left out."""
    if volumes := [each for each in spec.pop("volumes", ()) if "persistentVolumeClaim" in each]:
        spec["volumes"] = volumes
    if status.get("phase") not in ("Succeeded", "Failed"):
        status.pop("containerStatuses", None)
        status.pop("initContainerStatuses", None)
        status["conditions"] = [
            each for each in status.get("conditions", ()) if each.get("type") in ("PodScheduled", "DisruptionTarget")
        ]
