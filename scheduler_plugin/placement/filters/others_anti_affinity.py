"""The required anti-affinity of pods that are placed already."""

from collections.abc import Hashable

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.filters.base import Check, Filter
from scheduler_plugin.placement.filters.counting import apart_from


def _check(cluster: Cluster, pod: Pod) -> list[Check]:
    index = cluster.pod_index
    if not index.by_guard:
        return []
    return [
        (
            "against another pod's anti-affinity",
            apart_from(cluster.nodes, term.topology_key, index.guarding(term)),
        )
        for term in index.guards_against(pod)
    ]


def _key(cluster: Cluster, pod: Pod) -> Hashable:
    index = cluster.pod_index
    return (frozenset(index.guards_against(pod)) or None) if index.by_guard else None


FILTER = Filter(_check, _key)
