"""Giving members their places, with the cluster as the reservations let their workload see it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from msgspec.structs import replace as change

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.gang import Gang, Topology
from scheduler_plugin.placement import gate, refusals
from scheduler_plugin.placement.emptied import copies_when_empty
from scheduler_plugin.placement.placer import Admitted, Placer, Want
from scheduler_plugin.placement.reservations import ANYONE, START, Reservation, Reservations, Viewer
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.late import LateMembers
from scheduler_plugin.queueing.order import Order
from scheduler_plugin.queueing.successors import Successors
from scheduler_plugin.queueing.timers import Timers
from scheduler_plugin.queueing.workload import Member, Workload


class Placing:
    """Room that is held for a lower rank is taken only by what has no other place."""

    def __init__(
        self,
        cluster: Cluster,
        placer: Placer,
        reservations: Reservations,
        order: Order,
        gangs: Gangs,
        successors: Successors,
        late: LateMembers,
        timers: Timers,
    ) -> None:
        self._cluster, self._placer, self._reservations, self._order = cluster, placer, reservations, order
        self._gangs, self._successors, self._late, self._timers = gangs, successors, late, timers

    def viewer(self, workload: Workload) -> Viewer:
        return self._order.viewer(workload) if self._reservations.claimed else Viewer(workload.rank)

    def each(self, members: Sequence[Member], viewer: Viewer, *, is_retry: bool = False) -> list[Refusal | None]:
        """Pods that need not start together and may use the same room, as one batch."""
        wants = [
            Want(each.key, each.pod, False, is_retry or each.pod_set.workload.refusal is not None) for each in members
        ]
        now, reservations = self._timers.now, self._reservations
        with reservations.seen_by(viewer, now):
            results = self._placer.each(wants, now)
        lower = reservations.held_below(viewer.rank)
        if lower and (left := [index for index, result in enumerate(results) if isinstance(result, Refusal)]):
            again = [Want(members[index].key, members[index].pod, False, True) for index in left]
            with reservations.seen_by(viewer, now, lower):
                for index, result in zip(left, self._placer.each(again, now), strict=True):
                    results[index] = result
        answers: list[Refusal | None] = []
        for member, result in zip(members, results, strict=True):
            if isinstance(result, Admitted):
                self._record(member, result.placement, result.price)
                answers.append(None)
            else:
                answers.append(self._noting(result, member.pod, viewer))
        return answers

    def whole(self, workload: Workload) -> Refusal | None:
        """All the members that it needs, or none: in the places held for them, or else with room for those to come."""
        needed, reservations, gang = workload.needed, self._reservations, self._gangs.of(workload.sample)
        pods = [member.pod for member in needed]
        held = self._late.held_for(pods) if workload.family else {}
        held = held or self._successors.held_for_all(pods)
        if obstacle := next(filter(None, map(self._successors.obstacle, held.values(), held)), None):
            return obstacle
        is_held = len(held) == len(needed) and self._take(needed, list(held))
        if not is_held and (refusal := self._search(workload, gang, list(held))):
            return refusal
        for each, pod in held.items():
            each.taken_by = pod.uid
            reservations.release(each.key)
        for owner in workload.owners().intersection(reservations.by_owner):
            reservations.release_owned(owner)
        if gang and workload.family:
            self._late.came(gang, len(needed))
        return None

    def give_up_late(self, workload: Workload) -> None:
        """It has places and will not start, so those of its late members go too."""
        if workload.family:
            self._late.give_up(workload.family)

    def again(self, member: Member, *, is_owed: bool) -> Refusal | None:
        """Another place for one pod of a start that is under way."""
        workload, gang = member.workload, self._gangs.of(member.pod)
        others = [each for each in workload.members if each is not member and each.placement] if gang else []
        beside = [(self._topology(each.pod), each.placement.node) for each in others if each.placement]
        want = Want(member.key, member.pod, is_owed, True, gang.topology if gang else None)
        results = self._together([want], self.viewer(workload), beside + (self._gangs.beside(gang) if gang else []))
        if isinstance(results, Refusal):
            return results
        self._record(member, results[0].placement, results[0].price)
        return None

    def at(self, member: Member, node: str, volumes: dict[str, str]) -> Refusal | None:
        """A place that was chosen earlier, if it passes the gate now."""
        result = gate.admit_at(self._cluster, member.key, member.pod, node, volumes, self._timers.now)
        if isinstance(result, Refusal):
            return result
        self._record(member, result, None)
        return None

    def at_if_open(self, member: Member, node: str, volumes: dict[str, str]) -> Refusal | None:
        """The same, unless that room is claimed against it."""
        with self._reservations.seen_by(self.viewer(member.workload), self._timers.now):
            return self.at(member, node, volumes)

    def recheck(self, member: Member) -> Refusal | None:
        """Pass the gate again with its pod as it is now. One that fails has lost its place."""
        cluster, old = self._cluster, member.placement
        held = cluster.ledger.holdings.get(member.key)
        if old is None or held is None:
            return gate.STALE
        cluster.release(member.key)
        result = gate.admit_at(cluster, member.key, member.pod, old.node, old.volumes, held.since)
        if isinstance(result, Refusal):
            self._reservations.release(member.key)
            return result
        cluster.openings += held.pod.requests != member.pod.requests or old.volumes != result.volumes
        member.placement = self._reservations.by_key[member.key].placement = result
        return None

    def _take(self, members: list[Member], held: list[Reservation]) -> bool:
        """Put each member in the place that is held for it, or none."""
        with self._reservations.seen_by(ANYONE, self._timers.now, held):
            for count, (member, each) in enumerate(zip(members, held, strict=True)):
                if self.at(member, each.node, each.placement.volumes if each.placement else {}):
                    for placed in members[:count]:
                        self._reservations.release(placed.key, is_used=True)
                    return False
        return True

    def _search(self, workload: Workload, gang: Gang | None, held: list[Reservation]) -> Refusal | None:
        needed, reservations, viewer = workload.needed, self._reservations, self.viewer(workload)
        is_owed = workload.completes_gang or bool(held) or not workload.owners().isdisjoint(reservations.by_owner)
        is_owed, is_retry = is_owed or (gang is not None and gang.has_passed_queue), workload.refusal is not None
        wants = [Want(each.key, each.pod, is_owed, is_retry, self._topology(each.pod)) for each in needed]
        expected = self._late.expected(gang, [each.pod for each in needed]) if gang and workload.family else []
        wants += [Want(each.key, each.pod, is_owed, True, each.topology) for each in expected]
        guesses = self._late.guesses(gang) if gang and workload.family and not held else []
        results = self._together(wants, viewer, self._gangs.beside(gang) if gang else [], held + guesses)
        if isinstance(results, Refusal):
            note = f"; {len(expected)} of those pods come later" if expected else ""
            return replace(results, message=results.message + note) if note else results
        for member, result in zip(needed, results, strict=False):
            self._record(member, result.placement, result.price)
        if gang and expected:
            places = [result.placement for result in results[len(needed) :]]
            self._late.hold(gang, workload.priority, list(zip(expected, places, strict=True)))
        elif gang and guesses:
            self._guess_again(workload, gang, guesses)
        return None

    def _guess_again(self, workload: Workload, gang: Gang, guesses: list[Reservation]) -> None:
        """A late pod has shown the shape of the rest. They keep as much room as is left, in that shape."""
        rest = Counter[str]()
        for each in guesses:
            rest.update(dict(each.pod.requests))
            self._reservations.release(each.key)
        for member in workload.needed:
            rest.subtract(dict(member.pod.requests))
        expected = self._late.guess(+rest, workload.sample, gang.topology)
        with self._reservations.seen_by(Viewer(workload.rank), self._timers.now):
            results = self._placer.each([Want(each.key, each.pod, True, True) for each in expected], self._timers.now)
        placed = [
            (each, one.placement) for each, one in zip(expected, results, strict=True) if isinstance(one, Admitted)
        ]
        self._late.hold(gang, workload.priority, placed)

    def _together(
        self, wants: list[Want], viewer: Viewer, beside: list[tuple[Topology, str]], own: Sequence[Reservation] = ()
    ) -> list[Admitted] | Refusal:
        now, reservations = self._timers.now, self._reservations
        with reservations.seen_by(viewer, now, own):
            results = self._placer.together(wants, now, beside)
        if isinstance(results, Refusal) and (lower := reservations.held_below(viewer.rank)):
            with reservations.seen_by(viewer, now, list(dict.fromkeys([*own, *lower]))):
                results = self._placer.together([change(each, is_retry=True) for each in wants], now, beside)
        return self._noting(results, wants[0].pod, viewer) if isinstance(results, Refusal) else results

    def _topology(self, pod: Pod) -> Topology:
        gang = self._gangs.of(pod)
        return gang.topology if gang else Topology()

    def _record(self, member: Member, placement: Placement, price: float | None) -> None:
        member.placement, member.price, workload = placement, price, member.pod_set.workload
        self._reservations.add(
            Reservation(member.key, workload.key, START, workload.rank, member.pod, placement.node, placement)
        )

    def _noting(self, refusal: Refusal, pod: Pod, viewer: Viewer) -> Refusal:
        if refusal.reason not in refusals.SHORT_OF_ROOM or not self._reservations.claimed:
            return refusal
        count = len({each.node for each in self._reservations.claimed_against(viewer) if each.node})
        if not (count and copies_when_empty(self._cluster, pod)):
            return refusal
        return replace(
            refusal, message=f"{refusal.message}; room on {count} of them is reserved for work that is ahead of it"
        )
