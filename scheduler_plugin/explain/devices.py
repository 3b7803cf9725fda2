"""Which devices a pod has."""

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod


def devices_of(cluster: Cluster, pod: Pod) -> list[str]:
    """Each as driver/pool/name."""
    claims = cluster.devices.claims
    allocations = [claim.allocation for key in claims.keys_of(pod) if (claim := claims.claims.get(key))]
    return ["/".join(grant.device) for each in allocations if each for grant in each.grants]
