"""What a pass of the rebalancer proposes."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.planners.jobs import Tolerance


class Move(msgspec.Struct, frozen=True, gc=False):
    """A running pod, and the place for its replacement. `gain` and `cost` are per hour."""

    pod: str
    uid: str
    source: str
    node: str
    volumes: dict[str, str]
    gain: float
    cost: float
    wave: int = 0  # within a step that has a goal


class EvictedPod(msgspec.Struct, frozen=True, gc=False):
    """A pod that is evicted with no place held for it."""

    pod: str
    uid: str
    node: str
    value: float


class Admission(msgspec.Struct, frozen=True, gc=False):
    """A place for a waiting pod, under the key that it had in `Situation.waiting`."""

    key: str
    placement: Placement


class WaitingGang(msgspec.Struct, frozen=True, gc=False):
    """The pods that must all have a place, late ones too, with what each asks of its node."""

    key: str
    name: str
    members: tuple[tuple[Pod, Topology], ...]
    beside: tuple[tuple[Topology, str], ...] = ()  # the nodes of its bound pods
    claimed: frozenset[str] = frozenset()  # nodes that it must leave to others

    @property
    def pods(self) -> list[Pod]:
        return [pod for pod, _ in self.members]

    @property
    def priority(self) -> int:
        return max(pod.priority or 0 for pod in self.pods)


class Goal(msgspec.Struct, frozen=True, gc=False):
    """What nodes are freed for. No moves that reach it weigh less than `bound`."""

    reason: Literal["Fragmentation", "Gathering", "FreeNodes"]
    name: str = ""  # the gang's
    key: str = ""  # the waiting gang's
    nodes: tuple[str, ...] = ()
    places: tuple[Placement, ...] = ()  # of the waiting gang's pods
    weight: float = 0.0
    bound: float = 0.0
    obstacle: str = ""  # why the plan does not reach it


class Step(msgspec.Struct, frozen=True, gc=False):
    """Begun only if all of it holds: one move, a gang's moves, or all that it takes to admit a pod or reach a goal."""

    moves: tuple[Move, ...]
    victims: tuple[EvictedPod, ...] = ()
    admits: Admission | None = None
    goal: Goal | None = None


@dataclass(frozen=True)
class Situation:
    """What the engine knows and the cluster's objects do not say."""

    waiting: dict[str, Pod] = field(default_factory=dict)
    resting: frozenset[str] = frozenset()  # owners in their cooldown
    only_waiting: bool = False  # nothing is to move but for work that waits
    gangs: tuple[WaitingGang, ...] = ()
    claimed: frozenset[str] = frozenset()  # nodes with room that is kept for someone
    now: float = 0.0
    stopping: frozenset[str] = frozenset()  # the UIDs of terminating pods, but for those that may never go
    jobs: dict[str, Tolerance] = field(default_factory=dict)


@dataclass
class Plan:
    """No plan with the same budgets and the same steps that make room gains more than `bound` after its cost."""

    method: str
    admissions: list[Admission] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    goals: list[Goal] = field(default_factory=list)
    movable: int = 0
    staying: dict[str, int] = field(default_factory=dict)  # running pods that may not move, by reason
    loss: float = 0.0  # of the movable pods to distance, before the plan
    bound: float = 0.0

    @property
    def moves(self) -> list[Move]:
        return [move for step in self.steps for move in step.moves]

    @property
    def gain(self) -> float:
        return sum(move.gain for move in self.moves)

    @property
    def cost(self) -> float:
        return sum(move.cost for move in self.moves)

    @property
    def gap(self) -> float:
        return max(self.bound - (self.gain - self.cost), 0.0)

    def document(self) -> dict[str, Any]:
        """The public form, for JSON."""
        moves, evictions = [], []
        admissions = [msgspec.to_builtins(each.placement) for each in self.admissions]
        number, goals = 0, {id(goal): _goal(goal) for goal in self.goals}
        for step in self.steps:
            first, cause = number + 1, _cause(step)
            number = first + max((move.wave for move in step.moves), default=0)
            for move in step.moves:
                place = {"pod": move.pod, "from": move.source, "node": move.node, "volumes": move.volumes}
                amounts = {"gain": _rounded(move.gain), "cost": _rounded(move.cost)}
                moves.append(place | amounts | {"step": first + move.wave} | cause)
            cause = {"step": number} | cause
            evictions += [{"pod": each.pod, "node": each.node, "value": each.value} | cause for each in step.victims]
            places = [step.admits.placement] if step.admits else step.goal.places if step.goal else ()
            admissions += [msgspec.to_builtins(each) | {"step": number} for each in places]
            if step.goal:
                goals[id(step.goal)] |= {"moves": len(step.moves), "cost": _rounded(sum(m.cost for m in step.moves))}
        totals = {"loss": self.loss, "gain": self.gain, "cost": self.cost, "bound": self.bound, "gap": self.gap}
        return {
            "method": self.method,
            **{name: _rounded(amount) for name, amount in totals.items()},
            "movable": self.movable,
            "staying": self.staying,
            "moves": moves,
            "evictions": evictions,
            "admissions": admissions,
            "defragmentation": list(goals.values()),
        }


def _cause(step: Step) -> dict[str, Any]:
    if step.admits:
        return {"reason": "Preemption" if step.victims else "Fragmentation", "for": step.admits.placement.pod}
    return _purpose(step.goal) if step.goal else {"reason": "Distance"}


def _purpose(goal: Goal) -> dict[str, Any]:
    return {"reason": goal.reason} | ({"for": goal.name} if goal.name else {})


def _goal(goal: Goal) -> dict[str, Any]:
    bound = _rounded(goal.bound) if goal.bound < math.inf else None
    amounts = {"moves": 0, "cost": 0.0, "weight": _rounded(goal.weight), "bound": bound}
    return _purpose(goal) | {"nodes": list(goal.nodes)} | amounts | {"obstacle": goal.obstacle}


def _rounded(amount: float) -> float:
    return float(f"{amount:.9g}")
