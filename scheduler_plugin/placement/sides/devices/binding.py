"""Writing a placed pod's allocations before it is bound, and taking them back if it is not."""

import math
from dataclasses import dataclass

from scheduler_plugin.cluster.devices.claims import claim_key
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.tables import put_in_group
from scheduler_plugin.model.devices.claims import DeviceClaim
from scheduler_plugin.model.devices.slices import DeviceId
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.sides.base import Preparer
from scheduler_plugin.placement.sides.devices import extended
from scheduler_plugin.placement.sides.devices.results import allocation_of
from scheduler_plugin.placement.writes import CreateClaim, ReleaseClaim, ReserveClaim, Write, WriteOutcome

_SUBJECT = "devices "
_IN_FLIGHT = "write"  # holds a promise from the write until the watch shows what came of it
_DOUBT = 60.0  # A write whose outcome is unknown has landed by then, or never will.
_AVOID_FOR = 60.0
_BINDING_TIMEOUT = 600.0  # for binding conditions, as kube-scheduler has it


@dataclass(slots=True)
class _Flight:
    is_release: bool
    uid: str  # of the claim, or empty if the write makes it
    version: int | None = None  # that it left the claim with, once that is known
    is_gone: bool = False  # the watch has shown the claim deleted


class ClaimBinding(Preparer):
    """One write to a claim is in flight at a time."""

    def __init__(self, cluster: Cluster, writes: list[Write]) -> None:
        super().__init__(writes)
        self._cluster, self._devices, self._claims = cluster, cluster.devices, cluster.devices.claims
        self._flights: dict[str, _Flight] = {}
        self._lapses: dict[str, float] = {}  # of flights that the watch may never settle
        self._wanting: dict[str, dict[str, Pod]] = {}  # by claim: the pods to add with the next write
        self._keys: dict[str, list[str]] = {}  # by pod
        self._avoided: dict[DeviceId, float] = {}

    def awaits_others(self, pod: Pod) -> bool:
        """The controller makes a claim from each template, and names it in the pod's status."""
        keys = [claim_key(pod, use) for use in pod.device_claims if use.template]
        return any(key != "" and key not in self._claims.claims for key in keys)

    def begin(self, key: str, pod: Pod) -> list[str]:
        if pod.uid in self._devices.waiting:
            self._devices.waiting[pod.uid] = False
        keys = self._keys[key] = self._claims_of(pod)
        return [_SUBJECT + each for each in keys]

    def stop(self, key: str) -> None:
        for each in self._keys.pop(key, ()):
            put_in_group(self._wanting, each, key, None)

    def advance(self, key: str, pod: Pod, now: float) -> bool | Refusal:
        keys = self._claims_of(pod)
        for each in keys:
            if refusal := self._refusal(pod, each):
                claim = self._claims.claims.get(each)
                if claim and claim.allocation and claim.allocation.failure:
                    self._avoid(claim, now)
                return refusal
        for each in keys:
            claim = self._claims.claims.get(each)
            if claim and claim.allocation and claim.is_reserved_for(pod.uid):
                put_in_group(self._wanting, each, key, None)
            else:
                put_in_group(self._wanting, each, key, pod)
                if each not in self._flights:
                    self._write(each, claim, pod)
        return all(self._is_ready(pod, each) for each in keys)

    def is_complete(self, pod: Pod) -> bool:
        return all(self._is_ready(pod, each) and not self._refusal(pod, each) for each in self._claims_of(pod))

    def patience(self, pod: Pod) -> float:
        claims = [self._claims.claims.get(each) for each in self._claims_of(pod)]
        return _BINDING_TIMEOUT if any(each and each.allocation and each.allocation.awaited for each in claims) else 0.0

    def stalled(self, pod: Pod, now: float) -> list[str]:
        late = [f"no resource claim was made for {pod.key}"] if self.awaits_others(pod) else []
        for key in () if late else self._claims_of(pod):
            claim = self._claims.claims.get(key)
            if claim and claim.allocation and claim.allocation.awaited:
                late.append(f"the devices of resource claim {key} did not report {claim.allocation.awaited[0]}")
                self._avoid(claim, now)
            elif not self._is_ready(pod, key):
                late.append(f"resource claim {key} was not allocated")
        return late

    def undo(self, pod: Pod) -> None:
        if pod.uid in self._devices.waiting:
            self._devices.waiting[pod.uid] = True
            for key in self._claims.keys_of(pod):
                self._release_if_idle(key)

    def changed(self, kind: type[Record], key: str, record: Record | None) -> list[str]:
        if kind is not DeviceClaim:
            return []
        if flight := self._flights.get(key):
            flight.is_gone |= not isinstance(record, DeviceClaim) or flight.uid not in ("", record.uid)
        self._look_at(key)
        return [_SUBJECT + key]

    def written(self, outcome: WriteOutcome, now: float) -> list[str]:
        key = outcome.claim
        if (flight := self._flights.get(key)) is None:
            return []
        if not outcome.failure:
            flight.version = outcome.version
            if not self._look_at(key) and key not in self._claims.claims:
                self._lapses[key] = now + _DOUBT  # A watch that lists again misses a claim that came and went.
        elif outcome.is_certain and not flight.is_release:
            self._settle(key)
        else:
            self._claims.busy.add(key)
            self._lapses[key] = now + _DOUBT
        return [_SUBJECT + key]

    def next_time(self) -> float:
        if not (self._lapses or self._avoided):
            return math.inf
        return min([*self._lapses.values(), *self._avoided.values()])

    def expire(self, now: float) -> None:
        for key in [key for key, due in self._lapses.items() if due <= now]:
            self._settle(key)
        for device in [device for device, until in self._avoided.items() if until <= now]:
            del self._avoided[device]
            self._devices.inventory.avoid(device, False)
            self._cluster.openings += 1

    def _claims_of(self, pod: Pod) -> list[str]:
        keys = self._claims.keys_of(pod)
        if pod.devices and pod.devices.extended and (key := extended.extended_key(pod)) in self._claims.promises:
            return list(dict.fromkeys([*keys, key]))
        return keys

    def _refusal(self, pod: Pod, key: str) -> Refusal | None:
        claims = self._claims
        if key not in [claim_key(pod, use) for use in pod.device_claims]:
            return claims.extended_refusal(pod, key)
        refusal = claims.refusal(pod, key, is_own=False)
        if refusal or key in claims.promises or claims.is_allocated(key):
            return refusal
        return Refusal("DevicesTaken", f"resource claim {key} has lost its devices")

    def _is_ready(self, pod: Pod, key: str) -> bool:
        claim = self._claims.claims.get(key)
        return bool(claim and claim.allocation and not claim.allocation.awaited and claim.is_reserved_for(pod.uid))

    def _write(self, key: str, claim: DeviceClaim | None, pod: Pod) -> None:
        self._flights[key], allocation = _Flight(False, claim.uid if claim else ""), None
        if (promise := self._claims.promises.get(key)) and not (claim and claim.allocation):
            promise.holders.add(_IN_FLIGHT)
            allocation = allocation_of(self._devices, promise, f"{key}/{pod.uid}/{claim.version if claim else ''}")
        if claim:
            pods = [each for each in self._wanting[key].values() if not claim.is_reserved_for(each.uid)]
            self.writes.append(ReserveClaim(claim, pods, allocation))
        elif promise and allocation and pod.devices:
            mappings = extended.mappings(pod.devices.extended, promise.spec)
            self.writes.append(CreateClaim(key, pod, extended.claim_manifest(pod, promise.spec), mappings, allocation))

    def _look_at(self, key: str) -> bool:
        """Settle its write if the watch has caught up with that. Returns whether none is in flight."""
        flight, claim = self._flights.get(key), self._claims.claims.get(key)
        if flight is None:
            self._release_if_idle(key)
            return True
        if flight.version is None:
            return False
        if is_seen := flight.is_gone or (claim is not None and int(claim.version or 0) >= flight.version):
            self._settle(key)
        return is_seen

    def _settle(self, key: str) -> None:
        del self._flights[key]
        self._lapses.pop(key, None)
        self._cluster.openings += self._claims.release(key, _IN_FLIGHT) or key in self._claims.busy
        self._claims.busy.discard(key)
        self._release_if_idle(key)

    def _release_if_idle(self, key: str) -> None:
        """Take from the claim a pod that has no start under way, whoever put it there."""
        if (claim := self._claims.claims.get(key)) is None or key in self._flights:
            return
        uids = [each.uid for each in claim.consumers]
        if claim.owner and not uids and (claim.allocation or (claim.is_extended and not claim.deleting)):
            uids = [claim.owner.uid]
        idle = [self._cluster.pods[uid] for uid in uids if self._devices.waiting.get(uid)]
        if pods := [pod for pod in idle if key.startswith(f"{pod.namespace}/")]:
            self._flights[key] = _Flight(True, claim.uid)
            self._claims.busy.add(key)
            self.writes.append(ReleaseClaim(claim, pods))

    def _avoid(self, claim: DeviceClaim, now: float) -> None:
        for grant in claim.allocation.grants if claim.allocation else ():
            if (entry := self._devices.inventory.entry(grant.device)) and entry.device.binding_conditions:
                self._devices.inventory.avoid(grant.device, True)
                self._avoided[grant.device] = now + _AVOID_FOR
