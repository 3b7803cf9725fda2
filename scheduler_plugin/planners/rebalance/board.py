"""Taking places one at a time, with the rules between pods applied to the cluster as it would be by then."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.levels import level_codes, levels_of
from scheduler_plugin.placement.options import filter_keys, options_for
from scheduler_plugin.placement.reservations import without
from scheduler_plugin.planners.eligibility import successor
from scheduler_plugin.planners.rebalance.places import best_place, distances_at, net_gains, usages
from scheduler_plugin.planners.rebalance.schedule import Schedule, fits, lines_of
from scheduler_plugin.planners.rebalance.table import NOWHERE, Roster, Table
from scheduler_plugin.planners.rebalance_plan import Move


class Board:
    """Pods are numbers in the roster. `room` and the cluster's holdings follow every change."""

    def __init__(self, roster: Roster, table: Table, room: Ints) -> None:
        self.roster, self.table, self.room = roster, table, room
        self._cluster = roster.cluster
        self.placed: dict[int, Ints] = {}
        self._no_price, self._no_noise = np.zeros(len(room)), np.zeros(len(table.rack))

    def find(
        self, pod: int, allowed: Bools | None = None, room: Ints | None = None, rank: Floats | None = None
    ) -> Ints | None:
        """The nearest place with room, among the allowed nodes. Of equals it takes the lowest `rank`, from 0 to 1."""
        room = (self.room if room is None else room).copy()
        if allowed is not None:
            self.by_node(room)[:, ~allowed] = -1
        place = np.empty(self.table.home.shape[1], np.int64)
        rank = self._no_noise if rank is None else rank
        return place if best_place(self.table, pod, room, self._no_price, rank, place) < np.inf else None

    def find_fullest(self, pod: int, allowed: Bools) -> Ints | None:
        """The same, keeping large holes. A pod may restart on its own node even while others of its gang do."""
        room, home = self.room.copy(), self.table.home[pod, 0]
        by_node = self.by_node(room)
        by_node[:, home] = by_node[:, home].clip(0)
        return self.find(pod, allowed, room, (by_node.clip(0) / self.by_node(self.table.capacity).clip(1)).mean(axis=0))

    def no_wider(self, gang: list[int], taken: list[int]) -> Bools:
        """The nodes that, with those taken, leave the gang in no more domains of any level than it spans now."""
        nodes = self._cluster.nodes
        allowed = np.ones(nodes.size, bool)
        for codes in level_codes(nodes, levels_of(self._cluster)):
            if len(np.unique(codes[taken])) >= len(np.unique(codes[self.table.home[gang, 0]])):
                allowed &= np.isin(codes, codes[taken])
        return allowed

    def allowed(self, pod: int, leaving: Sequence[Pod] = ()) -> Bools:
        record = self.roster.pods[pod]
        if not self._minds_others(record):
            return np.ones(len(self.table.rack), bool)
        with without(self._cluster, leaving or ([record] if record.node else [])):
            return options_for(self._cluster, self._arriving(pod)).allowed.copy()

    def reserve(self, pod: int, place: Ints | None) -> bool:
        """Take the place, if it has room and the budgets allow. The pod's old place stays taken."""
        if place is None:
            return False
        lines = lines_of(self.table, np.array([pod]), place[None])
        if not fits(lines, 0, self.room):
            return False
        np.subtract.at(self.room, lines[0][0], lines[2][0])
        self.placed[pod] = place
        self._cluster.hold(f"#plan-{pod}", self._arriving(pod), self._cluster.nodes.names[place[0]], 0.0)
        return True

    def cancel(self, pod: int) -> None:
        self._give_back(pod, self.placed.pop(pod), is_move=True)
        self._cluster.release(f"#plan-{pod}")

    def vacate(self, pod: int) -> None:
        self._give_back(pod, self.table.home[pod], is_move=False)
        self._cluster.release(self.roster.pods[pod].uid)

    def move_back(self, pod: int) -> None:
        """Undo `vacate`."""
        record = self.roster.pods[pod]
        self._give_back(pod, self.table.home[pod], is_move=False, times=-1)
        self._cluster.hold(record.uid, record, record.node, 0.0)

    @contextmanager
    def following(self) -> Iterator[None]:
        """Make `room` follow what is done to the cluster directly."""

        def free() -> Ints:
            self._cluster.pools.refresh()
            return np.append(self._cluster.ledger.free[self.table.columns], self._cluster.pools.free)

        before = free()
        yield
        self.room[: self.table.budget_row] += free() - before

    def rehearse(self, schedule: Schedule) -> list[int]:
        """Follow a schedule. A pod that the rules turn away takes another place that gains, or else stays."""
        pods = schedule.pods.tolist()
        for pod, place in zip(pods, schedule.places, strict=True):
            allowed = self.allowed(pod)
            if not (allowed[place[0]] and self.reserve(pod, place)):
                other = self.find(pod, allowed)
                if other is not None and net_gains(self.table, np.array([pod]), other[None])[0] > 0:
                    self.reserve(pod, other)
            if pod in self.placed and self.roster.pods[pod].node:
                self.vacate(pod)
        return [pod for pod in pods if pod in self.placed]

    def finish_with(self, schedule: Schedule) -> list[int]:
        """The same for the last schedule of a pass, which needs no rehearsal unless its pods mind one another."""
        pods: list[int] = schedule.pods.tolist()
        if any(self._minds_others(self.roster.pods[pod]) for pod in pods):
            return self.rehearse(schedule)
        self.placed.update(zip(pods, schedule.places, strict=True))
        return pods

    def moves(self, pods: Sequence[int]) -> list[Move]:
        if not pods:
            return []
        numbers, places = np.array(pods), np.array([self.placed[pod] for pod in pods])
        fees, names, moves = self.table.fee[numbers], self._cluster.nodes.names, []
        gains = net_gains(self.table, numbers, places) + fees
        for pod, place, gain, fee in zip(pods, places.tolist(), gains.tolist(), fees.tolist(), strict=True):
            record, volumes = self.roster.pods[pod], self.roster.volumes(pod, place)
            moves.append(Move(record.key, record.uid, record.node, names[place[0]], volumes, gain, fee))
        return moves

    def placement(self, pod: int) -> Placement:
        """Of a waiting pod that has been given a place."""
        place, table = self.placed[pod], self.table
        distance = float(distances_at(table, np.array([pod]), place[None])[0])
        node, volumes = self._cluster.nodes.names[place[0]], self.roster.volumes(pod, place.tolist())
        value = float(table.loss[pod] - table.stake[pod] * distance)
        return Placement(self.roster.pods[pod].key, node, volumes, value, round(distance, 6))

    def by_node(self, rows: Ints) -> Ints:
        """A view of the nodes' rows, indexed [resource, node]."""
        return rows[: len(self.table.capacity)].reshape(-1, len(self.table.rack))

    def _give_back(self, pod: int, place: Ints, *, is_move: bool, times: int = 1) -> None:
        rows, sizes = usages(self.table, np.array([pod]), place[None], is_move)
        np.add.at(self.room, rows[0], times * sizes[0])

    def _arriving(self, pod: int) -> Pod:
        record = self.roster.pods[pod]
        return record if self.table.home[pod, 0] == NOWHERE else successor(record, "#")

    def _minds_others(self, pod: Pod) -> bool:
        pod_index = self._cluster.pod_index
        if pod.rules.involve_other_pods or filter_keys(self._cluster, pod):
            return True
        named = [pod.claim_key(use) for use in pod.volumes if use.claim_name]
        return any(not pod.node or len(pod_index.by_claim.get(key, ())) > 1 for key in named)
