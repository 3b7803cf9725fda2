"""What the engine asks its driver to do. Each names the events that answer it."""

from dataclasses import dataclass

import msgspec

from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Original, Request
from scheduler_plugin.placement.writes import Write
from scheduler_plugin.planners.rebalance_plan import Move, Situation


class Create(msgspec.Struct):
    """Create the Pod or Job, with these storage nodes in its scratch claims: `Created` or `CreateFailed`."""

    request: Request
    selected_nodes: dict[str, str]


@dataclass(slots=True)
class DryRun:
    """Ask what admission would make of a Pod request: `DryRunAnswered`, perhaps after `RefusedByServer`."""

    request: Request


@dataclass(slots=True)
class Binding:
    pod: Pod
    node: str
    note: str
    decision: Decision | None = None  # for a pod that came without a request, and so gets none on the topic


@dataclass(slots=True)
class Bind:
    """Make the notices durable, then bind each pod: `PodBound` or `BindFailed`, once the outcome is certain."""

    bindings: list[Binding]
    notices: list[Decision]


@dataclass(slots=True)
class Delete:
    """Make the notice durable, then delete the Pod or Job: `Deleted`, after `DeleteFailed` if that takes long."""

    kind: str
    name: str
    uid: str
    notice: Decision | None = None


@dataclass(slots=True)
class Report:
    """Say on a pending pod why it waits."""

    pod: Pod
    reason: str
    message: str


@dataclass(slots=True)
class Warn:
    """Write a warning Event on a pod."""

    pod: Pod
    reason: str
    message: str


@dataclass(slots=True)
class Publish:
    """Publish the decisions together. `letter` goes to the dead-letter topic with the first."""

    decisions: tuple[Decision, ...]
    letter: Original | None = None
    pod: Pod | None = None  # what a refused request asked for


@dataclass(frozen=True, slots=True)
class MakePlan:
    """Run the rebalancer on a snapshot: `Planned`."""

    situation: Situation


@dataclass(frozen=True, slots=True)
class Evict:
    """Evict all of these or none, as far as can be: `EvictionAnswered` for each."""

    moves: dict[str, Move]  # by UID. The other pods are preempted.
    pods: tuple[Pod, ...]


Action = Create | DryRun | Write | Bind | Delete | Report | Warn | Publish | MakePlan | Evict


class Outbox:
    def __init__(self) -> None:
        self._actions: list[Action] = []

    def __len__(self) -> int:
        return len(self._actions)

    def put(self, action: Action) -> None:
        self._actions.append(action)

    def take(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
