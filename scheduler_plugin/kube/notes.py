"""Events and PodScheduled conditions, written in the background so that they never hold up a bind."""

import asyncio
import random
import socket
from typing import NamedTuple

import structlog
from msgspec.json import encode

from scheduler_plugin.kube.api import STRATEGIC_PATCH, Api, Lane
from scheduler_plugin.kube.errors import ApiError, NotLeader
from scheduler_plugin.kube.objects import Ref, read_back, timestamp
from scheduler_plugin.kube.paths import resource_path

_LONGEST_NOTE = 1024  # bytes
_LONGEST_INSTANCE = 128
_LONGEST_NAME_STEM = 200
_CONDITION_ATTEMPTS = 3
_LOOK_AGAIN = 0.1

log = structlog.get_logger(__name__)


class _Event(NamedTuple):
    pod: Ref
    reason: str
    message: str
    action: str
    warning: bool
    time: str


class Notes:
    """A bounded queue of notes on pods, emptied while `run()` runs. What does not fit is dropped and counted.

    While binds queue up, one writer alone goes on, until the queue is a quarter full or holds a condition.
    """

    def __init__(
        self, api: Api, controller: str = "coupled-scheduler", *, capacity: int = 20_000, concurrency: int = 32
    ) -> None:
        self.dropped = 0
        self.failed = 0
        self._api = api
        self._controller = controller
        self._instance = f"{controller}-{socket.gethostname()}"[:_LONGEST_INSTANCE]
        self._concurrency, self._dice = concurrency, random.Random()
        self._queue: asyncio.Queue[_Event | Ref] = asyncio.Queue(capacity)
        self._yielding = asyncio.Lock()  # so that one writer polls for all
        self._conditions: dict[Ref, tuple[str, str]] = {}

    def event(self, pod: Ref, reason: str, message: str, *, action: str = "Scheduling", warning: bool = False) -> None:
        """Queue an Event. kube-scheduler's are Scheduled (action Binding) and the warning FailedScheduling."""
        self._enqueue(_Event(pod, reason, message, action, warning, timestamp()))

    def unschedulable(self, pod: Ref, message: str, reason: str = "Unschedulable") -> None:
        """Queue PodScheduled=False. The newest message wins, and a pod that is bound meanwhile is left alone."""
        if pod in self._conditions or self._enqueue(pod):
            self._conditions[pod] = (reason, message)

    async def run(self) -> None:
        """Write until cancelled."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._work())
            for _ in range(self._concurrency - 1):
                group.create_task(self._work(may_yield=True))

    async def flush(self) -> None:
        """Wait until every queued note has been written or given up."""
        await self._queue.join()

    def _enqueue(self, note: _Event | Ref) -> bool:
        if self._queue.full():
            self.dropped += 1
            return False
        self._queue.put_nowait(note)
        return True

    def _should_yield(self) -> bool:
        """Autoscalers act on conditions, so those do not wait."""
        return self._api.is_saturated and not self._conditions and self._queue.qsize() <= self._queue.maxsize // 4

    async def _work(self, may_yield: bool = False) -> None:
        while True:
            if may_yield and self._should_yield():
                async with self._yielding:
                    while self._should_yield():
                        await asyncio.sleep(_LOOK_AGAIN)
            note = await self._queue.get()
            try:
                await (self._write_event(note) if isinstance(note, _Event) else self._write_condition(note))
            except NotLeader:
                self.dropped += 1
            except ApiError as error:
                self.failed += 1
                if self.failed.bit_count() == 1:  # Ever more rarely: the cause is usually the same for all.
                    log.warning("cannot write an Event or condition", error=str(error), failed=self.failed)
            finally:
                self._queue.task_done()

    async def _write_event(self, event: _Event) -> None:
        pod = event.pod
        body = {
            "apiVersion": "events.k8s.io/v1",
            "kind": "Event",
            "metadata": {"name": f"{pod.name[:_LONGEST_NAME_STEM].rstrip('.-')}.{self._dice.getrandbits(64):016x}"},
            "eventTime": event.time,
            "type": "Warning" if event.warning else "Normal",
            "reason": event.reason,
            "action": event.action,
            "note": event.message.encode(errors="replace")[:_LONGEST_NOTE].decode(errors="ignore"),
            "regarding": {
                "apiVersion": "v1",
                "kind": "Pod",
                "namespace": pod.namespace,
                "name": pod.name,
                "uid": pod.uid,
            },
            "reportingController": self._controller,
            "reportingInstance": self._instance,
        }
        path = resource_path("events", pod.namespace, group="events.k8s.io/v1")
        try:
            await self._api.request("POST", path, encode(body), lane=Lane.NOTES)
        except ApiError as error:
            if error.status != 409:  # Otherwise an earlier attempt landed.
                raise

    async def _write_condition(self, pod: Ref) -> None:
        reason, message = self._conditions.pop(pod)
        path = resource_path("pods", pod.namespace, pod.name)
        for attempt in range(1, _CONDITION_ATTEMPTS + 1):
            # The server would mark even a bound pod unschedulable, so look first and write against that version.
            stored = await read_back(self._api, path, pod.uid, Lane.NOTES)
            if stored is None or stored.spec.node_name:
                return
            old = next((c for c in stored.status.conditions if c.type == "PodScheduled" and c.status == "False"), None)
            if old and (old.reason, old.message) == (reason, message):
                return
            condition = {"type": "PodScheduled", "status": "False", "reason": reason, "message": message}
            if old is None:
                condition["lastTransitionTime"] = timestamp()
            version = stored.metadata.resource_version
            patch = encode({"metadata": {"resourceVersion": version}, "status": {"conditions": [condition]}})
            try:
                await self._api.request("PATCH", f"{path}/status", patch, content_type=STRATEGIC_PATCH, lane=Lane.NOTES)
                return
            except ApiError as error:
                if error.status not in (404, 409) or attempt == _CONDITION_ATTEMPTS:
                    raise
