"""What a pod's claims mean for its placement: each is an obstacle, has its place already, or is open."""

from collections.abc import Hashable
from operator import attrgetter

import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Ints, Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.storage.claims import can_hold, names_its_nodes
from scheduler_plugin.model import keys
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod, VolumeUse
from scheduler_plugin.model.selectors import selects
from scheduler_plugin.model.storage import Claim, ClaimSpec, Level, StorageClass, Volume
from scheduler_plugin.placement.sides.base import Obstacle, Side
from scheduler_plugin.placement.sides.storage.binding import VolumeBinding
from scheduler_plugin.placement.sides.storage.need import STORAGE, Offer, OpenClaim, StorageNeed
from scheduler_plugin.placement.writes import Write

OUT_OF_REACH = "out of reach of its volume"
_MOST_DISTANCES = 2**20
_ZONE_LABELS = {
    "topology.kubernetes.io/zone": "topology.kubernetes.io/zone",
    "topology.kubernetes.io/region": "topology.kubernetes.io/region",
    "failure-domain.beta.kubernetes.io/zone": "topology.kubernetes.io/zone",
    "failure-domain.beta.kubernetes.io/region": "topology.kubernetes.io/region",
}


class Storage(Side):
    name = STORAGE

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster)
        self._nodes, self._pools, self._claims = cluster.nodes, cluster.pools, cluster.claims
        self._known_offers: dict[str, Offer] = {}  # by volume, until the nodes or classes change
        self._offers_built_for = -1

    def applies(self, pod: Pod) -> bool:
        return bool(pod.volumes or pod.terms.dataset)

    def key(self, pod: Pod) -> Hashable:
        """A stored pod's scratch claims exist, and are its own. Those of a pod to come may have their names taken."""
        if pod.uid:
            return pod.uid if pod.volumes else ""
        for use in pod.volumes:
            if use.template and self._claims.knows(pod.claim_key(use)):
                return pod.name, ""
        return ""

    def preparer(self, writes: list[Write]) -> VolumeBinding:
        return VolumeBinding(self.cluster, writes)

    def prepares(self, pod: Pod) -> bool:
        return bool(pod.volumes)

    def need(self, pod: Pod) -> StorageNeed:
        self._pools.refresh()
        need, seen = StorageNeed(self.cluster), set()
        for use in pod.volumes:
            if (key := pod.claim_key(use)) not in seen:
                seen.add(key)
                self._add(need, pod, use, key)
        self._weigh(need, pod.terms.dataset)
        return need

    def whereabouts(self, pod: Pod) -> tuple[dict[str, str], float]:
        need = StorageNeed(self.cluster)
        for use in pod.volumes:
            if claim := self._claims.claims.get(pod.claim_key(use)):
                volume = self._claims.volume_meant_for(claim.key)
                site = self._claims.site(volume) if volume else claim.selected_node
                need.size += claim.spec.size
                self._fix(
                    need, use, claim.spec, self._pools.classes.get(self._claims.class_name(claim.spec)), site, volume
                )
        self._weigh(need, pod.terms.dataset)
        row = self._nodes.rows.get(pod.node)
        return need.fixed, 0.0 if need.pull is None or row is None else float(need.pull[row])

    def _weigh(self, need: StorageNeed, dataset: str) -> None:
        """Volumes count by size. A cached dataset has none, so it counts as much as all of them together."""
        away = self._from_dataset(dataset) if dataset else None
        total = (need.size or 1) * (2 if away is not None and need.size else 1)
        for claim in need.claims:
            claim.share = claim.size / total
        if need.pull is not None:
            need.pull /= total
        if away is not None:
            need.pull = away / (2 if need.size else 1) + (0.0 if need.pull is None else need.pull)

    def _from_dataset(self, dataset: str) -> Floats | None:
        nodes, label = self._nodes, keys.dataset_label(dataset)

        def distances() -> Floats | None:
            caches = np.flatnonzero(nodes.label(label)[0])
            return nodes.distances[nodes.levels(caches)] if len(caches) else None

        return nodes.derived(label, distances)

    def _add(self, need: StorageNeed, pod: Pod, use: VolumeUse, key: str) -> None:
        claim = self._claims.claims.get(key)
        spec = _usable_spec(pod, use, key, claim)
        name = self._claims.class_name(spec)
        storage_class, promise = self._pools.classes.get(name), self._claims.promises.get(key)
        need.size += spec.size
        if use.template is None:
            need.serves_copies = False
            self._share(need, key, spec, storage_class, claim is not None and claim.bound)
        volume = self._claims.volumes.get(promise.volume) if promise else None
        if volume := self._claims.volume_meant_for(key) or volume:
            self._fix(need, use, spec, self._pools.classes.get(volume.storage_class), self._claims.site(volume), volume)
        # A scratch volume that was just made may reach its watch after its claim does. The binding waits for it.
        elif claim and spec.volume_name and not (use.template and claim.selected_node):
            raise Obstacle("ClaimNotBound", f"claim {key} waits for volume {spec.volume_name}")
        elif storage_class is None or not storage_class.waits_for_pod:
            self._await_binding(key, name, spec, storage_class, is_created=bool(claim or pod.uid))
        elif site := (claim.selected_node if claim else "") or (promise.site if promise else ""):
            row = self._nodes.find(site)
            if row >= 0 and not (
                storage_class.provisions and self._nodes.admitted(storage_class.allowed_topologies)[row]
            ):
                raise Obstacle("ClaimNotBound", f"claim {key} names node {site}, where class {name!r} makes no volumes")
            self._fix(need, use, spec, storage_class, site, None)
        else:
            only = self._nodes.find(use.selected_node) if use.selected_node and not claim else None
            offers = self._offers(spec, name, storage_class) if only is None and name in self._claims.available else ()
            supply = self._pools.supply(storage_class, spec.size, only)
            need.add(OpenClaim(use, name, spec.size, supply, offers))

    def _await_binding(
        self, key: str, name: str, spec: ClaimSpec, known: StorageClass | None, is_created: bool
    ) -> None:
        """Such a claim binds without us. A scratch one does so once its pod exists, and is looked at again then."""
        if known is None and not spec.volume_name and not self._offers(spec, name, None):
            lacking = (
                f"storage class {name!r} does not exist" if name else "it has no storage class, and there is no default"
            )
            raise Obstacle("NoStorageClass", f"claim {key}: {lacking}")
        if is_created:
            raise Obstacle("ClaimNotBound", f"claim {key} is not bound yet, and does not wait for a pod")

    def _share(self, need: StorageNeed, key: str, spec: ClaimSpec, known: StorageClass | None, bound: bool) -> None:
        """The rules for a claim that other pods may name too."""
        users, modes = self.cluster.pod_index.by_claim.get(key, {}).values(), set(spec.access_modes)
        one_node = known is not None and known.reach is not None and modes == {"ReadWriteOnce"}
        need.settled &= bound and not one_node and "ReadWriteOncePod" not in modes
        if not users or not (one_node or "ReadWriteOncePod" in modes):
            return
        beside = np.zeros(self._nodes.size, bool)
        beside[[holding.row for holding in users if not holding.tentative]] = True
        if one_node:
            if beside.any():
                need.checks.append((OUT_OF_REACH, beside))
                need.is_tied = True
        elif beside.any():
            raise Obstacle("ClaimInUse", f"claim {key} is ReadWriteOncePod, and another pod uses it")
        else:
            beside[[holding.row for holding in users]] = True
            need.checks.append(("held for a pod that shares its ReadWriteOncePod claim", ~beside))

    def _fix(
        self,
        need: StorageNeed,
        use: VolumeUse,
        spec: ClaimSpec,
        known: StorageClass | None,
        site: str,
        volume: Volume | None,
    ) -> None:
        nodes, reach = self._nodes, known.reach if known else None
        row = nodes.find(site) if site else -1
        if site:
            need.fixed[use.name] = nodes.names[row] if row >= 0 else site
        if volume:
            need.checks.append((OUT_OF_REACH, self._admits(volume)))
            need.is_tied |= names_its_nodes(volume)
        elif reach is None or row < 0:
            need.checks.append((OUT_OF_REACH, np.arange(nodes.size) == row))
            need.is_tied = True
        if reach is not None and row >= 0:
            in_reach, distances = self._around(row, reach)
            need.checks.append((OUT_OF_REACH, in_reach))
            need.is_tied |= reach == Level.NODE
            pull = spec.size * distances
            need.pull = pull if need.pull is None else need.pull + pull

    def _around(self, site: int, reach: Level) -> tuple[Mask, Floats]:
        """The nodes in reach of a storage node, and each node's distance from it."""
        nodes = self._nodes
        known: dict[tuple[int, Level], tuple[Mask, Floats]] = nodes.derived("around storage nodes", dict)
        if (site, reach) not in known:
            if len(known) * nodes.size > _MOST_DISTANCES:
                known.clear()
            levels = nodes.levels(site)
            known[site, reach] = levels <= reach, nodes.distances[levels]
        return known[site, reach]

    def _admits(self, volume: Volume) -> Mask:
        mask = self._nodes.admitted(volume.affinity, by_name=False)
        for key in _ZONE_LABELS.keys() & volume.labels.keys():
            mask = mask & self._in_zones(key, volume.labels[key])
        return mask

    def _in_zones(self, key: str, joined: str) -> Mask:
        zones = {zone.strip() for zone in joined.split("__")}

        def inside(node: Node) -> bool:
            unlabelled = _ZONE_LABELS.keys().isdisjoint(node.labels)
            return unlabelled or "" in zones or node.labels.get(key, node.labels.get(_ZONE_LABELS[key])) in zones

        return self._nodes.derived(("zones", key, joined), lambda: self._nodes.where(inside))

    def _offers(self, spec: ClaimSpec, name: str, known: StorageClass | None) -> tuple[Offer, ...]:
        if self._offers_built_for != self._pools.version or len(self._known_offers) > 2 * len(self._claims.volumes):
            self._offers_built_for, self._known_offers = self._pools.version, {}
        promised, reach = self._claims.promised_volumes, known.reach if known else None
        suitable = [
            volume
            for volume in self._claims.available.get(name, {}).values()
            if volume.key not in promised and _suits(volume, spec)
        ]
        return tuple([self._offer(volume, reach) for volume in sorted(suitable, key=attrgetter("size", "key"))])

    def _offer(self, volume: Volume, reach: Level | None) -> Offer:
        offer = self._known_offers.get(volume.key)
        if offer and offer.volume is volume:
            return offer
        nodes = self._nodes
        site = -1 if reach is None else nodes.find(self._claims.site(volume))

        def extent() -> tuple[Mask, Ints, Ints]:
            levels = nodes.levels(site) if site >= 0 else np.zeros(nodes.size, np.int64)
            usable = self._admits(volume) & (levels <= (reach or Level.NODE))
            return usable, np.flatnonzero(usable), levels[usable]

        zones = tuple([volume.labels.get(key) for key in _ZONE_LABELS])
        usable, rows, levels = nodes.derived(("extent", volume.affinity, zones, site, reach), extent)
        offer = self._known_offers[volume.key] = Offer(volume, usable, site, rows, levels)
        return offer


def _usable_spec(pod: Pod, use: VolumeUse, key: str, claim: Claim | None) -> ClaimSpec:
    if claim is None:
        if use.template is None:
            raise Obstacle("NoClaim", f"claim {key} does not exist")
        return use.template
    if use.template and not (pod.uid and claim.owner_uid == pod.uid):
        raise Obstacle("ClaimInUse", f"claim {key} exists, and does not belong to this pod")
    if claim.deleting or claim.lost:
        raise Obstacle("NoClaim", f"claim {key} {'has lost its volume' if claim.lost else 'is being deleted'}")
    return claim.spec


def _suits(volume: Volume, spec: ClaimSpec) -> bool:
    return (
        volume.phase == "Available"
        and can_hold(volume, spec)
        and set(spec.access_modes) <= set(volume.access_modes)
        and (not spec.selector or selects(spec.selector, volume.labels))
    )


SIDE = Storage
