"""Reserving the room that will be free soonest for workloads that would otherwise never get any.

Reserving early idles nodes, and reserving late lengthens the longest waits. So a workload first waits for some times
as long as work runs here, unless its deadline is near.
"""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from scheduler_plugin.cluster.ledger import Holding
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.prices import price_unit
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.reservations import Rank, Reason, Reservation, Reservations
from scheduler_plugin.placement.soonest import SoonestRoom, soonest
from scheduler_plugin.policies.base import Policy
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.order import OVERDUE, TIME_TO_DRAIN
from scheduler_plugin.queueing.quotas import SHORT_OF_SHARE, could_ever_have
from scheduler_plugin.queueing.run_times import RunTimes
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Workload

_LEAST_PATIENCE, _RUNS_OF_PATIENCE = 60.0, 6
_SHORTEST_STALL = 3600.0  # The pods in the way may never end.
_TIME_TO_START = 10.0  # One that has all its room and still waits lacks something that waiting will not bring.
_NODES_PER_WORKLOAD, _MOST_WORKLOADS = 50, 8
_MOST_CLAIMED = 0.25  # of the nodes, unless one workload needs more
_MOST_CONSIDERED, _MOST_TRIED = 256, 4
_MOST_SHAPES = 4096

_Due = tuple[int, int, float, int, Workload]


@dataclass(slots=True)
class _Served:
    rank: Rank
    progressed: float
    shortfall: float = math.inf
    next_plan: float = -math.inf
    openings: int = -1


class Starvation:
    def __init__(
        self,
        cluster: Cluster,
        policy: Policy,
        reservations: Reservations,
        gangs: Gangs,
        late: LateMembers,
        run_times: RunTimes,
        timers: Timers,
        wait: float | None,
    ) -> None:
        self._cluster, self._policy, self._reservations, self._gangs = cluster, policy, reservations, gangs
        self._late, self._run_times, self._timers, self._wait = late, run_times, timers, wait
        self._lacking: dict[Workload, int] = {}  # with the number of its one live entry in a heap
        self._turns: list[tuple[float, int, Workload]] = []
        # Those whose turn has come: ordinary work, and gangs that lack members.
        self._due: tuple[list[_Due], list[_Due]] = [], []
        self.served: dict[Workload, _Served] = {}
        self._started: OrderedDict[Hashable, float] = OrderedDict()  # when each shape last did, with nothing reserved
        self._latest_placed, self._lowest_priority = -math.inf, math.inf
        self._alarm = math.inf  # Later turns wait for the next review, which comes before any room is given out.
        self._latest_deadline = -math.inf
        self._serial = itertools.count()

    @property
    def has_patient_work(self) -> bool:
        """Whether work that can wait for hours may be among that which lacks room."""
        return self._latest_deadline - self._timers.now > TIME_TO_DRAIN

    def placed(self, workload: Workload) -> None:
        if workload.since > self._latest_placed:
            self._latest_placed = workload.since
        self._note_priority(workload.priority)
        if self._lacking and workload not in self.served:
            self._started[shape := workload.shape] = self._timers.now
            self._started.move_to_end(shape)
            if len(self._started) > _MOST_SHAPES:
                self._started.popitem(last=False)

    def refused(self, workload: Workload) -> None:
        self._note_priority(workload.priority)
        if workload.refusal is None or workload.refusal.reason not in (*refusals.SHORT_OF_ROOM, *SHORT_OF_SHARE):
            self.forget(workload)
        elif served := self.served.get(workload):
            served.openings = -1
        elif workload not in self._lacking or workload.completes_gang:
            self._latest_deadline = max(self._latest_deadline, workload.deadline)
            self._consider_at(
                workload, turn := self._timers.now if self._goes_first(workload) else self._turn(workload)
            )
            self._alarm = min(self._alarm, turn)

    def forget(self, workload: Workload) -> None:
        if self._lacking.pop(workload, None) is None:
            return
        if workload in self.served:
            self._release(workload)
        if len(self._turns) + sum(map(len, self._due)) > 64 + 2 * len(self._lacking) or not self._lacking:
            self._turns = sorted(each for each in self._turns if self._lacking.get(each[-1]) == each[-2])
            for due in self._due:
                due[:] = sorted(each for each in due if self._lacking.get(each[-1]) == each[-2])
            if not self._lacking:
                self._started.clear()
                self._alarm, self._latest_deadline = math.inf, -math.inf

    def next_time(self) -> float:
        """When a workload's first turn comes, or a reservation is to be planned again or may have stalled."""
        if not self.served:
            return self._alarm
        times = [
            max(each.next_plan, each.progressed + self._stall(workload) * (each.openings == self._cluster.openings))
            for workload, each in self.served.items()
        ]
        return min([self._alarm, *times])

    def review(self) -> None:
        """Call it before any room is given out."""
        now = self._timers.now
        if self._alarm <= now:
            self._alarm = math.inf
        for workload, served in list(self.served.items()):
            self._keep_up(workload, served)
        for _ in range(_MOST_CONSIDERED):
            if not self._turns or self._turns[0][0] > now:
                break
            _, number, workload = heapq.heappop(self._turns)
            if self._lacking.get(workload) == number:
                self._consider(workload)
        for due in reversed(self._due):
            self._serve_first(due)

    def _serve_first(self, due: list[_Due]) -> None:
        for _ in range(_MOST_TRIED):
            while due and self._lacking.get(due[0][-1]) != due[0][-2]:
                heapq.heappop(due)
            if not due or not self._make_way_for(due[0][-1]):
                return
            self._serve(heapq.heappop(due)[-1])

    def _note_priority(self, priority: int) -> None:
        if priority < self._lowest_priority:
            self._lowest_priority = priority
            for each in [each for each in self._lacking if each.priority > priority and each not in self.served]:
                self._consider_at(each, self._timers.now)

    def _goes_first(self, workload: Workload) -> bool:
        return workload.completes_gang or workload.priority > self._lowest_priority

    def _patience(self, workload: Workload) -> float:
        allowed = workload.deadline - workload.since
        if self._wait is not None:
            return min(self._wait, allowed / 2)
        patience = min(_RUNS_OF_PATIENCE * self._run_times.mean, (allowed - TIME_TO_DRAIN) / 4, OVERDUE)
        return min(max(patience, _LEAST_PATIENCE), allowed / 2)

    def _stall(self, workload: Workload) -> float:
        return max(_SHORTEST_STALL, self._patience(workload))

    def _turn(self, workload: Workload) -> float:
        """When it starves. While others of its shape start unaided, it is only behind them in the order."""
        since = workload.since
        if self._wait is None:
            since = max(since, self._started.get(workload.shape, since))
        return min(since + self._patience(workload), workload.since + (OVERDUE if self._wait is None else math.inf))

    def _rank(self, workload: Workload, *, weighs_price: bool = True) -> Rank | None:
        """Whom its reservation would keep out. Higher priority need not starve to keep out the lower."""
        is_overtaken = self._wait is None or workload.since < self._latest_placed
        is_starved = is_overtaken and self._turn(workload) <= self._timers.now
        if workload.completes_gang or (is_starved and (not weighs_price or self._is_worth_it(workload))):
            return workload.rank
        return (workload.priority, -1) if self._goes_first(workload) else None

    def _consider_at(self, workload: Workload, time: float) -> None:
        self._lacking[workload] = number = next(self._serial)
        heapq.heappush(self._turns, (time, number, workload))

    def _consider(self, workload: Workload) -> None:
        if rank := self._rank(workload, weighs_price=False):
            self._lacking[workload] = number = next(self._serial)
            heapq.heappush(self._due[workload.completes_gang], (-rank[0], -rank[1], workload.since, number, workload))
        else:
            now = self._timers.now
            self._consider_at(workload, max(self._turn(workload), now + min(max((now - workload.since) / 16, 1), 60)))

    def _make_way_for(self, workload: Workload) -> bool:
        """Few have room reserved at a time. Gangs that lack members have a limit of their own."""
        pool = int(np.count_nonzero(self._cluster.nodes.ours))
        rivals = [each for each in self.served if each.completes_gang is workload.completes_gang]
        claimed = len(self._reservations.awaited_nodes())
        has_room = len(rivals) < min(max(pool // _NODES_PER_WORKLOAD, 1), _MOST_WORKLOADS)
        if not rivals or (has_room and claimed + workload.minimum <= _MOST_CLAIMED * pool):
            return True
        lowest = min(rivals, key=lambda each: self.served[each].rank)
        if lowest.priority >= workload.priority:
            return False
        self._release(lowest)
        self._consider_at(lowest, self._timers.now + 1)
        return True

    def _serve(self, workload: Workload) -> None:
        now, rank = self._timers.now, self._rank(workload)
        if rank is None or workload.key in self._reservations.by_owner or not self._plan(workload, _Served(rank, now)):
            self._consider_at(workload, now + max(self._patience(workload) / 16, _LEAST_PATIENCE))

    def _keep_up(self, workload: Workload, served: _Served) -> None:
        """Other nodes may now be free sooner, or its own be cordoned."""
        now = self._timers.now
        rank = (self._rank(workload) or served.rank) if served.rank < workload.rank else workload.rank
        if served.rank < rank or served.rank > workload.rank:
            served.rank, served.openings, served.next_plan = rank, -1, now
        stall = self._stall(workload)
        is_stalled = now >= served.progressed + stall
        if now < served.next_plan or (served.openings == self._cluster.openings and not is_stalled):
            return
        is_taken_over = any(each.reason is not Reason.WAITED for each in self._reservations.owned_by(workload.key))
        if is_taken_over or not self._plan(workload, served):
            self._release(workload)
            self._consider_at(workload, now + _LEAST_PATIENCE)
        elif now >= served.progressed + stall:
            self._release(workload)
            self._consider_at(workload, now + stall)  # Others get their turn.

    def _plan(self, workload: Workload, served: _Served) -> bool:
        reservations, now, pods = self._reservations, self._timers.now, self._pods_of(workload)
        old, has_time = reservations.owned_by(workload.key), workload.deadline - now > TIME_TO_DRAIN
        if not pods or not (old or could_ever_have(self._cluster, pods)):
            return False
        if workload.refusal and workload.refusal.reason in SHORT_OF_SHARE:
            room: SoonestRoom | None = self._share_for(pods)
        else:
            room = self._nodes_for(workload, pods, [each.node for each in old], has_time)
        if room is None:
            return False
        self._note_progress(workload, served, room)
        if sorted((each.node, each.rank) for each in old) != sorted((node, served.rank) for node in room.nodes):
            reservations.release_owned(workload.key)
            for pod, node in zip(pods, room.nodes, strict=True):
                key = reservations.new_key()
                reservations.add(
                    Reservation(key, workload.key, Reason.WAITED, served.rank, pod, node, since=workload.since)
                )
        is_shared = self._wait is None and now < workload.since + OVERDUE and all(room.nodes)
        # A guess about the pods in the way can only be trusted so far.
        wait = room.wait if room.is_certain or has_time else 0.0
        for each in reservations.owned_by(workload.key):
            each.ready_at, each.trusts_estimates = now + wait, has_time
            each.shape = workload.shape if is_shared else None
        served.next_plan, served.openings = now + max(1.0, len(pods) / 20), self._cluster.openings
        self.served[workload] = served
        return True

    def _pods_of(self, workload: Workload) -> list[Pod]:
        pods = [each.pod for each in workload.needed]
        gang = self._gangs.of(workload.sample) if pods and workload.family else None
        return pods + [each.pod for each in self._late.expected(gang, pods)] if gang else pods

    def _note_progress(self, workload: Workload, served: _Served, room: SoonestRoom) -> None:
        now = self._timers.now
        if not room.shortfall:
            if served.shortfall:
                served.progressed, served.shortfall = now + _TIME_TO_START - self._stall(workload), 0.0
                self._cluster.openings += 1  # So that it is tried.
        elif room.is_certain or room.shortfall < served.shortfall or not served.shortfall:
            served.progressed, served.shortfall = now, min(room.shortfall, served.shortfall or math.inf)

    def _nodes_for(self, workload: Workload, pods: list[Pod], kept: list[str], has_time: bool) -> SoonestRoom | None:
        nodes, gang = self._cluster.nodes, self._gangs.of(workload.sample)
        taken = self._reservations.awaited_nodes(but_by=workload.key)
        usable, label = np.ones(nodes.size, bool), gang.topology.required if gang else ""
        own = self._gangs.families.get(gang.whole, {}) if gang else {}
        if label and (beside := [nodes.rows[node] for _, node in own.values() if node in nodes.rows]):
            usable &= nodes.label(label)[0] == nodes.label(label)[0][beside[0]]
        usable[[nodes.rows[name] for name in taken if name in nodes.rows]] = False

        def remaining(holding: Holding) -> tuple[float, bool]:
            """Its own pods will not leave before the gang is whole."""
            return (math.inf, False) if holding.pod.uid in own else self._remaining(holding)

        return soonest(self._cluster, pods, usable, remaining, kept, domain_label=label, may_gamble=has_time)

    def _share_for(self, pods: list[Pod]) -> SoonestRoom:
        """It cannot start before another of its tenant's pods has left."""
        namespace = pods[0].namespace
        theirs = [each for each in self._cluster.ledger.holdings.values() if each.pod.namespace == namespace]
        wait, _ = min(map(self._remaining, theirs), default=(0.0, False))
        return SoonestRoom([""] * len(pods), wait, False, len(theirs) + 1)

    def _remaining(self, holding: Holding) -> tuple[float, bool]:
        return self._run_times.remaining(holding.key, holding.since, holding.pod.time_limit, self._timers.now)

    def _release(self, workload: Workload) -> None:
        del self.served[workload]
        for each in self._reservations.owned_by(workload.key):
            if each.reason is Reason.WAITED:
                self._reservations.release(each.key)

    def _is_worth_it(self, workload: Workload) -> bool:
        """A reservation waives the price, so it would put cheap work ahead of better."""
        pod, prices = workload.sample, self._policy.prices()
        cost = sum(prices.get(resource, 0.0) * amount / price_unit(resource) for resource, amount in pod.requests)
        return self._cluster.value(pod) >= cost / 2
