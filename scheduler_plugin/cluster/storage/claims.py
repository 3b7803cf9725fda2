"""Claims and volumes, and which of them is charged to a pool.

One volume is charged once, under whichever of these is the latest that is known:

    our promise  ->  the claim, once it names a node  ->  the PersistentVolume, until it is deleted
"""

import msgspec

from scheduler_plugin.cluster.storage.pools import Charge, Pools
from scheduler_plugin.cluster.tables import put, put_in_group
from scheduler_plugin.model.storage import Claim, ClaimSpec, Volume

_NODE_KEY_ENDINGS = ("/hostname", "/node", "/nodename", "/node-name", "metadata.name")


class Promise(msgspec.Struct, gc=False):
    """A place set aside for a claim: bytes on a storage node, or an existing volume."""

    storage_class: str
    size: int
    site: str
    volume: str = ""
    holders: set[str] = set()


class Claims:
    def __init__(self, pools: Pools) -> None:
        self._pools = pools
        self.claims: dict[str, Claim] = {}
        self.volumes: dict[str, Volume] = {}
        self.promises: dict[str, Promise] = {}
        self.promised_volumes: set[str] = set()
        self.available: dict[str, dict[str, Volume]] = {}  # by class: volumes that nothing refers to
        self._referring: dict[str, dict[str, Volume]] = {}  # by claim: volumes that refer to it

    def class_name(self, spec: ClaimSpec) -> str:
        if spec.storage_class is not None:
            return spec.storage_class
        defaults = [each for each in self._pools.classes.values() if each.is_default]
        return min(defaults, key=lambda each: (-each.created, each.key)).key if defaults else ""

    def knows(self, key: str) -> bool:
        return key in self.claims or key in self.promises or key in self._referring

    def volume_meant_for(self, key: str) -> Volume | None:
        """The volume that refers to this claim, though the binding may not be complete."""
        claim = self.claims.get(key)
        if claim and claim.bound:
            return self.volumes.get(claim.spec.volume_name)
        for volume in self._referring[key].values() if key in self._referring else ():
            if volume.claim_uid:
                meant = claim is not None and volume.claim_uid == claim.uid
            else:
                meant = claim is None or can_hold(volume, claim.spec)
            if meant and volume.phase != "Released":
                return volume
        return None

    def site(self, volume: Volume) -> str:
        """The node that holds a volume's data, if that is known."""
        if named := volume.storage_node or _only_node(volume):
            return named
        claim = self.claims.get(volume.claim_key)
        if claim and claim.selected_node and volume.claim_uid in ("", claim.uid):
            return claim.selected_node
        # A released volume has outlived the claim that told where it is.
        charge = self._pools.charges.get(volume.key)
        return charge.site if charge else ""

    def promise(self, key: str, holder: str, promise: Promise | None) -> None:
        """A claim that another was promised stays as it is, for as long as either needs it."""
        if shared := self.promises.get(key):
            shared.holders.add(holder)
        elif promise:
            self.promises[key] = promise
            promise.holders.add(holder)
            if promise.volume:
                self.promised_volumes.add(promise.volume)
            self._charge_claim(key)

    def release(self, key: str, holder: str) -> None:
        if promise := self.promises.get(key):
            promise.holders.discard(holder)
            if not promise.holders:
                del self.promises[key]
                self.promised_volumes.discard(promise.volume)
                self._charge_claim(key)

    def set_claim(self, key: str, claim: Claim | None, now: float) -> None:
        put(self.claims, key, claim)
        if claim and (volume := self.volume_meant_for(key)):
            self._charge_volume(volume, now)
        self._charge_claim(key)

    def set_volume(self, name: str, volume: Volume | None, now: float) -> None:
        if old := put(self.volumes, name, volume):
            put_in_group(*self._index_of(old), name, None)
        if volume:
            put_in_group(*self._index_of(volume), name, volume)
            self._charge_volume(volume, now)
        else:
            self._pools.charge(name, None)
        for each in (old, volume):
            if each and each.claim_key:
                self._charge_claim(each.claim_key)

    def _index_of(self, volume: Volume) -> tuple[dict[str, dict[str, Volume]], str]:
        return (self._referring, volume.claim_key) if volume.claim_key else (self.available, volume.storage_class)

    def _charge_claim(self, key: str) -> None:
        claim, promise, charge = self.claims.get(key), self.promises.get(key), None
        if not self.volume_meant_for(key):
            if promise and not promise.volume:
                requested = claim is not None and claim.selected_node == promise.site
                charge = Charge(promise.storage_class, promise.site, promise.size, requested)
            elif claim and claim.selected_node and not claim.lost:
                charge = Charge(self.class_name(claim.spec), claim.selected_node, claim.spec.size, True)
        self._pools.charge(key, charge, is_new=not (claim and claim.bound))

    def _charge_volume(self, volume: Volume, now: float) -> None:
        """Volumes are charged under their names, which unlike claims' keys have no slash."""
        pools, charge = self._pools, None
        if volume.claim_key and self.volume_meant_for(volume.claim_key) is volume:
            pools.hand_over(volume.claim_key, volume.key)
        if site := self.site(volume):
            old = pools.charges.get(volume.key)
            made_at = now if old is None or old.made_at is None else old.made_at
            charge = Charge(volume.storage_class, site, volume.size, True, made_at)
        pools.charge(volume.key, charge)


def can_hold(volume: Volume, spec: ClaimSpec) -> bool:
    """What Kubernetes asks even of a volume that names the claim."""
    same_kind = (volume.volume_mode, volume.attributes_class) == (spec.volume_mode, spec.attributes_class)
    return same_kind and volume.size >= spec.size and not volume.deleting


def names_its_nodes(volume: Volume) -> bool:
    """Whether its affinity is to certain nodes, and not to a zone or the like that a new node could join."""
    return volume.affinity is not None and all(
        any(
            each.operator == "In" and each.key.endswith(_NODE_KEY_ENDINGS)
            for each in term.match_expressions + term.match_fields
        )
        for term in volume.affinity.node_selector_terms
    )


def _only_node(volume: Volume) -> str:
    if volume.affinity is None or len(volume.affinity.node_selector_terms) != 1:
        return ""
    term = volume.affinity.node_selector_terms[0]
    for requirement in term.match_expressions + term.match_fields:
        if (
            requirement.operator == "In"
            and len(requirement.values) == 1
            and requirement.key.endswith(_NODE_KEY_ENDINGS)
        ):
            return requirement.values[0]
    return ""
