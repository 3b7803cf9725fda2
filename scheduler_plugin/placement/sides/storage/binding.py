"""Volume binding: getting a placed pod's claims bound where they were promised."""

import math

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.storage.claims import Promise
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.pod import Pod, VolumeUse
from scheduler_plugin.model.storage import Claim, Volume
from scheduler_plugin.placement.sides.base import Preparer
from scheduler_plugin.placement.writes import BindVolume, Write

_IN_FLIGHT = "write"  # holds a promise from the write until the watch shows what came of it
_AVOID_FOR = 60.0


class VolumeBinding(Preparer):
    """Its subjects are claims' keys and volumes' names."""

    def __init__(self, cluster: Cluster, writes: list[Write]) -> None:
        super().__init__(writes)
        self._cluster, self._claims = cluster, cluster.claims
        # By key: the node that each claim is known to have named, so that one which names none was declined.
        self._selected: dict[str, dict[str, str]] = {}
        self._written: dict[str, tuple[str, str]] = {}  # by subject: its version when we wrote, and the claim
        self._avoided: dict[tuple[str, str], float] = {}  # by class and storage node: until when

    def at_creation(self, pod: Pod) -> dict[str, str]:
        selected = {}
        for use in pod.volumes:
            if use.template and (promise := self._claims.promises.get(pod.claim_key(use))) and not promise.volume:
                selected[use.name] = promise.site
        return selected

    def begin(self, key: str, pod: Pod) -> list[str]:
        subjects, self._selected[key] = [], {}
        for use in pod.volumes:
            claim_key = pod.claim_key(use)
            promise = self._claims.promises.get(claim_key)
            subjects += [claim_key, promise.volume] if promise and promise.volume else [claim_key]
            if use.selected_node and claim_key not in self._claims.claims:
                self._selected[key][claim_key] = use.selected_node
        return subjects

    def stop(self, key: str) -> None:
        self._selected.pop(key, None)

    def changed(self, kind: type[Record], key: str, record: Record | None) -> list[str]:
        if kind is not Claim and kind is not Volume:
            return []
        self._settle(key, record.version if isinstance(record, Claim | Volume) else None)
        if isinstance(record, Volume) and (claim := self._claims.claims.get(record.claim_key)):
            self._settle(claim.key, claim.version)
            return [key, claim.key]
        return [key]

    def failed(self, subject: str) -> None:
        self._settle(subject, None)

    def awaits_others(self, pod: Pod) -> bool:
        for use in pod.volumes:
            if use.template:
                claim = self._claims.claims.get(pod.claim_key(use))
                known = self._cluster.pools.classes.get(self._claims.class_name(claim.spec if claim else use.template))
                is_immediate = use.template.volume_name or not (known and known.waits_for_pod)
                if is_immediate and not (claim and claim.owner_uid == pod.uid and self._is_bound(claim)):
                    return True
        return False

    def is_complete(self, pod: Pod) -> bool:
        claims = [self._claims.claims.get(pod.claim_key(use)) for use in pod.volumes]
        return all(claim is not None and self._is_bound(claim) for claim in claims)

    def advance(self, key: str, pod: Pod, now: float) -> bool | Refusal:
        done, selected = True, self._selected.get(key, {})
        for use in pod.volumes:
            if isinstance(result := self._advance(pod, use, selected, now), Refusal):
                return result
            done &= result
        return done

    def stalled(self, pod: Pod, now: float) -> list[str]:
        late = []
        for use in pod.volumes:
            claim = self._claims.claims.get(pod.claim_key(use))
            if not (claim and claim.bound):
                late.append(f"{pod.claim_key(use)} did not get a volume")
                if claim and claim.selected_node:
                    self._avoid(claim, claim.selected_node, now)
        return late

    def next_time(self) -> float:
        return min(self._avoided.values()) if self._avoided else math.inf

    def expire(self, now: float) -> None:
        for place in [place for place, until in self._avoided.items() if until <= now]:
            del self._avoided[place]
            self._cluster.pools.avoid(*place, False)
            self._cluster.openings += 1

    def _settle(self, subject: str, version: str | None) -> None:
        """A write is over once its subject has another version, or with None is gone or refused it."""
        if subject in self._written and self._written[subject][0] != version:
            self._claims.release(self._written.pop(subject)[1], _IN_FLIGHT)
            self._cluster.openings += 1

    def _advance(self, pod: Pod, use: VolumeUse, selected: dict[str, str], now: float) -> bool | Refusal:
        key = pod.claim_key(use)
        claim = self._claims.claims.get(key)
        if use.template and (claim is None or claim.owner_uid != pod.uid):
            return False
        if claim is None or claim.deleting or claim.lost:
            return Refusal("NoClaim", f"claim {key} was deleted or lost its volume")
        if claim.bound or self._claims.volume_meant_for(key):
            return self._is_bound(claim)
        if claim.selected_node:
            selected[key] = claim.selected_node
            return False
        if key in selected:
            self._avoid(claim, selected[key], now)
            return Refusal("ProvisionerDeclined", f"the provisioner declined to make claim {key} on {selected[key]}")
        if promise := self._claims.promises.get(key):
            return self._write(claim, promise)
        return Refusal("VolumeTaken", f"the volume that was meant for claim {key} has gone")

    def _is_bound(self, claim: Claim) -> bool:
        return claim.bound and claim.spec.volume_name in self._claims.volumes

    def _write(self, claim: Claim, promise: Promise) -> bool | Refusal:
        volume = self._claims.volumes.get(promise.volume)
        if promise.volume and (volume is None or volume.claim_key or volume.deleting):
            return Refusal("VolumeTaken", f"volume {promise.volume} is no longer available to claim {claim.key}")
        subject = volume or claim
        if subject.key not in self._written:
            self._written[subject.key] = subject.version, claim.key
            promise.holders.add(_IN_FLIGHT)
            self.writes.append(BindVolume(claim, promise.site, volume))
        return False

    def _avoid(self, claim: Claim, site: str, now: float) -> None:
        place = self._claims.class_name(claim.spec), site
        self._cluster.pools.avoid(*place, True)
        self._avoided[place] = now + _AVOID_FOR
