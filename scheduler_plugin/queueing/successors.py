"""Room for the pods that a controller is about to make: a Job's retries and later completions, or a moved pod."""

from collections.abc import Container, Sequence

from msgspec.structs import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads import gang_of
from scheduler_plugin.placement.reservations import Reason, Reservation, Reservations, Viewer
from scheduler_plugin.planners.eligibility import successor
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.timers import Timers


class Successors:
    def __init__(
        self, cluster: Cluster, reservations: Reservations, queue: Queue, timers: Timers, hold_timeout: float
    ) -> None:
        self._cluster, self._reservations, self._queue, self._timers = cluster, reservations, queue, timers
        self._hold_timeout = hold_timeout

    def hold(
        self, old: Pod, reason: Reason, node: str, volumes: dict[str, str], leaving: Sequence[Pod] = ()
    ) -> Reservation | None:
        """Hold a place for the next pod of `old`'s controller.

        The place may be one that opens only when `leaving` have gone, as when they hold its claim or repel it.
        """
        key, now = self._reservations.new_key(), self._timers.now
        has_failed = reason is Reason.NEXT_POD and old.phase != "Succeeded"
        rank = old.priority or 0, int(has_failed and len(self._cluster.created_for.get(old.request_name, ())) > 1)
        claims = self._reservations.claimed_against(Viewer(rank)) if reason is Reason.NEXT_POD else ()
        if any(each.node == node for each in claims):
            return None  # Or a long Job would keep the node from a starving workload for good.
        for awaits in ((), leaving) if leaving else ((),):
            reservation = Reservation(key, old.owner_key, reason, rank, successor(old, key), node)
            reservation.replaces, reservation.awaits, reservation.due = old, awaits, now + self._hold_timeout
            reservation.gang = gang.key if (gang := gang_of(old, self._cluster.find)) else ""
            if self._reservations.hold(reservation, volumes, now):
                self._queue.requeue_controlled_by(old.owner_key)
                return reservation
        return None

    def follow_job(self, name: str, placed: int, ended: Pod | None = None) -> None:
        """Keep as many places as the Job will still fill, starting with the one that `ended` just left."""
        job, held = self._cluster.jobs.get(name), self._reservations.owned_by(controller_of(name))
        leaving = sum(each.replaces is not None and each.replaces.uid in self._cluster.ledger.holdings for each in held)
        wanted = max(job.wanted - placed + leaving, 0) if job and not job.deleting else 0
        for each in held[wanted:]:
            self._reservations.release(each.key)
        if ended and len(held) < wanted and not self.hold(ended, Reason.NEXT_POD, ended.node, {}):
            self.hold(replace(ended, volumes=(), devices=None), Reason.NEXT_POD, ended.node, {})

    def held_for(self, pod: Pod, but: Container[Reservation] = ()) -> Reservation | None:
        owned = self._reservations.by_owner.get(pod.owner_key) if pod.uid else None
        for each in owned.values() if owned else ():
            if each.replaces and each not in but and _succeeds(pod, each.replaces):
                return each
        return None

    def held_for_all(self, pods: Sequence[Pod]) -> dict[Reservation, Pod]:
        found: dict[Reservation, Pod] = {}
        for pod in pods if self._reservations.holds_any else ():
            if held := self.held_for(pod, found):
                found[held] = pod
        return found

    def count_held(self, gang: str) -> int:
        """How many places are held for pods of this gang."""
        return len(self._reservations.by_gang.get(gang, ()))

    def obstacle(self, pod: Pod, reservation: Reservation) -> Refusal | None:
        """Why the pod must wait for the place held for it, and not look for another."""
        cluster, old = self._cluster, reservation.replaces
        if old is None:
            return None
        # A StatefulSet's pod has the name of the last one, and so have its scratch claims.
        claims = [cluster.claims.claims.get(pod.claim_key(use)) for use in pod.volumes if use.template]
        is_early = any(each.uid in cluster.ledger.holdings for each in reservation.awaits)
        if is_early or any(claim and claim.owner_uid == old.uid for claim in claims):
            message = f"it has a place on {reservation.node} once {old.name} and its scratch data are gone"
            return Refusal("WaitingForMove", message)
        return None


def controller_of(job_name: str) -> str:
    """The `owner_key` of the Job's pods."""
    return job_name.replace("/", "/Job/")


def _succeeds(pod: Pod, old: Pod) -> bool:
    if pod.owner and pod.owner.kind == "StatefulSet":
        return old.name == pod.name
    return not old.volumes or _named_claims(old) == _named_claims(pod)


def _named_claims(pod: Pod) -> set[str]:
    return {use.claim_name for use in pod.volumes if use.claim_name}
