"""One slot: gather the workloads that are due, order them, place them, and clear or reserve room for the rest."""

from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import groupby

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine.gathering import Gathering
from scheduler_plugin.engine.lifecycle import Lifecycle
from scheduler_plugin.engine.placing import Placing
from scheduler_plugin.engine.preemption.preemption import Preemption
from scheduler_plugin.engine.signals import PLACED, Refused, Signals
from scheduler_plugin.engine.workloads import Workloads
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.options import pod_key
from scheduler_plugin.placement.reservations import Reservations
from scheduler_plugin.queueing.follow_ups import FollowUps
from scheduler_plugin.queueing.order import Order
from scheduler_plugin.queueing.queue import Queue
from scheduler_plugin.queueing.quorums import other_orders
from scheduler_plugin.queueing.quotas import Quotas, claim_refusal
from scheduler_plugin.queueing.starvation import Starvation
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Workload

_SETTLING = 0.25  # between tries of a workload whose quota hangs on starts that are under way

Answers = dict[Workload, Refusal | None]


class Cycle:
    def __init__(
        self,
        cluster: Cluster,
        queue: Queue,
        gathering: Gathering,
        order: Order,
        placing: Placing,
        preemption: Preemption,
        starvation: Starvation,
        follow_ups: FollowUps,
        reservations: Reservations,
        workloads: Workloads,
        lifecycle: Lifecycle,
        signals: Signals,
        timers: Timers,
        shows_hints: bool,
    ) -> None:
        self._cluster, self._queue, self._gathering, self._order = cluster, queue, gathering, order
        self._placing, self._starvation, self._reservations = placing, starvation, reservations
        self._workloads, self._lifecycle, self._signals, self._timers = workloads, lifecycle, signals, timers
        self._preemption, self._quotas, self._shows_hints = preemption, Quotas(cluster), shows_hints
        self._follow_ups = follow_ups
        self.attempts: Counter[str] = Counter()  # of workloads, by how they ended

    def run(self) -> None:
        self._quotas.recount()
        self._starvation.review()
        due = self._in_order(self._gathering.gather(self._settled(self._queue.take())))
        self._follow_ups.arrived(due)
        answers: Answers = {}
        for batch, workloads in groupby(due, self._batch_of):
            (self._place_whole if batch is None else self._place_batch)(list(workloads), answers)
        self._start([workload for workload, refusal in answers.items() if refusal is None])
        for workload, refusal in answers.items():
            if refusal is not None:
                self._refuse(workload, refusal)
        self._preemption.clear()

    def _settled(self, due: list[Workload]) -> list[Workload]:
        """A pod must not start beside members of its gang that are about to be evicted."""
        doomed = self._preemption.doomed_gangs()
        for workload in due if doomed else ():
            if workload.gang in doomed:
                self._put_off(workload)
        return [each for each in due if each.gang not in doomed] if doomed else due

    def _in_order(self, due: list[Workload]) -> list[Workload]:
        """Within a rank, those that room is being kept for alone go first."""
        if len(due) < 2:
            return due
        due, owed = self._order.arrange(due), self._reservations.sole_owners()
        return sorted(due, key=lambda each: (each.rank, each.key in owed), reverse=True) if owed else due

    def _batch_of(self, workload: Workload) -> Hashable:
        """The same for lone pods that see the same room, and None for what is placed by itself."""
        reservations = self._reservations
        if workload.size > 1 or workload.completes_gang or workload.topology or workload.family:
            return None
        if not reservations.by_owner:
            return workload.priority
        pod = workload.sample
        if not reservations.by_owner.keys().isdisjoint((workload.key, pod.uid, pod.uid and pod.owner_key)):
            return None
        claims = reservations.claimed_against(self._placing.viewer(workload))
        if any(each.pod.namespace == pod.namespace for each in claims) and self._quotas.limits(pod.namespace):
            return None
        return workload.priority, frozenset([each.owner for each in claims])

    def _place_whole(self, workloads: list[Workload], answers: Answers) -> None:
        for workload, beyond_shares in self._judged_by_shares(workloads):
            refusal = beyond_shares or self._placing.whole(workload)
            answers[workload] = refusal = None if refusal and self._place_others(workload) else refusal
            if refusal is None and workload.size > workload.minimum:
                self._widen(workload)

    def _place_others(self, workload: Workload) -> bool:
        """Whether other members than its first make up a minimum that has room."""
        as_it_was = list(workload.pod_sets)
        for order in other_orders(workload):
            workload.arrange(order)
            is_allowed = not self._beyond_shares(workload) and self._is_within_quota(workload)
            if is_allowed and not self._placing.whole(workload):
                return True
        workload.arrange(as_it_was)
        return False

    def _place_batch(self, workloads: list[Workload], answers: Answers) -> None:
        """The policy takes them together. Where that lets one overtake another that could wait, they go in turn."""
        placing, now = self._placing, self._timers.now
        if self._quotas.are_known or self._reservations.claimed:
            judged = dict(self._judged_by_shares(workloads))
            answers.update({each: refusal for each, refusal in judged.items() if refusal})
            if not (workloads := [each for each, refusal in judged.items() if not refusal]):
                return
        viewer = placing.viewer(workloads[0])
        results = placing.each([each.first.members[0] for each in workloads], viewer)
        answers.update(zip(workloads, results, strict=True))
        if not any(results):
            return
        is_ordered = [self._order.name != "value" or each.first.deadline > now for each in workloads]
        first = next((at for at, each in enumerate(workloads) if is_ordered[at] and _lacks_room(answers[each])), None)
        if first is None or all(answers[each] for each in workloads[first:]):
            return
        for workload in workloads[first:]:
            self._workloads.give_back(workload.members[0], is_used=True)
        hopeless: dict[Hashable, Refusal] = {}
        for workload in workloads[first:]:
            pod = workload.sample
            shape = pod_key(self._cluster, pod), tuple(pod.labels.items()), pod.terms
            refusal = hopeless.get(shape) or placing.each(workload.members, viewer, is_retry=True)[0]
            answers[workload] = refusal
            if refusal and _lacks_room(refusal):
                hopeless[shape] = refusal

    def _widen(self, workload: Workload) -> None:
        """Beyond its minimum, a Job starts with as many pods as fit. A gang's other pods go by what becomes of it."""
        if workload.first.is_job:
            members, held = workload.members, self._reservations.by_key
            more = members[workload.minimum : self._quotas.allowed(members)]
            if (topology := workload.topology) and (topology.required or topology.preferred or topology.slices):
                next((each for each in more if self._placing.again(each, is_owed=False)), None)
            else:
                self._placing.each(more, self._placing.viewer(workload))
            self._workloads.keep_only(workload.first, [each for each in members if each.key in held])
        else:
            for pod_set in list(workload.pod_sets)[workload.minimum :]:
                self._queue.add(self._workloads.detach(pod_set))

    def _start(self, placed: list[Workload]) -> None:
        if self._quotas.are_known:
            placed = [each for each in placed if self._take_quota(each)]
        for workload in placed:
            self._starvation.placed(workload)
            self._lifecycle.fire(workload, PLACED)
        if placed:
            self.attempts["scheduled"] += len(placed)
            self._queue.outdate()

    def _take_quota(self, workload: Workload) -> bool:
        if not self._is_within_quota(workload):
            self._placing.give_up_late(workload)
            self._put_off(workload)
            return False
        if workload.size > workload.minimum and workload.first.is_job:
            self._workloads.keep_only(workload.first, workload.members[: self._quotas.allowed(workload.members)])
        self._quotas.spend(workload.members)
        return True

    def _refuse(self, workload: Workload, refusal: Refusal) -> None:
        # A hint must not take the quota from a pod that has a place.
        if self._shows_hints and refusal.more_nodes_would_help and not self._is_within_quota(workload):
            self._put_off(workload)
        else:
            self.attempts["unschedulable"] += 1
            self._lifecycle.fire(workload, Refused(refusal))
            self._preemption.refused(workload)

    def _beyond_shares(self, workload: Workload) -> Refusal | None:
        reservations, refusal = self._reservations, self._quotas.refusal(workload.needed)
        if refusal is None and reservations.claimed and self._quotas.limits(workload.sample.namespace):
            claims = reservations.claimed_against(self._placing.viewer(workload))
            refusal = claim_refusal(self._cluster, [each.pod for each in workload.needed], claims)
        return refusal

    def _judged_by_shares(self, workloads: list[Workload]) -> Iterator[tuple[Workload, Refusal | None]]:
        """Each with what its shares and quota refuse it. One whose quota hangs on starts under way is put off."""
        for workload in workloads:
            if (refusal := self._beyond_shares(workload)) or self._is_within_quota(workload):
                yield workload, refusal
            else:
                self._put_off(workload)

    def _put_off(self, workload: Workload) -> None:
        """Past its deadline if need be: what it waits for is in our own hands."""
        for member in workload.members:
            self._workloads.give_back(member)
        self._signals.set_timer(workload, self._timers.now + _SETTLING)

    def _is_within_quota(self, workload: Workload) -> bool:
        return not self._quotas.are_known or self._quotas.allowed(needed := workload.needed) == len(needed)


def _lacks_room(refusal: Refusal | None) -> bool:
    return refusal is not None and refusal.reason in refusals.SHORT_OF_ROOM
