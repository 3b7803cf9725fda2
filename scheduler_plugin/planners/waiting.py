"""What waits for room, as the cluster's objects tell it. A running scheduler asks its queue instead."""

from collections import Counter, defaultdict

from msgspec.structs import replace

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.model.workloads.gang import Gang, Topology, topology_of
from scheduler_plugin.planners.eligibility import waits_alone
from scheduler_plugin.planners.rebalance_plan import WaitingGang


def waiting_pods(cluster: Cluster) -> dict[str, Pod]:
    return {pod.uid: pod for pod in _pending(cluster) if waits_alone(pod)}


def waiting_gangs(cluster: Cluster) -> tuple[WaitingGang, ...]:
    """Those that have enough pods to start, with the fewest that would do and their late members."""
    pending = defaultdict[str, list[tuple[Pod, Gang]]](list)
    for pod in _pending(cluster):
        if not (waits_alone(pod) or pod.gated or pod.bad_terms):
            gang = gang_of(pod, cluster.find) or Gang(pod.uid, "", 1, topology=topology_of(pod))
            if not gang.obstacle:
                pending[gang.key].append((pod, gang))
    started, beside = Counter[str](), defaultdict[str, list[tuple[Topology, str]]](list)
    for pod in cluster.pods.values() if pending else ():
        if pod.node and not pod.deleting and pod.phase != "Failed" and (own := gang_of(pod, cluster.find)):
            started[own.key] += 1
            beside[own.whole] += [] if pod.finished else [(own.topology, pod.node)]
    found = []
    for key, members in pending.items():
        members.sort(key=lambda member: member[1].role != member[1].leader)
        (first, gang), bound = members[0], beside[members[0][1].whole]
        lacking = max(gang.minimum - (started[key] if bound or gang.is_one_run else 0), 1)
        if len(members) >= lacking:
            needed = [(pod, own.topology) for pod, own in members[:lacking]]
            late = [
                (_like(first, each.template, f"#{each.role}-{number}"), each.topology)
                for each in (() if bound else gang.late)
                for number in range(each.count)
            ]
            found.append(WaitingGang(key, first.request_name, (*needed, *late), tuple(bound)))
    return tuple(found)


def _pending(cluster: Cluster) -> list[Pod]:
    pods = cluster.pods.values()
    return [pod for pod in pods if not (pod.node or pod.deleting or pod.finished) and cluster.is_ours(pod)]


def _like(first: Pod, template: Pod, suffix: str) -> Pod:
    pod = replace(template, namespace=first.namespace, name=first.name + suffix, uid="", gated=False)
    return replace(pod, priority=first.priority, scheduler=first.scheduler)
