"""A node must have the driver of each volume, and stay within its limit of attachments."""

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.filters.base import Check, Filter


def _key(cluster: Cluster, pod: Pod) -> bool | None:
    return True if (pod.volumes or pod.rules.disks) and (cluster.pools.node_drivers or cluster.pools.drivers) else None


def _check(cluster: Cluster, pod: Pod) -> list[Check]:
    if not _key(cluster, pod):
        return []
    attachments, checks = cluster.attachments, []
    handles = attachments.handles(pod)
    for name in sorted({driver for driver, _ in handles}):
        if (driver := cluster.pools.drivers.get(name)) and driver.must_be_registered:
            checks.append((f"without driver {name}", attachments.registered(name)))
        if (within := attachments.within_limit(name, handles)) is not None:
            checks.append(("at the volume limit", within))
    return checks


FILTER = Filter(_check, _key)
