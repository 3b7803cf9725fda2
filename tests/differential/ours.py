"""Asking this scheduler on which nodes a pod may go."""

from contextlib import contextmanager

import msgspec
import numpy as np

from scheduler_plugin.cluster.admission import as_admitted
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.kinds import NAMED_KINDS
from scheduler_plugin.model.request import read_request
from scheduler_plugin.model.source import Source
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.options import options_for
from scheduler_plugin.placement.search import at_node, sides_reachable, with_room


def for_stored_pods(objects, names):
    """What the gate admits, for pods that the API server has stored."""
    cluster, found = _cluster(objects), {}
    for pod in list(cluster.pods.values()):
        if pod.name in names:
            with _nominations(cluster, pod):
                found[pod.name] = {node for node in list(cluster.nodes.rows) if _admits(cluster, pod, node)}
    return found


def for_manifests(objects, manifests):
    """What the search finds, for the same pods as requests that no API server has seen."""
    names = {each["metadata"]["name"] for each in manifests}
    cluster, found = _cluster(each for each in objects if not _belongs_to(each, names)), {}
    for manifest in manifests:
        pod = as_admitted(cluster, read_request(manifest, Source("requests", 0, 0)).pod)
        with _nominations(cluster, pod):
            options = options_for(cluster, pod)
            open_nodes = with_room(cluster, options, cluster.ledger.demand(pod.requests))
            rows = np.flatnonzero(open_nodes & sides_reachable(cluster, options) & (not pod.gated))
            found[pod.name] = {cluster.nodes.names[row] for row in rows if at_node(options, row)}
    return found


def _cluster(objects):
    cluster = Cluster()
    for each in objects:
        cluster.observe(NAMED_KINDS[each["kind"]].read(msgspec.json.encode(each)))
    return cluster


def _belongs_to(stored, names):
    metadata = stored["metadata"]
    return any(each["name"] in names for each in [metadata, *metadata.get("ownerReferences", [])])


@contextmanager
def _nominations(cluster, pod):
    kept = [each for each in cluster.nominated.values() if each.priority >= pod.priority]
    for each in kept:
        cluster.hold(each.uid, each, each.nominated_node, 0.0, tentative=True)
    yield
    for each in kept:
        cluster.release(each.uid)


def _admits(cluster, pod, node):
    result = gate.admit_at(cluster, "asked", pod, node, {}, 0.0)
    cluster.release("asked")
    return not isinstance(result, Refusal)
