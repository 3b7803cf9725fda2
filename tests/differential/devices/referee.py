"""kube-scheduler's verdicts on pods with devices."""

import copy

from tests.differential.devices.claims import NAMESPACE
from tests.differential.pods import REQUIRED
from tests.differential.referee import feasible_nodes
from tests.rig.devices import from_claim


def verdicts(plane, world):
    """True, False, or None for an error, by pod and node.

    kube-scheduler gives up on a pod at an error on any node, so such a pod is put to it again for each node alone.
    """
    client, feasible = plane.client, feasible_nodes(plane)
    found = {
        (name, node): node in nodes for name, nodes in feasible.items() if nodes is not None for node in world.nodes
    }
    if failed := [client.get("Pod", name, NAMESPACE) for name, nodes in feasible.items() if nodes is None]:
        client.create_many(_pinned(pod, node) for pod in failed for node in world.nodes)
        for name, nodes in feasible_nodes(plane).items():
            if name not in feasible:
                found[tuple(name.split("."))] = None if nodes is None else bool(nodes)
    return found


def _pinned(stored, node):
    spec = copy.deepcopy(stored["spec"])
    made = {each["name"]: each["resourceClaimName"] for each in stored["status"].get("resourceClaimStatuses", ())}
    spec["resourceClaims"] = [
        from_claim(each.get("resourceClaimName") or made[each["name"]], each["name"])
        for each in spec.get("resourceClaims", ())
    ]
    only = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
    spec["affinity"] = {"nodeAffinity": {REQUIRED: {"nodeSelectorTerms": [only]}}}
    metadata = {"name": f"{stored['metadata']['name']}.{node}", "namespace": NAMESPACE}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}
