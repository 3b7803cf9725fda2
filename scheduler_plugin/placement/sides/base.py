"""What a side is: a `Side` for the cluster, a `Need` for each pod, and a `Preparer` for the steps before the bind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Mask
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.resources import Requests
from scheduler_plugin.placement.filters.base import Check
from scheduler_plugin.placement.writes import Write, WriteOutcome


class Obstacle(Exception):
    """The pod must wait, whatever the nodes hold."""

    def __init__(self, reason: str, message: str) -> None:
        self.refusal = Refusal(reason, message)


class Choice(NamedTuple):
    """What a side would give a pod on one node. Only the side reads `pick`."""

    pick: Any
    cost: float = 0.0
    distance: float = 0.0


class Need(ABC):
    """What one pod needs of one side. Its methods read the side's room as it is when they are called.

    `stake` is what the pod loses per unit of distance. `price` is what the policy charges, in a form that the side
    defines, or None.
    """

    shortage: str  # what the nodes are where it cannot be met, as in "3 with no device free"
    checks: Sequence[Check] = ()  # where it cannot be met even with room
    pull: Floats | None = None  # by node: the distance from what has its place already
    settled = True  # false if placing another pod can change the need itself, and not only the room for it
    is_open = True  # something is left to choose
    is_exact = True  # `choose` succeeds wherever `cost` is finite
    serves_copies = False  # it is also the need of any pod with an equal key

    @abstractmethod
    def cost(self, stake: float, price: Any) -> Floats | float:
        """By node: no more than `choose` would cost there. Infinite where it cannot be met."""

    @abstractmethod
    def choose(self, node: int, stake: float, price: Any) -> Choice | None:
        """The cheapest way to meet it on this node."""

    @abstractmethod
    def reserve(self, key: str, pod: Pod, node: int, pick: Any) -> float | None:
        """Check a pick, trusting nothing, and hold it under `key`. Returns its distance, or None and holds nothing."""

    @abstractmethod
    def release(self, key: str, pod: Pod) -> None:
        """Give back what `reserve` held."""

    def beyond_requests(self, pick: Any) -> Requests:
        """What a pick takes of the ledger's resources that the pod's requests do not cover."""
        return ()

    def shortfall(self) -> Floats | float:
        """By node: the share of the need that cannot be met until others leave. Infinite where it never can."""
        return np.where(np.asarray(self.cost(0.0, None)) < np.inf, 0.0, np.inf)

    def claim(self, key: str, pod: Pod, node: int) -> None:  # noqa: B027
        """Keep others from the room that is nearest to meeting it here, free or not, until `release`."""

    def volumes(self, node: int, pick: Any) -> dict[str, str]:
        """What a decision says of a pick."""
        return {}

    def pick_for(self, volumes: dict[str, str]) -> Any:
        """The pick that a decision describes, or None to choose anew."""
        return None

    def fails_with(self, node: int) -> Mask | None:
        """Other nodes where `choose` must fail if it fails on this one."""
        return None

    def copies_by_node(self) -> Floats | None:
        """No more pods than this, each with such a need of its own, can be served on each node."""
        return None

    def most_copies(self, nodes: Mask) -> float:
        """No more pods than this, each with such a need of its own, can be served on these nodes."""
        return math.inf

    def copies_by_rack(self) -> tuple[Floats, bool] | None:
        """How many such needs each rack can meet from within, and whether others may be met from outside it."""
        return None

    def could_use_a_new_node(self, is_short: bool) -> bool:
        """Whether to call an autoscaler. `is_short` says that some node lacks nothing but this."""
        return True


class Preparer(ABC):
    """Makes real what was reserved, before the pod is bound.

    A subject names an object that a pod waits on. A side's subjects must differ from those of every other.
    """

    def __init__(self, writes: list[Write]) -> None:
        self.writes = writes  # for the driver to carry out

    @abstractmethod
    def begin(self, key: str, pod: Pod) -> list[str]:
        """Start anew for the pod that holds its place under `key`. Returns its subjects."""

    @abstractmethod
    def advance(self, key: str, pod: Pod, now: float) -> bool | Refusal:
        """Ask for the writes that are due. True once the pod may be bound; a refusal if it never may, there."""

    @abstractmethod
    def is_complete(self, pod: Pod) -> bool:
        """Whether the pod may be bound. Changes nothing."""

    @abstractmethod
    def changed(self, kind: type[Record], key: str, record: Record | None) -> list[str]:
        """The subjects that a change to a record of any kind bears on."""

    @abstractmethod
    def stalled(self, pod: Pod, now: float) -> list[str]:
        """The pod has waited too long. Returns what has not happened."""

    def stop(self, key: str) -> None:  # noqa: B027
        """Forget the pod."""

    def failed(self, subject: str) -> None:  # noqa: B027
        """A write to the subject was refused."""

    def written(self, outcome: WriteOutcome, now: float) -> list[str]:
        """A write to a device claim is over. Returns the subjects that it bears on."""
        return []

    def undo(self, pod: Pod) -> None:  # noqa: B027
        """The pod has no place, so take back whatever was written for it."""

    def patience(self, pod: Pod) -> float:
        """How long what it waits for may take, if that is longer than any start may."""
        return 0.0

    def at_creation(self, pod: Pod) -> dict[str, str]:
        """What to write into the pod's templates as it is created, by their names."""
        return {}

    def awaits_others(self, pod: Pod) -> bool:
        """Whether something that decides where the pod can go is yet to be done by someone else."""
        return False

    def next_time(self) -> float:
        return math.inf

    def expire(self, now: float) -> None:  # noqa: B027
        """Do what was due at `next_time`."""


class Side(ABC):
    name: ClassVar[str]

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    @abstractmethod
    def applies(self, pod: Pod) -> bool:
        """Asked of every pod, so it must be quick."""

    @abstractmethod
    def need(self, pod: Pod) -> Need:
        """May raise Obstacle."""

    def key(self, pod: Pod) -> Hashable:
        """What it reads of a pod besides its namespace, rules, requests and volumes."""
        return tuple(pod.labels.items())

    def preparer(self, writes: list[Write]) -> Preparer | None:
        """None if there is nothing to do before a bind."""
        return None

    def prepares(self, pod: Pod) -> bool:
        """Whether its preparer has work to do for this pod."""
        return self.applies(pod)

    def whereabouts(self, pod: Pod) -> tuple[dict[str, str], float]:
        """For a bound pod: what a decision says of this side, and its distance."""
        return {}, 0.0
