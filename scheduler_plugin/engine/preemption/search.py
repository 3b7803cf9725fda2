"""One search for victims: on which nodes to look, who may go, and whether the workload would then have its places."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Ints, Mask
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.evictions import Evictions
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.placement.copies import cannot_share_a_node
from scheduler_plugin.placement.options import node_options
from scheduler_plugin.placement.placer import Placer, Want
from scheduler_plugin.placement.reservations import Reason, Reservations, Viewer, without
from scheduler_plugin.queueing.cheapest import VictimChoice, WantedPods, cost_of
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.quotas import claim_refusal, total_requests
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.victims import Evictable, RightToEvict, Victim, Victims
from scheduler_plugin.queueing.workload import Workload

# Nodes are examined until so many more would do than there are pods, or until so many would not.
_SPARE_NODES, _MOST_BARREN = 16, 128
_MOST_DOMAINS, _MOST_LEVELS = 6, 6
# What each part of a search costs, in about the time that it takes to examine one node.
_WORK_OF_A_LOOK, _WORK_OF_A_TRIAL = 30, 10

Places = list[tuple[Pod, str]]


@dataclass(slots=True)
class Clearance:
    victims: list[Victim]
    places: Places
    leaving: list[Pod]  # those on its nodes that were going anyway


@dataclass(slots=True)
class SearchProgress:
    """What a search leaves for the next one of its kind."""

    # If it has more to examine: the nodes that were of no use, and how many domains it is done with.
    barren: set[int] = field(default_factory=set)
    domains: int = 0
    again_at: float = math.inf  # when more pods may be evicted, with nothing else changed

    @property
    def has_more(self) -> bool:
        return bool(self.barren or self.domains)


@dataclass(slots=True)
class _Question:
    right: RightToEvict
    wants: list[Want]
    beside: list[tuple[Topology, str]]
    viewer: Viewer
    whole: str  # its own gang, which is never a victim

    @property
    def namespace(self) -> str:
        return self.wants[0].pod.namespace


class VictimSearch:
    def __init__(
        self,
        cluster: Cluster,
        placer: Placer,
        reservations: Reservations,
        gangs: Gangs,
        late: LateMembers,
        victims: Victims,
        evictions: Evictions,
        timers: Timers,
    ) -> None:
        self._cluster, self._placer, self._reservations, self._gangs = cluster, placer, reservations, gangs
        self._late, self._victims, self._evictions, self._timers = late, victims, evictions, timers
        self.work = 0  # so far

    def right_of(self, workload: Workload) -> RightToEvict:
        """What is being cleared for its tenant's other work counts towards the guarantee."""
        cluster, pods = self._cluster, [member.pod for member in workload.needed]
        tenants, priority = cluster.tenants, min(pod.priority or 0 for pod in pods)
        if tenants.may_reclaim(pods[0].namespace, cluster.ledger.demand(total_requests(pods))):
            claims = self._reservations.claimed.values()
            ahead = [each.pod for each in claims if each.reason is Reason.EVICTION and each.owner != workload.key]
            for name in tenants.lineage(pods[0].namespace):
                total = total_requests([*pods, *[pod for pod in ahead if name in tenants.lineage(pod.namespace)]])
                if cluster.settings.tenants[name].lend and tenants.is_guaranteed(name, cluster.ledger.demand(total)):
                    return RightToEvict(priority, name)
        return RightToEvict(priority)

    def leaving(self) -> dict[str, Pod]:
        """The pods that are terminating, or about to be."""
        holdings, pods = self._cluster.ledger.holdings, [*self._victims.terminating(), *self._evictions.unseen()]
        return {
            pod.uid: pod for pod in pods if pod.uid in holdings and self._cluster.nodes.is_ours[holdings[pod.uid].row]
        }

    def find(self, workload: Workload, right: RightToEvict, progress: SearchProgress) -> Clearance | None:
        question, leaving = self._question(workload, right), self.leaving()
        evictable = self._victims.evictable(right, question.namespace, leaving)
        self.work += _WORK_OF_A_LOOK + len(evictable.rows) // 1000
        self.work += (len(leaving) + len(self._reservations.claimed)) // 4
        progress.again_at = evictable.more_at
        with self._as_it_will_be(question, leaving.values()):
            victims = self._cheapest(question, evictable, progress)
            places = None if victims is None else self._trial(question, victims)
        if victims is None or places is None:
            return None
        nodes = {node for _, node in places}
        return Clearance(victims, places, [pod for pod in leaving.values() if pod.node in nodes])

    def confirm(self, workload: Workload, pods: dict[str, Pod]) -> Places | None:
        """Its places, if these are still whole workloads that it may evict, and that is still enough."""
        question, holdings = self._question(workload, self.right_of(workload)), self._cluster.ledger.holdings
        victims, covered = [], set[str]()
        for uid in pods:
            if uid not in covered and uid in holdings and not holdings[uid].pod.deleting:
                if (victim := self._victims.victim(uid, question.right, pods.__contains__)) is None:
                    return None
                victims.append(victim)
                covered.update(pod.uid for pod in victim.pods)
        with self._as_it_will_be(question, [pod for uid, pod in self.leaving().items() if uid not in covered]):
            may_evict = self._may_evict(question, self._evictions.budgets(), victims)
            return self._trial(question, victims) if may_evict else None

    def _question(self, workload: Workload, right: RightToEvict) -> _Question:
        reservations, pods = self._reservations, [member.pod for member in workload.needed]
        gangs = [self._gangs.of(pod) for pod in pods]
        wants = [
            Want(reservations.new_key(), pod, True, True, gang.topology if gang else Topology())
            for pod, gang in zip(pods, gangs, strict=True)
        ]
        gang, owners = gangs[0], workload.owners()
        if gang and workload.family:
            wants += [Want(each.key, each.pod, True, True, each.topology) for each in self._late.expected(gang, pods)]
        if right.lender:  # A guarantee comes before the turn of work that starves.
            owners |= {each.owner for each in reservations.claimed.values() if each.reason is Reason.WAITED}
        beside, whole = (self._gangs.beside(gang), gang.whole) if gang else ([], "")
        return _Question(right, wants, beside, Viewer(workload.rank, owners), whole)

    @contextmanager
    def _as_it_will_be(self, question: _Question, leaving: Iterable[Pod]) -> Iterator[None]:
        reservations, viewer = self._reservations, question.viewer
        own = [question.whole, *{want.pod.owner_key for want in question.wants if want.pod.uid}]
        held = [each for owner in own for each in reservations.owned_by(owner) if each.placement]
        taking = list(dict.fromkeys([*held, *reservations.held_below(viewer.rank)]))
        with reservations.seen_by(viewer, self._timers.now, taking), without(self._cluster, list(leaving)):
            yield

    def _cheapest(self, question: _Question, evictable: Evictable, progress: SearchProgress) -> list[Victim] | None:
        free, shapes, passed = self._cluster.ledger.free.copy(), self._shapes(question), progress.barren
        levels, at_best = _levels(shapes, free, evictable)
        order = self._in_order(question, shapes, free, evictable, levels)
        order = order[~np.isin(order, list(passed))]
        may_evict = partial(self._may_evict, question, self._evictions.budgets())
        answers, barren, is_cut_short = list[list[Victim]](), set[int](), False
        seen: dict[str, Victim | None] = {question.whole: None}
        domains = self._domains(question, shapes, free, at_best, levels)
        for domain in islice(domains, progress.domains, progress.domains + _MOST_DOMAINS):
            if is_cut_short:
                break
            rows, inside = order[domain[order]].tolist(), [shape.within(domain) for shape in shapes]
            by_node, useful = dict[int, list[Victim]](), 0
            for row in rows:
                if useful >= len(question.wants) + _SPARE_NODES or (is_cut_short := len(barren) >= _MOST_BARREN):
                    break
                found = self._victims.on_node(row, question.right, seen, lambda uid: not self._evictions.of(uid))
                by_node[row] = found = [each for each in found if may_evict([each])]
                room = free[:, [row]] + sum(each.frees[:, each.rows == row] for each in found)
                if found and any(shape.copies(room, np.array([row])).item() for shape in inside):
                    useful += 1
                else:
                    barren.add(row)
            self.work += len(by_node) + useful + (_WORK_OF_A_LOOK if useful else 0)
            if (
                chosen := VictimChoice(inside, free, by_node, may_evict, partial(self._rows, question)).cheapest()
            ) is not None:
                answers.append(chosen)
        has_more = not answers and (is_cut_short or next(domains, None) is not None)
        progress.barren = passed | barren if has_more else set()
        progress.domains = progress.domains + _MOST_DOMAINS * (not is_cut_short) if has_more else 0
        return min(answers, key=cost_of, default=None)

    def _shapes(self, question: _Question) -> list[WantedPods]:
        cluster, alike = self._cluster, defaultdict[object, list[Pod]](list)
        for want in question.wants:
            alike[want.pod.requests, want.pod.rules].append(want.pod)
        shapes = []
        for pods in sorted(alike.values(), key=lambda pods: -cluster.list_price(pods[0])):
            most = 1 if cannot_share_a_node(cluster, pods[0], pods[-1]) else len(pods)
            allowed = node_options(cluster.nodes, pods[0].rules).allowed
            shapes.append(WantedPods(cluster.ledger.demand(pods[0].requests), len(pods), allowed * most))
        return shapes

    def _in_order(
        self, question: _Question, shapes: list[WantedPods], free: Ints, evictable: Evictable, levels: Floats
    ) -> Ints:
        """The nodes worth examining: where the lowest priority would do, and of those where the least is lacking."""
        size, demand = len(levels), shapes[0].demand
        lack = (1 - free[demand.columns] / demand.amounts[:, None]).max(axis=0)
        is_worth_it = (levels < math.inf) & (np.bincount(evictable.rows, minlength=size) > 0)
        helps = np.zeros(size, bool)
        total = self._cluster.ledger.demand(total_requests([want.pod for want in question.wants]))
        if self._cluster.tenants.refusal(question.namespace, total):
            helps[evictable.rows[evictable.is_own]] = True  # Its tenant's limit is in the way, on whichever node.
        rows = np.flatnonzero(is_worth_it | helps)
        ordered: Ints = rows[np.lexsort((lack[rows], levels[rows], ~helps[rows]))]
        return ordered

    def _domains(
        self, question: _Question, shapes: list[WantedPods], free: Ints, at_best: Ints, levels: Floats
    ) -> Iterator[Mask]:
        """The parts of the pool that could hold all the pods, the most promising first."""
        nodes, topologies = self._cluster.nodes, {want.topology or Topology() for want in question.wants}
        labels = {(each.scope, each.required) for each in topologies}
        label = labels.pop()[1] if len(labels) == 1 else ""
        codes = nodes.label(label)[0] if label else np.ones(nodes.size, np.int64)
        could, lacking = np.bincount(codes) > 0, np.zeros(codes.max() + 1)
        could[0] = False
        for shape in shapes:
            could &= np.bincount(codes, shape.copies(at_best)) >= shape.count
            lacking += (shape.count - np.bincount(codes, shape.copies(free))).clip(0)
        if pinned := [nodes.rows[node] for each, node in question.beside if each in topologies and node in nodes.rows]:
            could &= np.arange(len(could)) == codes[pinned[0]]
        found = np.flatnonzero(could)
        if len(found) > 1:
            is_known = levels < math.inf
            mean = np.bincount(codes, np.where(is_known, levels, 0)) / np.bincount(codes, is_known).clip(1)
            found = found[np.lexsort((lacking[found], mean[found]))]
        for code in found.tolist():
            yield codes == code

    def _may_evict(
        self, question: _Question, budgets: Callable[[Sequence[Pod]], bool], victims: Sequence[Victim]
    ) -> bool:
        cluster, pods = self._cluster, [pod for victim in victims for pod in victim.pods]
        taken = defaultdict[str, list[Pod]](list)
        for pod in pods if cluster.settings.tenants else ():
            for name in cluster.tenants.lineage(pod.namespace) if pod.namespace in cluster.settings.tenants else ():
                taken[name].append(pod)
        return budgets(pods) and all(
            cluster.tenants.can_spare(name, cluster.ledger.demand(total_requests(theirs)), question.namespace)
            for name, theirs in taken.items()
        )

    def _rows(self, question: _Question, victims: Sequence[Victim]) -> set[int] | None:
        places = self._trial(question, victims)
        return None if places is None else {self._cluster.nodes.rows[node] for _, node in places}

    def _trial(self, question: _Question, victims: Sequence[Victim]) -> Places | None:
        """Place it as the cycle would, on the cluster without the victims."""
        cluster, wants = self._cluster, question.wants
        self.work += _WORK_OF_A_TRIAL + 2 * len(wants)
        with without(cluster, [pod for victim in victims for pod in victim.pods]):
            claims = self._reservations.claimed_against(question.viewer)
            if claim_refusal(cluster, [want.pod for want in wants], claims):
                return None
            results = self._placer.together(wants, self._timers.now, question.beside)
            for want in wants:
                cluster.release(want.key)
        if isinstance(results, Refusal):
            return None
        return [(want.pod, result.placement.node) for want, result in zip(wants, results, strict=True)]


def _levels(shapes: list[WantedPods], free: Ints, evictable: Evictable) -> tuple[Floats, Ints]:
    """For each node, the level up to which pods must go for it to take one of these. And the room if all went."""
    steps, size = np.unique(evictable.levels), free.shape[1]
    if len(steps) > _MOST_LEVELS:
        steps = steps[np.linspace(0, len(steps) - 1, _MOST_LEVELS).astype(int)]
    levels, room, below = np.full(size, math.inf), free.copy(), -math.inf
    columns = {column for shape in shapes for column, _ in shape.demand.pairs}
    for step in steps.tolist():
        added, below = np.flatnonzero((evictable.levels > below) & (evictable.levels <= step)), step
        rows = evictable.rows[added]
        for column in columns:
            room[column] += np.bincount(rows, evictable.amounts[added, column], size).astype(np.int64)
        levels[(levels == math.inf) & np.any([shape.copies(room) for shape in shapes], axis=0)] = step
    return levels, room
