"""Offering pods to the policy, and taking its proposals to the gate."""

from collections.abc import Callable, Hashable, Iterable, Sequence

import msgspec

from scheduler_plugin.cluster.nodes import Mask
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.gang import Topology
from scheduler_plugin.placement import gate, refusals
from scheduler_plugin.placement.ask import Ask, BySide, PricedOut, Proposal
from scheduler_plugin.placement.options import equivalence_key, is_filtered, pod_key

Propose = Callable[[Sequence[Ask], float], Iterable[Proposal | PricedOut]]


class Want(msgspec.Struct, eq=False):
    key: str  # to hold its room under
    pod: Pod
    must_place: bool = False  # it is owed a place: never refuse it on price
    is_retry: bool = False  # the policy has seen it before
    topology: Topology | None = None


class Admitted(msgspec.Struct):
    placement: Placement
    price: float | None


Answers = dict[Want, Admitted | Refusal]


class Offers:
    def __init__(self, cluster: Cluster, propose: Propose, policy_name: str) -> None:
        self.cluster, self._propose, self.policy_name = cluster, propose, policy_name

    def ask(self, want: Want, again: bool = False, within: Mask | None = None) -> Ask:
        ask = Ask(self.cluster, want.pod, want.must_place, again or want.is_retry, within)
        ask.must_place |= self.cluster.tenants.is_guaranteed(want.pod.namespace, ask.demand)
        return ask

    def asks(self, wants: Sequence[Want]) -> dict[Ask, Want]:
        """Copies of one pod share its options, so that a policy can answer them together."""
        cluster, asks = self.cluster, {}
        originals: dict[Hashable, Ask] = {}
        for want in wants:
            pod = want.pod
            key = len(wants) > 1 and (pod_key(cluster, pod), pod.terms, pod.priority, want.must_place, want.is_retry)
            if original := originals.get(key):
                asks[original.copy_for(pod)] = want
            else:
                asks[ask := self.ask(want)] = want
                if key and ask.settled and all(need.serves_copies for need in ask.options.sides.values()):
                    originals[key] = ask
        return asks

    def offer(self, asks: dict[Ask, Want], answers: Answers, now: float, picks: BySide | None = None) -> int:
        """One call to the policy, whose own picks give way to any that are given. Returns how many were placed."""
        placed = 0
        for answer in self._propose(list(asks), now) if asks else ():
            want = asks[answer.ask]
            if want in answers and type(answers[want]) is Admitted:
                continue
            if not isinstance(answer, Proposal):
                answers[want] = refusals.too_dear(answer)
                continue
            proposal = answer if picks is None else msgspec.structs.replace(answer, picks=picks)
            if isinstance(result := gate.admit(self.cluster, want.key, proposal, now), Placement):
                answers[want] = Admitted(result, answer.price)
                placed += 1
            else:
                answers[want] = result
        return placed

    def explain(self, ask: Ask, explained: dict[Hashable, Refusal]) -> Refusal:
        """Why it got no place. `explained` holds only while nothing is placed or released."""
        cluster, pod = self.cluster, ask.pod
        if over_share := cluster.tenants.refusal(pod.namespace, ask.demand):
            return over_share
        if not ask.settled or is_filtered(cluster, pod, ask.options):
            return refusals.explain(cluster, Ask(cluster, pod, within=ask.within), self.policy_name)
        if ask.copy_of in explained:
            return explained[ask.copy_of]
        key = equivalence_key(cluster, pod, ask.options)
        if key not in explained:
            explained[key] = refusals.explain(cluster, ask, self.policy_name)
        explained[ask] = explained[key]
        return explained[key]
