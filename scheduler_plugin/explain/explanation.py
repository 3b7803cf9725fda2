"""Why a request or pod is where it is. Reads the engine's state and changes nothing."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice

import msgspec
from msgspec.structs import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.explain.advice import advice_by_nodes, advice_by_reason
from scheduler_plugin.explain.devices import devices_of
from scheduler_plugin.explain.forecast import Start, unknown
from scheduler_plugin.explain.gangs import GangReport, report_gang
from scheduler_plugin.explain.nodes import Verdict, best_placement, node_verdicts
from scheduler_plugin.explain.outlook import Outlook
from scheduler_plugin.explain.shares import row_key
from scheduler_plugin.model.decision import Decision, Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.ask import Ask
from scheduler_plugin.placement.gate import placement_of
from scheduler_plugin.placement.reservations import Reservations, Viewer
from scheduler_plugin.placement.search import copies_that_fit
from scheduler_plugin.planners.eligibility import successor
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.quotas import total_requests
from scheduler_plugin.queueing.workload import PodSet, Stage, State, Workload

MOST_PODS = 20  # of a Job or group, to be listed

# The state that a decision leaves its name in. Other notices leave it as it was.
_STATES = {
    "placed": "placed",
    "retried": "placed",
    "binding": "starting",
    "waiting": "waiting",
    "rejected": "rejected",
    "abandoned": "rejected",
    "invalid": "invalid",
}
_UNREADABLE = "create or correct what its gang is read from, or let the scheduler list and watch that kind"
_UNDER_WAY = {
    State.CREATING: "it waits for its pods to be created",
    State.PREPARING: "it has a place, and waits for its volumes to be bound or its devices to be ready",
    State.BINDING: "it has a place, and is being bound",
    State.WITHDRAWING: "what was created for it is being deleted",
}


class Explanation(msgspec.Struct, frozen=True, rename="camel", omit_defaults=True):
    """Values and prices are per hour. `nodes`, `best` and `runner_up` are of the cluster now, where that is known."""

    request: str
    state: str  # placed, starting, waiting, rejected, invalid or unknown
    reason: str
    message: str
    value: float | None = None  # of one pod, before any loss to distance
    price: float | None = None
    waited: float | None = None
    time_left: float | None = None
    pods: list[Placement] = []
    devices: dict[str, list[str]] = {}  # by pod
    best: Placement | None = None
    runner_up: Placement | None = None
    nodes: list[Verdict] = []
    advice: list[str] = []
    history: list[Decision] = []
    sources: list[str] = []
    is_standby: bool = False
    gang: GangReport | None = None
    position: int | None = None  # in the queue, from 1
    expected_start: Start | None = None


@dataclass(frozen=True, slots=True)
class Knowledge:
    """The cluster alone, or with what a running engine knows besides."""

    cluster: Cluster
    now: float
    workloads: Workloads | None = None
    reservations: Reservations | None = None
    gangs: Gangs | None = None
    outlook: Outlook | None = None

    @classmethod
    def of(cls, engine: Engine, outlook: Outlook | None = None) -> "Knowledge":
        return cls(engine.cluster, engine.now, engine.workloads, engine.reservations, engine.gangs, outlook)


def explain_name(known: Knowledge, name: str, history: Sequence[Decision], asked: Pod | None = None) -> Explanation:
    """`history` is the name's decisions, oldest first. `asked` is the pod of its latest refused request."""
    cluster, workloads, last = known.cluster, known.workloads, _standing(history)
    pod_set = workloads.requests.get(name) if workloads else None
    pods = [] if pod_set else _pods_named(cluster, name)
    bound = [pod for pod in pods if pod.node]
    pending = next((pod for pod in pods if not (pod.node or pod.finished or pod.deleting)), None)
    member = workloads.members.get(pending.uid) if pending and workloads else None
    if member and member.stage is not Stage.BOUND:
        pod_set = member.pod_set
    sample = pod_set.sample if pod_set else pending or next(iter(bound), None)
    own = pod_set.workload if pod_set else None
    gang = report_gang(cluster, sample, own, known.gangs) if sample and (own or cluster.is_ours(sample)) else None
    if pod_set:
        found = _in_hand(known, name, pod_set)
    elif bound and not pending:
        found = _running(cluster, name, bound, last)
    elif pending and not (member and last):
        found = _pending(cluster, name, pending, last, gang)
    elif last:
        found = _decided(cluster, last, asked)
    else:
        found = Explanation(name, "unknown", "NotFound", "no request or pod of this name was found")
    if pod_set and bound:
        message = f"{len(bound)} of its pods were placed; {pod_set.name}: {found.message}"
        found = replace(found, message=message, pods=[placement_of(cluster, pod) for pod in bound[:MOST_PODS]])
    if history and history[-1].outcome == "evicted":
        found = replace(found, message=f"{found.message}; evicted since ({history[-1].reason}): {history[-1].message}")
    return replace(found, history=list(history), gang=gang)


def _standing(history: Sequence[Decision]) -> Decision | None:
    """The decision that holds. A clash with a name in use does not unseat the name's owner."""
    standing = None
    for decision in history:
        is_held = standing is not None and _STATES[standing.outcome] not in ("rejected", "invalid")
        is_clash = decision.outcome == "invalid" and decision.reason == "NameInUse" and is_held
        if decision.outcome in _STATES and not is_clash:
            standing = decision
    return standing


def _pods_named(cluster: Cluster, name: str) -> list[Pod]:
    if created := cluster.created_for.get(name):
        return list(created.values())
    # A Job's pods have names that begin with its own, cut short. Testing that first keeps the scan quick.
    stem = name.partition("/")[2][:40]
    return [pod for pod in cluster.pods.values() if pod.name.startswith(stem) and name in (pod.key, pod.request_name)]


def _may_reclaim(cluster: Cluster, workload: Workload) -> bool:
    pods = [member.pod for member in workload.needed]
    if not (pods and all(pod.may_preempt for pod in pods)):
        return False
    return cluster.tenants.may_reclaim(pods[0].namespace, cluster.ledger.demand(total_requests(pods)))


def _in_hand(known: Knowledge, name: str, pod_set: PodSet) -> Explanation:
    cluster, workload, pod = known.cluster, pod_set.workload, pod_set.sample
    waited, reservations = round(known.now - pod_set.since, 3), known.reservations
    if workload.state is not State.WAITING:
        places = [each.placement for each in pod_set.members[:MOST_PODS] if each.placement and workload.has_places]
        is_starting = workload.has_places and workload.state in (State.CREATING, State.PREPARING)
        reason, message = "Starting" if is_starting else workload.state.name.title(), _UNDER_WAY[workload.state]
        return Explanation(name, "starting", reason, message, cluster.value(pod), waited=waited, pods=places)
    refusal = workload.refusal or Refusal("Queued", "it waits for its first slot")
    viewer = Viewer(workload.rank, workload.owners(), expected_run=math.inf)
    with reservations.seen_by(viewer, known.now) if reservations else nullcontext():
        found = _refused(cluster, name, "waiting", refusal, pod, workload.minimum)
    message = found.message
    if refusal.reason == refusals.WAITING_FOR_GROUP:
        message += f"; waiting so far: {', '.join(each.name for each in islice(workload.pod_sets, MOST_PODS))}"
    if reservations and (
        nodes := dict.fromkeys(each.node for each in reservations.owned_by(workload.key) if each.node)
    ):
        message += f"; room is reserved for it on {', '.join(islice(nodes, MOST_PODS))}"
    if refusal.reason in refusals.SHORT_OF_ROOM and _may_reclaim(cluster, workload):
        message += "; it is within its tenant's guarantee, so borrowers are evicted once they have run for minRuntime"
    time_left = round(max(pod_set.deadline - known.now, 0.0), 3) if pod_set.deadline < math.inf else None
    if outlook := known.outlook:
        position, start = outlook.positions.get(row_key(workload)), outlook.start_of(workload, known.now)
    else:
        position, start = None, unknown("the queue is still being worked out; ask again")
    return replace(found, message=message, waited=waited, time_left=time_left, position=position, expected_start=start)


def _running(cluster: Cluster, name: str, pods: list[Pod], last: Decision | None) -> Explanation:
    live = [pod for pod in pods if not pod.finished]
    first, places = (live or pods)[0], [placement_of(cluster, pod) for pod in (live or pods)[:MOST_PODS]]
    reason, message = (
        "Admitted",
        f"it is on {first.node}" if len(pods) == 1 else f"{len(live)} of its pods are on nodes",
    )
    if not cluster.is_ours(first):
        reason, message = "OtherScheduler", f"{message}; {_owner(first)}"
    elif not live:
        reason, message = "Finished", f"it ran on {first.node}, and ended as {first.phase}"
    devices = {pod.key: given for pod in live[:MOST_PODS] if (given := devices_of(cluster, pod))}
    found = Explanation(name, "placed", reason, message, cluster.value(first), pods=places, devices=devices)
    if last and _STATES[last.outcome] == "placed":
        found = replace(found, price=last.price, waited=last.waited)
    if reason == "Admitted" and (other := best_placement(cluster, Ask(cluster, successor(first, "#")), first.node)):
        found = replace(found, runner_up=replace(other, pod=first.key))
    return found


def _owner(pod: Pod) -> str:
    pool = f" of node pool {pod.pool}" if pod.pool else ""
    return f"it belongs to {pod.scheduler or 'default-scheduler'}{pool}"


def _pending(cluster: Cluster, name: str, pod: Pod, last: Decision | None, gang: GangReport | None) -> Explanation:
    """A pod that this engine has not tried to place, so that its reasons are worked out afresh."""
    if not cluster.is_ours(pod):
        return Explanation(name, "waiting", "OtherScheduler", _owner(pod))
    lacking = gang.needed - gang.running - gang.succeeded if gang and gang.needed else 1
    if pod.gated:
        refusal = Refusal("SchedulingGated", "it has scheduling gates")
    elif pod.bad_terms:
        refusal = Refusal("BadAnnotation", pod.bad_terms)
    elif gang and gang.obstacle:
        refusal = Refusal(refusals.UNREADABLE_GROUP, gang.obstacle)
    elif last and last.outcome == "waiting":
        refusal = Refusal(last.reason, last.message, price=last.price)
    elif gang and lacking > gang.waiting:
        message = f"{gang.title} lacks {lacking - gang.waiting} of its {gang.needed} pods in the cluster"
        refusal = Refusal(refusals.WAITING_FOR_GROUP, message)
    else:
        ask = Ask(cluster, pod)
        refusal = cluster.tenants.refusal(pod.namespace, ask.demand) or refusals.explain(cluster, ask, "")
        if refusal.reason == refusals.NOT_MATCHED and gang and lacking > 1:
            refusal = _whole_refusal(cluster, ask, gang, lacking) or refusal
        if refusal.reason == refusals.NOT_MATCHED:
            refusal = Refusal("HasRoom", "it has room now; it may be priced out, or no leader is running")
    return _refused(cluster, name, "waiting", refusal, pod, max(lacking, 1))


def _whole_refusal(cluster: Cluster, ask: Ask, gang: GangReport, count: int) -> Refusal | None:
    """One of its pods has room, which says little of all that must start together."""
    if (domain := gang.domain) and domain.required and domain.room < min(domain.pods, count):
        return Refusal(refusals.NO_ROOM, f"no one {domain.label} has room for its gang")
    if (room := copies_that_fit(cluster, ask)) < count:
        return Refusal(refusals.NO_ROOM, f"there is room for {room} such pods, and {count} must start together")
    return None


def _decided(cluster: Cluster, last: Decision, asked: Pod | None) -> Explanation:
    name, state = last.request, _STATES[last.outcome]
    found = Explanation(name, state, last.reason, last.message, price=last.price, waited=last.waited)
    if state == "invalid":
        return replace(found, advice=["correct the manifest and send it again; the name is free at once"])
    if state in ("placed", "starting"):
        only = (
            [Placement(name, last.node, last.volumes or {}, last.value or 0, last.distance or 0)] if last.node else []
        )
        found = replace(found, pods=(last.pods or only)[:MOST_PODS])
        is_gone = state == "placed" and found.pods and cluster.nodes.rows and not cluster.created_for.get(name)
        return replace(found, message=f"it has since left the cluster; it was {last.message}") if is_gone else found
    refusal = Refusal(last.reason, last.message, price=last.price)
    if asked and state == "rejected":
        found = _refused(cluster, name, state, refusal, asked, asked.terms.group_size)
        if found.best and not found.advice and last.nodes:
            found = replace(found, advice=["send it again: one such pod has room now"])
        return replace(found, waited=last.waited)
    nodes = [Verdict(label, count) for label, count in (last.nodes or {}).items()]
    advice = advice_by_reason(cluster, name.partition("/")[0], refusal, last.value)
    return replace(found, value=last.value, nodes=nodes, advice=advice)


def _refused(cluster: Cluster, name: str, state: str, refusal: Refusal, pod: Pod, count: int) -> Explanation:
    ask = Ask(cluster, pod)
    advice = advice_by_reason(cluster, pod.namespace, refusal, ask.value) + advice_by_nodes(cluster, ask, count)
    found = Explanation(name, state, refusal.reason, refusal.message, ask.value, refusal.price, advice=advice)
    if refusal.reason == refusals.UNREADABLE_GROUP:
        return replace(found, advice=[_UNREADABLE])
    if ask.options.obstacle:
        return found
    best = best_placement(cluster, ask)
    runner_up = best_placement(cluster, ask, best.node) if best else None
    return replace(found, best=best, runner_up=runner_up, nodes=node_verdicts(cluster, ask))
