"""A cluster's past, made ready to be replayed."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from scheduler_plugin.cluster.admission import as_admitted
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.events import Gone
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.history.devices import count_devices
from scheduler_plugin.history.gangs import PastWorkload, past_workloads
from scheduler_plugin.history.nodes import PastNodes, past_nodes
from scheduler_plugin.history.past import Past
from scheduler_plugin.history.timestamps import RESOLUTION, Life
from scheduler_plugin.model.context import Namespace, PriorityClass
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod, VolumeUse
from scheduler_plugin.model.storage import Claim, Volume
from scheduler_plugin.model.terms import DEFAULT_TERMS
from scheduler_plugin.placement.options import node_options
from scheduler_plugin.simulation.workload import Change, Trace

_DUMP = "`kubectl get nodes,pods -A -o json` writes a dump, and `record` a recording"
_EARLY_SHARE = 0.02


@dataclass(slots=True)
class History:
    """The trace's clock starts at `origin`. All other times are Unix seconds."""

    past: Past
    nodes: PastNodes
    workloads: list[PastWorkload]
    timed: list[PastWorkload]  # those whose waits count: they fit some node, and were not placed before `start`
    fixed: list[Life]  # pods that take their recorded room in every replay
    counts: Counter[str]  # of the pods that were set apart or changed, by why
    cluster: Cluster  # with no pod, and each node as it was when it last took one
    trace: Trace
    origin: float
    start: float  # of the period over which use, value and workloads' waits are measured
    end: float


def prepare(past: Past, settings: EngineSettings) -> History:
    names = {name for kind, name in past.versions if kind is Node}
    if not names:
        cut = " (has the recording lost its beginning?)" if past.recorded_from < math.inf else ""
        raise BadInput(f"the cluster has no Node{cut}; {_DUMP}")
    counts, lives, fixed = Counter({"with devices": count_devices(past)}), list[Life](), list[Life]()
    for life in sorted(past.pods.values(), key=lambda each: (each.created, each.pod.key, each.pod.uid)):
        pod = life.pod
        if pod.node and pod.node not in names:
            counts["on unknown nodes"] += not pod.belongs_to_node
        elif pod.belongs_to_node or pod.pool != settings.pool:
            counts["of nodes" if pod.belongs_to_node else "of other pools"] += 1
            fixed.append(life)
        elif pod.gated:
            counts["gated"] += 1
        else:
            lives.append(life)
    if not lives:
        raise BadInput(_why_none(past, counts))
    origin, end = lives[0].created, past.end + RESOLUTION
    nodes = past_nodes(past, lives, origin)
    context = _context(past)
    cluster = _cluster(context, nodes, lives, settings)
    unfit = _unfit(cluster, lives)
    # One that ran did fit once: its node has since lost a label or a device.
    misfits = {uid: life for uid, life in unfit.items() if life.pod.node or life.pod.rules.unsupported}
    lives = [each for each in lives if each.pod.uid not in misfits]
    counts["misfits"], counts["hopeless"] = len(misfits), len(unfit) - len(misfits)
    if not lives:
        raise BadInput(_why_none(past, counts))
    for life in lives:
        life.pod = _as_replayed(cluster, life.pod, counts)
    workloads = past_workloads(past, lives, settings.ignored_dialects)
    fixed = [each for each in (*fixed, *misfits.values()) if each.bound < each.ended and each.bound < end]
    trace = _trace(context, nodes, workloads, fixed, origin, end, settings)
    start = _start(lives, end)
    recent = [each for each in workloads if each.waited_until >= start]
    timed = [each for each in recent if not any(life.pod.uid in unfit for life in each.members)]
    return History(past, nodes, workloads, timed, fixed, counts, cluster, trace, origin, start, end)


def _why_none(past: Past, counts: Counter[str]) -> str:
    causes = {
        "have no creationTimestamp": past.undated,
        "ran on nodes that are not in the files": counts["on unknown nodes"],
        "are DaemonSets' or static": counts["of nodes"],
        "ask for another node pool": counts["of other pools"],
        "are still gated": counts["gated"],
        "ask for what no node has, or for devices whose DRA objects the files lack": counts["misfits"],
    }
    found = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    why = f"of the pods, {found}" if found else "the files hold no Pod"
    return f"there is no history to replay: {why}. {_DUMP}; or give --requests"


def _context(past: Past) -> list[Record]:
    """Of claims, only those with a volume: that holds their pods to some nodes. A history makes no volumes."""
    records: list[Record] = []
    for (kind, _), versions in past.versions.items():
        record = versions[-1].record
        if kind in (Namespace, PriorityClass):
            records.append(record)
        elif isinstance(record, Claim) and (volumes := past.versions.get((Volume, record.spec.volume_name))):
            volume = volumes[-1].record
            assert isinstance(volume, Volume)
            records.append(replace(record, bound=True, lost=False, deleting=False))
            records.append(replace(volume, claim_key=record.key, claim_uid=record.uid, phase="Bound", deleting=False))
    return records


def _cluster(context: list[Record], nodes: PastNodes, lives: list[Life], settings: EngineSettings) -> Cluster:
    last_bind: dict[str, float] = {}
    for life in lives:
        last_bind[life.pod.node] = max(life.bound, last_bind.get(life.pod.node, -math.inf))
    cluster = Cluster(settings)
    for name, timeline in nodes.timelines.items():
        latest = next(node for _, node in reversed(timeline) if node)
        cluster.observe(nodes.at(name, last_bind.get(name, math.inf)) or latest)
    for record in context:
        cluster.observe(record)
    return cluster


def _unfit(cluster: Cluster, lives: list[Life]) -> dict[str, Life]:
    """By UID, the pods that no node would take even if it were empty."""
    known: dict[object, bool] = {}
    unfit = {}
    for life in lives:
        pod = life.pod
        if (fits := known.get((pod.rules, pod.requests))) is None:
            demand = cluster.ledger.demand(pod.requests)
            roomy = (cluster.ledger.capacity[demand.columns] >= demand.amounts[:, None]).all(axis=0)
            fits = known[pod.rules, pod.requests] = bool((node_options(cluster.nodes, pod.rules).allowed & roomy).any())
        if not fits:
            unfit[pod.uid] = life
    return unfit


def _as_replayed(cluster: Cluster, pod: Pod, counts: Counter[str]) -> Pod:
    if pod.priority is None and isinstance(admitted := as_admitted(cluster, replace(pod, runtime_class="")), Pod):
        pod = replace(pod, priority=admitted.priority, may_preempt=admitted.may_preempt)
    volumes = tuple([use for use in pod.volumes if _holds(cluster, pod, use)]) if pod.volumes else ()
    counts["without volumes"] += len(volumes) < len(pod.volumes)
    # The API server has applied its classes already.
    return replace(pod, volumes=volumes, priority=pod.priority or 0, priority_class="", runtime_class="", bad_terms="")


def _holds(cluster: Cluster, pod: Pod, use: VolumeUse) -> bool:
    """Whether the volume that now has this claim's name can be the one that the pod used."""
    volume = None if use.template else cluster.claims.volume_meant_for(pod.claim_key(use))
    if volume is None or not pod.node:
        return volume is not None
    return bool(cluster.nodes.admitted(volume.affinity, by_name=False)[cluster.nodes.rows[pod.node]])


def _trace(
    context: list[Record],
    nodes: PastNodes,
    workloads: list[PastWorkload],
    fixed: list[Life],
    origin: float,
    end: float,
    settings: EngineSettings,
) -> Trace:
    trace = Trace(list(context), end=end - origin)
    later: list[tuple[float, Change]] = []
    for name, timeline in nodes.timelines.items():
        if first := nodes.at(name, origin):
            trace.records.append(first)
        later += [(time - origin, node or Gone(Node, name)) for time, node in timeline if time > origin]
    for life in fixed:
        if life.ended <= origin:
            continue
        since = max(life.bound - origin, 0.0)
        pod = replace(_unfinished(life.pod), scheduler="", terms=DEFAULT_TERMS, volumes=(), phase="Running")
        later.append((since, replace(pod, started=since)))
        if life.ended < math.inf:
            later.append((life.ended - origin, Gone(Pod, pod.uid)))
    for workload in workloads:
        started = workload.started
        for life, terms in zip(workload.members, workload.terms, strict=True):
            pod = replace(
                _unfinished(life.pod), scheduler=settings.scheduler_name, terms=terms, node="", phase="Pending"
            )
            if pod.owner and not settings.preemption:
                # An owner only replaces evicted pods, and keeps equal pods from being looked at together in the queue.
                # Its name is the one that run times are learnt under.
                pod = replace(pod, name=f"{pod.owner.name}-{len(later)}", owner=None)
            later.append((life.created - origin, pod))
            if started < math.inf:
                trace.runtimes[pod.uid] = life.ended - started
            elif life.ended < math.inf:
                # Its run time is not known, but it was no longer wanted.
                later.append((life.ended + RESOLUTION - origin, Gone(Pod, pod.uid)))
    trace.later = sorted(later, key=lambda entry: entry[0])
    return trace


def _unfinished(pod: Pod) -> Pod:
    return replace(pod, source="", nominated_node="", failure="", ready=False, deleting=False, started=0.0)


def _start(lives: list[Life], end: float) -> float:
    """A few old pods, such as services, must not stretch the period over months of which little else is known."""
    passing = [each.created for each in lives if each.ended < math.inf]
    usual = float(np.quantile(passing or [each.created for each in lives], _EARLY_SHARE, method="lower"))
    first = lives[0].created
    return usual if usual - first > max(end - usual, 86_400.0) else first
