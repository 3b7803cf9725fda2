"""The long-running scheduler: sync, win the Lease, decide until told to stop, drain."""

import asyncio
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import structlog

from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import Action, Delete
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.kube import Api, Lease, NotLeader
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.queueing.workload import State
from scheduler_plugin.service import memory
from scheduler_plugin.service.batching import patience
from scheduler_plugin.service.executor import Executor
from scheduler_plugin.service.group_status import GroupStatus
from scheduler_plugin.service.journal import Journal
from scheduler_plugin.service.kafka_link import KafkaLink
from scheduler_plugin.service.mirror import Mirror
from scheduler_plugin.service.orphans import Orphans
from scheduler_plugin.service.pause import Pause
from scheduler_plugin.service.quarantine import Suspected, in_this_slot, suspecting
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.service.status.recorder import Recorder
from scheduler_plugin.service.takeover import Handover, Setback

T = TypeVar("T")
_HEARTBEAT = 0.25
_LONGEST_SILENCE = 5.0  # of the loop, before it counts as dead
_LONGEST_CATCH_UP = 120.0
_HEAD_START = 15.0  # for what the last leader announced, before other pods may take its room
_MOST_WAITING_BYTES = 128 * 2**20
_MOST_UNPUBLISHED = 20_000

log = structlog.get_logger(__name__)


class Rehearsal(Protocol):
    """Stands in for every write in a dry run."""

    def start(self, awaits_decisions: bool) -> None: ...

    def settle(self) -> None: ...

    def saw(self, pod: Pod) -> None: ...


class Service:
    """One term of one replica. When it can no longer be sure that it alone writes, it raises, and is started anew."""

    def __init__(
        self,
        settings: Settings,
        api: Api,
        rehearse: Callable[[Engine, Callable[[Action], None]], Rehearsal] | None = None,
        setback: Setback | None = None,
    ) -> None:
        self.settings = settings
        self.api = api
        self.recorder = Recorder(settings.tenants)
        self.engine = Engine(settings, self.recorder.observe)
        self.rebalance_plan: dict[str, Any] | None = None  # the latest, as `plan rebalance --json` prints it
        self.progress = time.monotonic()
        self.is_synced = False
        self.is_draining = False
        self._rehearse = rehearse
        self._rehearsal: Rehearsal | None = None
        self._epoch = time.time() - time.monotonic()  # Unix time that cannot jump
        self._poked = asyncio.Event()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._tasks: list[asyncio.Task[Any]] = []
        self._orphans = Orphans()
        self.mirror = Mirror(api, self.poke, self._orphans, self._saw if rehearse else None)
        self.journal = Journal(settings, self.poke, lambda: self.lease.is_leader())
        self._kafka = KafkaLink(settings, self.journal, self.poke, self._end, rehearse is not None, setback)
        self.executor = Executor(settings, api, self.journal, self._orphans, self.poke, self._end)
        name = settings.lease_name
        duration = settings.lease.duration
        self.lease: Lease = Lease(
            api,
            settings.lease.namespace,
            name,
            healthy=self.is_alive,
            able=lambda: self._kafka.is_in_touch() if self.lease.is_leader() else self._kafka.may_relieve(),
            duration=duration,
            renew_deadline=0.75 * duration,
            retry_period=min(1.0, duration / 8),
        )
        api.may_write = self.lease.is_leader

    def poke(self) -> Engine:
        """The engine with its clock set. The loop looks at it again soon."""
        self._poked.set()
        return self.engine.at(self._epoch + time.monotonic())

    @property
    def may_change_cluster(self) -> bool:
        """Whether background parts may start a write now."""
        return self.engine.started and self.lease.is_leader() and self.mirror.is_fresh() and not self.is_draining

    @property
    def requests_paused(self) -> Pause | None:
        """Why requests are not being taken. None while they are, and on a standby that follows Kafka."""
        return self._kafka.pause

    def is_alive(self) -> bool:
        return time.monotonic() - self.progress < _LONGEST_SILENCE

    async def run(self) -> None:
        self.settings.partitions_of(self.settings.pool)  # Raises for a pool that is not listed.
        self.spawn(memory.return_free_memory())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        groups = GroupStatus(self.api, self.engine, lambda: self.may_change_cluster)
        for part in (self.mirror.run(), groups.run(), self.executor.notes.run(), self._loop(), self._lead()):
            self.spawn(part)
        try:
            await self._ended
        except Suspected as failure:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.journal.announce(failure.notices(self.engine.now)), 5.0)
            raise
        finally:
            self.executor.cancel()
            for task in self._tasks:
                task.cancel()
            self._kafka.takeover.close()
            if not await asyncio.to_thread(self.journal.close, 5.0 if self._kafka.is_in_touch() else 0.0):
                log.warning("some decisions were not published; the next leader will work them out again")
            if not self._rehearse:
                await self.lease.release()
            await asyncio.wait(self._tasks, timeout=5.0)  # A next term needs their ports.
            log.info("stopped")

    def spawn(self, part: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        """Run a part of the service beside the rest. If it fails, the service ends."""

        def finished(task: "asyncio.Task[T]") -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._end(error)

        task = asyncio.create_task(part)
        self._tasks.append(task)
        task.add_done_callback(finished)
        return task

    async def _lead(self) -> None:
        kafka, settings = self._kafka, self.settings
        handover = self.spawn(kafka.takeover.run()) if settings.kafka.enabled else None
        while kafka.is_on_its_way and not kafka.takeover.is_warm:
            await asyncio.sleep(0.02)
        await self.mirror.wait_synced()
        memory.settle_collector()
        self.is_synced = True
        log.info("synced", nodes=int(self.engine.cluster.nodes.ours.sum()), pods=len(self.engine.cluster.pods))
        if not self._rehearse:
            await self.lease.acquire()
            self.spawn(self._hold_lease())
        try:
            await asyncio.wait_for(self.mirror.catch_up(), _LONGEST_CATCH_UP)
        except TimeoutError:
            raise NotLeader(f"the cluster was not caught up with in {_LONGEST_CATCH_UP:g} s") from None
        if handover:
            await self._take_requests(handover)
        else:
            self._start_engine()
        log.info("ready", policy=settings.policy, pool=settings.pool, dry_run=self._rehearse is not None)

    async def _take_requests(self, handover: "asyncio.Task[Handover]") -> None:
        """Pods that need no decision from Kafka are placed meanwhile, if it takes long."""
        kafka, until = self._kafka, time.monotonic() + _HEAD_START
        kafka.takeover.lead()
        while not handover.done() and (self._rehearse or (kafka.is_on_its_way and time.monotonic() < until)):
            await asyncio.wait([handover], timeout=0.1)
        self._start_engine()
        self.journal.begin(await handover)
        if not self._rehearse:
            self._orphans.look_out()
        await kafka.read(handover.result())
        self._poked.set()
        self.spawn(kafka.watch_reader())
        self.spawn(kafka.watch_backlog())
        self.spawn(kafka.watch_retention())

    def _saw(self, pod: Pod) -> None:
        if self._rehearsal:
            self._rehearsal.saw(pod)

    def _start_engine(self) -> None:
        if self._rehearse:
            self._rehearsal = self._rehearse(self.poke(), self.executor.plan)
            self._rehearsal.start(self.settings.kafka.enabled)
        else:
            if self.settings.kafka.enabled:
                self.executor.take_over(self.lease)
            self.poke().handle(events.Started(awaits_decisions=self.settings.kafka.enabled))
        log.info("placing pods")

    async def _hold_lease(self) -> None:
        await self.lease.hold()
        cause = "could not be renewed in time" if self._kafka.is_in_touch() else "was given up: Kafka is silent"
        raise NotLeader(f"the Lease {cause}")

    async def _loop(self) -> None:
        loop, engine = asyncio.get_running_loop(), self.engine
        while True:
            self.progress = time.monotonic()
            delay = _HEARTBEAT
            if engine.started:
                may_place = self._step()
                delay = min(delay, engine.next_time(may_place) - self._epoch - time.monotonic())
            self._poked.clear()
            if delay <= 0 or (self.journal.has_requests and self._has_room()):
                await asyncio.sleep(0)
                continue
            alarm = loop.call_later(max(delay, 0.001), self._poked.set)
            await self._poked.wait()
            alarm.cancel()

    def _step(self) -> bool:
        """Returns whether pods may be placed now."""
        executor, is_fresh = self.executor, self.mirror.is_fresh()
        if is_fresh != executor.may_bind.is_set():
            (executor.may_bind.set if is_fresh else executor.may_bind.clear)()
            log.info(
                "the picture of the cluster is fresh"
                if is_fresh
                else "the picture of the cluster is stale; not binding"
            )
        if self._has_room():
            self.journal.deliver()
        may_place = is_fresh and not self.is_draining and executor.backlog < self.settings.slot_size
        began = time.monotonic()
        with suspecting(lambda: in_this_slot(self.engine)):
            closed_slot = self.poke().tick(may_place)
        if closed_slot:
            self.recorder.slots.observe(time.monotonic() - began)
        if self._rehearsal:
            self._rehearsal.settle()
        self.journal.pace(patience(self.engine))
        for action in self.engine.take_actions():
            # With no Kafka it has no right to clean up after earlier requests.
            if self.settings.kafka.enabled or not isinstance(action, Delete):
                executor.carry_out(action)
        return may_place

    def _has_room(self) -> bool:
        """Whether to read on. A flood stays in Kafka, not in memory."""
        writer = self.journal.writer
        return (
            not self.is_draining
            and self.engine.queue.due < 2 * self.settings.slot_size
            and not self._is_full()
            and (writer is None or writer.backlog < _MOST_UNPUBLISHED)
        )

    def _is_full(self) -> bool:
        workloads = self.engine.workloads
        held = workloads.request_bytes + self.journal.header_bytes
        return len(workloads.requests) >= self.settings.most_waiting or held >= _MOST_WAITING_BYTES

    def _stop(self) -> None:
        if self.is_draining:
            self._end(None)
        else:
            self.is_draining = True
            self.spawn(self._drain())

    async def _drain(self) -> None:
        """Finish the starts that are under way. What still waits is uncommitted, and goes to the next leader."""
        log.info("draining")
        engine = self.engine
        with suppress(TimeoutError):
            async with asyncio.timeout(self.settings.drain_time):
                while (
                    len(engine.outbox)
                    or self.executor.backlog
                    or any(each.state is not State.WAITING for each in engine.workloads.in_hand())
                ):
                    await asyncio.sleep(0.05)
                await self.executor.notes.flush()
        self._end(None)

    def _end(self, error: Exception | None) -> None:
        if self._ended.done():
            return
        if error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)
