"""Finding, in a replay, a gang that had room reserved and the work that used that room meanwhile."""

from dataclasses import dataclass, field

from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.reservations import Reason, Reservation
from scheduler_plugin.simulation.replay import Replay


@dataclass
class Backfill:
    time: float
    pod: Pod
    runtime: float
    reserved_nodes: list[str]
    gang_expected: float


@dataclass
class BackfilledGang:
    arrival: float
    sample: Pod
    size: int
    backfills: list[Backfill] = field(default_factory=list)


def watch_backfills(replay: Replay) -> dict[str, BackfilledGang]:
    """By the gang's request. It fills as the replay runs."""
    engine, follower = replay.engine, replay.on_bound
    gangs: dict[str, BackfilledGang] = {}

    def bound(pod: Pod, runtime: float) -> None:
        follower(pod, runtime)
        for claim in engine.reservations.claimed.values():
            if claim.reason is Reason.WAITED and claim.node == pod.node and _is_backfill(replay, pod, claim):
                owned = engine.reservations.owned_by(claim.owner)
                if len(owned) > 1:
                    gang = gangs.setdefault(claim.pod.request_name, BackfilledGang(claim.since, claim.pod, len(owned)))
                    nodes = sorted({each.node for each in owned})
                    gang.backfills.append(Backfill(replay.now, pod, runtime, nodes, claim.ready_at))
                return

    replay.on_bound = bound
    return gangs


def _is_backfill(replay: Replay, pod: Pod, claim: Reservation) -> bool:
    """Its declared limit let it in, and it takes room that the claim needs."""
    cluster, asked = replay.engine.cluster, dict(pod.requests)
    free = cluster.ledger.free[:, cluster.nodes.rows[pod.node]]
    is_in_the_way = any(
        asked.get(resource) and free[cluster.ledger.columns[resource]] < amount
        for resource, amount in claim.pod.requests
    )
    return is_in_the_way and replay.now + pod.time_limit <= claim.ready_at
