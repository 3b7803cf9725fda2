"""Carrying out the engine's actions against the API server, and telling it only outcomes that are certain."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, cast

import msgspec
import structlog

from scheduler_plugin import kube
from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import (
    Action,
    Bind,
    Binding,
    Create,
    Delete,
    DryRun,
    Evict,
    MakePlan,
    Publish,
    Report,
    Warn,
)
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.kube import Api, ApiError, Lease, Notes, Outcome, Ref, through_outage
from scheduler_plugin.kube.creation import Kind, kind_path
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.kinds import KINDS
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request, manifest_to_create
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.placement.options import node_options
from scheduler_plugin.placement.writes import BindVolume, ClaimWrite, CreateClaim, ReleaseClaim, ReserveClaim
from scheduler_plugin.service.admission import NotAdmitted, check_job_pods, fault_of
from scheduler_plugin.service.claim_writes import write_claim
from scheduler_plugin.service.deletions import Deletions
from scheduler_plugin.service.journal import Journal
from scheduler_plugin.service.mirror import read_stored
from scheduler_plugin.service.orphans import Orphans
from scheduler_plugin.service.privacy import without_values
from scheduler_plugin.service.quarantine import suspecting
from scheduler_plugin.service.settings import Settings

_STUCK = 60.0
_MAY_NOT_BIND = 'cannot create resource "pods/binding"'
# The Job controller tries again after 1, 2 and 4 s, so one slip of the server is over by then.
_FIRST_LOOK, _OVERDUE, _RAREST_LOOK = 0.5, 8.0, 32.0

log = structlog.get_logger(__name__)


class Executor:
    def __init__(
        self,
        settings: Settings,
        api: Api,
        journal: Journal,
        orphans: Orphans,
        engine: Callable[[], Engine],
        on_fatal: Callable[[Exception], object],
    ) -> None:
        self._settings, self._api, self._journal, self._orphans = settings, api, journal, orphans
        self._engine, self._on_fatal = engine, on_fatal
        self.notes = Notes(api, settings.scheduler_name)
        self.may_bind = asyncio.Event()
        self.rebalancing: asyncio.Queue[MakePlan | DryRun | Evict] = asyncio.Queue()  # for the rebalancer to carry out
        self.deletions = Deletions(api, self.notes, engine)
        self.failures = Counter(dict.fromkeys(("create", "steer", "allocate", "bind"), 0))
        self._tasks: set[asyncio.Task[None]] = set()
        self._writes: dict[object, float] = {}  # the tasks that hold up placing, with their times, oldest first
        self._forbidden_until = -math.inf

    @property
    def backlog(self) -> int:
        """Starts that wait for the API server. Deletes do not count, nor do binds that wait for Kafka."""
        return len(self._writes)

    @property
    def oldest_write(self) -> float:
        now = time.monotonic()
        return now - next(iter(self._writes.values()), now)

    @property
    def fault(self) -> str:
        """Why nothing can be placed, if the cause is in the writes."""
        if self.backlog >= self._settings.slot_size and self.oldest_write > _STUCK:
            return f"the API server has not finished {self.backlog} writes, the oldest for {self.oldest_write:.0f} s"
        return "this account may not create pods/binding" if time.monotonic() < self._forbidden_until else ""

    def take_over(self, lease: Lease) -> None:
        """Call it once the Lease is won and the cluster caught up with, right before the engine starts."""
        for action in self.deletions.take_over(lease):
            self._start(self.deletions.delete(action), is_backlog=False)

    def carry_out(self, action: Action) -> None:
        match action:
            case Publish():
                self._journal.publish(action)
            case Bind():
                announced = self._journal.announce(action.notices) if action.notices else None
                for binding in action.bindings:
                    self._start(self._bind(binding, announced), is_backlog=announced is None)
            case Create():
                self._start(self._create(action))
            case BindVolume():
                self._start(self._bind_volume(action))
            case ReserveClaim() | CreateClaim() | ReleaseClaim():
                self._start(self._write_claim(action))
            case Delete():
                self._start(self._delete(action), is_backlog=False)
            case MakePlan() | DryRun() | Evict():
                self.rebalancing.put_nowait(action)
            case Warn():
                self.notes.event(Ref.of(action.pod), action.reason, action.message, warning=True)
            case Report():
                self.notes.unschedulable(Ref.of(action.pod), action.message, action.reason)
                if self._settings.events:
                    self.notes.event(Ref.of(action.pod), "FailedScheduling", action.message, warning=True)

    def plan(self, action: Action) -> None:
        """All that a dry run does for real."""
        if isinstance(action, MakePlan):
            self.rebalancing.put_nowait(action)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _start(self, write: Coroutine[Any, Any, None], is_backlog: bool = True) -> None:
        task = asyncio.create_task(write)
        self._tasks.add(task)
        if is_backlog:
            self._writes[task] = time.monotonic()
        task.add_done_callback(self._done)

    def _done(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        self._writes.pop(task, None)
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self._on_fatal(error)

    async def _create(self, action: Create) -> None:
        with suspecting(lambda: {action.request.source: action.request.name}):
            await self._create_or_find(action)

    async def _create_or_find(self, action: Create) -> None:
        request = action.request
        kind, (namespace, name) = cast(Kind, request.kind), request.name.split("/")
        manifest = manifest_to_create(request, self._settings.scheduler_name, action.selected_nodes)
        body = msgspec.json.encode(manifest)
        try:
            stored = (await through_outage(lambda: kube.create(self._api, kind, namespace, name, body))).stored
        except ApiError as error:
            found = None
            if kube.classify(error) is kube.WhyRefused.TRANSIENT:
                self._orphans.look_out()  # If it lands after all, or has and cannot be read, it is deleted.
                with suppress(ApiError):
                    found = await through_outage(lambda: self._api.get(kind_path(kind, namespace, name)))
            if found is None:
                self.failures["create"] += 1
                self._engine().handle(
                    events.CreateFailed(request, fault_of(error), without_values(error.message, manifest))
                )
                return
            stored = found
        made, engine = cast(Pod | Job, read_stored(KINDS[kind], stored)[0]), self._engine()
        self._orphans.expect(engine, made)
        engine.handle(events.Created(request, made))
        if isinstance(made, Job) and made.wanted and made.source == str(request.source):
            self._start(self._await_pods(request, made), is_backlog=False)

    async def _await_pods(self, request: Request, job: Job) -> None:
        """The Job holds its nodes until all its pods exist, so find out soon if they never will."""
        namespace, name = job.key.split("/")
        pause, waited, seen = _FIRST_LOOK, 0.0, 0
        while True:
            await asyncio.sleep(pause)
            waited, pause = waited + pause, min(2 * pause, _RAREST_LOOK)
            if (count := self._pods_so_far(job)) is None:
                return
            if count == seen:
                try:
                    with suppress(ApiError):
                        await check_job_pods(self._api, Ref(namespace, name, job.uid), waited + _FIRST_LOOK >= _OVERDUE)
                except NotAdmitted as refusal:
                    if self._pods_so_far(job) == count:
                        self._engine().handle(events.RefusedByServer(request, refusal.fault, refusal.message))
                        return
            seen = count

    def _pods_so_far(self, job: Job) -> int | None:
        """How many pods the Job has, or None if its request no longer waits for more."""
        engine = self._engine()
        pod_set = engine.workloads.requests.get(job.key)
        if pod_set is None or pod_set.uid != job.uid or job.uid in engine.workloads.withdrawn:
            return None
        pods = engine.cluster.created_for.get(job.key, {}).values()
        count = sum(pod.owner is not None and pod.owner.uid == job.uid for pod in pods)
        return count if count < job.wanted else None

    async def _bind_volume(self, action: BindVolume) -> None:
        claim, volume, api = action.claim, action.volume, self._api
        namespace, name = claim.key.split("/")
        target = Ref(namespace, name, claim.uid)
        try:
            if volume:
                await through_outage(lambda: kube.prebind_volume(api, volume.key, volume.uid, volume.version, target))
            else:
                await through_outage(lambda: kube.select_node(api, target, action.node, claim.version))
        except ApiError as error:
            self.failures["steer"] += 1
            log.warning("cannot get a claim its volume", claim=claim.key, cause=str(error))
            self._engine().handle(
                events.PreparationFailed((volume or claim).key, f"cannot get claim {claim.key} its volume: {error}")
            )

    async def _write_claim(self, action: ClaimWrite) -> None:
        outcome = await write_claim(self._api, action)
        self.failures["allocate"] += bool(outcome.failure)
        self._engine().handle(events.ClaimWritten(outcome))

    async def _bind(self, binding: Binding, announced: Awaitable[None] | None) -> None:
        pod = Ref.of(binding.pod)
        if announced:
            await announced
            self._writes[asyncio.current_task()] = time.monotonic()
        await self.may_bind.wait()
        obstacle = partial(self._obstacle, binding)
        try:
            outcome = await through_outage(lambda: kube.bind(self._api, pod, binding.node, obstacle=obstacle))
        except ApiError as error:
            await self.may_bind.wait()  # If it landed after all, the watch says so.
            self.failures["bind"] += 1
            if error.status == 403 and _MAY_NOT_BIND in error.message:
                self._forbidden_until = time.monotonic() + _STUCK
            log.warning("cannot bind", pod=binding.pod.key, node=binding.node, cause=str(error))
            self._engine().handle(events.BindFailed(pod.uid, f"cannot bind it to {binding.node}: {error}"))
            return
        if outcome is not Outcome.DONE:
            self._engine().handle(
                events.BindFailed(pod.uid, f"it changed before it was bound to {binding.node}", outcome is Outcome.GONE)
            )
            return
        self._forbidden_until = -math.inf
        self._engine().handle(events.PodBound(pod.uid))
        if self._settings.events:
            self.notes.event(pod, "Scheduled", f"Placed {binding.pod.key} {binding.note}", action="Binding")

    def _obstacle(self, binding: Binding) -> str:
        """What has become of the node since the gate, which may be long ago if Kafka or the server is slow."""
        cluster = self._engine().cluster
        if binding.node not in cluster.table(Node):
            return "the node was deleted"
        # The rest of a gang may be running, which is worse to break than a cordon.
        if (
            gang_of(binding.pod, cluster.find)
            or node_options(cluster.nodes, binding.pod.rules).allowed[cluster.nodes.rows[binding.node]]
        ):
            return ""
        return "the node was cordoned, tainted or relabelled"

    async def _delete(self, action: Delete) -> None:
        if action.notice:
            await self._journal.announce([action.notice])
        await self.deletions.delete(action)
