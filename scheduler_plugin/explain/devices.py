"""Which devices a pod has, and how many of each node's are taken."""

from collections import Counter

import msgspec

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod


class DeviceUse(msgspec.Struct, frozen=True):
    """One driver's devices on one node. One that is shared counts as taken from its first share on."""

    driver: str
    node: str  # empty for those that several nodes can reach
    total: int
    allocated: int
    reserved: int  # for a start that is under way, or for a pod to come


def device_use(cluster: Cluster) -> list[DeviceUse]:
    inventory, nodes = cluster.devices.inventory, cluster.nodes
    promised = {grant.device for each in cluster.devices.claims.promises.values() for grant in each.grants}
    total, allocated, reserved = (Counter[tuple[str, str]]() for _ in range(3))
    for reach, entries in inventory.by_reach.items():
        node = reach if isinstance(reach, str) else ""
        if not node or (node in nodes.rows and nodes.ours[nodes.rows[node]]):
            for entry in entries.values():
                total[key := (entry.id[0], node)] += 1
                if entry.id in inventory.uses:
                    (reserved if entry.id in promised else allocated)[key] += 1
    return [DeviceUse(*key, count, allocated[key], reserved[key]) for key, count in sorted(total.items())]


def devices_of(cluster: Cluster, pod: Pod) -> list[str]:
    """Each as driver/pool/name."""
    claims = cluster.devices.claims
    allocations = [claim.allocation for key in claims.keys_of(pod) if (claim := claims.claims.get(key))]
    return ["/".join(grant.device) for each in allocations if each for grant in each.grants]
