"""Which nodes there were, and when."""

import math
from dataclasses import dataclass, field
from itertools import groupby

from msgspec.structs import replace

from scheduler_plugin.history.past import Past, Version
from scheduler_plugin.history.timestamps import RESOLUTION, Life
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.selectors import Taint

# A node takes some minutes to get ready and to load its drivers, and a dump does not say how many.
_LONGEST_START_UP = 900.0
_CORDON = Taint("node.kubernetes.io/unschedulable", "NoSchedule")

Timeline = list[tuple[float, Node | None]]  # each holds until the next; None while there is no such node


@dataclass(slots=True)
class PastNodes:
    timelines: dict[str, Timeline] = field(default_factory=dict)
    came: int = 0
    went: int = 0
    closed_late: int = 0  # those whose taint or cordon is known to be younger than some of their pods

    def at(self, name: str, time: float) -> Node | None:
        return next((node for since, node in reversed(self.timelines[name]) if since <= time), None)


def past_nodes(past: Past, lives: list[Life], start: float) -> PastNodes:
    """`lives` are the pods that a scheduler placed. What was there before `start` was there from the first."""
    hosted: dict[str, list[Life]] = {}
    for life in lives:
        hosted.setdefault(life.pod.node, []).append(life)
    nodes = PastNodes()
    for (kind, name), versions in past.versions.items():
        if kind is Node:
            timeline = nodes.timelines[name] = _timeline(nodes, versions, hosted.get(name, []), start)
            nodes.came += timeline[0][0] > start
            nodes.went += timeline[-1][1] is None
    return nodes


def _timeline(nodes: PastNodes, versions: list[Version], hosted: list[Life], start: float) -> Timeline:
    timeline: Timeline = []
    before = -math.inf
    for _, same_node in groupby(versions, lambda each: each.uid):
        first, *rest = same_node
        assert isinstance(first.record, Node)
        # A recording shows the node from when it was first seen. Before that, its pods are the only evidence.
        unseen = [life for life in hosted if before < life.bound <= (first.seen if rest or first.is_gone else math.inf)]
        since = max(_usable_from(first, unseen, start), before)
        earlier = _before_its_taints(first.record, unseen, since)
        nodes.closed_late += len(earlier) > 1
        timeline += earlier
        for each in [first, *rest] if first.is_gone else rest:
            assert isinstance(each.record, Node)
            before = max(each.seen, timeline[-1][0])
            if (node := None if each.is_gone else each.record) != timeline[-1][1]:
                timeline.append((before, node))
        before = max(before, first.seen)
    return timeline


def _usable_from(version: Version, unseen: list[Life], start: float) -> float:
    if version.created <= start:
        return -math.inf
    first_bind = min([life.bound for life in unseen], default=math.inf)
    return first_bind if first_bind <= version.created + _LONGEST_START_UP else version.created


def _before_its_taints(node: Node, unseen: list[Life], since: float) -> Timeline:
    """A taint or cordon came after the last pod that does not tolerate it."""
    added: dict[Taint, float] = {}
    for taint in [each for each in node.taints if each.effect != "PreferNoSchedule"] + [_CORDON] * node.cordoned:
        binds = [life.bound for life in unseen if not any(each.tolerates(taint) for each in life.pod.rules.tolerations)]
        if binds:
            added[taint] = max(binds) + RESOLUTION

    def as_at(time: float) -> Node:
        taints = tuple([each for each in node.taints if added.get(each, time) <= time])
        return replace(node, taints=taints, cordoned=node.cordoned and added.get(_CORDON, time) <= time)

    return [(time, as_at(time)) for time in (since, *sorted(set(added.values())))]
