"""The devices that DRA drivers publish for the pool's nodes, by driver and by the resource that they count as."""

from collections.abc import Generator

import msgspec

from scheduler_plugin.cluster.nodes import Nodes
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.devices.slices import Reach

_MOST_KINDS, _MOST_FAULTS = 50, 5


class DeviceCount(msgspec.Struct):
    driver: str
    resource: str  # empty for devices that no class has
    total: int = 0
    allocated: int = 0  # whole or in part
    reserved: int = 0  # for a start that is under way, or for a pod to come
    tainted: int = 0


class DeviceSurvey(msgspec.Struct, frozen=True):
    kinds: list[DeviceCount] = []
    faults: list[str] = []


def count_devices(cluster: Cluster) -> Generator[None, None, DeviceSurvey]:
    devices, inventory = cluster.devices, cluster.devices.inventory
    counts: dict[tuple[str, str], DeviceCount] = {}
    promised = {grant.device for each in devices.claims.promises.values() for grant in each.grants}
    for reach in list(inventory.by_reach):
        for entry in list(inventory.by_reach.get(reach, {}).values()) if _is_ours(cluster.nodes, reach) else ():
            key = entry.id[0], entry.resource
            count = counts[key] = counts.get(key) or DeviceCount(*key)
            count.total += 1
            count.allocated += entry.id in inventory.uses and entry.id not in promised
            count.reserved += entry.id in promised
            count.tainted += bool(entry.taints)
            yield
        yield
    faults = [devices.fault] if devices.fault else []
    faults += [
        f"pool {name} of {driver} is not used: {pool.fault}" for (driver, name), pool in inventory.faulty.items()
    ]
    if len(faults) > _MOST_FAULTS:
        faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS:,} more pools are not used"]
    return DeviceSurvey([counts[key] for key in sorted(counts)[:_MOST_KINDS]], faults)


def _is_ours(nodes: Nodes, reach: Reach) -> bool:
    if isinstance(reach, str):
        return reach in nodes.rows and nodes.is_ours[nodes.rows[reach]]
    return bool((nodes.admitted(reach) & nodes.ours).any())
