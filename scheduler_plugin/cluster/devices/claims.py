"""The claims and their users, and the devices that are promised to claims but not yet written."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from scheduler_plugin.cluster.devices.inventory import Inventory
from scheduler_plugin.cluster.devices.pools import PoolId, Use
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.tables import put, put_in_group
from scheduler_plugin.model.devices.claims import ClaimTemplate, DeviceClaim, DeviceSpec, Grant
from scheduler_plugin.model.devices.slices import Device, DeviceClass, DeviceId
from scheduler_plugin.model.devices.uses import ClaimUse
from scheduler_plugin.model.pod import Pod


@dataclass(slots=True, eq=False)
class Promise:
    """It lasts while it has holders, and until the claim is seen to be allocated."""

    spec: DeviceSpec
    node: str
    grants: tuple[Grant, ...]
    devices: tuple[Device, ...]  # of the grants, as they were published then
    holders: set[str] = field(default_factory=set)


class DeviceClaims:
    def __init__(self, inventory: Inventory, classes: dict[str, DeviceClass], pods: dict[str, Pod]) -> None:
        self._inventory, self._classes, self._pods = inventory, classes, pods
        self.claims: dict[str, DeviceClaim] = {}
        self.templates: dict[str, ClaimTemplate] = {}
        self.promises: dict[str, Promise] = {}
        self.users: dict[str, dict[str, bool]] = {}  # by claim: the UIDs of the unfinished pods that name it
        self.joining: dict[str, dict[str, str]] = {}  # by shared claim: each pod with a place, by its place's key
        self._extended: dict[str, str] = {}  # by a pod's namespace/UID: the claim for its extended resources
        self._ending: set[str] = set()  # claims that may have only pods that have ended, until the controller acts
        self.by_pool: dict[PoolId, dict[str, bool]] = {}
        self.busy: set[str] = set()  # claims that a write of ours is releasing, or may yet change
        self._absent: set[str] = set()
        self._lifted: set[str] = set()

    def set_claim(self, key: str, claim: DeviceClaim | None) -> DeviceClaim | None:
        old = put(self.claims, key, claim)
        is_gone = old is not None and (claim is None or claim.uid != old.uid)
        (self._ending.add if claim and self._is_left(claim) else self._ending.discard)(key)
        if (is_gone or (claim and claim.allocation)) and (promise := self.promises.pop(key, None)):
            self._inventory.count(promise.grants, -1)
        for each, sign in ((old, -1), (claim, 1)):
            if each and each.is_extended and each.owner:
                put(self._extended, f"{key.partition('/')[0]}/{each.owner.uid}", key if sign > 0 else None)
            if each and each.allocation:
                self._inventory.count(each.allocation.grants, sign)
                for grant in each.allocation.grants:
                    put_in_group(self.by_pool, grant.device[:2], key, sign > 0 or None)
        return old

    def keys_of(self, pod: Pod) -> list[str]:
        """Of the claims that it names or that were made for it, whether or not they exist."""
        keys = [key for use in pod.device_claims if (key := claim_key(pod, use))]
        if extended := self.extended_of(pod):
            keys.append(extended)
        return list(dict.fromkeys(keys))

    def extended_of(self, pod: Pod) -> str:
        """The key of the claim that was made for its extended resources, if there is one."""
        is_asked = self._extended and pod.devices and pod.devices.extended
        return self._extended.get(f"{pod.namespace}/{pod.uid}", "") if is_asked else ""

    def pod_ended(self, pod: Pod) -> None:
        self._ending.update(key for key in self.keys_of(pod) if key in self.claims)

    def promise(self, key: str, promise: Promise) -> None:
        self.promises[key] = promise
        self._inventory.count(promise.grants, 1)

    def release(self, key: str, holder: str) -> bool:
        """Returns whether that freed devices."""
        if (promise := self.promises.get(key)) is None:
            return False
        promise.holders.discard(holder)
        if not promise.holders:
            self._inventory.count(self.promises.pop(key).grants, -1)
        return not promise.holders

    @contextmanager
    def without(self, pods: Iterable[Pod]) -> Iterator[None]:
        """With the devices free that only these pods have, or pods that have ended."""
        if self._ending and not self._absent:
            self._ending = {key for key in self._ending if self._is_left(self.claims[key])}
        leaving = {pod.uid: pod for pod in pods if pod.devices and pod.uid not in self._absent}
        self._absent |= leaving.keys()
        lifted = {
            key: claim.allocation.grants
            for key in (*self._ending, *[key for pod in leaving.values() for key in self.keys_of(pod)])
            if (claim := self.claims.get(key)) and claim.allocation and self._is_left(claim)
            if key not in self._lifted and key not in self.joining
        }
        self._lifted |= lifted.keys()
        for grants in lifted.values():
            self._inventory.count(grants, -1)
        try:
            yield
        finally:
            self._absent -= leaving.keys()
            self._lifted -= lifted.keys()
            for grants in lifted.values():
                self._inventory.count(grants, 1)

    def is_allocated(self, key: str) -> bool:
        return key in self.claims and self.claims[key].allocation is not None and key not in self._lifted

    def refusal(self, pod: Pod, key: str, *, is_own: bool) -> Refusal | None:
        """Why the pod cannot use the claim now, on any node."""
        claim, title = self.claims.get(key), f"resource claim {key}"
        if claim is None or claim.deleting:
            return Refusal("NoClaim", f"{title} {'is being deleted' if claim else 'does not exist'}")
        if (claim.owner and claim.owner.kind == "PodGroup") or any(each.api_group for each in claim.consumers):
            why = "claims of a PodGroup are off by default in Kubernetes, and are not supported"
            return Refusal("Unsupported", f"{title}: {why}")
        if is_own and not (claim.owner and claim.owner.uid == pod.uid):
            return Refusal("ClaimInUse", f"{title} does not belong to this pod")
        return self._trouble(key)

    def extended_refusal(self, pod: Pod, key: str) -> Refusal | None:
        """The same of the claim for its extended resources, which need not exist."""
        if key not in self.claims:
            return self._trouble(key)
        if key in self.promises or self.claims[key].is_reserved_for(pod.uid):
            return self.refusal(pod, key, is_own=True)
        return Refusal("ClaimInUse", f"resource claim {key} is left from an earlier try")

    def _is_left(self, claim: DeviceClaim) -> bool:
        """Whether it has consumers, and each is a pod that has ended or is taken to have."""
        return bool(claim.consumers) and all(
            each.uid in self._absent or not (each.api_group or ((pod := self._pods.get(each.uid)) and not pod.finished))
            for each in claim.consumers
        )

    def _trouble(self, key: str) -> Refusal | None:
        title, promise = f"resource claim {key}", self.promises.get(key)
        allocation = self.claims[key].allocation if self.is_allocated(key) else None
        if key in self.busy:
            return Refusal("ClaimInUse", f"{title} is being released")
        if allocation and allocation.failure:
            return Refusal("DeviceFailed", f"a device of {title} reports {allocation.failure}")
        grants = allocation.grants if allocation else promise.grants if promise else ()
        if self._conflicts(key, grants):
            return Refusal("DevicesTaken", f"a device of {title} is allocated to another claim")
        if promise and not allocation:
            classes = {each.wanted.device_class for request in promise.spec.requests for each in request}
            if not (classes <= self._classes.keys() and all(self._inventory.entry(each.device) for each in grants)):
                return Refusal("DevicesTaken", f"a device or class that was meant for {title} has gone")
        return None

    def _conflicts(self, key: str, grants: tuple[Grant, ...]) -> bool:
        """With what is written. Room that is only kept for someone may overlap with anything."""
        if not self._inventory.is_overdrawn(grants, self._inventory.uses):
            return False
        others = {name for grant in grants for name in self.by_pool.get(grant.device[:2], ())} - {key} - self._lifted
        written = [grant for name in others if (each := self.claims[name].allocation) for grant in each.grants]
        uses: dict[DeviceId, Use] = {}
        for grant in (*grants, *written):
            if not grant.is_admin:
                uses.setdefault(grant.device, Use()).count(grant, 1)
        return self._inventory.is_overdrawn(grants, uses)


def claim_key(pod: Pod, use: ClaimUse) -> str | None:
    """None if it is yet to be made, and empty if none is needed."""
    name = use.claim or (pod.devices.made.get(use.name) if pod.uid and pod.devices else None)
    return name and f"{pod.namespace}/{name}"
