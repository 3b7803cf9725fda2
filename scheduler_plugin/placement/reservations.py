"""The one store of room that is kept for someone, and the one rule for who else may use it.

Room that is free is *held*: it has passed the gate, and is charged in the ledger. Room that other pods have yet to
leave is *claimed*: it is charged only while someone who must leave it alone is being placed.
"""

import heapq
import itertools
import math
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

import msgspec

from scheduler_plugin.cluster.nodes import Ints
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.cluster.tables import put_in_group
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.options import options_for

# The priority, and within it 1 for what would make a running gang whole. A reservation with -1 yields to its peers.
Rank = tuple[int, int]


class Viewer(NamedTuple):
    """Work that wants room, as the rule for reservations sees it."""

    rank: Rank
    owners: Container[str] = ()  # the names under which room may be reserved for it
    ends_by: float = math.inf  # if it starts now, by its declared limit
    likely_ends_by: float = math.inf  # or by an estimate with good evidence
    shape: Hashable = None
    expected_run: float = 0.0  # if it can afford to let shorter work go first that has yet to come


ANYONE = Viewer((2**62, 0))  # to whom all is open


class Reason(Enum):
    START = "a start that is under way"
    NEXT_POD = "a Job's next pod"
    LATE = "a gang's members that come late"
    MOVE = "a pod that is being moved"
    EVICTION = "a pod that others were evicted for"
    WAITED = "a workload that has waited its turn"
    NOMINATED = "a nominated pod"
    FOLLOW_UP = "the follow-up of a short run"


START = Reason.START  # Looking up an Enum's member is slow, and this is on every pod's path.


class Reservation(msgspec.Struct, eq=False):
    """One pod's room. A workload or a controller may own many."""

    key: str
    owner: str
    reason: Reason
    rank: Rank
    pod: Pod
    node: str  # empty for a claim on its tenant's share and quota alone
    placement: Placement | None = None  # if it is held
    due: float = math.inf  # when it lapses
    since: float = -math.inf  # when its owner began to wait
    ready_at: float = -math.inf  # when its owner is expected to start
    trusts_estimates: bool = False  # its owner can afford it if one is wrong
    shape: Hashable = None  # work of this shape needs the same room, so the queue's order decides who gets it
    longest_run: float = -math.inf  # it is open to work that is expected to take no longer
    replaces: Pod | None = None
    role: str = ""
    gang: str = ""  # that it counts towards
    awaits: Sequence[Pod] = ()  # the pods that must be gone before it can be used
    taken_by: str = ""  # a pod's UID

    def is_open_to(self, viewer: Viewer) -> bool:
        """To its owner and peers, a higher rank, or work that will be gone in time; never to any once it starts."""
        if self.reason is START:
            return False
        ends_by = min(viewer.ends_by, viewer.likely_ends_by) if self.trusts_estimates else viewer.ends_by
        is_peer = self.shape is not None and (viewer.rank, viewer.shape) == (self.rank, self.shape)
        is_brief = ends_by <= self.ready_at or viewer.expected_run <= self.longest_run
        return viewer.rank > self.rank or self.owner in viewer.owners or is_peer or is_brief

    def precedes(self, other: "Reservation") -> bool:
        """Without this, two that claim the same room or share would keep each other out for good."""
        if other.reason is Reason.FOLLOW_UP:
            return True
        is_older = (self.since, self.owner) < (other.since, other.owner)
        return self.reason is other.reason and (self.rank > other.rank or (self.rank == other.rank and is_older))


class Reservations:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.by_key: dict[str, Reservation] = {}
        # These leave out the starts, which are open to nobody.
        self.by_owner: dict[str, dict[str, Reservation]] = {}
        self.by_gang: dict[str, dict[str, Reservation]] = {}
        self.claimed: dict[str, Reservation] = {}
        self._held: dict[Rank, dict[str, Reservation]] = {}
        self._lapses: list[tuple[float, str]] = []
        self._serial = itertools.count()

    @property
    def holds_any(self) -> bool:
        return bool(self._held)

    @property
    def starts(self) -> int:
        """How many pods have a place, and are not yet seen bound."""
        return len(self.by_key) - len(self.claimed) - sum(map(len, self._held.values()))

    def new_key(self) -> str:
        return f"#{next(self._serial)}"

    def owned_by(self, owner: str) -> list[Reservation]:
        return list(self.by_owner.get(owner, {}).values())

    def add(self, reservation: Reservation) -> None:
        """One with a placement must have passed the gate under its key."""
        key = reservation.key
        self.by_key[key] = reservation
        if reservation.reason is not START:
            self._index(reservation, reservation)
            self.set_due(reservation, reservation.due)

    def hold(self, reservation: Reservation, volumes: dict[str, str], now: float) -> bool:
        """Take its room through the gate. Returns whether that let it in."""
        cluster = self._cluster
        with without(cluster, [pod for pod in reservation.awaits if pod.uid in cluster.ledger.holdings]):
            result = gate.admit_at(cluster, reservation.key, reservation.pod, reservation.node, volumes, now)
        if isinstance(result, Refusal):
            return False
        reservation.placement = result
        if reservation.key not in self.by_key:
            self.add(reservation)
        return True

    def release(self, key: str, *, is_used: bool = False) -> None:
        """`is_used` says that its pod takes the same room at once, so that nothing opens to others."""
        if reservation := self.by_key.pop(key, None):
            self._cluster.release(key)
            self._cluster.openings += not is_used
            if reservation.reason is not START:
                self._index(reservation, None)

    def release_owned(self, owner: str) -> None:
        for reservation in self.owned_by(owner) if owner in self.by_owner else ():
            self.release(reservation.key)

    def set_due(self, reservation: Reservation, due: float) -> None:
        reservation.due = due
        if due < math.inf:
            heapq.heappush(self._lapses, (due, reservation.key))

    def next_time(self) -> float:
        while self._lapses:
            due, key = self._lapses[0]
            if key in self.by_key and self.by_key[key].due == due:
                return due
            heapq.heappop(self._lapses)
        return math.inf

    def expire(self, now: float) -> list[Reservation]:
        """Returns those that have lapsed."""
        lapsed = []
        while self.next_time() <= now:
            lapsed.append(self.by_key[heapq.heappop(self._lapses)[1]])
            self.release(lapsed[-1].key)
        return lapsed

    def claimed_against(self, viewer: Viewer) -> list[Reservation]:
        """The claimed room that it must leave alone. Claims of one reason and rank yield to the oldest."""
        claims = [each for each in self.claimed.values() if not each.is_open_to(viewer)]
        if claims and (own := next((each for each in self.claimed.values() if each.owner in viewer.owners), None)):
            return [each for each in claims if not own.precedes(each)]
        return claims

    def awaited_nodes(self, but_by: str = "") -> set[str]:
        """Those with room that is claimed by work which exists."""
        claims = self.claimed.values()
        return {each.node for each in claims if each.owner != but_by and each.reason is not Reason.FOLLOW_UP}

    def sole_owners(self) -> set[str]:
        """Those whose claimed room is not open to work of their shape."""
        return {each.owner for each in self.claimed.values() if each.shape is None}

    def held_below(self, rank: Rank) -> list[Reservation]:
        """The held room that work of this rank may take."""
        return [each for other, tier in self._held.items() if other < rank for each in tier.values()]

    def free_for(self, viewer: Viewer) -> Ints:
        """The ledger's `free`, as the viewer may use it."""
        ledger, rows = self._cluster.ledger, self._cluster.nodes.rows
        changes = ((-1, self.claimed_against(viewer)), (1, self.held_below(viewer.rank)))
        free = ledger.free.copy() if any(reservations for _, reservations in changes) else ledger.free
        for sign, reservations in changes:
            for each in reservations:
                if each.node in rows and (demand := ledger.demand(each.pod.requests)).is_known:
                    free[demand.columns, rows[each.node]] += sign * demand.amounts
        return free

    @contextmanager
    def seen_by(self, viewer: Viewer, now: float, taking: Sequence[Reservation] = ()) -> Iterator[None]:
        """Show the cluster as the viewer may use it. Those in `taking` are open, and lapse if they are used."""
        cluster = self._cluster
        claims = [each for each in self.claimed_against(viewer) if each.node in cluster.nodes.rows]
        for each in taking:
            cluster.release(each.key)
        for each in claims:
            needs = list(options_for(cluster, each.pod).sides.values()) if each.pod.volumes or each.pod.devices else []
            for need in needs:
                need.claim(each.key, each.pod, cluster.nodes.rows[each.node])
            cluster.hold(each.key, each.pod, each.node, now, tentative=True, sides=needs)
        try:
            yield
        finally:
            for each in claims:
                cluster.release(each.key)
            for each in sorted(taking, key=lambda each: each.rank, reverse=True):
                if not (each.placement and self.hold(each, each.placement.volumes, now)):
                    self.release(each.key)

    def _index(self, reservation: Reservation, entry: Reservation | None) -> None:
        key = reservation.key
        put_in_group(self.by_owner, reservation.owner, key, entry)
        if reservation.gang:
            put_in_group(self.by_gang, reservation.gang, key, entry)
        if reservation.placement:
            put_in_group(self._held, reservation.rank, key, entry)
        elif entry:
            self.claimed[key] = entry
        else:
            del self.claimed[key]


@contextmanager
def without(cluster: Cluster, pods: Iterable[Pod]) -> Iterator[None]:
    """Look at the cluster as it will be when these bound pods have gone."""
    holdings = [cluster.ledger.holdings[pod.uid] for pod in pods]
    nodes = [cluster.nodes.names[holding.row] for holding in holdings]
    for holding in holdings:
        cluster.release(holding.key)
    try:
        with cluster.devices.claims.without([holding.pod for holding in holdings]):
            yield
    finally:
        for holding, node in zip(holdings, nodes, strict=True):
            cluster.hold(holding.key, holding.pod, node, holding.since)
