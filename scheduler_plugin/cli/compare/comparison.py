"""The result of a comparison, from which each form of the report is made."""

from dataclasses import dataclass, field

from scheduler_plugin.simulation.outcome import Period
from scheduler_plugin.simulation.scorecard import Scorecard


@dataclass(frozen=True, slots=True)
class Comparison:
    about: str  # what was replayed, from which files
    cards: list[Scorecard]
    subject: Scorecard  # the one that the verdict is on
    baseline: Scorecard | None  # and what that is held against
    bound: float | None = None  # on the value of requests
    origin: float | None = None  # a history's clock starts at this Unix time
    unexplained: float = 0.0  # the share of the recorded waiting that was not for lack of room
    cautions: list[str] = field(default_factory=list)  # why the figures may say little
    assumptions: list[str] = field(default_factory=list)

    @property
    def is_history(self) -> bool:
        return self.origin is not None

    @property
    def period(self) -> Period:
        return self.subject.period

    @property
    def resources(self) -> list[str]:
        """Those that any pod used, the main one first."""
        names = dict.fromkeys(name for card in self.cards for name in card.utilisation)
        return sorted(names, key=lambda name: name != self.period.main)
