"""The running gangs that would earn more in one domain.

A gang goes at the pace of its slowest link, so each member loses as much as if its data lay that far away.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scheduler_plugin.algorithms.arrays import Ints
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.storage import Level
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.placement.copies import copies_by_node
from scheduler_plugin.placement.gangs.parts import parts_of
from scheduler_plugin.placement.levels import domain_codes
from scheduler_plugin.placement.placer import Want
from scheduler_plugin.planners.eligibility import waits_alone
from scheduler_plugin.planners.rebalance.table import Table


class Gathering(NamedTuple):
    pods: list[int]  # in the roster
    domain: Ints  # by node
    shortening: float  # of the distance between its members
    promise: float  # what it would gain after its own moves


def tighter_domains(cluster: Cluster, pods: Sequence[Pod]) -> Iterator[tuple[Ints, float]]:
    """The domains that it is not within and could fit in, the narrowest first, each with the distance that it saves."""
    nodes, gangs = cluster.nodes, [gang_of(pod, cluster.find) for pod in pods]
    if len(pods) < 2 or waits_alone(pods[0]):
        return
    wants = [Want("", pod, topology=gang.topology if gang else None) for pod, gang in zip(pods, gangs, strict=True)]
    part, *others = parts_of(cluster, wants, ())
    if others or part.slices or not (part.levels or part.required):
        return
    rows, zone_label = [nodes.rows[pod.node] for pod in pods], cluster.settings.zone_label
    distance = nodes.distances[Level.CLUSTER if np.ptp(nodes.zone[rows]) else Level.ZONE]
    copies = copies_by_node(cluster, min(pods, key=cluster.list_price), cluster.ledger.free_when_empty, nodes.ours)
    narrowest = part.preferred or (part.levels or part.required)[-1]
    for label in dict.fromkeys([narrowest, *([zone_label] if zone_label in part.levels else [])]):
        wider = part.levels[: part.levels.index(label)] if label in part.levels else ()
        codes = domain_codes(nodes, (*part.required, label), wider)
        if not np.ptp(codes[rows]):
            return
        shortening = distance - nodes.distances[Level.ZONE if label == zone_label else Level.RACK]
        if shortening > 0 and np.bincount(codes, copies)[1:].max(initial=0) >= len(pods):
            yield codes, float(shortening)


def gatherings(cluster: Cluster, pods: Sequence[Pod], table: Table, gangs: Sequence[list[int]]) -> list[Gathering]:
    """Those that would win back the gang's own restart, the most promising first."""
    found = [
        Gathering(gang, codes, shortening, float(table.stake[gang].sum() * shortening - table.fee[gang].sum()))
        for gang in gangs
        for codes, shortening in tighter_domains(cluster, [pods[pod] for pod in gang])
    ]
    return sorted((each for each in found if each.promise > 0), key=lambda each: -each.promise)
