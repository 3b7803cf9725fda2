"""Moves that free nodes: for a gang that waits, for one that is scattered, or for gangs to come."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.copies import cannot_share_a_node
from scheduler_plugin.placement.filters.cordon import uncordoned
from scheduler_plugin.placement.gangs.parts import Part, parts_of
from scheduler_plugin.placement.gangs.shapes import Shape, shapes_of
from scheduler_plugin.placement.levels import domain_codes, idle
from scheduler_plugin.placement.placer import Placer, Want
from scheduler_plugin.placement.reservations import without
from scheduler_plugin.placement.search import sides_reachable
from scheduler_plugin.planners.eligibility import Budgets, successor
from scheduler_plugin.planners.rebalance.board import Board
from scheduler_plugin.planners.rebalance.relocation import Route, follow, undo, waves_of
from scheduler_plugin.planners.rebalance.scattered import Gathering
from scheduler_plugin.planners.rebalance.search import Clock
from scheduler_plugin.planners.rebalance.table import FORBIDDEN, STEPS
from scheduler_plugin.planners.rebalance.vacating import Answer, Newcomers, Question, Vacating
from scheduler_plugin.planners.rebalance_plan import Goal, Move, Plan, Step, WaitingGang
from scheduler_plugin.planners.rebalance_settings import RebalanceSettings
from scheduler_plugin.policies.base import PolicySettings
from scheduler_plugin.policies.registry import make_policy

# A move weighs as much as this many seconds of an average pod's work, so that a plan does not disturb many small pods
# to spare one that is a little larger.
_WORTH_OF_A_MOVE = 600.0
_TIE = 1e-2
_MOST_SHAPES = 16


@dataclass
class _Draft:
    """The parts of a waiting gang that have a domain so far, and the moves that make room for them all."""

    closed: Bools
    clock: Clock
    settled: list[Newcomers] = field(default_factory=list)
    routes: list[Route] = field(default_factory=list)
    bound: float | None = None  # of its first part, which every plan must make room for


class Defragmenter:
    """Each method adds a goal to the plan, and a step if the goal can be reached."""

    def __init__(
        self, board: Board, units: list[list[int]], budgets: Budgets, settings: RebalanceSettings, plan: Plan
    ) -> None:
        self._board, self._cluster, self._settings, self._plan = board, board.roster.cluster, settings, plan
        pods = [board.roster.pods[pod] for unit in units for pod in unit]
        mean_value = sum(map(self._cluster.value, pods)) / max(len(pods), 1) or 1.0
        self._vacating = Vacating(board, units, budgets, mean_value * _WORTH_OF_A_MOVE / settings.payback)
        self._placer = Placer(self._cluster, make_policy(self._cluster, PolicySettings(policy="binpack")).propose, "")

    def admit(self, gang: WaitingGang, stopping: Collection[str], clock: Clock) -> None:
        board, cluster = self._board, self._cluster
        wants = [
            Want(f"#{gang.key}#{at}", pod, True, True, topology) for at, (pod, topology) in enumerate(gang.members)
        ]
        goal, draft = Goal("Fragmentation", gang.name, gang.key), _Draft(self._named(gang.claimed), clock)
        if self._fits_without(stopping, gang, wants):
            self._plan.goals.append(msgspec.structs.replace(goal, obstacle="pods that are terminating will leave room"))
            return
        parts = parts_of(cluster, wants, gang.beside)
        obstacle = next(filter(None, (self._make_room(part, ~draft.closed, draft) for part in parts)), "")
        follow(board, draft.routes)
        goal = msgspec.structs.replace(goal, bound=draft.bound or 0.0)
        obstacle = obstacle or self._why_not_worth_it(gang, board.moves(_pods(draft.routes)), draft.routes)
        if not obstacle:
            with board.following():
                results = self._placer.together(wants, 0.0, gang.beside)
            if not isinstance(results, Refusal):
                places = tuple(each.placement for each in results)
                nodes = tuple(dict.fromkeys(each.node for each in places))
                self._add(msgspec.structs.replace(goal, nodes=nodes, places=places), draft.routes)
                return
            obstacle = f"it would still have no place: {results.message}"
        undo(board, draft.routes)
        self._plan.goals.append(msgspec.structs.replace(goal, obstacle=obstacle))

    def gather(self, gathering: Gathering, claimed: Collection[str], clock: Clock) -> bool:
        """Returns whether that pays. No other pod is moved to its nodes, as it is the last to leave."""
        board, cluster, gang, unit = self._board, self._cluster, gathering.pods, self._vacating.unit
        records, table, barred = [board.roster.pods[pod] for pod in gang], board.table, self._named(claimed)
        if not board.placed.keys().isdisjoint(gang) or len(gang) > board.room[table.budget_row]:
            return False
        with without(cluster, records):
            shapes, _ = shapes_of(cluster, [successor(pod, "#") for pod in records])
            newcomers = [self._newcomers(shape, ~barred) for shape in shapes]
        closed = barred | self._named([pod.node for pod in records])
        question = Question(newcomers, gathering.domain, closed, self._surcharge(gathering), gang)
        answer = self._vacating.cheapest(question, clock)
        if answer.slots is None:
            return False
        follow(board, answer.routes)
        routes = [*answer.routes, own] if (own := self._route_into(gang, shapes, answer.slots)) else answer.routes
        extra = {pod: float(table.stake[pod]) * gathering.shortening for pod in gang}
        moves = board.moves(_pods(routes))
        if not own or sum(move.gain - move.cost for move in moves) + sum(extra.values()) <= 0:
            undo(board, routes)
            return False
        nodes = tuple(dict.fromkeys(cluster.nodes.names[place[0]] for place in own.values()))
        # The surcharges were only to choose among the domains.
        least = len(gang) + table.fee[gang].sum() / unit
        assert question.surcharge is not None
        bound = least + max(answer.bound - question.surcharge[1:].max(), 0.0)
        self._add(Goal("Gathering", records[0].request_name, nodes=nodes, bound=float(bound)), routes, extra)
        return True

    def keep_free(self, count: int, claimed: Collection[str], clock: Clock) -> None:
        """As many as can be, up to `count` in all. No pod is moved that would lose more than `payback` of work."""
        board, cluster, vacating = self._board, self._cluster, self._vacating
        ledger, barred, is_idle = cluster.ledger, self._named(claimed), idle(cluster)
        counts = vacating.reachable & uncordoned(cluster.nodes) & ~barred
        has_devices = ledger.capacity[[at for name, at in ledger.columns.items() if "/" in name]].any(axis=0)
        counts &= has_devices | ~(counts & has_devices).any()
        if (lacking := count - int(np.count_nonzero(counts & is_idle))) > 0:
            staying = [at for at, pod in enumerate(board.roster.pods) if board.table.fee[at] > cluster.value(pod)]
            everywhere, closed = np.ones(len(counts), np.int64), barred | (counts & is_idle)

            def question(nodes: int) -> Question:
                return Question([Newcomers(None, counts & ~is_idle, nodes, 1)], everywhere, closed)

            possible, answer = vacating.most_that_fit(question(lacking), clock, staying), Answer(math.inf)
            while possible > 0 and (answer := vacating.cheapest(question(possible), clock, staying)).slots is None:
                possible -= 1 + possible // 8
            goal = Goal("FreeNodes", bound=answer.bound)
            if answer.slots is None:
                self._plan.goals.append(Goal(goal.reason, obstacle=f"{lacking} more are wanted, and no moves free any"))
            else:
                follow(board, answer.routes)
                nodes = tuple(cluster.nodes.names[row] for row in np.flatnonzero(answer.slots[0]))
                self._add(msgspec.structs.replace(goal, nodes=nodes), answer.routes)
        # Nothing is to move there for the sake of distance.
        board.by_node(board.room)[:, np.flatnonzero(counts & idle(cluster))[:count]] = 0

    def _fits_without(self, uids: Collection[str], gang: WaitingGang, wants: list[Want]) -> bool:
        cluster = self._cluster
        if not (pods := [cluster.pods[uid] for uid in uids if uid in cluster.ledger.holdings]):
            return False
        with without(cluster, pods):
            results = self._placer.together(wants, 0.0, gang.beside)
            for want in wants:
                cluster.release(want.key)
        nodes = {pod.node for pod in pods} - gang.claimed
        return not isinstance(results, Refusal) and any(each.placement.node in nodes for each in results)

    def _make_room(self, part: Part, within: Bools, draft: _Draft) -> str:
        """Returns why there is none. Parts and slices choose their domains in turn, and the last settles the moves."""
        cluster, vacating = self._cluster, self._vacating
        shapes, tie = shapes_of(cluster, [want.pod for want in part.wants])
        if len(shapes) > _MOST_SHAPES:
            return f"its pods have more than {_MOST_SHAPES} shapes"
        if refusal := next((shape.options.obstacle for shape in shapes if shape.options.obstacle), None):
            return refusal.message
        if tie and tie.is_required and len(tie.members) == len(part.wants):
            part = replace(part, required=tuple(dict.fromkeys(part.required + tie.labels)))
        within = within & part.pinned(cluster.nodes)
        domain = domain_codes(cluster.nodes, part.required) * within
        newcomers = [self._newcomers(shape, within) for shape in shapes]
        question = Question([*draft.settled, *newcomers], domain, draft.closed)
        answer = vacating.cheapest(question, draft.clock)
        draft.bound = answer.bound if draft.bound is None else draft.bound
        if answer.slots is None:
            return self._why_not(question, answer, draft)
        if part.slices:
            slices = part.in_slices(cluster.nodes)
            return next(filter(None, (self._make_room(each, domain == answer.domain, draft) for each in slices)), "")
        inside, draft.routes = domain == answer.domain, answer.routes
        draft.settled += [each._replace(allowed=each.allowed & inside, is_confined=False) for each in newcomers]
        return ""

    def _newcomers(self, shape: Shape, within: Bools) -> Newcomers:
        allowed = shape.options.allowed & sides_reachable(self._cluster, shape.options) & within
        most = 1 if cannot_share_a_node(self._cluster, shape.pod, shape.pod) else len(shape.members)
        return Newcomers(shape.demand, allowed, len(shape.members), most)

    def _why_not(self, question: Question, answer: Answer, draft: _Draft) -> str:
        left = int(self._board.room[self._board.table.budget_row])
        if (moves := self._vacating.fewest_without_budget(question, draft.clock)) and moves > left:
            return f"it takes about {moves} moves, and maxMoves leaves {left}"
        if answer.bound == math.inf and not draft.settled:
            return "no moves that are allowed make room for it"
        return "no moves were found that make room for it"

    def _why_not_worth_it(self, gang: WaitingGang, moves: list[Move], routes: list[Route]) -> str:
        """As for a lone pod: it outranks all that it disturbs, or the cluster earns more afterwards."""
        if all((self._board.roster.pods[pod].priority or 0) < gang.priority for pod in _pods(routes)):
            return ""
        cost, value = sum(move.cost - move.gain for move in moves), sum(self._cluster.value(pod) for pod in gang.pods)
        return "" if value > cost else f"the moves would cost {cost:.4g} an hour, and it earns {value:.4g}"

    def _surcharge(self, gathering: Gathering) -> Floats:
        """By domain: what the gang would lose there to distance from its data, and a little for each pod that comes."""
        table, codes, gang = self._board.table, gathering.domain, gathering.pods
        count = codes.max() + 1
        surcharge: Floats = _TIE * (len(gang) - np.bincount(codes[table.home[gang, 0]], minlength=count)).astype(float)
        for pod in gang:
            nearest = np.full(count, STEPS)
            np.minimum.at(nearest, codes, table.pull[table.profile[pod]] % FORBIDDEN)
            surcharge += table.stake[pod] * (nearest - nearest.min()) / STEPS / self._vacating.unit
        return surcharge

    def _route_into(self, gang: list[int], shapes: Sequence[Shape], slots: Ints) -> Route:
        """Every member has a place before any leaves. One with a slot on its own node restarts there."""
        board, slots, route = self._board, slots.copy(), Route()
        records: list[Pod] = [board.roster.pods[pod] for pod in gang]
        coming, staying = [], []
        for shape, own in zip(shapes, slots, strict=True):
            for pod in (gang[member] for member in shape.members):
                if own[home := board.table.home[pod, 0]]:
                    own[home] -= 1
                    staying.append((pod, (np.arange(len(own)) == home).astype(np.int64)))
                else:
                    coming.append((pod, own))
        for pod, own in coming + staying:
            place = board.find_fullest(pod, (own > 0) & board.allowed(pod, records))
            if place is None or not board.reserve(pod, place):
                for each in route:
                    board.cancel(each)
                return {}
            own[place[0]] -= 1
            route[pod] = place
        for pod in route:
            board.vacate(pod)
        return route

    def _add(self, goal: Goal, routes: list[Route], gains: dict[int, float] | None = None) -> None:
        """`gains` is what pods gain besides coming nearer to their data. Those are the last to move."""
        waves, moves, change = waves_of(self._board, routes), [], msgspec.structs.replace
        if gains:
            waves[-1] = max(waves[:-1], default=-1) + 1
        for wave, route in sorted(zip(waves, routes, strict=True), key=lambda each: each[0]):
            for pod, move in zip(route, self._board.moves(list(route)), strict=True):
                moves.append(change(move, wave=wave, gain=move.gain + (gains or {}).get(pod, 0.0)))
        weight = float(self._vacating.weights(routes).sum())
        goal = change(goal, weight=weight, bound=min(goal.bound, weight))
        self._plan.goals.append(goal)
        if moves:
            self._plan.steps.append(Step(tuple(moves), goal=goal))

    def _named(self, names: Collection[str]) -> Bools:
        nodes = self._cluster.nodes
        return np.isin(np.arange(nodes.size), [nodes.rows[name] for name in names if name in nodes.rows])


def _pods(routes: Sequence[Route]) -> list[int]:
    return [pod for route in routes for pod in route]
