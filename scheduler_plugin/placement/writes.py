"""What sides ask to have written to the API server before a pod is bound."""

from dataclasses import dataclass
from typing import ClassVar

from scheduler_plugin.model.devices.claims import DeviceClaim
from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.storage import Claim, Volume


@dataclass(slots=True)
class BindVolume:
    """Select a node for the claim or pre-bind a volume to it, unless either has changed. Only a failure is reported."""

    claim: Claim
    node: str
    volume: Volume | None = None


@dataclass(slots=True)
class ReserveClaim:
    """Add the pods to a device claim, and give it the allocation if it has none: `ClaimWritten`."""

    claim: DeviceClaim
    pods: list[Pod]
    allocation: Document | None


@dataclass(slots=True)
class CreateClaim:
    """Make the claim for a pod's extended resources, name it in the pod's status and allocate it: `ClaimWritten`."""

    key: str
    pod: Pod
    manifest: Document
    mappings: list[Document]
    allocation: Document


@dataclass(slots=True)
class ReleaseClaim:
    """Undo either of those for pods that were not bound: `ClaimWritten`."""

    claim: DeviceClaim
    pods: list[Pod]


@dataclass(frozen=True, slots=True)
class WriteOutcome:
    DELETED: ClassVar[int] = 2**64  # a version that no claim reaches

    claim: str
    version: int = 0  # that the write left it with
    failure: str = ""
    is_certain: bool = True  # if not, a write that failed may land yet


ClaimWrite = ReserveClaim | CreateClaim | ReleaseClaim
Write = BindVolume | ClaimWrite
