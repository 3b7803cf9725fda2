"""The room that will be free soonest for pods that have none now."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scheduler_plugin.cluster.ledger import Demand, Holding
from scheduler_plugin.cluster.nodes import Floats, Ints, Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.options import options_for

_FEWEST_EXAMINED, _EXAMINED_PER_POD = 64, 2
# A guess about another node must be this much better than one about a node that is being emptied already.
_DOUBT = 2.0
_LONG = 1e7  # Nobody knows when a side's room will be free, so only how much it lacks counts.

# How much longer a pod will hold its room, which may be for good, and whether that is certain.
Remaining = Callable[[Holding], tuple[float, bool]]


class SoonestRoom(NamedTuple):
    nodes: list[str]  # one for each pod
    wait: float
    is_certain: bool
    shortfall: float  # in pods


class _Slot(NamedTuple):
    preference: float
    shortfall: float
    row: int
    wait: float
    is_certain: bool


def soonest(
    cluster: Cluster,
    pods: Sequence[Pod],
    usable: Mask,
    remaining: Remaining,
    kept: Collection[str] = (),
    *,
    domain_label: str = "",
    may_gamble: bool = True,
) -> SoonestRoom | None:
    """None if they would not fit even on emptied nodes. Without `may_gamble`, no guess displaces a node in `kept`."""
    ledger, nodes = cluster.ledger, cluster.nodes
    shapes: dict[tuple[object, ...], list[int]] = {}
    for index, pod in enumerate(pods):
        shapes.setdefault((pod.requests, pod.rules, pod.volumes, pod.device_claims), []).append(index)
    kept_rows = {nodes.rows[name] for name in kept if name in nodes.rows}
    taken, chosen = np.zeros_like(ledger.free), dict[int, _Slot]()
    for indices in sorted(shapes.values(), key=lambda each: -cluster.list_price(pods[each[0]])):
        pod = pods[indices[0]]
        demand, options = ledger.demand(pod.requests), options_for(cluster, pod)
        amounts, used = demand.amounts[:, None], taken[demand.columns]
        copies = ((ledger.free_when_empty[demand.columns] - used) // amounts).min(axis=0).clip(0)
        copies = np.minimum(copies, 1 if pod.rules.anti_affinity or pod.rules.ports else len(indices))
        shortfall = ((amounts + used - ledger.free[demand.columns]) / amounts).max(axis=0).clip(0)
        of_sides = np.zeros(nodes.size)
        for need in options.sides.values():
            of_sides += need.shortfall()
        copies *= usable & options.allowed & (of_sides < np.inf)
        if domain_label and not chosen:
            usable = usable & _best_domain(nodes.label(domain_label)[0], copies, shortfall, len(pods), kept_rows)
            copies *= usable
        if copies.sum() < len(indices):
            return None
        rows = np.flatnonzero(copies)
        nearest = rows[np.argsort((shortfall + of_sides)[rows], kind="stable")]
        examined = {*nearest[: _FEWEST_EXAMINED + _EXAMINED_PER_POD * len(indices)].tolist()}
        slots = []
        for row in examined | {row for row in kept_rows if copies[row]}:
            lack = float(shortfall[row] + of_sides[row])
            for wait, is_certain in _waits(cluster, demand, row, used[:, row], int(copies[row]), remaining):
                if of_sides[row]:
                    wait, is_certain = max(wait, of_sides[row] * _LONG), False
                doubt = 1.0 if is_certain or not kept_rows or row in kept_rows else _DOUBT if may_gamble else 1e9
                slots.append(_Slot(wait * doubt, lack, row, wait if not of_sides[row] else 0.0, is_certain))
        if len(slots) < len(indices):
            return None
        for index, slot in zip(indices, heapq.nsmallest(len(indices), slots), strict=True):
            chosen[index] = slot
            taken[demand.columns, slot.row] += demand.amounts
    slots = [chosen[index] for index in range(len(pods))]
    return SoonestRoom(
        [nodes.names[slot.row] for slot in slots],
        max(slot.wait for slot in slots),
        all(slot.is_certain for slot in slots),
        sum(slot.shortfall for slot in slots),
    )


def _waits(
    cluster: Cluster, demand: Demand, row: int, taken: Ints, most: int, remaining: Remaining
) -> Iterator[tuple[float, bool]]:
    """When the node will have room for one such pod, for two, and so on."""
    ledger = cluster.ledger
    free = Counter(dict(zip(demand.columns.tolist(), (ledger.free[demand.columns, row] - taken).tolist(), strict=True)))
    leaving: list[tuple[float, bool, int, Holding]] | None = None
    wait, is_certain = 0.0, True
    for _ in range(most):
        while any(free[column] < amount for column, amount in demand.pairs):
            if leaving is None:
                others = [each for each in ledger.on_node[row].values() if not each.pod.belongs_to_node]
                leaving = sorted([(*remaining(each), n, each) for n, each in enumerate(others)], reverse=True)
            if not leaving or leaving[-1][0] == math.inf:
                return
            time, is_sure, _, holding = leaving.pop()
            if any(free[column] < amount for column, amount in demand.pairs if column in holding.demand.columns):
                wait, is_certain = time, is_certain and is_sure
            free.update(dict(holding.demand.pairs))
        free.subtract(dict(demand.pairs))
        yield wait, is_certain


def _best_domain(codes: Ints, copies: Ints, shortfall: Floats, count: int, kept: set[int]) -> Mask:
    """Of those that could hold them all, the one that is being emptied already, or else the nearest to having room."""
    could = np.bincount(codes, copies) >= count
    could[0] = False
    score = np.bincount(codes, (copies > 0) * (1 - shortfall.clip(max=1))) + 1
    score[codes[list(kept)]] += count
    mask: Mask = (codes == np.where(could, score, 0).argmax()) & (codes > 0)
    return mask
