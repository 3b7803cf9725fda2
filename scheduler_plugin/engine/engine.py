"""The engine as its drivers see it.

Set the time with `at`, `handle` what happened, call `tick` at `next_time`, and carry out what `take_actions` returns.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import Action, Outbox, Warn
from scheduler_plugin.engine.changes import Changes
from scheduler_plugin.engine.cleanup import Cleanup
from scheduler_plugin.engine.cycle import Cycle
from scheduler_plugin.engine.evictions import Evictions
from scheduler_plugin.engine.gathering import Gathering
from scheduler_plugin.engine.intake import Intake
from scheduler_plugin.engine.lifecycle import Lifecycle, make_table
from scheduler_plugin.engine.names import Names
from scheduler_plugin.engine.placing import Placing
from scheduler_plugin.engine.preemption.broken import BrokenGangs
from scheduler_plugin.engine.preemption.preemption import Preemption
from scheduler_plugin.engine.preemption.search import VictimSearch
from scheduler_plugin.engine.rebalancing.backlog import Backlog
from scheduler_plugin.engine.rebalancing.defragmenting import Defragmenting
from scheduler_plugin.engine.rebalancing.moves import Moves
from scheduler_plugin.engine.rebalancing.passes import Passes
from scheduler_plugin.engine.recovery import Recovery
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.engine.signals import Signals
from scheduler_plugin.engine.steps.running import Running
from scheduler_plugin.engine.steps.starting import Starting
from scheduler_plugin.engine.steps.waiting import Waiting
from scheduler_plugin.engine.steps.withdrawing import Withdrawing
from scheduler_plugin.engine.tracker import Tracker
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.model.kinds import Record, identity
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.placer import Placer
from scheduler_plugin.placement.preparation import Preparation
from scheduler_plugin.placement.reservations import Reservations
from scheduler_plugin.policies.registry import make_policy
from scheduler_plugin.queueing.fairness import Fairness
from scheduler_plugin.queueing.follow_ups import FollowUps
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.hints import Hints
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.order import Order
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.run_times import RunTimes
from scheduler_plugin.queueing.starvation import Starvation
from scheduler_plugin.queueing.successors import Successors
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.victims import Victims


class Engine:
    """Drivers may read its public parts. They change them only through `handle` and `tick`."""

    def __init__(
        self, settings: EngineSettings | None = None, observer: Callable[[Action], None] | None = None
    ) -> None:
        """`observer` is shown every action, whoever carries it out."""
        self.settings = settings = settings or EngineSettings()
        self.started, self._observer = False, observer
        self.timers, self.outbox = timers, outbox = Timers(), Outbox()
        self.cluster = cluster = Cluster(settings)
        self.policy = policy = make_policy(cluster, settings)
        self.reservations = reservations = Reservations(cluster)
        self._preparation = preparation = Preparation(cluster)
        self.gangs = gangs = Gangs(cluster, may_narrow=not settings.autoscaler_hints)
        self.run_times = run_times = RunTimes()
        self.order = order = Order(settings.queue.order, cluster, run_times, Fairness(cluster, timers), timers)
        self.queue = queue = Queue(cluster, reservations, order, timers, settings.slot_length, settings.slot_size)
        successors = Successors(cluster, reservations, queue, timers, settings.hold_timeout)
        self._late = late = LateMembers(cluster, reservations, gangs, timers, settings.hold_timeout)
        self.starvation = starvation = Starvation(
            cluster, policy, reservations, gangs, late, run_times, timers, settings.starvation_wait
        )
        follow_ups = FollowUps(cluster, reservations, run_times, starvation, timers, settings.queue.order == "value")
        placer = Placer(cluster, policy.propose, settings.policy)
        placing = Placing(cluster, placer, reservations, order, gangs, successors, late, timers)
        hints = Hints(settings.autoscaler_hints, queue)

        self.workloads = workloads = Workloads(reservations, preparation, queue, gangs, starvation, timers)
        self.names = names = Names(settings.duplicate_window, settings.most_names)
        signals = Signals(timers)
        starting = Starting(cluster, workloads, placing, preparation, timers, signals, outbox, settings.start_timeout)
        self.withdrawing = Withdrawing(workloads, queue, hints, timers, signals, outbox)
        table = make_table(
            Waiting(workloads, queue, starvation, hints, late, timers, signals, outbox),
            starting,
            Running(cluster, workloads, gangs, hints, names, timers, signals, outbox, settings),
            self.withdrawing,
        )
        self.lifecycle = lifecycle = Lifecycle(table, signals, workloads)

        self._tracker = tracker = Tracker(cluster, workloads, gangs, starting, lifecycle, timers)
        self.recovery = Recovery(cluster, workloads, gangs, names, placing, tracker, lifecycle, timers, outbox)
        self.intake = Intake(settings, cluster, workloads, names, self.recovery, tracker, lifecycle, timers, outbox)
        gathering = Gathering(cluster, workloads, queue, gangs, successors, late, self.recovery, lifecycle, timers)
        self.evictions = evictions = Evictions(cluster, reservations, timers, outbox)
        victims = Victims(cluster, gangs, timers, settings.min_runtime)
        search = VictimSearch(cluster, placer, reservations, gangs, late, victims, evictions, timers)
        broken = BrokenGangs(cluster, gangs, victims, timers, outbox, settings.hold_timeout)
        self.preemption = Preemption(cluster, reservations, queue, victims, broken, search, evictions, timers)
        self.cycle = Cycle(
            cluster, queue, gathering, order, placing, self.preemption, starvation, follow_ups, reservations,
            workloads, lifecycle, signals, timers, shows_hints=settings.autoscaler_hints > 0,
        )  # fmt: skip
        backlog = Backlog(queue, placing, lifecycle, settings.rebalance.backlog_size)
        defragmenting = Defragmenting(cluster, placer, reservations, queue, gangs, late, evictions, timers)
        self.moves = moves = Moves(
            settings, cluster, reservations, successors, gangs, queue, backlog, defragmenting, evictions, timers
        )
        self._passes = Passes(settings.rebalance, backlog, moves, timers, outbox)
        cleanup = Cleanup(cluster, workloads, timers, outbox, settings.keep_finished)
        self._changes = Changes(
            cluster,
            policy,
            reservations,
            preparation,
            queue,
            gangs,
            successors,
            late,
            run_times,
            follow_ups,
            workloads,
            tracker,
            cleanup,
            moves,
        )
        self._handlers = self._route()

    @property
    def now(self) -> float:
        return self.timers.now

    @property
    def attempts(self) -> Counter[str]:
        """Tries of workloads, by how they ended."""
        return self.cycle.attempts + Counter(error=self.withdrawing.failed_starts)

    def at(self, now: float) -> "Engine":
        self.timers.now = now
        return self

    def handle(self, event: events.Event) -> str | None:
        answer = self._handlers[type(event)](event)
        self.lifecycle.settle()
        return answer

    def observe(self, record: Record) -> None:
        self.handle(events.Observed(record))

    def forget(self, kind: type[Record], key: str) -> None:
        self.handle(events.Gone(kind, key))

    def next_time(self, may_place: bool = True) -> float:
        time = min(self.timers.next_time(), self.reservations.next_time(), self._preparation.next_time())
        return (
            min(
                time,
                self.queue.slot_time(),
                self.queue.look_time(),
                self.starvation.next_time(),
                self.preemption.next_time(),
            )
            if may_place
            else time
        )

    def tick(self, may_place: bool = True) -> bool:
        """Do what is due. Returns whether a slot was closed."""
        now, queue = self.timers.now, self.queue
        if lapsed := self.reservations.expire(now):
            for uid, count in self._late.lapsed(lapsed).items():
                message = f"{count} of its gang's pods did not come in time, so their room is freed"
                self.outbox.put(Warn(self.cluster.pods[uid], "MembersLate", message))
        self._preparation.expire(now)
        while self.timers.run_next():
            self.lifecycle.settle()
        if not may_place:
            return False
        # Held room goes to its pod in this slot, so whoever outranks that pod must be in the slot too.
        is_contested = self.reservations.holds_any and queue.is_outdated and queue.slot_time() <= now
        if self.starvation.next_time() <= now:
            self.starvation.review()
        if queue.look_time() <= now or is_contested:
            self.starvation.review()
            if requeued := queue.look():
                self._passes.room_opened(requeued)
        if queue.slot_time() > now:
            self.preemption.clear()
            return False
        self.cycle.run()
        return True

    def take_actions(self) -> list[Action]:
        actions = self.outbox.take()
        actions += self._preparation.take_writes()
        if observer := self._observer:
            for action in actions:
                observer(action)
        return actions

    def _route(self) -> dict[type[events.Event], Callable[[Any], str | None]]:
        intake, recovery, tracker = self.intake, self.recovery, self._tracker
        return {
            events.Observed: lambda event: self._set(type(event.record), identity(event.record), event.record),
            events.Gone: lambda event: self._set(event.kind, event.key, None),
            events.Orphaned: lambda event: recovery.discard(event.made),
            events.Received: intake.receive,
            events.ExpiryChanged: lambda event: intake.change_expiry(event.name, event.expires),
            events.Submitted: lambda event: intake.submit(event.request),
            events.Unreadable: lambda event: intake.refuse(event.name, event.source, event.error, event.original),
            events.Declined: lambda it: intake.notify(it.name, it.source, it.outcome, it.reason, it.message),
            events.Cancelled: lambda event: intake.cancel(event.name, event.source),
            events.Recalled: lambda event: recovery.recall(event.decision, event.is_open),
            events.Committed: lambda event: recovery.keep_only(event.is_open),
            events.Started: self._start,
            events.Resumed: recovery.begin,
            events.RebalancingStarted: lambda event: self._passes.start(event.may_evict),
            events.Created: self._created,
            events.CreateFailed: tracker.not_created,
            events.RefusedByServer: tracker.not_created,
            events.DryRunAnswered: lambda event: self.evictions.dry_run_answered(event.request, event.admitted),
            events.PreparationFailed: lambda event: tracker.claims_changed(
                self._preparation.failed(event.subject), event.message
            ),
            events.ClaimWritten: lambda event: tracker.claims_changed(
                self._preparation.written(event.outcome, self.timers.now), event.outcome.failure
            ),
            events.PodBound: lambda event: tracker.bound(event.uid),
            events.BindFailed: self._bind_failed,
            events.Deleted: self._deleted,
            events.DeleteFailed: lambda event: self.withdrawing.delete_failed(event.uid, event.message),
            events.Planned: lambda event: self._passes.planned(event.plan),
            events.EvictionAnswered: lambda event: self.evictions.answered(event.uid, event.is_evicted),
        }

    def _set(self, kind: type[Record], key: str, record: Record | None) -> None:
        (self._changes.apply if self.started else self.cluster.set)(kind, key, record, self.timers.now)
        if self.order.name == "fair":
            self.order.fairness.catch_up()
        self.preemption.changed(kind, key)

    def _start(self, event: events.Started) -> None:
        self.started = True
        if event.awaits_decisions:
            self.recovery.await_decisions()
        self._changes.catch_up()
        if self.settings.preemption and event.may_evict:
            self.preemption.start()

    def _created(self, event: events.Created) -> None:
        stored = event.stored
        if self._tracker.created(event.request, stored):
            if isinstance(stored, Pod) and stored.uid not in self.cluster.pods:
                self._set(Pod, stored.uid, stored)
            self._tracker.proceed(event.request)

    def _bind_failed(self, event: events.BindFailed) -> None:
        if event.is_gone:
            self._set(Pod, event.uid, None)
        self._tracker.bind_failed(event.uid, event.message)

    def _deleted(self, event: events.Deleted) -> None:
        # A pod known only from the answer to its creation may never show in a watch that had to list again.
        if (pod := self.cluster.pods.get(event.uid)) and not (pod.node or pod.deleting):
            self._set(Pod, event.uid, None)
        self.withdrawing.deleted(event.uid)
