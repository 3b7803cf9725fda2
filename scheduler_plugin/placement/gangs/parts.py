"""A gang as parts, each of which is kept together in its own way."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from scheduler_plugin.cluster.nodes import Mask, Nodes
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model import keys
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.placement.levels import domain_codes, levels_of
from scheduler_plugin.placement.offers import Want

_NO_TOPOLOGY = Topology()
_NUMBER = re.compile(r"[0-9]+")


@dataclass(frozen=True, slots=True)
class Part:
    wants: Sequence[Want]
    levels: tuple[str, ...] = ()  # it takes as few domains of these as it can, the widest first
    required: tuple[str, ...] = ()
    preferred: str = ""
    slices: tuple[tuple[str, int], ...] = ()
    bound: tuple[int, ...] = ()  # the row of each of its pods that has a node already
    one_a_node: bool = False  # its rules would have it so
    title: str = "its {} pods"

    @property
    def is_free(self) -> bool:
        """Whether any nodes are as good as any others."""
        return not (self.levels or self.required or self.preferred or self.slices)

    def pinned(self, nodes: Nodes) -> Mask:
        """The nodes that have its required labels, with the values that most of its bound pods have."""
        codes = domain_codes(nodes, self.required)
        counts = np.bincount(codes[list(self.bound)], minlength=2)[1:]
        mask: Mask = codes == counts.argmax() + 1 if counts.any() else codes > 0
        return mask

    def in_slices(self, nodes: Nodes) -> list["Part"]:
        """The first pods make up the slices that its bound pods leave incomplete, the nearest to whole first."""
        (label, size), rest = self.slices[0], sorted(self.wants, key=_rank)
        codes, slices = domain_codes(nodes, (label,)).tolist(), []
        like = Part((), self.levels, (label,), "", self.slices[1:], (), self.one_a_node, "the {} pods of a slice")
        counts = Counter(codes[row] for row in self.bound if codes[row])
        for lacking, code in sorted((-count % size, code) for code, count in counts.items()):
            if lacking and rest:
                slices.append(
                    replace(like, wants=rest[:lacking], bound=tuple(r for r in self.bound if codes[r] == code))
                )
                del rest[:lacking]
        return slices + [replace(like, wants=rest[at : at + size]) for at in range(0, len(rest), size)]


def parts_of(cluster: Cluster, wants: Sequence[Want], beside: Sequence[tuple[Topology, str]]) -> list[Part]:
    """One for each scope that asks for something, and one for all the other pods. The hardest to place come first."""
    rows = cluster.nodes.rows
    asked: dict[str, list[Topology]] = {}
    for each in dict.fromkeys([*[want.topology or _NO_TOPOLOGY for want in wants], *[each for each, _ in beside]]):
        if each.required or each.preferred or each.slices or each.is_chosen:
            asked.setdefault(each.scope, []).append(each)
    members: dict[str | None, list[Want]] = {}
    for want in wants:
        scope = (want.topology or _NO_TOPOLOGY).scope
        members.setdefault(scope if scope in asked else None, []).append(want)
    bound: dict[str | None, list[int]] = {}
    for each, node in beside:
        if node in rows:
            bound.setdefault(each.scope if each.scope in asked else None, []).append(rows[node])
    parts = [
        _part(cluster, own, [] if scope is None else asked[scope], bound.get(scope, ()), len(own) == len(wants))
        for scope, own in members.items()
    ]
    if len(parts) == 1:
        return parts
    parts.sort(key=lambda part: (not (part.required or part.slices), not part.bound, -_size(cluster, part.wants)))
    return [replace(part, title="the {} pods of one of its parts") for part in parts]


def _rank(want: Want) -> str:
    """Controllers put a pod's indices in its name, and the pods come in any order."""
    return _NUMBER.sub(lambda number: number[0].zfill(10), want.pod.name)


def _size(cluster: Cluster, wants: Sequence[Want]) -> float:
    return cluster.list_price(wants[0].pod) * len(wants)


def _part(cluster: Cluster, wants: list[Want], asked: list[Topology], bound: Iterable[int], is_whole: bool) -> Part:
    if any(each.is_chosen for each in asked):
        return Part(wants)
    required = tuple({each.required: None for each in asked if each.required})
    preferred = next((each.preferred for each in asked if each.preferred), "")
    slices = next((each.slices for each in asked if each.slices), ())
    spread_over = _spread_over(cluster, [want.pod for want in wants])
    part = Part(wants, (), required, preferred, slices, tuple(bound), keys.HOSTNAME in spread_over)
    if not preferred and (spread_over - {keys.HOSTNAME} or (is_whole and len(wants) == 1 and not part.bound)):
        return part
    part = replace(part, levels=levels_of(cluster, preferred))
    return _with_affinity_as_level(cluster, part) if is_whole else part


def _spread_over(cluster: Cluster, pods: Sequence[Pod]) -> set[str]:
    """The labels over which the pods' own rules keep them apart."""
    terms = {
        term
        for rules in {pod.rules for pod in pods}
        for term in (
            *rules.anti_affinity,
            *[each for each in rules.preferred_pods if each.weight < 0],
            *[each.term for each in rules.spread],
        )
    }
    return {term.topology_key for term in terms if any(cluster.pod_index.matches(term, pod) for pod in pods)}


def _with_affinity_as_level(cluster: Cluster, part: Part) -> Part:
    """Pods that prefer only each other's domain get that from the levels, so the policy need not weigh it."""
    index, pods = cluster.pod_index, [want.pod for want in part.wants]
    own = [
        term
        for term in pods[0].rules.preferred_pods
        if term.weight > 0
        and all(term in pod.rules.preferred_pods and index.matches(term, pod) for pod in pods)
        and not index.matching(term).placed.any()
    ]
    if not own:
        return part
    levels = levels_of(cluster, part.preferred or max(own, key=lambda term: term.weight).topology_key)
    met, change = {term for term in own if term.topology_key in levels}, msgspec.structs.replace
    shown = {
        rules: change(rules, preferred_pods=tuple([each for each in rules.preferred_pods if each not in met]))
        for rules in {pod.rules for pod in pods}
    }
    wants = [change(want, pod=change(want.pod, rules=shown[want.pod.rules])) for want in part.wants]
    return replace(part, wants=wants, levels=levels)
