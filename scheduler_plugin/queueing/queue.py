"""The workloads that wait. Each is due for the next slot, parked until room opens, or blocked until something else."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import TypeVar

import numpy as np

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.placement import refusals
from scheduler_plugin.placement.emptied import copies_when_empty
from scheduler_plugin.placement.kernels import fitting
from scheduler_plugin.placement.options import Options, equivalence_key, options_for
from scheduler_plugin.placement.reservations import ANYONE, Rank, Reservations
from scheduler_plugin.placement.search import sides_reachable
from scheduler_plugin.queueing.order import Order
from scheduler_plugin.queueing.parked import Class, Parked
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import State, Workload

_PRICE_REVIEW, _RAREST_REVIEW = 5.0, 3600.0  # prices can fall with no event, but less and less
_UNKNOWN_ROOM = 16  # pods, for a class that lacks something else than nodes
# A look requeues enough to fill the room so many times over, and twice as much while its round goes on.
_FEWEST_FILLS, _MOST_FILLS = 2, 64
_PAUSE_PER_LOOK = 0.0005  # keeps a long queue from taking the time that new requests need

_WAITING = State.WAITING

K = TypeVar("K")
T = TypeVar("T")


class Queue:
    def __init__(
        self,
        cluster: Cluster,
        reservations: Reservations,
        order: Order,
        timers: Timers,
        slot_length: float,
        slot_size: int,
    ) -> None:
        self._cluster, self._reservations, self._timers = cluster, reservations, timers
        self._order, self._parked = order, Parked(cluster, order)
        self._slot_length, self._slot_size = slot_length, slot_size
        self._due: defaultdict[Rank, dict[Workload, None]] = defaultdict(dict)
        self._ranks: dict[Workload, Rank] = {}
        self._due_since = math.inf
        self._parked_by_owner: dict[str, Workload] = {}  # by the names under which room may be reserved for them
        self._by_controller: dict[str, dict[Class, None]] = {}
        self._controllers: dict[Class, str] = {}
        self._owners: dict[Workload, tuple[str, ...]] = {}
        self._priced: set[Class] = set()
        self._blocked: dict[str, dict[Workload, None]] = {}
        self._blockers: dict[Workload, str] = {}
        self._round: list[Class] = []  # not looked at since the last change, the most urgent last
        self._fills, self._review_after = _FEWEST_FILLS, _PRICE_REVIEW
        self._is_outdated = self._was_fruitful = False
        self._openings = cluster.openings
        self._last_look = self._next_look = -math.inf

    @property
    def due(self) -> int:
        return len(self._ranks)

    def parked(self) -> list[Workload]:
        return list(self._parked.workloads)

    def is_due(self, workload: Workload) -> bool:
        return workload in self._ranks

    def awaits_change(self, workload: Workload) -> bool:
        return workload in self._parked.workloads or workload in self._blockers

    def peers_of(self, workload: Workload) -> Hashable:
        """Equal for parked workloads that the order tells apart only by their arrival."""
        parked = self._parked.workloads.get(workload)
        return (parked[0], parked[1][0]) if parked else workload

    def add(self, workload: Workload) -> None:
        """Make it due, if it waits."""
        if workload.state is _WAITING and workload not in self._ranks:
            if workload in self._owners or workload in self._blockers:
                self.remove(workload)
            if not self._ranks:
                self._due_since = self._timers.now
            rank = self._ranks[workload] = workload.rank
            self._due[rank][workload] = None

    def park(self, workload: Workload) -> None:
        self.remove(workload)  # It may have been requeued while its slot was being decided.
        pod = workload.sample
        key = self._class_key(workload, options_for(self._cluster, pod))
        if workload.parked_as is not None and workload.parked_as != key:
            self.outdate()  # It was tried on behalf of its old class, and its answer does not hold for the rest.
        workload.parked_as = key
        peers = self._parked.add(workload, key)
        if len(peers.entries) == 1:
            if pod.uid and pod.owner:
                self._controllers[peers] = pod.owner_key
                self._by_controller.setdefault(pod.owner_key, {})[peers] = None
            if workload.refusal and workload.refusal.reason in (refusals.PRICED_OUT, refusals.NOT_MATCHED):
                self._priced.add(peers)
        self._owners[workload] = (workload.key, pod.uid) if pod.nominated_node else (workload.key,)
        for owner in self._owners[workload]:
            self._parked_by_owner[owner] = workload

    def block(self, workload: Workload, blocker: str) -> None:
        self.remove(workload)
        self._blockers[workload] = blocker
        self._blocked.setdefault(blocker, {})[workload] = None

    def blocked_by(self, blocker: str) -> list[Workload]:
        return list(self._blocked.get(blocker, ()))

    def unblock(self, blocker: str) -> None:
        for workload in self.blocked_by(blocker) if blocker in self._blocked else ():
            self.add(workload)

    def remove(self, workload: Workload) -> None:
        if (rank := self._ranks.pop(workload, None)) is not None:
            _discard(self._due, rank, workload)
            if not self._due:
                self._due_since = math.inf
        elif owners := self._owners.pop(workload, None):
            for owner in owners:
                del self._parked_by_owner[owner]
            if not (peers := self._parked.remove(workload)).entries:
                self._priced.discard(peers)
                if controller := self._controllers.pop(peers, ""):
                    _discard(self._by_controller, controller, peers)
        elif (blocker := self._blockers.pop(workload, None)) is not None:
            _discard(self._blocked, blocker, workload)

    def take(self) -> list[Workload]:
        """One slot's worth, by rank and then by arrival."""
        taken: list[Workload] = []
        for rank in sorted(self._due, reverse=True):
            due = self._due[rank]
            for workload in (first := list(itertools.islice(due, self._slot_size - len(taken)))):
                del due[workload], self._ranks[workload]
            taken += first
            if not due:
                del self._due[rank]
        if not self._due:
            self._due_since = math.inf
        return taken

    def slot_time(self) -> float:
        return self._due_since + (0.0 if self.due >= self._slot_size else self._slot_length)

    def outdate(self) -> None:
        """Something has happened that may change what parked workloads would be told."""
        self._is_outdated = True

    @property
    def is_outdated(self) -> bool:
        return bool(self._owners) and (self._is_outdated or self._openings != self._cluster.openings)

    def look_time(self) -> float:
        """When the parked workloads should next be looked at."""
        if self._round or self.is_outdated:
            return self._next_look
        return max(self._last_look + self._review_after, self._next_look) if self._priced else math.inf

    def look(self) -> list[Workload]:
        """Requeue the first in order of those that could now be placed. Many classes take several calls."""
        now, reservations = self._timers.now, self._reservations
        # Room that opens meanwhile is for the first in order too, unless that keeps the last from ever being seen.
        if not self._round or (self.is_outdated and self._was_fruitful and self._fills < _MOST_FILLS):
            self._begin_round()
        # One that has room reserved may use it, wherever it lies in its class.
        owners = dict.fromkeys(each.owner for each in reservations.claimed.values())
        owed = [self._parked_by_owner[owner] for owner in owners if owner in self._parked_by_owner]
        owed = [each for each in owed if self._worth_trying(each, options_for(self._cluster, each.sample))]
        chosen, looks = self._next_in_order()
        self._next_look, self._was_fruitful = now + looks * _PAUSE_PER_LOOK, bool(chosen)
        if self._round and chosen:
            # These may take all the room that there is, so the other classes wait for their slot to close.
            self._fills = min(2 * self._fills, _MOST_FILLS)
            self._next_look = max(self._next_look, now + 1.01 * self._slot_length)
        chosen = list(dict.fromkeys(owed + chosen))
        for workload in chosen:
            self.add(workload)
        return chosen

    def requeue_controlled_by(self, controller: str) -> None:
        for peers in list(self._by_controller.get(controller, ())):
            self.add(peers.head)

    def _begin_round(self) -> None:
        if not self._round:
            self._fills = _FEWEST_FILLS
        self._round = self._parked.in_order(self._reservations.free_for(ANYONE))
        self._review_after = _PRICE_REVIEW if self.is_outdated else min(2 * self._review_after, _RAREST_REVIEW)
        self._is_outdated, self._openings, self._last_look = False, self._cluster.openings, self._timers.now

    def _next_in_order(self) -> tuple[list[Workload], int]:
        """Those worth a try from the next classes, and how much work that was."""
        chosen: list[Workload] = []
        looks, fills = 0, 0.0
        # In the fair order, many tenants take turns at the room, and the cycle says who gets how much.
        parts, most = (
            (max(self._parked.tenants // 4, 1), 2 * self._fills) if self._order.name == "fair" else (1, self._fills)
        )
        while self._round and looks < self._slot_size and fills < most:
            if (peers := self._round.pop()).entries:
                room = self._room_for(peers)
                best = peers.best(min(-(-room // parts), self._slot_size))
                looks, fills = looks + 1 + sum(each.size for each in best), fills + len(best) / max(room, 1)
                chosen += best
        return chosen, looks

    def _room_for(self, peers: Class) -> int:
        options = options_for(self._cluster, peers.head.sample)
        if self._class_key(peers.head, options) != peers.key:
            return 1  # Something now sets it apart, such as a running pod's anti-affinity.
        return self._worth_trying(peers.head, options)

    def _worth_trying(self, workload: Workload, options: Options) -> int:
        """For about how many such workloads there may be room."""
        cluster, refusal, reservations = self._cluster, workload.refusal, self._reservations
        if workload.size > workload.minimum and len(workload.pod_sets) > 1:
            return 1  # It may start without the pod that stands for it here.
        if workload.is_divisible and copies_when_empty(cluster, workload.sample) < workload.minimum:
            return 1
        if options.obstacle and workload.first.is_admitted:
            return 0
        may_take = bool(reservations.held_below(workload.rank)) or workload.family in reservations.by_owner
        if refusal is None or refusal.nodes is None or (may_take and (workload.family or not options.settled)):
            return max(_UNKNOWN_ROOM // max(workload.size, 1), 1)
        demand = cluster.ledger.demand(workload.sample.requests)
        free = reservations.free_for(self._order.viewer(workload, may_backfill=bool(reservations.claimed)))
        fits = fitting(options.allowed, free, demand.columns, demand.amounts)
        if options.sides and not may_take and fits.any():
            fits &= sides_reachable(cluster, options)
        rows = np.flatnonzero(fits)
        if not len(rows):
            return 0
        room = int((free[demand.columns][:, rows] // demand.amounts[:, None]).min(axis=0).sum())
        if workload.first.is_job or workload.size == 1:
            return room // max(workload.minimum, 1) if options.settled else max(room // max(workload.minimum, 1), 1)
        return int(not options.settled or room >= sum(each.pod.requests == demand.requests for each in workload.needed))

    def _class_key(self, workload: Workload, options: Options) -> Hashable:
        pod, refusal = workload.sample, workload.refusal
        is_pinned = workload.completes_gang and workload.topology is not None  # to the domain of its own gang
        if (
            is_pinned
            or workload.family
            or len(workload.pod_sets) > 1
            or (pod.volumes and (pod.uid or options.obstacle))
        ):
            return workload.key
        return (
            equivalence_key(self._cluster, pod, options),
            workload.rank,
            self._order.kinds(workload)[0],
            workload.topology,
            pod.owner_key if pod.uid else None,
            refusal and (refusal.reason if workload.first.is_admitted else refusal.message),
        )


def _discard(groups: dict[K, dict[T, None]], key: K, item: T) -> None:
    del groups[key][item]
    if not groups[key]:
        del groups[key]
