"""k-median with hard capacities at the size of a cluster: which nodes to keep, and where their pods go."""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Ints
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE
from scheduler_plugin.algorithms.separable.checks import amounts, indices
from scheduler_plugin.algorithms.separable.node_lp import PoolingLp, Relaxed, reach_of
from scheduler_plugin.algorithms.separable.node_moves import (
    NOWHERE,
    Instance,
    NodeLists,
    place_in_order,
    search,
    state_of,
)
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE

# The LP pools capacity, so its nodes may be too few once pods are whole. Each margin gives one start.
MARGINS = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16)
TRIALS_PER_BATCH = 1000
BATCHES = 40
# The search ends after so many batches in a row that save less than this share of the cost.
PATIENCE, LEAST_SAVING = 5, 1e-4
# One node is a large part of a small cluster's cost, so small clusters get more shakes: the budget over their nodes.
SHAKE_BUDGET, MOST_SHAKES, TRIALS_PER_SHAKE = 4000, 100, 150


@dataclass(frozen=True, eq=False)
class NodeChoice:
    """`keep` marks the nodes kept, and `node[j]` is pod j's, or `UNASSIGNED`. No choice costs less than `bound`."""

    keep: Bools
    node: Ints
    cost: float
    bound: float


def choose_nodes(
    capacity: ArrayLike,
    demands: ArrayLike,
    current: ArrayLike,
    *,
    at_most: int,
    at_least: int = 0,
    opening_costs: ArrayLike,
    moving_costs: ArrayLike,
    penalties: ArrayLike | None = None,
    classes: ArrayLike | None = None,
    allowed: ArrayLike | None = None,
    required: ArrayLike | None = None,
    seed: int = 0,
    time_limit: float = math.inf,
) -> NodeChoice:
    """Keep `at_least` to `at_most` nodes, the `required` among them, for the least cost.

    `capacity` is nodes x resources and `demands` pods x resources. A kept node costs its opening cost, a pod that
    leaves its `current` node (`UNASSIGNED` for none) its moving cost, and a pod left with no node its penalty as well,
    by default more than all other costs together. Pod j may stay, or move where `allowed[classes[j]]` is true.

    The search samples its moves and places displaced pods by best fit, so the paper's Theorem 3.2 does not apply.
    `time_limit` covers the search and not the LP. The answer is an end state: it does not order the moves, and two full
    nodes may trade pods. For a pod that cannot move, require its node and take its demand off the capacity.
    """
    room = amounts("capacity", capacity, (None, None)) * (1 + FIT_TOLERANCE)
    nodes, resources = room.shape
    needs = amounts("demands", demands, (None, resources))
    pods = len(needs)
    home = indices("current", current, (pods,), nodes, lowest=NOWHERE)
    opening = amounts("opening_costs", opening_costs, (nodes,))
    moving = amounts("moving_costs", moving_costs, (pods,)) * (home != NOWHERE)
    losses = np.full(pods, 2 * (opening.sum() + moving.sum()) or 1.0) if penalties is None else penalties
    if (classes is None) != (allowed is None):
        raise ValueError("give both classes and allowed, or neither")
    may_use = np.ones((1, nodes), np.bool_) if allowed is None else amounts("allowed", allowed, (None, nodes)) > 0
    kinds = indices("classes", np.zeros(pods) if classes is None else classes, (pods,), len(may_use))
    fixed = np.zeros(nodes, np.bool_) if required is None else amounts("required", required, (nodes,)) > 0
    if not nodes or not resources:
        raise ValueError("there must be at least one node and one resource")
    if not 0 <= at_least <= min(at_most, nodes):
        raise ValueError(f"cannot keep at least {at_least} and at most {at_most} of {nodes} nodes")
    if fixed.sum() > at_most:
        raise ValueError(f"{fixed.sum()} nodes are required, but at most {at_most} may be kept")

    reach = reach_of(room, needs, kinds, may_use)
    within_reach = (reach.sets @ room)[reach.of_pod] + needs
    cluster = Instance(
        capacity=room,
        demands=needs,
        home=home,
        classes=kinds,
        allowed=may_use,
        opening_costs=opening,
        moving_costs=moving,
        penalties=amounts("penalties", losses, (pods,)),
        required=fixed,
        at_least=int(at_least),
        at_most=int(min(at_most, nodes)),
        weights=1 / np.where(room.any(axis=0), room.max(axis=0), 1.0),
        hardness=(needs / np.where(needs > 0, within_reach, 1.0)).sum(axis=1),
    )
    lp = PoolingLp(cluster, reach)
    return _improve(cluster, [lp.solve(margin) for margin in MARGINS], np.random.default_rng(seed), time_limit)


def _improve(cluster: Instance, guides: list[Relaxed], random: np.random.Generator, time_limit: float) -> NodeChoice:
    bound = max(0.0, *(guide.bound for guide in guides))
    starts = [(_start(cluster, guide), guide.scores) for guide in guides]
    # With no trials this only compiles the search, which should not count as searching.
    search(cluster, *starts[0], 0, random)
    deadline = time.monotonic() + time_limit
    # A short search tells better than the start's own cost where it leads.
    for state, scores in starts:
        if time.monotonic() < deadline:
            search(cluster, state, scores, TRIALS_PER_BATCH, random)
    state, scores = min(starts, key=lambda start: _cost(cluster, start[0]))
    costs = [_cost(cluster, state)]
    while len(costs) <= BATCHES and time.monotonic() < deadline and costs[-1] > bound * (1 + TOLERANCE):
        if len(costs) > PATIENCE and costs[-1] > costs[-1 - PATIENCE] * (1 - LEAST_SAVING):
            break
        # Summing the loads afresh keeps rounding errors from adding up.
        state = state_of(cluster, state.is_open, state.node)
        search(cluster, state, scores, TRIALS_PER_BATCH, random)
        costs.append(_cost(cluster, state))
    for _ in range(min(SHAKE_BUDGET // len(scores), MOST_SHAKES)):
        if time.monotonic() > deadline or _cost(cluster, state) <= bound * (1 + LEAST_SAVING):
            break
        shaken = _shake(cluster, state, random)
        search(cluster, shaken, scores, TRIALS_PER_SHAKE, random)
        state = min(state, shaken, key=lambda own: _cost(cluster, own))
    place_in_order(cluster, state, np.argsort(-cluster.penalties, kind="stable"), False)
    cost = _cost(cluster, state)
    return NodeChoice(state.is_open, state.node, cost, min(bound, cost))


def _start(cluster: Instance, guide: Relaxed) -> NodeLists:
    """Open the LP's nodes, and place the pods that it keeps before those that it drops, hardest first."""
    count = min(max(int(np.count_nonzero(guide.openness > 1e-6)), cluster.at_least), cluster.at_most)
    is_open = np.zeros(len(guide.openness), np.bool_)
    is_open[np.lexsort((-guide.scores, -guide.openness, ~cluster.required))[:count]] = True
    state = state_of(cluster, is_open, np.full(len(cluster.home), NOWHERE))
    order = np.argsort(-cluster.hardness, kind="stable")
    for pods in (order[guide.dropped[order] < 0.5], order):
        place_in_order(cluster, state, pods, True)
        place_in_order(cluster, state, pods, False)
    return state


def _shake(cluster: Instance, state: NodeLists, random: np.random.Generator) -> NodeLists:
    """Replace two random nodes whatever it costs, which reaches plans that no single swap leads to."""
    is_open = state.is_open.copy()
    is_open[random.permutation(np.flatnonzero(is_open & ~cluster.required))[:2]] = False
    node = np.where(is_open[state.node], state.node, NOWHERE)
    count = random.integers(max(cluster.at_least - is_open.sum(), 0), min(cluster.at_most - is_open.sum(), 3) + 1)
    is_open[random.permutation(np.flatnonzero(~is_open))[:count]] = True
    shaken = state_of(cluster, is_open, node)
    place_in_order(cluster, shaken, np.argsort(-cluster.hardness, kind="stable"), False)
    return shaken


def _cost(cluster: Instance, state: NodeLists) -> float:
    moving = cluster.moving_costs @ (state.node != cluster.home)
    return float(cluster.opening_costs @ state.is_open + moving + cluster.penalties @ (state.node == NOWHERE))
