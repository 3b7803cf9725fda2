"""Carrying out evictions, for moves and for preemption alike: dry runs first, then the order, then its answers."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine import decisions
from scheduler_plugin.engine.actions import DryRun, Evict, Outbox, Publish
from scheduler_plugin.engine.workloads import admitted_like
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.placement.reservations import Rank, Reason, Reservation, Reservations
from scheduler_plugin.planners.eligibility import Budgets
from scheduler_plugin.planners.rebalance_plan import Move
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import PodSet, Workload

PREEMPTED, RECLAIMED, REBALANCED = "Preempted", "Reclaimed", "Rebalanced"
_COUNTED_AS = {PREEMPTED: "preempted", RECLAIMED: "reclaimed", REBALANCED: "moved"}


@dataclass(slots=True, eq=False)
class Eviction:
    """Pods that are evicted together, perhaps to clear room for a workload."""

    pods: dict[str, Pod]  # by UID. One whose eviction is refused is taken out.
    causes: dict[str, tuple[str, str]]  # the reason and message of each one's notice
    moves: dict[str, Move] = field(default_factory=dict)
    waiting: Workload | None = None
    claims: list[Reservation] = field(default_factory=list)  # the room that is kept for it
    unanswered: set[str] = field(default_factory=set)
    dry_runs: dict[str, PodSet] = field(default_factory=dict)  # that are yet to be answered, by request
    is_admitted: bool = True  # by those that were
    is_ordered: bool = False


@dataclass(frozen=True, slots=True)
class _Watched:
    eviction: Eviction
    confirm: Callable[[], bool]
    on_answer: Callable[[Pod, bool], None]


class Evictions:
    def __init__(self, cluster: Cluster, reservations: Reservations, timers: Timers, outbox: Outbox) -> None:
        self._cluster, self._reservations = cluster, reservations
        self._timers, self._outbox = timers, outbox
        self.counts: Counter[str] = Counter()  # of pods: moved, preempted, reclaimed, refused
        self._by_pod: dict[str, _Watched] = {}
        self._by_request: dict[str, _Watched] = {}

    def of(self, uid: str) -> Eviction | None:
        return self._by_pod[uid].eviction if uid in self._by_pod else None

    def unseen(self) -> list[Pod]:
        """The pods that are to be evicted, and do not show it yet."""
        return [pod for uid in self._by_pod if (pod := self._cluster.pods.get(uid)) and not pod.deleting]

    def budgets(self) -> Callable[[Sequence[Pod]], bool]:
        """A test of whether some more pods could be evicted now. A budget does not show an eviction at once."""
        budgets, unseen = Budgets(self._cluster), self.unseen()

        def allow(pods: Sequence[Pod]) -> bool:
            namespaces, uids = {pod.namespace for pod in pods}, {pod.uid for pod in pods}
            return budgets.allow(
                [*pods, *[pod for pod in unseen if pod.namespace in namespaces and pod.uid not in uids]]
            )

        return allow

    def serves(self, workload: Workload) -> bool:
        """Whether room is being cleared for it."""
        is_asked = bool(self._by_request) and any(each.name in self._by_request for each in workload.pod_sets)
        return is_asked or any(each.reason is Reason.EVICTION for each in self._reservations.owned_by(workload.key))

    def claim(self, eviction: Eviction, rank: Rank, places: Iterable[tuple[Pod, str]]) -> None:
        """Keep these nodes for the waiting workload, in place of any room that it had."""
        assert eviction.waiting is not None
        reservations, owner = self._reservations, eviction.waiting.key
        reservations.release_owned(owner)
        eviction.claims = [
            Reservation(reservations.new_key(), owner, Reason.EVICTION, rank, pod, node) for pod, node in places
        ]
        for each in eviction.claims:
            reservations.add(each)

    def is_wanted(self, eviction: Eviction) -> bool:
        """Whether its workload still waits for the room."""
        return any(each.key in self._reservations.by_key for each in eviction.claims)

    def begin(self, eviction: Eviction, confirm: Callable[[], bool], on_answer: Callable[[Pod, bool], None]) -> None:
        """Nothing is evicted for a request before its dry run. `confirm` then says whether that is still right."""
        watched, eviction.unanswered = _Watched(eviction, confirm, on_answer), set(eviction.pods)
        self._by_pod.update(dict.fromkeys(eviction.pods, watched))
        needed = eviction.waiting.needed if eviction.waiting and eviction.pods else []
        for pod_set in dict.fromkeys(member.pod_set for member in needed):
            if pod_set.request and not pod_set.uid:
                eviction.dry_runs[pod_set.name], self._by_request[pod_set.name] = pod_set, watched
                self._outbox.put(DryRun(pod_set.request))
        if not eviction.dry_runs:
            self._order(eviction)

    def dry_run_answered(self, request: Request, admitted: Pod | None) -> None:
        watched = self._by_request.pop(request.name)
        eviction = watched.eviction
        pod_set = eviction.dry_runs.pop(request.name)
        if admitted is None or admitted.gated or not self._cluster.is_ours(admitted):
            eviction.is_admitted = False
        elif self.is_wanted(eviction) and not pod_set.uid:
            # The next search goes by this too.
            for member in pod_set.members:
                member.pod = self._cluster.devices.charged(admitted_like(member.pod, admitted))
        if eviction.dry_runs:
            return
        if eviction.is_admitted and self.is_wanted(eviction) and watched.confirm():
            self._order(eviction)
            return
        for uid in list(eviction.pods):
            self.answered(uid, is_evicted=False)

    def answered(self, uid: str, is_evicted: bool) -> None:
        watched = self._by_pod[uid]
        eviction = watched.eviction
        pod, (reason, message) = eviction.pods[uid], eviction.causes[uid]
        eviction.unanswered.discard(uid)
        self.counts[_COUNTED_AS[reason] if is_evicted else "refused"] += 1
        if is_evicted:
            self._outbox.put(Publish((decisions.evicted(pod, reason, message, self._timers.now),)))
        else:
            del eviction.pods[uid], self._by_pod[uid]
            self.give_up(eviction)
        watched.on_answer(pod, is_evicted)

    def have_gone(self, eviction: Eviction) -> bool:
        return not eviction.unanswered and self._cluster.ledger.holdings.keys().isdisjoint(eviction.pods)

    def give_up(self, eviction: Eviction) -> None:
        """Keep its room no longer."""
        for each in eviction.claims:
            self._reservations.release(each.key)

    def close(self, eviction: Eviction) -> None:
        """Once every pod has its answer."""
        self.give_up(eviction)
        for uid in eviction.pods:
            del self._by_pod[uid]

    def _order(self, eviction: Eviction) -> None:
        eviction.is_ordered = True
        if eviction.pods:
            self._outbox.put(Evict(eviction.moves, tuple(eviction.pods.values())))
