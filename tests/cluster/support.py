"""A ledger fed with manifests, and asking it where a pod may go."""

import copy
import itertools

import msgspec
import numpy as np

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.settings import ClusterSettings
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.kinds import NAMED_KINDS
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.options import options_for
from scheduler_plugin.placement.placer import Placer
from scheduler_plugin.placement.search import at_node, best_place, with_room
from scheduler_plugin.policies.base import PolicySettings
from scheduler_plugin.policies.registry import make_policy
from tests.rig.objects import DRIVER, HOSTNAME, RACK, ZONE, manifest

GI = 2**30
STORAGE = "storage.k8s.io/v1"
_serial = itertools.count()


def read(document):
    return NAMED_KINDS[document["kind"]].read(msgspec.json.encode(document))


def cluster_of(*documents, **settings):
    cluster = Cluster(ClusterSettings(**settings))
    observe(cluster, *documents)
    return cluster


def observe(cluster, *documents, now=0.0):
    for document in documents:
        cluster.observe(read(document), now)


def running(pod, node, uid=None, **status):
    pod = copy.deepcopy(pod)
    pod["metadata"]["uid"] = uid or f"uid-{next(_serial)}"
    pod["spec"]["nodeName"] = node
    return pod | {"status": {"phase": "Running", **status}}


def container(name, cpu, **fields):
    return {"name": name, "resources": {"requests": {"cpu": cpu}}, **fields}


def at(zone, rack):
    return {ZONE: zone, RACK: rack}


def tracking_driver():
    return manifest(STORAGE, "CSIDriver", DRIVER, spec={"storageCapacity": True})


def figure(node, capacity, class_name="fast", **fields):
    fields = {"storageClassName": class_name, "nodeTopology": {"matchLabels": {HOSTNAME: node}}, **fields}
    return manifest(STORAGE, "CSIStorageCapacity", f"{class_name}-{node}", "default", capacity=capacity, **fields)


def open_nodes(cluster, document):
    pod = read(document)
    options = options_for(cluster, pod)
    rows = np.flatnonzero(with_room(cluster, options, cluster.ledger.demand(pod.requests)))
    return {cluster.nodes.names[row] for row in rows if at_node(options, row)}


def place(cluster, document):
    """Search and reserve under the pod's name. Returns the placement, the gate's refusal, or None if nothing fits."""
    ask = Ask(cluster, read(document))
    found = best_place(cluster, ask)
    return found and gate.admit(cluster, ask.pod.name, Proposal(ask, found.node, found.picks), 0.0)


def is_placed(result):
    return result is not None and not isinstance(result, Refusal)


def policy_of(cluster, name="binpack"):
    return make_policy(cluster, PolicySettings(policy=name))


def placer_of(cluster, policy="binpack"):
    return Placer(cluster, policy_of(cluster, policy).propose, policy)
