"""What a change in the cluster means for the workloads, their gangs, the reservations and the clean-up."""

import math

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.cleanup import Cleanup
from scheduler_plugin.engine.rebalancing.moves import Moves
from scheduler_plugin.engine.tracker import Tracker
from scheduler_plugin.engine.workloads import Workloads, admitted_like
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.kinds import GANG_RECORDS, Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.preparation import Preparation
from scheduler_plugin.placement.refusals import UNREADABLE_GROUP
from scheduler_plugin.placement.reservations import Reason, Reservation, Reservations
from scheduler_plugin.policies.base import Policy
from scheduler_plugin.queueing.follow_ups import FollowUps
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.run_times import RunTimes, kinds_of
from scheduler_plugin.queueing.successors import Successors, controller_of
from scheduler_plugin.queueing.workload import State, Workload


class Changes:
    def __init__(
        self,
        cluster: Cluster,
        policy: Policy,
        reservations: Reservations,
        preparation: Preparation,
        queue: Queue,
        gangs: Gangs,
        successors: Successors,
        late: LateMembers,
        run_times: RunTimes,
        follow_ups: FollowUps,
        workloads: Workloads,
        tracker: Tracker,
        cleanup: Cleanup,
        moves: Moves,
    ) -> None:
        self._cluster, self._policy, self._reservations, self._preparation = cluster, policy, reservations, preparation
        self._queue, self._gangs, self._successors, self._workloads = queue, gangs, successors, workloads
        self._late, self._run_times, self._follow_ups = late, run_times, follow_ups
        self._tracker, self._cleanup, self._moves = tracker, cleanup, moves

    def catch_up(self) -> None:
        """Take in what is there already. A success counts only beside members that run, so those come first."""
        self._cluster.recharged.clear()
        for job in self._cluster.jobs.values():
            self._cleanup.follow(job.uid, job)
        for pod in sorted(self._cluster.pods.values(), key=lambda pod: (pod.finished, pod.started)):
            self._gangs.pod_changed(pod.uid, pod)
            if pod.uid in self._cluster.ledger.holdings:
                self._note_start(pod)
            self._cleanup.follow(pod.uid, pod)
            self._tracker.pod_changed(pod.uid, pod)
            self._follow_nomination(pod.uid, pod)
        self._gangs.catch_up()

    def apply(self, kind: type[Record], key: str, record: Record | None, now: float) -> None:
        cluster = self._cluster
        if kind is Pod:
            self._set_pod(key, record, now)
        elif kind is Job:
            old = cluster.jobs.get(key)
            cluster.set(kind, key, record, now)
            self._job_changed(key, old, cluster.jobs.get(key))
        elif kind in GANG_RECORDS:
            if cluster.table(kind).get(key) != record:
                cluster.set(kind, key, record, now)
                self._regroup(self._gangs.record_changed(key))
        else:
            cluster.set(kind, key, record, now)
            self._tracker.claims_changed(self._preparation.changed(kind, key, record))
        while cluster.recharged:
            if pod := cluster.pods.get(cluster.recharged.popitem()[0]):
                self._tracker.pod_changed(pod.uid, pod)

    def _set_pod(self, uid: str, record: Record | None, now: float) -> None:
        cluster = self._cluster
        held, was_expected = cluster.ledger.holdings.get(uid), uid in self._workloads.members
        old = cluster.pods.get(uid)
        cluster.set(Pod, uid, record, now)
        pod = cluster.pods.get(uid)
        gang = self._gangs.pod_changed(uid, pod)
        self._tracker.pod_changed(uid, pod)
        self._cleanup.follow(uid, pod)
        if uid in self._reservations.by_owner or (pod and pod.nominated_node):
            self._follow_nomination(uid, pod)
        if gang:
            self._gang_changed(gang)
        if old and self._late.has_any:
            self._late.pod_changed(old, pod)
        if held and uid not in cluster.ledger.holdings:
            self._follow_ups.ended(held)
            self._run_times.ended(uid, now)
            self._policy.ended(held, now)
            self._moves.pod_left(uid)
            if held.pod.source and held.pod.request_name in cluster.jobs and cluster.is_ours(held.pod):
                ended = pod if pod and pod.finished else held.pod
                # A pod that has finished is charged for no device, and its successor will be.
                self._follow_job(ended.request_name, admitted_like(ended, held.pod) if ended.devices else ended)
        elif pod and not held and uid in cluster.ledger.holdings:
            self._note_start(pod)
            self._follow_ups.started(pod.node)
            if not was_expected:
                self._queue.outdate()  # It may be the company that a pod with affinity waits for.

    def _note_start(self, pod: Pod) -> None:
        if not self._cluster.is_ours(pod):
            return
        gang, job = self._gangs.of(pod), self._cluster.jobs.get(pod.request_name) if pod.owner else None
        roll = self._gangs.rolls.get(gang.key) if gang and gang.minimum > 1 else None
        if not (roll and roll.bound and not roll.succeeded and self._run_times.joined(pod.uid, next(iter(roll.bound)))):
            limit, since = (
                min(pod.time_limit, job.time_limit if job else math.inf),
                self._cluster.ledger.holdings[pod.uid].since,
            )
            self._run_times.started(pod.uid, kinds_of(pod, gang.minimum if gang else 1, limit), limit, since)

    def _job_changed(self, name: str, old: Job | None, job: Job | None) -> None:
        gang = self._gangs.job_changed(old, job)
        self._tracker.job_changed(old, job)
        if old and (job is None or job.uid != old.uid):
            self._cleanup.follow(old.uid, None)
        if job:
            self._cleanup.follow(job.uid, job)
        if job and (old is None or old.uid != job.uid or (old.has_run, old.wanted) != (job.has_run, job.wanted)):
            self._queue.unblock(name)  # Its pods may have come first, or waited to learn that it runs.
        if not (old and job) or old.wanted != job.wanted:
            self._gang_changed(gang, is_resized=True)
        if controller_of(name) in self._reservations.by_owner:
            self._follow_job(name)

    def _regroup(self, waiting: list[Workload]) -> None:
        """What these were read from has changed, so each of their pods may be of another stage, or of no gang."""
        for workload in waiting:
            if workload.refusal and workload.refusal.reason == UNREADABLE_GROUP:
                for member in workload.members:
                    member.reported_at = -math.inf  # The cause may be another now.
            for pod_set in list(workload.pod_sets):
                self._queue.add(self._workloads.regroup(pod_set))

    def _gang_changed(self, key: str, is_resized: bool = False) -> None:
        """Its waiting pods are tried again if they now need more company, or less."""
        roll = self._gangs.rolls.get(key)
        if roll and roll.waiting and not roll.unsettled and roll.minimum > 1:
            lacks_members = len(roll.bound) + len(roll.succeeded) < roll.minimum
            for workload in list(roll.waiting):
                if lacks_members or is_resized or workload.minimum > 1 or workload.completes_gang:
                    self._queue.add(workload)

    def _follow_job(self, name: str, ended: Pod | None = None) -> None:
        holdings, members = self._cluster.ledger.holdings, self._workloads.members
        placed = sum(
            uid in holdings or (uid in members and members[uid].key in holdings)
            for uid in self._cluster.created_for.get(name, ())
        )
        self._successors.follow_job(name, placed, ended)

    def _follow_nomination(self, uid: str, pod: Pod | None) -> None:
        """Another scheduler has evicted pods for it, or an autoscaler has made a node for it."""
        reservations, member = self._reservations, self._workloads.members.get(uid)
        reservations.release_owned(uid)
        is_pending = pod is not None and not (pod.node or pod.finished)
        if pod and pod.nominated_node and is_pending and (member is None or member.workload.state is State.WAITING):
            rank = pod.priority or 0, True
            claim = Reservation(reservations.new_key(), uid, Reason.NOMINATED, rank, pod, pod.nominated_node)
            claim.since = member.workload.since if member else -math.inf
            reservations.add(claim)
