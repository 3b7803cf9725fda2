"""One pass: admit from the backlog, make room for what still waits, defragment, and move pods nearer to their data."""

import math
from collections import Counter, defaultdict
from itertools import groupby

import numpy as np

from scheduler_plugin.algorithms import vacancy
from scheduler_plugin.algorithms.arrays import Floats, Ints
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.model.workloads.gang import Gang
from scheduler_plugin.planners.eligibility import HAS_TOPOLOGY, Budgets, is_complete, why_it_stays
from scheduler_plugin.planners.jobs import why_jobs_object
from scheduler_plugin.planners.rebalance.board import Board
from scheduler_plugin.planners.rebalance.clearing import Clearing
from scheduler_plugin.planners.rebalance.defragment import Defragmenter
from scheduler_plugin.planners.rebalance.places import distances_at
from scheduler_plugin.planners.rebalance.program import priced_gains
from scheduler_plugin.planners.rebalance.scattered import Gathering, gatherings, tighter_domains
from scheduler_plugin.planners.rebalance.search import Clock, Search
from scheduler_plugin.planners.rebalance.table import Roster
from scheduler_plugin.planners.rebalance_plan import Admission, Goal, Plan, Situation, Step, WaitingGang
from scheduler_plugin.planners.rebalance_settings import RebalanceSettings

_MOST_CLEARINGS, _MOST_GATHERINGS = 20, 8
# Of the time that is left: for each waiting gang, and then for gathering and for free nodes.
_GANG_SHARE, _TIDYING_SHARE = 0.8, 0.3


def plan_pass(cluster: Cluster, settings: RebalanceSettings, situation: Situation, seed: int = 0) -> Plan:
    """The cluster is used up: give it a copy."""
    return _Pass(cluster, settings, situation, seed).plan()


class _Pass:
    def __init__(self, cluster: Cluster, settings: RebalanceSettings, situation: Situation, seed: int) -> None:
        self._cluster, self._settings, self._situation, self._seed = cluster, settings, situation, seed
        self._clock, self._roster, self._budgets = Clock(settings.time_limit), Roster(cluster), Budgets(cluster)
        self._plan = Plan(settings.method)
        self._singles: list[int] = []
        self._gangs: list[list[int]] = []
        self._tied: list[list[int]] = []  # gangs with a topology, which move only to be gathered
        self._waiting: dict[int, str] = {}
        self._tidies = settings.defragment and not situation.only_waiting

    def plan(self) -> Plan:
        roster, settings, situation = self._roster, self._settings, self._situation
        for key, pod in situation.waiting.items():
            if roster.add(pod):
                self._waiting[len(roster.pods) - 1] = key
        self._enrol_running()
        gangs = sorted(situation.gangs if settings.defragment else (), key=lambda gang: -gang.priority)
        if not roster.pods:
            self._plan.goals = [Goal("Fragmentation", gang.name, obstacle="no pod may move") for gang in gangs]
            return self._plan
        most = settings.max_moves_per_owner
        owners = Counter(roster.pods[pod].owner_key for pod in self._singles)
        table, room = roster.table(settings, situation.now, {each: most for each in owners if owners[each] > most})
        running = np.arange(len(self._waiting), len(roster.pods))
        table.loss[running] = table.stake[running] * distances_at(table, running, table.home[running])
        running = np.setdiff1d(running, [pod for gang in self._tied for pod in gang]).astype(np.int64)
        self._plan.movable, self._plan.loss = len(running), float(table.loss[running].sum())
        scattered = gatherings(self._cluster, roster.pods, table, self._gangs + self._tied) if self._tidies else []
        defragments = bool(gangs or scattered or (self._tidies and settings.free_nodes))
        shortens = not situation.only_waiting and (table.loss > table.fee)[running].any()
        if not (self._waiting or defragments or shortens):
            return self._plan
        self._clock.compile_loops(table, room)
        board = Board(roster, table, room)
        if len(situation.waiting) >= settings.backlog_size:
            self._admit_backlog(board)
        defragmenter = self._defragmenter(board) if defragments else None
        gone = self._make_room(board, defragmenter, gangs)
        if defragmenter and self._tidies:
            self._tidy(defragmenter, scattered)
        self._plan.bound = self._plan.gain - self._plan.cost
        if shortens and room[table.budget_row] > 0:
            self._shorten_distances(board, np.setdiff1d(running, [*board.placed, *gone]).astype(np.int64))
        return self._plan

    def _enrol_running(self) -> None:
        cluster, staying = self._cluster, Counter[str]()
        units: defaultdict[str, list[Pod]] = defaultdict(list)
        families: defaultdict[str, list[Gang]] = defaultdict(list)
        for pod in cluster.pods.values():
            if not pod.finished and ((gang := gang_of(pod, cluster.find)) or pod.node):
                units[gang.whole if gang else pod.uid].append(pod)
                if gang:
                    families[gang.whole].append(gang)
        for key, members in units.items():
            first, family = len(self._roster.pods), families.get(key, [])
            reason = self._why_they_stay(members, family)
            is_tied = reason == HAS_TOPOLOGY and self._may_be_gathered(members, family)
            if (is_tied or not reason) and not all(self._roster.add(pod) for pod in members):
                self._roster.keep_first(first)
                reason, is_tied = "with volumes that cannot follow", False
            if reason:
                staying[reason] += sum(bool(pod.node) for pod in members)
            if is_tied or (family and not reason):
                (self._tied if is_tied else self._gangs).append(list(range(first, len(self._roster.pods))))
            elif not reason:
                self._singles.append(first)
        self._plan.staying = dict((+staying).most_common())

    def _why_they_stay(self, members: list[Pod], family: list[Gang], *, keeps_topology: bool = False) -> str:
        if (family and not is_complete(family)) or not all(pod.node for pod in members):
            return "in a gang that is not complete"
        for pod in members:
            if reason := why_it_stays(self._cluster, pod, keeps_topology=keeps_topology):
                return reason
            if pod.owner_key in self._situation.resting:
                return "in their owner's cooldown"
        if reason := why_jobs_object(self._situation.jobs, members):
            return reason
        if not self._budgets.allow(members):
            return "held by a disruption budget"
        return "" if self._clock.left else "not reached within the time limit"

    def _may_be_gathered(self, members: list[Pod], family: list[Gang]) -> bool:
        may_move = self._tidies and not self._why_they_stay(members, family, keeps_topology=True)
        return may_move and any(tighter_domains(self._cluster, members))

    def _defragmenter(self, board: Board) -> Defragmenter:
        with self._clock.stopped():
            vacancy.compile_loops()
        units = [[pod] for pod in self._singles] + self._gangs
        return Defragmenter(board, units, self._budgets, self._settings, self._plan)

    def _tidy(self, defragmenter: Defragmenter, scattered: list[Gathering]) -> None:
        plan, claimed, clock = self._plan, self._situation.claimed, Clock(_TIDYING_SHARE * self._clock.left)
        for each in scattered[:_MOST_GATHERINGS]:
            if clock.left and defragmenter.gather(each, claimed, clock) and each.pods in self._tied:
                plan.movable += len(each.pods)
                plan.staying = dict(Counter(plan.staying) - Counter({HAS_TOPOLOGY: len(each.pods)}))
        if self._settings.free_nodes:
            defragmenter.keep_free(self._settings.free_nodes, claimed, Clock(_TIDYING_SHARE * self._clock.left))

    def _by_rank(self, board: Board) -> list[int]:
        pods, value = self._roster.pods, board.table.loss
        return sorted(self._waiting, key=lambda pod: (-(pods[pod].priority or 0), -value[pod]))

    def _admit_backlog(self, board: Board) -> None:
        tiers = [
            list(tier) for _, tier in groupby(self._by_rank(board), lambda pod: self._roster.pods[pod].priority or 0)
        ]
        for tier in tiers:
            # Half of the time is left for what follows.
            clock = Clock(self._clock.left / 2 / len(tiers))
            search = Search(board.table, board.table.loss, self._settings.method, clock, self._seed)
            for pod in board.rehearse(search.run(np.array(tier), board.room)):
                self._plan.admissions.append(Admission(self._waiting[pod], board.placement(pod)))

    def _make_room(self, board: Board, defragmenter: Defragmenter | None, gangs: list[WaitingGang]) -> list[int]:
        """By priority, and within one for the gangs first. Returns the movable pods that it preempts."""
        clearing, hopeless, tries = Clearing(board, self._singles, self._budgets, self._settings), set(), 0

        def admit_gangs(down_to: float) -> None:
            while defragmenter and gangs and gangs[0].priority >= down_to and self._clock.left:
                defragmenter.admit(gangs.pop(0), self._situation.stopping, Clock(_GANG_SHARE * self._clock.left))

        for pod in self._by_rank(board):
            record = self._roster.pods[pod]
            admit_gangs(record.priority or 0)
            shape = record.requests, record.rules, record.volumes, record.may_preempt
            if tries == _MOST_CLEARINGS or not self._clock.left:
                break
            if pod in board.placed or shape in hopeless or board.reserve(pod, board.find(pod, board.allowed(pod))):
                continue
            tries += 1
            if step := clearing.make_room(pod, self._waiting[pod]):
                self._plan.steps.append(step)
            else:
                hopeless.add(shape)
        admit_gangs(-math.inf)
        self._plan.goals += [Goal("Fragmentation", gang.name, obstacle="the time ran out") for gang in gangs]
        evicted = {pod.uid for pod in clearing.evicted}
        return [pod for pod in self._singles if self._roster.pods[pod].uid in evicted]

    def _shorten_distances(self, board: Board, pods: Ints) -> None:
        table, room = board.table, board.room.copy()
        promise, singles = np.zeros(len(table.loss)), np.intersect1d(pods, self._singles).astype(np.int64)
        promise[pods] = priced_gains(table, pods, room, np.zeros(len(room)))
        best = np.sort(promise)[::-1]
        bound = best[: room[table.budget_row]].sum()
        rivals = np.sort(promise[singles])[::-1]
        gangs = sorted(self._gangs, key=lambda gang: -promise[gang].mean())
        for gang in gangs:
            self._move_gang(board, gang, promise, rivals)
        search = Search(table, promise, self._settings.method, self._clock, self._seed)
        moved = board.finish_with(search.run(singles, board.room))
        self._plan.steps += [Step((move,)) for move in board.moves(moved)]
        self._plan.method = search.method
        if (price := search.prices) is not None:
            bound = min(bound, priced_gains(table, pods, room, price).sum() + (price * room.clip(0)).sum())
        self._plan.bound += float(bound)

    def _move_gang(self, board: Board, gang: list[int], promise: Floats, rivals: Floats) -> None:
        """Every member gets a place before any leaves, and they must gain more than the moves that they crowd out."""
        left = int(board.room[board.table.budget_row])
        crowded_out = rivals[max(left - len(gang), 0) : left].sum()
        if len(gang) > left or promise[gang].sum() <= crowded_out or not self._clock.left:
            return
        records, reserved = [self._roster.pods[pod] for pod in gang], list[int]()
        for pod in gang:
            allowed = board.allowed(pod, records) & board.no_wider(gang, [board.placed[each][0] for each in reserved])
            if not board.reserve(pod, board.find(pod, allowed)):
                break
            reserved.append(pod)
        moves = board.moves(reserved)
        is_worth_it = reserved == gang and sum(move.gain - move.cost for move in moves) > crowded_out
        for pod in reserved:
            (board.vacate if is_worth_it else board.cancel)(pod)
        if is_worth_it:
            self._plan.steps.append(Step(tuple(moves)))
