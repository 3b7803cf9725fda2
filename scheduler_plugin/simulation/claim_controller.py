"""A stand-in for what the control plane does with device claims: making, storing and freeing them."""

import itertools
from collections.abc import Callable

from msgspec.structs import replace

from scheduler_plugin.engine import events
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.model.devices.claims import Consumer, DeviceClaim, read_allocation, read_claim
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.wire import Owner
from scheduler_plugin.placement.writes import ClaimWrite, CreateClaim, ReleaseClaim, WriteOutcome

_FIRST_VERSION = 2**60  # past any real one


class ClaimController:
    """Binding conditions are met at once."""

    def __init__(self, engine: Engine, new_uid: Callable[[], str]) -> None:
        self._engine, self._claims, self._new_uid = engine, engine.cluster.devices.claims, new_uid
        self._versions = itertools.count(_FIRST_VERSION)

    def with_claims(self, pod: Pod) -> Pod:
        """Make the claims that the pod lacks from its templates."""
        if not pod.devices:
            return pod
        made = {name: key for name, key in pod.devices.made.items() if self._is_own(f"{pod.namespace}/{key}", pod)}
        for use in pod.devices.claims:
            if use.name not in made and (template := self._claims.templates.get(f"{pod.namespace}/{use.template}")):
                uid = self._new_uid()
                made[use.name], owner = f"{pod.name}-{use.name}-{uid}", Owner("Pod", pod.name, pod.uid, True)
                self._store(
                    DeviceClaim(key=f"{pod.namespace}/{made[use.name]}", spec=template.spec, uid=uid, owner=owner)
                )
        return replace(pod, devices=replace(pod.devices, made=made))

    def write(self, action: ClaimWrite) -> None:
        if isinstance(action, CreateClaim):
            claim, pods = replace(read_claim(action.manifest), uid=self._new_uid()), [action.pod]
        else:
            claim, pods = self._claims.claims.get(action.claim.key, action.claim), action.pods
        if isinstance(action, ReleaseClaim):
            version = self._release(claim, {pod.uid for pod in pods}, claim.is_extended)
        else:
            allocation = replace(read_allocation(action.allocation), awaited=()) if action.allocation else None
            consumers = claim.consumers + tuple([Consumer(pod.uid, pod.name, "pods") for pod in pods])
            version = self._store(replace(claim, allocation=allocation or claim.allocation, consumers=consumers))
        self._engine.handle(events.ClaimWritten(WriteOutcome(claim.key, version)))

    def held_by(self, pod: Pod) -> list[str]:
        return self._claims.keys_of(pod)

    def pod_gone(self, key: str, pod: Pod) -> None:
        is_own = self._is_own(key, pod)
        if (claim := self._claims.claims.get(key)) and (is_own or claim.is_reserved_for(pod.uid)):
            self._release(claim, {pod.uid}, is_own)

    def collect(self) -> None:
        """Where others make and delete pods too: free what is held for pods that have gone or got another claim."""
        pods = self._engine.cluster.pods
        for key, claim in list(self._claims.claims.items()):
            if int(claim.version or 0) < _FIRST_VERSION:
                continue
            owner = pods.get(claim.owner.uid) if claim.owner and claim.owner.kind == "Pod" else None
            is_orphan = bool(claim.owner and claim.owner.kind == "Pod" and not (owner and key in self.held_by(owner)))
            if is_orphan or any(each.uid not in pods for each in claim.consumers):
                self._release(
                    claim, {each.uid for each in claim.consumers if is_orphan or each.uid not in pods}, is_orphan
                )

    def _is_own(self, key: str, pod: Pod) -> bool:
        claim = self._claims.claims.get(key)
        return bool(claim and claim.owner and claim.owner.uid == pod.uid)

    def _release(self, claim: DeviceClaim, uids: set[str], deletes: bool) -> int:
        consumers = tuple([each for each in claim.consumers if each.uid not in uids])
        if deletes and not consumers:
            self._engine.forget(DeviceClaim, claim.key)
            return WriteOutcome.DELETED
        return self._store(replace(claim, consumers=consumers, allocation=claim.allocation if consumers else None))

    def _store(self, claim: DeviceClaim) -> int:
        self._engine.observe(replace(claim, version=str(version := next(self._versions))))
        return version
