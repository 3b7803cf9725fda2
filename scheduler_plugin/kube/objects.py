"""The few fields that writes name an object by, and read back to learn what happened."""

from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from scheduler_plugin.kube.api import Api, Lane
from scheduler_plugin.kube.errors import decode_answer
from scheduler_plugin.model.pod import Pod


class Ref(NamedTuple):
    """One object in a namespace. The UID keeps a write off a later object of the same name."""

    namespace: str
    name: str
    uid: str

    @classmethod
    def of(cls, pod: Pod) -> "Ref":
        return cls(pod.namespace, pod.name, pod.uid)


class _Metadata(msgspec.Struct, rename="camel"):
    uid: str
    resource_version: str
    deletion_timestamp: str | None = None
    annotations: dict[str, str] = {}


class _ClaimRef(msgspec.Struct, frozen=True):
    uid: str = ""


class _Spec(msgspec.Struct, rename="camel", frozen=True):
    node_name: str = ""
    claim_ref: _ClaimRef = _ClaimRef()


class _Condition(msgspec.Struct, rename="camel"):
    type: str
    status: str
    reason: str = ""
    message: str = ""


class _Status(msgspec.Struct, frozen=True):
    conditions: tuple[_Condition, ...] = ()


class StoredObject(msgspec.Struct):
    metadata: _Metadata
    spec: _Spec = _Spec()
    status: _Status = _Status()


_STORED = msgspec.json.Decoder(StoredObject)


async def read_back(api: Api, path: str, uid: str, lane: Lane = Lane.WRITES) -> StoredObject | None:
    """The object at `path`, or None if the one with this UID is gone."""
    body = await api.get(path, lane=lane)
    if body is None:
        return None
    stored = decode_answer(_STORED, body)
    return stored if stored.metadata.uid == uid else None


def timestamp() -> str:
    """Now, with the six fractional digits that Events and Leases demand."""
    return datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
