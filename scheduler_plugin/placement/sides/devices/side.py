"""What a pod's claims and extended resources mean for its placement: each is an obstacle, is allocated, or is open."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from scheduler_plugin.cluster.devices.claims import claim_key
from scheduler_plugin.cluster.devices.permission import not_permitted
from scheduler_plugin.cluster.ledger import UNKNOWN
from scheduler_plugin.cluster.nodes import Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.devices.claims import MOST_CONSUMERS, DeviceClaim, DeviceSpec
from scheduler_plugin.model.devices.uses import ClaimUse
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.selectors import NodeSelector
from scheduler_plugin.placement.filters import FILTERS
from scheduler_plugin.placement.filters.base import NodeFilter
from scheduler_plugin.placement.sides.base import Obstacle, Side
from scheduler_plugin.placement.sides.devices import extended
from scheduler_plugin.placement.sides.devices.binding import ClaimBinding
from scheduler_plugin.placement.sides.devices.need import DEVICES, DeviceNeed, OpenClaim
from scheduler_plugin.placement.sides.devices.requirement import Requirement
from scheduler_plugin.placement.sides.devices.results import nodes_for
from scheduler_plugin.placement.writes import Write

OUT_OF_REACH = "out of reach of its allocated devices"
_MOST_KEPT = 512


class DeviceSide(Side):
    name = DEVICES

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster)
        self._devices, self._claims = cluster.devices, cluster.devices.claims
        self._kept: dict[Hashable, Any] = {}
        self._kept_for = (-1, -1)

    def applies(self, pod: Pod) -> bool:
        if (uses := pod.devices) is None:
            return False
        return bool(
            uses.claims or (uses.names_extended_claim and pod.uid) or (self._devices.classes and self._backed(pod))
        )

    def prepares(self, pod: Pod) -> bool:
        """Also if the devices that were promised for its extended resources have gone."""
        if pod.devices is None:
            return False
        return self.applies(pod) or (
            bool(self._claims.promises) and extended.extended_key(pod) in self._claims.promises
        )

    def key(self, pod: Pod) -> Hashable:
        """Pods whose own claims are open and ask for the same are alike."""
        parts: list[Hashable] = [self._claims.extended_of(pod)]
        parts += (pod.devices.extended, pod.devices.names_extended_claim) if pod.devices else ()
        for use in pod.device_claims:
            claim = self._claims.claims.get(key := claim_key(pod, use) or "")
            is_open = claim and use.template and not claim.allocation and key not in self._claims.promises
            parts.append(claim.spec if claim and is_open else (use, key))
        return tuple(parts)

    def preparer(self, writes: list[Write]) -> ClaimBinding:
        return ClaimBinding(self.cluster, writes)

    def need(self, pod: Pod) -> DeviceNeed:
        if fault := self._devices.fault:
            raise Obstacle("Unsupported", f"its devices cannot be allocated: {fault}")
        if refusal := not_permitted(self.cluster, pod):
            raise Obstacle(refusal.reason, refusal.message)
        versions = self.cluster.nodes.version, self._devices.inventory.version
        if self._kept_for != versions or len(self._kept) > _MOST_KEPT:
            self._kept, self._kept_for = {}, versions
        need, seen = DeviceNeed(self.cluster, pod), set[str]()
        for use in pod.device_claims:
            if (key := claim_key(pod, use)) is None:
                self._add_to_come(need, pod, use)
            elif key and key not in seen:
                seen.add(key)
                self._add(need, pod, use, key)
        if pod.devices and pod.devices.extended:
            self._add_extended(need, pod)
        parts = need.requirements
        need.is_open, need.settled = bool(parts), not need.shared
        need.is_exact = len(parts) < 2 and all(each.is_simple for each in parts) and not need.from_plugins
        asked = [tuple([(part, None if at is None else at.tobytes()) for part, at in each.parts]) for each in need.open]
        need.failures = self._kept.setdefault(tuple(asked), need.failures)
        return need

    def _backed(self, pod: Pod) -> list[str]:
        uses = pod.devices.extended if pod.devices else ()
        return [name for name in dict.fromkeys(use.resource for use in uses) if self._devices.backs(name)]

    def _add_to_come(self, need: DeviceNeed, pod: Pod, use: ClaimUse) -> None:
        key = f"{pod.namespace}/{use.template}"
        if (template := self._claims.templates.get(key)) is None:
            raise Obstacle("NoClaim", f"resource claim template {key} does not exist")
        if pod.uid:
            raise Obstacle("NoClaim", f"its resource claim has yet to be made from template {key}")
        need.open.append(OpenClaim("", [self._part(need, pod, f"resource claim template {key}", template.spec)]))

    def _add(self, need: DeviceNeed, pod: Pod, use: ClaimUse, key: str) -> None:
        claim = self._claims.claims.get(key)
        if refusal := self._claims.refusal(pod, key, is_own=bool(use.template)):
            raise Obstacle(refusal.reason, refusal.message)
        assert claim is not None
        if use.claim:
            users = {each.uid for each in claim.consumers}.union(self._claims.joining.get(key, {}).values())
            if len(users) >= MOST_CONSUMERS and pod.uid not in users:
                raise Obstacle("ClaimInUse", f"resource claim {key} has {MOST_CONSUMERS} pods, the most that it can")
            need.shared.append(key)
        if not self._fix(need, key, claim):
            need.open.append(OpenClaim(key, [self._part(need, pod, f"resource claim {key}", claim.spec)]))

    def _fix(self, need: DeviceNeed, key: str, claim: DeviceClaim | None) -> bool:
        """Returns whether it has its devices already."""
        nodes: NodeSelector | None
        if claim and claim.allocation and self._claims.is_allocated(key):
            nodes = claim.allocation.nodes
        elif promise := self._claims.promises.get(key):
            nodes = nodes_for(promise.devices, promise.node)
        else:
            return False
        need.fixed.append(key)
        if nodes:
            need.checks.append((OUT_OF_REACH, self.cluster.nodes.admitted(nodes)))
            need.is_tied |= any(term.match_fields for term in nodes.node_selector_terms)
        return True

    def _add_extended(self, need: DeviceNeed, pod: Pod) -> None:
        backed, is_named = self._backed(pod), bool(pod.uid and pod.devices and pod.devices.names_extended_claim)
        if not (pod.devices and (backed or is_named or self._claims.extended_of(pod))):
            return
        key = self._claims.extended_of(pod) or (extended.extended_key(pod) if pod.uid else "")
        if key and (refusal := self._claims.extended_refusal(pod, key)):
            raise Obstacle(refusal.reason, refusal.message)
        if self._fix(need, key, self._claims.claims.get(key)):
            return
        if not backed:
            raise Obstacle("NoClaim", "its status names a claim for its extended resources, and no device backs those")
        parts, charge = [], dict(pod.devices.charge)
        for name in backed:
            if device_class := self._devices.accounts.class_for(name):
                spec = extended.spec_for(pod.devices.extended, name, device_class)
                has_plugin, has_both = self._plugins(name)
                parts.append(self._part(need, pod, f"resource {name}", spec, has_plugin))
                if has_both:
                    need.from_plugins[name] = dict(pod.requests).get(name, 0) - charge.get(name, 0)
        need.open.append(OpenClaim(key, parts))
        if is_named:
            needs_none = np.all([self._plugins(name)[0] for name in backed], axis=0)
            need.checks.append(("with a device plugin, though its status names a resource claim", ~needs_none))

    def _plugins(self, resource: str) -> tuple[Mask, bool]:
        """The nodes that advertise it, and whether any of those has devices for it too."""
        cluster = self.cluster

        def find() -> tuple[Mask, bool]:
            own = np.array([cluster.advertised(row, resource) for row in range(cluster.nodes.size)])
            in_all = cluster.ledger.capacity[cluster.ledger.columns.get(resource, UNKNOWN)]
            return own > 0, bool(((own > 0) & (in_all > own)).any())

        return cluster.nodes.derived(("plugins", resource), find)

    def _part(
        self, need: DeviceNeed, pod: Pod, title: str, spec: DeviceSpec, spared: Mask | None = None
    ) -> tuple[Requirement, Mask | None]:
        try:
            part = self._kept.get(spec) or self._kept.setdefault(spec, Requirement(self.cluster, spec))
        except Obstacle as obstacle:
            if spared is not None and spared.any():
                need.checks.append((f"without a device plugin for {title}", spared))
                return Requirement(self.cluster, DeviceSpec()), self.cluster.nodes.present
            raise Obstacle(obstacle.refusal.reason, f"{title}: {obstacle.refusal.message}") from None
        if part.has_errors and (error := part.error(self._candidates(pod, spared))):
            raise Obstacle("BadSelector", f"{title}: {error}")
        need.checks += part.checks if spared is None else [(label, mask | spared) for label, mask in part.checks]
        return part, spared

    def _candidates(self, pod: Pod, spared: Mask | None) -> Mask:
        """The nodes where Kubernetes would get as far as looking at devices."""
        nodes = self.cluster.nodes
        checks = [check for each in FILTERS if isinstance(each, NodeFilter) for check in each.check(nodes, pod.rules)]
        masks = [nodes.ours, *[mask for _, mask in checks], *([] if spared is None else [~spared])]
        ledger = self.cluster.ledger
        masks += [
            ledger.free[ledger.columns.get(name, UNKNOWN)] >= each for name, each in pod.requests if "/" not in name
        ]
        mask: Mask = np.all(masks, axis=0)
        return mask


SIDE = DeviceSide
