"""Room for the members of a gang that come only once others run, such as Spark's executors or an MPI launcher."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.resources import Requests
from scheduler_plugin.model.rules import Rules
from scheduler_plugin.model.selectors import Toleration
from scheduler_plugin.model.workloads.gang import Gang, Topology
from scheduler_plugin.placement.emptied import copies_when_empty
from scheduler_plugin.placement.reservations import Reason, Reservation, Reservations
from scheduler_plugin.queueing.gangs import Gangs
from scheduler_plugin.queueing.timers import Timers

_TIMEOUTS_TO_GET_READY = 5  # Late members may wait for the first to be ready, and those for their images.
_MOST_GUESSED = 2048
_ANYWHERE = Rules(tolerations=(Toleration(operator="Exists", effect="NoSchedule"),))


@dataclass(frozen=True, slots=True)
class Expected:
    """A pod that does not exist yet. With no role, its shape is a guess."""

    key: str
    pod: Pod
    role: str
    topology: Topology


class LateMembers:
    def __init__(
        self, cluster: Cluster, reservations: Reservations, gangs: Gangs, timers: Timers, hold_timeout: float
    ) -> None:
        self._cluster, self._reservations, self._gangs, self._timers = cluster, reservations, gangs, timers
        self._hold_timeout = hold_timeout
        self._overdue: Counter[str] = Counter()  # by family: the pods whose room has lapsed
        self._unready: set[str] = set()

    def expected(self, gang: Gang, first: Sequence[Pod]) -> list[Expected]:
        """What must have room too if these, the first of their family, are to start."""
        if not (gang.late or gang.resources) or gang.whole in self._gangs.families:
            return []
        found = [
            self._expect(first[0], late.template, late.role, late.topology)
            for late in gang.late
            for _ in range(late.count)
        ]
        rest = Counter(dict(gang.resources))
        for pod in [*first, *[each.pod for each in found]]:
            rest.subtract({name: amount for name, amount in pod.requests if name in rest})
        return found + self.guess(+rest, first[0], gang.topology)

    def guess(self, amounts: Counter[str], like: Pod, topology: Topology) -> list[Expected]:
        """So much room, in pods of about the size of `like`. Of a device that it lacks, each gets one."""
        amounts.pop("pods", None)
        sizes = dict(like.requests)
        counts = [math.ceil(amount / sizes.get(name, 1 if "/" in name else amount)) for name, amount in amounts.items()]
        if not (count := min(max(counts, default=0), _MOST_GUESSED)):
            return []
        found: list[Expected] = []
        for index in range(count):
            shares = {name: amount // count + (index < amount % count) for name, amount in amounts.items()}
            requests: Requests = tuple(sorted([*[item for item in shares.items() if item[1]], ("pods", 1)]))
            rules = like.rules
            near = Rules(rules.node_selector, rules.node_affinity, tolerations=rules.tolerations)
            bare = replace(like, requests=requests, volumes=(), devices=None, labels={})
            pod = replace(bare, rules=found[0].pod.rules if found else near)
            if not found and copies_when_empty(self._cluster, pod) < count:
                pod = replace(pod, rules=_ANYWHERE)  # The others are not meant for the nodes that this one is.
            found.append(self._expect(like, pod, "", topology))
        return found

    def hold(self, gang: Gang, priority: int, placed: Sequence[tuple[Expected, Placement]]) -> None:
        """These have passed the gate."""
        is_first = gang.whole not in self._gangs.families
        due = self._timers.now + self._hold_timeout * (_TIMEOUTS_TO_GET_READY if is_first else 1)
        for each, place in placed:
            reservation = Reservation(
                each.key, gang.whole, Reason.LATE, (priority, 1), each.pod, place.node, place, due
            )
            reservation.role = each.role
            self._reservations.add(reservation)
        if placed and is_first:
            self._unready.add(gang.whole)

    def held_for(self, pods: Sequence[Pod]) -> dict[Reservation, Pod]:
        """The places of those that were expected in their role, or guessed at rightly."""
        found: dict[Reservation, Pod] = {}
        for pod in pods:
            if gang := self._gangs.of(pod):
                for each in self._reservations.by_owner.get(gang.whole, {}).values():
                    if each not in found and (
                        each.role == gang.role if each.role else each.pod.requests == pod.requests
                    ):
                        found[each] = pod
                        break
        return found

    def guesses(self, gang: Gang) -> list[Reservation]:
        return [each for each in self._reservations.owned_by(gang.whole) if not each.role]

    def is_awaited(self, gang: Gang) -> bool:
        """Whether such a pod belongs to a family that runs and lacks it."""
        if gang.whole not in self._gangs.families:
            return gang.whole in self._reservations.by_owner and not (gang.late or gang.resources)
        is_new_stage = gang.family != "" and not self._gangs.rolls[gang.key].bound
        return is_new_stage or gang.whole in self._reservations.by_owner or gang.whole in self._overdue

    def came(self, gang: Gang, count: int) -> None:
        if gang.whole in self._overdue:
            self._overdue[gang.whole] -= count
            self._overdue += Counter()

    def lapsed(self, reservations: Sequence[Reservation]) -> dict[str, int]:
        """Returns how many did not come in time, by the UID of a running pod of their family."""
        counts = Counter(each.owner for each in reservations if each.reason is Reason.LATE)
        self._unready.difference_update(counts)
        running = {family: count for family, count in counts.items() if family in self._gangs.families}
        self._overdue.update(running)
        return {next(iter(self._gangs.families[family])): count for family, count in running.items()}

    @property
    def has_any(self) -> bool:
        return bool(self._overdue or self._unready or self._reservations.holds_any)

    def pod_changed(self, old: Pod, pod: Pod | None) -> None:
        if (gang := self._gangs.of(old)) is None:
            return
        family, bound = gang.whole, self._gangs.families.get(gang.whole)
        has_left = pod is None or pod.deleting or pod.finished
        if (
            has_left
            and not bound
            and not (old.phase == "Succeeded" or (pod and pod.phase == "Succeeded" and gang.late))
        ):
            self.give_up(family)
        elif has_left and not bound:
            self._overdue.pop(family, None)
        pods = self._cluster.pods
        if (
            family in self._unready
            and (pod and pod.node)
            and all(uid in pods and pods[uid].ready for uid in reversed(bound or {}))
        ):
            self._unready.remove(family)
            for each in self._reservations.owned_by(family):
                self._reservations.set_due(each, self._timers.now + self._hold_timeout)

    def give_up(self, family: str) -> None:
        """Its first members did not start, or have gone."""
        if family not in self._gangs.families:
            self._reservations.release_owned(family)
            self._overdue.pop(family, None)
            self._unready.discard(family)

    def _expect(self, like: Pod, template: Pod, role: str, topology: Topology) -> Expected:
        key = self._reservations.new_key()
        pod = replace(template, namespace=like.namespace, name=like.name + key, uid="", gated=False, source="")
        return Expected(key, replace(pod, priority=like.priority, scheduler=like.scheduler), role, topology)
