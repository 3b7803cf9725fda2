"""The topology's levels, and the domain that each node is in."""

from collections.abc import Sequence

import numpy as np

from scheduler_plugin.cluster.ledger import UNKNOWN
from scheduler_plugin.cluster.nodes import Floats, Ints, Mask, Nodes
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.placement import kernels


def domain_codes(nodes: Nodes, labels: Sequence[str], wider: Sequence[str] = ()) -> Ints:
    """A code for the nodes that agree on all these labels. 0 is for those that lack one of `labels`.

    Equal partitions of the nodes have equal codes.
    """

    def encode() -> Ints:
        codes = nodes.ours.astype(np.int64)
        for label in (*wider, *labels):
            own, values = nodes.label(label)
            joint = np.where((codes > 0) & ((own > 0) | (label not in labels)), codes * len(values) + own, 0)
            _, first, inverse = np.unique(np.append(0, joint), return_index=True, return_inverse=True)
            codes = first.argsort().argsort()[inverse[1:]]
        return codes

    return nodes.derived(("domains", tuple(labels), tuple(wider)), encode)


def levels_of(cluster: Cluster, also: str = "") -> tuple[str, ...]:
    """The labels that tell the pool's nodes apart, widest first. `also` goes among them by how many values it has."""
    nodes = cluster.nodes

    def find() -> tuple[str, ...]:
        values = {each: len(np.unique(nodes.label(each)[0][nodes.ours])) for each in (*cluster.settings.levels, also)}
        labels = [label for label in dict.fromkeys(cluster.settings.levels) if values[label] > 1]
        if also and also not in labels:
            labels.insert(sum(values[label] <= values[also] for label in labels), also)
        return tuple(labels)

    return nodes.derived(("levels", also), find)


def level_codes(nodes: Nodes, levels: Sequence[str]) -> list[Ints]:
    """For each level. Its domains nest in those of the levels before it."""
    return [domain_codes(nodes, (label,), levels[:depth]) for depth, label in enumerate(levels)]


def idle(cluster: Cluster) -> Mask:
    """The nodes that run nothing but DaemonSet and static pods."""
    mask: Mask = np.equal(*_pod_slots(cluster))
    return mask


def idle_share(cluster: Cluster) -> Floats | None:
    """By node: the share of its rack's nodes that are idle. A lone pod that takes the lowest spares racks for gangs.

    None if the pool has no levels.
    """
    if not levels_of(cluster):
        return None
    codes, sizes = racks(cluster)
    return kernels.idle_shares(*_pod_slots(cluster), codes, sizes)[codes]


def racks(cluster: Cluster) -> tuple[Ints, Ints]:
    """Each node's domain of the narrowest level, and each such domain's size."""
    levels = levels_of(cluster)
    codes = domain_codes(cluster.nodes, levels[-1:], levels[:-1])
    return codes, cluster.nodes.derived("sizes of racks", lambda: np.bincount(codes).clip(1))


def _pod_slots(cluster: Cluster) -> tuple[Ints, Ints]:
    """By node: those that are free, and those that would be if it were idle."""
    ledger, column = cluster.ledger, cluster.ledger.columns.get("pods", UNKNOWN)
    return ledger.free[column], ledger.free_when_empty[column]
