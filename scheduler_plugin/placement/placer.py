"""Placing pods: the policy proposes and the gate reserves."""

from collections.abc import Hashable, Sequence

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.gangs.start import place_gang
from scheduler_plugin.placement.offers import Admitted, Answers, Offers, Propose, Want

__all__ = ["Admitted", "Placer", "Propose", "Want"]


class Placer:
    """What is placed holds its room under its key. What is refused holds nothing."""

    def __init__(self, cluster: Cluster, propose: Propose, policy_name: str) -> None:
        self._offers = Offers(cluster, propose, policy_name)

    def each(self, wants: Sequence[Want], now: float) -> list[Admitted | Refusal]:
        """Lone pods, as one batch."""
        offers = self._offers
        asks = offers.asks(wants)
        answers: Answers = {}
        owed = {ask: want for ask, want in asks.items() if ask.must_place}
        others = {ask: want for ask, want in asks.items() if not ask.must_place} if owed else asks
        progress = offers.offer(owed, answers, now) + offers.offer(others, answers, now)
        if progress == len(wants):
            return [answers[want] for want in wants]
        # A pod placed in this batch can close a proposed place to another, or open one by affinity.
        left = [
            want
            for ask, want in asks.items()
            if (answer := answers.get(want)) is gate.STALE or (answer is None and not ask.settled)
        ]
        while left and progress:
            progress = 0
            for want in left:
                answers.pop(want, None)
                progress += offers.offer({offers.ask(want, again=True): want}, answers, now)
            left = [want for want in left if want not in answers]
        explained: dict[Hashable, Refusal] = {}
        return [
            answer if (answer := answers.get(want)) and answer is not gate.STALE else offers.explain(ask, explained)
            for ask, want in asks.items()
        ]

    def together(
        self, wants: Sequence[Want], now: float, beside: Sequence[tuple[Topology, str]] = ()
    ) -> list[Admitted] | Refusal:
        """All of these pods, or none. `beside` has the nodes of their gang's bound pods, each with its topology."""
        return place_gang(self._offers, wants, beside, now)
