"""Keeping the engine's picture of the cluster in step with the API server."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import msgspec
import structlog
from msgspec.structs import replace

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.kube import Api, Watch
from scheduler_plugin.model import keys
from scheduler_plugin.model.devices.claims import DeviceClaim, DeviceSpec, read_claim
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.kinds import DEVICE_KINDS, GANG_KINDS, KINDS, Kind, Record, identity
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.quantity import LARGEST
from scheduler_plugin.model.salvage import WHOLE_NODE, salvage_pod
from scheduler_plugin.model.storage import Claim, StorageClass, Volume
from scheduler_plugin.model.stored_json import read_json
from scheduler_plugin.model.wire import Object, decode
from scheduler_plugin.service.batching import patience
from scheduler_plugin.service.claim_writes import fence
from scheduler_plugin.service.discovery import DeviceWatch, GangWatch, OptionalWatch
from scheduler_plugin.service.orphans import Orphans

# Routine reconnections leave gaps shorter than this.
_STALEST = 2.0
_LONGEST_DISCOVERY = 10.0  # A kind whose conversion webhook hangs must not keep other pods waiting.
_WRITTEN_TO = ("/pods", "/jobs", "/persistentvolumeclaims", "/persistentvolumes")

OnPod = Callable[[Pod], None]

log = structlog.get_logger(__name__)


def read_stored(kind: Kind, raw: bytes | msgspec.Raw) -> tuple[Record | None, BadInput | None]:
    """The record, or else why not, with what must stand in for it so that nothing is overfilled.

    What takes room is charged at its worst. What offers room has no stand-in, and so offers none.
    """
    try:
        return kind.read(raw), None
    except BadInput as error:
        if kind.record is Pod:
            return salvage_pod(raw, error), error
        if kind.record in (Volume, Claim):
            document, largest = msgspec.json.decode(raw), {"storage": str(LARGEST)}
            sized = {"capacity": largest} if kind.record is Volume else {"resources": {"requests": largest}}
            with suppress(BadInput):
                return kind.read(document | {"spec": document.get("spec", {}) | sized}), error
        if kind.record is DeviceClaim:
            with suppress(BadInput):
                claim = read_claim(read_json(msgspec.json.decode, raw) | {"spec": {}})
                return replace(claim, spec=DeviceSpec(unsupported=f"it cannot be read: {error}")), error
        return None, error


def _consequence(record: Record | None) -> str:
    if record is None:
        return "it is treated as missing"
    if isinstance(record, DeviceClaim):
        return "it keeps the devices that it has, and gets none"
    if not isinstance(record, Pod):
        return "it is taken to fill its storage"
    if not record.node:
        return "it will not be placed"
    return f"node {record.node} is closed" if record.requests == WHOLE_NODE else "it is charged, and never moved"


def _still_counts(pod: Pod, engine: Engine) -> bool:
    """A finished pod is ours to delete, or counts towards its gang."""
    has_done_its_part = pod.phase == "Succeeded" and pod.terms.marks is not None and engine.cluster.is_ours(pod)
    return bool(pod.source or pod.terms.group_size) or has_done_its_part


class _Sink:
    def __init__(self, kind: Kind, engine: Callable[[], Engine], orphans: Orphans, on_pod: OnPod | None) -> None:
        self._kind, self._engine, self._orphans, self._on_pod = kind, engine, orphans, on_pod
        self._listed: set[str] = set()
        self.unreadable: set[str] = set()

    def known(self) -> set[str]:
        self._listed = set()
        return set(self._engine().cluster.table(self._kind.record))

    def listed(self, items: list[msgspec.Raw]) -> None:
        for raw in items:
            self._listed.add(self._take(raw))

    def list_ended(self, known_before: set[str]) -> None:
        for key in known_before - self._listed:
            self._engine().forget(self._kind.record, key)
        self.unreadable &= self._listed
        self._listed = set()

    def changed(self, raw: msgspec.Raw) -> None:
        self._take(raw)

    def deleted(self, raw: msgspec.Raw) -> None:
        record, _ = read_stored(self._kind, raw)
        key = self._key(record, raw)
        self.unreadable.discard(key)
        self._engine().forget(self._kind.record, key)

    def _take(self, raw: msgspec.Raw) -> str:
        (record, error), engine = read_stored(self._kind, raw), self._engine()
        key = self._key(record, raw)
        if isinstance(record, Pod) and record.finished and not _still_counts(record, engine):
            record, error = None, None
        if error is None:
            self.unreadable.discard(key)
        elif key not in self.unreadable:
            self.unreadable.add(key)
            name, effect = record.key if record else key, _consequence(record)
            log.error("cannot read an object", kind=self._kind.name, name=name, cause=str(error), effect=effect)
        if record is None:
            engine.forget(self._kind.record, key)
            return key if error else ""
        if isinstance(record, Node | StorageClass) and record.warning:
            old = engine.cluster.table(type(record)).get(record.key)
            if old is None or old.warning != record.warning:
                log.warning("ignoring an annotation", kind=self._kind.name, name=record.key, cause=record.warning)
        if isinstance(record, Pod | Job) and record.source:
            self._orphans.check(engine, record)
        engine.observe(record)
        if self._on_pod and isinstance(record, Pod):
            self._on_pod(record)
        return key

    def _key(self, record: Record | None, raw: msgspec.Raw) -> str:
        if record:
            return identity(record)
        metadata = decode(raw, Object).metadata
        return metadata.key if metadata.namespace else metadata.name


class Mirror:
    """`engine` returns the engine with its clock set, ready to be told something."""

    def __init__(self, api: Api, engine: Callable[[], Engine], orphans: Orphans, on_pod: OnPod | None = None) -> None:
        self._sinks = {kind: _Sink(kind, engine, orphans, on_pod) for kind in KINDS.values()}
        self.watches = [
            Watch(
                api,
                kind.path,
                sink,
                label_selector=keys.MANAGED if kind.name == "Job" else "",
                patience=lambda: patience(engine()),
            )
            for kind, sink in self._sinks.items()
        ]
        self._api, self._engine = api, engine
        self._optional: list[OptionalWatch] = []
        for kind in GANG_KINDS.values():
            if kind.dialect not in engine().settings.ignored_dialects:
                self._sinks[kind] = _Sink(kind, engine, orphans, None)
                self._optional.append(GangWatch(api, kind, self._sinks[kind], engine))
        self._sinks |= {kind: _Sink(kind, engine, orphans, None) for kind in DEVICE_KINDS.values()}
        self._devices = {name: DeviceWatch(api, kind, self._sinks[kind], engine) for name, kind in DEVICE_KINDS.items()}
        self._optional += self._devices.values()

    def unreadable(self) -> dict[str, int]:
        """How many objects cannot be read, by resource."""
        sinks = self._sinks.items()
        return {kind.resource if kind.dialect else kind.plural: len(sink.unreadable) for kind, sink in sinks}

    def unreadable_kinds(self) -> dict[str, int]:
        """By resource: 1 if the cluster has this kind of gang and it cannot be listed, or else 0."""
        return {each.kind.resource: int(each.is_failing) for each in self._optional if each.kind.dialect}

    async def run(self) -> None:
        await asyncio.gather(*(watch.run() for watch in self.watches), *(each.run() for each in self._optional))

    async def wait_synced(self) -> None:
        for watch in self.watches:
            await watch.wait_synced()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_DISCOVERY):
                for each in self._optional:
                    await each.settled.wait()

    async def catch_up(self) -> None:
        """Return once everything that an earlier leader wrote is in the picture."""
        claims, written_to = (
            self._devices["ResourceClaim"],
            [each for each in self.watches if each.path.endswith(_WRITTEN_TO)],
        )
        await asyncio.gather(claims.catch_up(), *(watch.catch_up() for watch in written_to))
        if self._api.may_write() and await fence(self._api, self._engine().cluster):
            await claims.catch_up()

    def is_fresh(self) -> bool:
        of_devices = [each.watch for each in self._devices.values()] if self._engine().cluster.devices.room else []
        return all(watch.staleness() <= _STALEST for watch in (*self.watches, *of_devices) if watch)
