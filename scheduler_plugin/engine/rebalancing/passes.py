"""When the rebalancer plans, and what becomes of its plans."""

import math

from scheduler_plugin.engine.actions import MakePlan, Outbox
from scheduler_plugin.engine.rebalancing.backlog import Backlog, lacks_only_room
from scheduler_plugin.engine.rebalancing.moves import Moves
from scheduler_plugin.placement import refusals
from scheduler_plugin.planners.rebalance_plan import Plan, Situation
from scheduler_plugin.planners.rebalance_settings import RebalanceSettings
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Workload


class Passes:
    """A full pass every interval. When plans are applied, also a pass for waiting work alone where that may help."""

    def __init__(
        self, settings: RebalanceSettings, backlog: Backlog, moves: Moves, timers: Timers, outbox: Outbox
    ) -> None:
        self._settings, self._backlog, self._moves, self._timers, self._outbox = (
            settings,
            backlog,
            moves,
            timers,
            outbox,
        )
        self._applies = self._is_planning = self._is_overdue = False
        self._offered: set[Workload] = set()
        self._lowest_priority: int | None = None  # of the backlog, while it is set aside
        self._next_backlog_pass = -math.inf

    def start(self, applies: bool) -> None:
        self._applies = applies
        self._timers.after(self._settings.interval, self._plan_everything)
        if applies:
            self._timers.after(self._settings.waiting_interval, self._review_waiting)

    def planned(self, plan: Plan | None) -> None:
        self._is_planning, self._lowest_priority = False, None
        if plan and self._applies:
            self._moves.counts["admitted"] += self._backlog.admit(plan.admissions)
            self._moves.follow(plan.steps)
            # If its step has gone stale, a gang need not wait for the next full pass.
            helped = {step.goal.key for step in plan.steps if step.goal}
            self._offered = {each for each in self._offered if each.key not in helped}
        self._backlog.put_back()
        if self._is_overdue:
            self._timers.after(0.0, self._plan_everything)
            self._is_overdue = False

    def room_opened(self, requeued: list[Workload]) -> None:
        """The backlog's lowest priority waits for a pass. Work that outranks it does not."""
        if not self._applies:
            return
        short, now = [each for each in requeued if lacks_only_room(each) and not each.completes_gang], self._timers.now
        if short and not self._is_planning and now >= self._next_backlog_pass:
            workloads = self._backlog.workloads(short)
            self._next_backlog_pass = now + 1.0
            if len(workloads) >= self._settings.backlog_size:
                self._next_backlog_pass = now + self._settings.waiting_interval
                self._lowest_priority = min(each.priority for each in workloads)
                self._plan(workloads, only_waiting=True)
        self._backlog.set_aside(each for each in short if each.priority == self._lowest_priority)

    def _plan_everything(self) -> None:
        self._is_overdue = self._is_planning
        if not self._is_planning:
            self._timers.after(self._settings.interval, self._plan_everything)
            self._moves.abandon()
            self._plan(self._backlog.workloads(), only_waiting=False)

    def _review_waiting(self) -> None:
        self._timers.after(self._settings.waiting_interval, self._review_waiting)
        if not self._is_planning:
            workloads = self._backlog.workloads()
            if not self._offered.issuperset([*filter(self._may_be_helped, workloads), *self._gangs()]):
                self._plan(workloads, only_waiting=True)

    def _gangs(self) -> list[Workload]:
        return self._moves.defragmenting.workloads() if self._settings.defragment else []

    def _may_be_helped(self, workload: Workload) -> bool:
        is_fragmented = workload.refusal is not None and workload.refusal.reason == refusals.FRAGMENTED
        return is_fragmented or (self._settings.preemption and workload.sample.may_preempt)

    def _plan(self, workloads: list[Workload], *, only_waiting: bool) -> None:
        defragmenting, gangs = self._moves.defragmenting, self._gangs()
        self._is_planning, self._offered = True, {*workloads, *gangs}
        situation = Situation(
            self._backlog.offer(workloads),
            self._moves.resting(),
            only_waiting,
            defragmenting.offer(gangs),
            defragmenting.claimed(),
            self._timers.now,
            defragmenting.stopping() if gangs else frozenset(),
        )
        self._outbox.put(MakePlan(situation))
