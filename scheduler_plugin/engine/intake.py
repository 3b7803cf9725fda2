"""Records come in: new requests, repeats, cancellations and bad input."""

import math
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from scheduler_plugin.cluster.admission import as_admitted
from scheduler_plugin.cluster.devices.permission import not_permitted
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine import decisions
from scheduler_plugin.engine.actions import Outbox, Publish
from scheduler_plugin.engine.events import Received
from scheduler_plugin.engine.lifecycle import Lifecycle
from scheduler_plugin.engine.names import Names
from scheduler_plugin.engine.recovery import Recovery
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.engine.signals import PROGRESS, Ended
from scheduler_plugin.engine.tracker import Tracker
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.model.decision import Final, Notice
from scheduler_plugin.model.documents import Document, single_document
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.permissions import Permissions
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Original, Request, is_request_name, read_request, request_name
from scheduler_plugin.model.source import Source
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import PodSet, State

_CANCELLED = Refusal("Cancelled", "it was cancelled while it waited")


def name_in(original: Original, source: Source) -> str:
    """The name that a record asks for or cancels, or else its position."""
    if original.value is None:
        key = (original.key or b"").decode(errors="replace")
        return key if is_request_name(key) else str(source)
    with suppress(Exception):
        return request_name(single_document(original.value), source)
    return str(source)


class Intake:
    def __init__(
        self,
        settings: EngineSettings,
        cluster: Cluster,
        workloads: Workloads,
        names: Names,
        recovery: Recovery,
        tracker: Tracker,
        lifecycle: Lifecycle,
        timers: Timers,
        outbox: Outbox,
    ) -> None:
        self._cluster, self._workloads, self._names, self._recovery = cluster, workloads, names, recovery
        self._tracker, self._lifecycle, self._timers, self._outbox = tracker, lifecycle, timers, outbox
        self._settings, self._pool = settings, settings.pool

    def receive(self, event: Received) -> str | None:
        original, source, permissions, forward = event.original, event.source, event.permissions, event.forward
        try:
            if original.value is not None:
                # What may be running already is reported as it is, though the permissions have changed.
                checks = None if self._recovery.was_binding(source) else permissions
                request = self._read(original, source, checks, forward is not None)
                is_foreign = request.pod.pool != self._pool
                if is_foreign and forward and forward(request.name, request.pod.pool):
                    return None
                if event.cancelled and (digest := event.cancelled(request.name)):
                    self._repeat(request, digest, "was sent before, and is cancelled")
                    return None
                self.submit(request, event.expires)
                pod_set = self._workloads.requests.get(request.name)
                return request.name if pod_set and pod_set.request is request else None
            if not is_request_name(name := name_in(original, source)):
                raise BadInput("a null value cancels the request that its key names as namespace/name", "BadCancel")
            if name in self._workloads.requests or not (forward and forward(name, None)):
                self.cancel(name, source)
        except BadInput as error:
            self.refuse(name_in(original, source), source, error, original)
        return None

    def submit(self, request: Request, expires: float = math.inf) -> None:
        source = request.source
        earlier, binder = self._workloads.requests.get(request.name), self._recovery.binders.get(request.name)
        if earlier and earlier.request and earlier.request.source == source:
            return
        if request.pod.pool != self._pool:
            error = BadInput(f"no scheduler of node pool {request.pod.pool!r} reads this partition", "UnknownPool")
            self.refuse(request.name, source, error, request.original)
        elif earlier and earlier.request:
            self._repeat(request, earlier.request.digest, "is still being handled")
        elif binder and binder.source.partition == source.partition and binder.source.offset > source.offset:
            # It had ended, or the later one would not have been bound, but the answer was lost.
            self.notify(request.name, source, "rejected", "Superseded", "a later request of this name was placed")
        elif binder and binder.source != source:
            self._repeat(request, binder.digest, "is still being handled")
        elif not binder and (digest := self._names.digest(request.name, self._timers.now)):
            self._repeat(request, digest, "was placed already")
        else:
            self._open(request, expires)

    def change_expiry(self, name: str, expires: float) -> None:
        pod_set = self._workloads.requests.get(name)
        if pod_set and pod_set.request and self.is_waiting(name):
            before = pod_set.deadline
            own = pod_set.since + self._settings.max_wait_of(pod_set.request.pod) if pod_set.is_cut_short else before
            pod_set.deadline, pod_set.is_cut_short = min(own, expires), expires < own
            if pod_set.deadline < before and pod_set.workload.state is State.WAITING:
                self._lifecycle.fire(pod_set.workload, PROGRESS)  # Its timer is set again when it is refused.

    def is_waiting(self, name: str) -> bool:
        pod_set = self._workloads.requests.get(name)
        return pod_set is not None and not (
            pod_set.is_answered or pod_set.is_ending or pod_set.workload.state is State.BINDING
        )

    def cancel(self, name: str, source: Source) -> str | None:
        if not self.is_waiting(name):
            self.notify(name, source, "ignored", "NotWaiting", "no request of this name is waiting")
            return None
        pod_set, message = self._workloads.requests[name], "the waiting request was cancelled"
        digest = pod_set.request.digest if pod_set.request else None
        done = replace(
            decisions.plain(name, source, "cancelled", "Cancelled", message, self._timers.now), digest=digest
        )
        self._tracker.single_out(pod_set, Ended("rejected", _CANCELLED, (done,)))
        return digest

    def refuse(self, name: str, source: Source, error: BadInput, original: Original) -> None:
        self._recovery.give_up(name, source)
        # The message may quote users' text, which need not be valid Unicode.
        message = str(error)[:1000].encode(errors="replace").decode()
        decision = decisions.plain(name, source, "invalid", error.reason, message, self._timers.now)
        self._outbox.put(Publish((decision,), original))

    def _read(self, original: Original, source: Source, permissions: Permissions | None, may_forward: bool) -> Request:
        try:
            document: Document = single_document(original.value or b"")
            try:
                return read_request(document, source, permissions, original)
            except BadInput:
                # Another pool's request is for that pool to permit.
                request = read_request(document, source, None, original) if may_forward else None
                if request is None or request.pod.pool == self._pool:
                    raise
                return request
        except BadInput:
            raise
        except Exception as error:
            # Reading changes nothing, so it is safe to go on. The error's text might quote a secret.
            raise BadInput(f"reading it failed with {type(error).__name__}", "SchedulerFailed") from None

    def notify(self, name: str, source: Source, outcome: Final | Notice, reason: str, message: str) -> None:
        self._recovery.give_up(name, source)
        self._outbox.put(Publish((decisions.plain(name, source, outcome, reason, message, self._timers.now),)))

    def _repeat(self, request: Request, digest: str, state: str) -> None:
        if digest == request.digest:
            self.notify(request.name, request.source, "duplicate", "Duplicate", f"the same request {state}")
        else:
            error = BadInput(f"metadata.name: another request of this name {state}", "NameInUse")
            self.refuse(request.name, request.source, error, request.original)

    def _open(self, request: Request, expires: float) -> None:
        pod, now = as_admitted(self._cluster, request.pod), self._timers.now
        pod_set = PodSet(request.name, request, request.pod, now, now + self._settings.max_wait_of(request.pod))
        if expires < pod_set.deadline:
            pod_set.deadline, pod_set.is_cut_short = expires, True
        if isinstance(pod, Pod):
            pod_set.template = pod
        else:
            pod_set.is_admitted = False
        is_known = self._recovery.may_know(request.name)
        if is_known and self._recovery.is_taken(request):
            error = BadInput("metadata.name: the cluster already has another object of this name", "NameInUse")
            self.refuse(request.name, request.source, error, request.original)
        elif is_known and self._recovery.resume(pod_set, request, partial(self.submit, request, expires)):
            return
        elif request.pod.device_claims and (refusal := not_permitted(self._cluster, request.pod)):
            self.refuse(request.name, request.source, BadInput(refusal.message, refusal.reason), request.original)
        else:
            self._lifecycle.fire(self._workloads.open(pod_set), PROGRESS)
