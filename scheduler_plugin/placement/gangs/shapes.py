"""A gang as a few shapes of pod, each with the nodes that it could ever have, and what its affinity ties together."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from scheduler_plugin.cluster.ledger import Demand
from scheduler_plugin.cluster.nodes import Floats, Ints, Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.rules import PodTerm
from scheduler_plugin.placement.copies import copies_by_node
from scheduler_plugin.placement.filters.pod_affinity import is_first_of_its_kind
from scheduler_plugin.placement.options import Options, options_for, pod_key
from scheduler_plugin.placement.search import sides_reachable

_Affinity = tuple[PodTerm, ...]


@dataclass(slots=True, eq=False)
class Shape:
    """Members that can stand in for each other. `options` leave out the rules that other members may come to meet."""

    pod: Pod
    demand: Demand
    options: Options
    copies: Ints  # by node: at most this many of them fit there
    members: list[int] = field(default_factory=list)  # positions in the gang
    # Each member may have data of its own. These are sums over the members.
    pull: Floats | None = None  # by node
    least_pull: float = 0.0  # each on its own best node

    def join(self, members: list[int], pull: Floats | None) -> None:
        self.members += members
        if pull is not None and self.copies.any():
            self.pull = len(members) * pull + (0.0 if self.pull is None else self.pull)
            self.least_pull += len(members) * float(pull[self.copies > 0].min())

    def within(self, nodes: Mask) -> "Shape":
        return replace(self, copies=self.copies * nodes)


@dataclass(frozen=True, slots=True)
class Tie:
    """Members that are to share their values of some node labels."""

    members: frozenset[int]
    labels: tuple[str, ...]
    is_required: bool  # if not, the gang may also fit with them apart


def shapes_of(cluster: Cluster, pods: Sequence[Pod]) -> tuple[list[Shape], Tie | None]:
    """Each shape's members are positions in `pods`."""
    terms = {
        term: None
        for rules in dict.fromkeys(pod.rules for pod in pods)
        for term in (*rules.affinity, *rules.anti_affinity, *(each.term for each in rules.spread if each.hard))
    }
    alike: dict[tuple[Hashable, Hashable], list[int]] = {}
    for position, pod in enumerate(pods):
        matched = tuple([cluster.pod_index.matches(term, pod) for term in terms])
        alike.setdefault((pod_key(cluster, pod), matched), []).append(position)
    ties = _ties(cluster, pods, list(alike.values()))
    shapes: dict[Hashable, Shape] = {}
    for (_, matched_terms), members in alike.items():
        pod = pods[members[0]]
        shape = _shape(cluster, pod, keeps_affinity=pod.rules.affinity not in ties)
        # Stored pods have claims of their own, and are alike all the same if those ask for the same.
        claims = [(each.storage_class, each.size) for each in shape.options.claims]
        key = pod.rules, pod.requests, matched_terms, shape.copies.tobytes(), *shape.options.sides, *claims
        key += (pod.device_claims,)
        shapes.setdefault(key, shape).join(members, shape.options.pull)
    if len(ties) < 2:
        return list(shapes.values()), next(iter(ties.values()), None)
    labels = {label: None for tie in ties.values() for label in tie.labels}
    return list(shapes.values()), Tie(frozenset().union(*(tie.members for tie in ties.values())), tuple(labels), False)


def _ties(cluster: Cluster, pods: Sequence[Pod], alike: list[list[int]]) -> dict[_Affinity, Tie]:
    """Each required affinity that a member of the gang can meet in a domain where nothing meets it yet."""
    ties, matches = {}, cluster.pod_index.matches
    for affinity in dict.fromkeys(pods[each[0]].rules.affinity for each in alike):
        if not affinity:
            continue
        followers = [each for each in alike if pods[each[0]].rules.affinity == affinity]
        company = [each for each in alike if all(matches(term, pods[each[0]]) for term in affinity)]
        is_closed = all(pods[each[0]].rules.affinity == affinity for each in company)
        if company and (not is_closed or is_first_of_its_kind(cluster, pods[company[0][0]])):
            members = frozenset(position for each in followers + company for position in each)
            ties[affinity] = Tie(members, tuple(dict.fromkeys(term.topology_key for term in affinity)), is_closed)
    return ties


def _shape(cluster: Cluster, pod: Pod, keeps_affinity: bool) -> Shape:
    affinity = pod.rules.affinity if keeps_affinity else ()
    rules = msgspec.structs.replace(pod.rules, affinity=affinity, spread=(), preferred_pods=())
    options = options_for(cluster, msgspec.structs.replace(pod, rules=rules))
    copies = copies_by_node(cluster, pod, cluster.ledger.free, options.allowed & sides_reachable(cluster, options))
    for need in options.sides.values():
        if (most := need.copies_by_node()) is not None:
            copies = np.minimum(copies, most).astype(np.int64)
    return Shape(pod, cluster.ledger.demand(pod.requests), options, copies)


def demands(cluster: Cluster, shapes: Sequence[Shape]) -> tuple[Ints, Ints]:
    """What each shape asks, as [shape, resource], and what each node has free, as [node, resource]."""
    amounts = np.zeros((len(shapes), len(cluster.ledger.free)), np.int64)
    for index, shape in enumerate(shapes):
        amounts[index, shape.demand.columns] = shape.demand.amounts
    used = amounts.any(axis=0)
    return amounts[:, used], cluster.ledger.free[used].T.clip(0)
