"""How many verdicts each rule decides: those that change when its fields are taken out of every object."""

import re

import msgspec

from tests.differential import ours

_POD_TERMS = "Pod.spec.affinity.{podAffinity,podAntiAffinity}.requiredDuringSchedulingIgnoredDuringExecution"
_RESOURCES = "Pod.spec.{containers,initContainers}.resources.{requests,limits}"
_SPREAD = "Pod.spec.topologySpreadConstraints"

# `Kind.field.field` goes through lists, and a kind alone takes out its objects. `Asked` pods are among `Pod`.
RULES = {
    "CPU": f"{_RESOURCES}.cpu",
    "memory": f"{_RESOURCES}.memory",
    "ephemeral storage": f"{_RESOURCES}.ephemeral-storage",
    "huge pages": f"{_RESOURCES}.hugepages-2Mi",
    "extended resources": f"{_RESOURCES}.{{example.com/gpu}}",
    "limits as requests": "Asked.spec.{containers,initContainers}.resources.limits.{cpu,memory}",
    "init containers": "Pod.spec.initContainers",
    "sidecars": "Pod.spec.initContainers.restartPolicy",
    "overhead": "RuntimeClass.overhead",
    "pod-level resources": "Pod.spec.resources",
    "resizes": "Pod.status.{containerStatuses,initContainerStatuses,allocatedResources,resources}",
    "infeasible resizes": "Pod.status.conditions",
    "finished pods": "Pod.status.phase",
    "terminating pods": "Pod.metadata.deletionTimestamp",
    "taints": "Node.spec.taints",
    "tolerations": "Pod.spec.tolerations",
    "cordons": "Node.spec.unschedulable",
    "node selectors": "Pod.spec.nodeSelector",
    "node affinity": "Pod.spec.affinity.nodeAffinity",
    "runtime class scheduling": "RuntimeClass.scheduling",
    "declared features": "Node.status.declaredFeatures",
    "scheduling gates": "Pod.spec.schedulingGates",
    "nominated pods": "Pod.status.nominatedNodeName",
    "host ports": "Pod.spec.{containers,initContainers}.ports",
    "host addresses": "Pod.spec.{containers,initContainers}.ports.hostIP",
    "host network": "Asked.spec.hostNetwork",
    "pod affinity": "Pod.spec.affinity.podAffinity",
    "pod anti-affinity": "Asked.spec.affinity.podAntiAffinity",
    "other pods' anti-affinity": "Other.spec.affinity.podAntiAffinity",
    "namespaces of terms": f"{_POD_TERMS}.{{namespaces,namespaceSelector}}",
    "label keys of terms": f"{_POD_TERMS}.{{matchLabelKeys,mismatchLabelKeys}}",
    "topology spread": _SPREAD,
    "spread: minDomains": f"{_SPREAD}.minDomains",
    "spread: node policies": f"{_SPREAD}.{{nodeAffinityPolicy,nodeTaintsPolicy}}",
    "spread: label keys": f"{_SPREAD}.matchLabelKeys",
    "inline disks": "Pod.spec.volumes.{awsElasticBlockStore,gcePersistentDisk,iscsi,rbd}",
    "named claims": "Asked.spec.volumes.persistentVolumeClaim",
    "scratch volumes": "Asked.spec.volumes.ephemeral",
    "volumes' node affinity": "PersistentVolume.spec.nodeAffinity",
    "volumes' labels": "PersistentVolume.metadata.labels",
    "static volumes": "PersistentVolume.spec.storageClassName",
    "volume modes": "PersistentVolume.spec.volumeMode",
    "access modes": "Asked.spec.volumes.ephemeral.volumeClaimTemplate.spec.accessModes",
    "ReadWriteOncePod": "PersistentVolumeClaim.spec.accessModes",
    "selected nodes": "PersistentVolumeClaim.metadata.annotations.{volume.kubernetes.io/selected-node}",
    "allowedTopologies": "StorageClass.allowedTopologies",
    "storage capacity": "CSIDriver.spec.storageCapacity",
    "largest volume": "CSIStorageCapacity.maximumVolumeSize",
    "attach limits": "CSINode.spec.drivers.allocatable",
    "volume attachments": "VolumeAttachment",
    "missing drivers": "CSIDriver.spec.preventPodSchedulingIfMissing",
}


def decided(objects, manifests, rules=RULES):
    """A rule is a path as above, or a function that takes it out of the objects that it is given."""
    whole, counts = ours.for_manifests(objects, manifests), {}
    encoded = msgspec.json.encode([objects, manifests])
    for rule, how in rules.items():
        stored, asked = msgspec.json.decode(encoded)
        if callable(how):
            how(stored)
        else:
            _take_out(how, stored, asked)
        counts[rule] = sum(len(nodes ^ whole[name]) for name, nodes in ours.for_manifests(stored, asked).items())
    return counts


def _take_out(path, stored, asked):
    (target,), *steps = [step.strip("{}").split(",") for step in re.findall(r"{[^}]*}|[^.]+", path)]
    kind = "Pod" if target == "Other" else target
    if steps:
        _remove([each for each in stored if each["kind"] == kind], steps)
        _remove(asked if target in ("Pod", "Asked") else [], steps)
    else:
        stored[:] = [each for each in stored if each["kind"] != kind]


def _remove(value, steps):
    if isinstance(value, list):
        for item in value:
            _remove(item, steps)
    elif isinstance(value, dict):
        for key in value.keys() & steps[0]:
            if len(steps) == 1:
                del value[key]
            else:
                _remove(value[key], steps[1:])
