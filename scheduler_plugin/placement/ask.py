"""A pod that wants a place, and what a policy may answer."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import msgspec

from scheduler_plugin.cluster.ledger import Demand
from scheduler_plugin.cluster.nodes import Mask
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.options import Options, options_for

# Something for each side, by its name and in a form that the side defines.
BySide = Mapping[str, Any]
NO_SIDES: BySide = MappingProxyType({})
ELSEWHERE = "outside its gang's domain"


class Ask:
    """One pod that wants a place in this slot, on any node or only `within` some."""

    __slots__ = (
        "_cluster", "_options", "copy_of", "demand", "io_weight", "is_retry", "must_place", "pod", "settled", "value",
        "within",
    )  # fmt: skip

    def __init__(
        self, cluster: Cluster, pod: Pod, must_place: bool = False, is_retry: bool = False, within: Mask | None = None
    ) -> None:
        self._cluster, self.within = cluster, within
        self.pod = pod
        self._options = self.fresh_options()
        self.demand: Demand = cluster.ledger.demand(pod.requests)
        self.value = cluster.value(pod)
        self.io_weight = pod.terms.io_weight
        self.must_place = must_place  # it is owed a place: never refuse it on price
        self.is_retry = is_retry  # the policy has seen it before, so it is no new traffic
        self.settled = self._options.settled  # if not, each read of `options` works them out anew
        self.copy_of: Ask | None = None  # an earlier ask of the same call, which differs in its pod's name alone

    def copy_for(self, pod: Pod) -> "Ask":
        copy = object.__new__(Ask)
        copy._cluster, copy._options, copy.settled = self._cluster, self._options, self.settled
        copy.demand, copy.value, copy.io_weight = self.demand, self.value, self.io_weight
        copy.must_place, copy.is_retry, copy.within = self.must_place, self.is_retry, self.within
        copy.pod, copy.copy_of = pod, self
        return copy

    @property
    def options(self) -> Options:
        return self._options if self.settled else self.fresh_options()

    def fresh_options(self, *, is_choosing: bool = True) -> Options:
        options = options_for(self._cluster, self.pod, is_choosing=is_choosing)
        if (within := self.within) is None:
            return options
        return replace(options, allowed=options.allowed & within, filters=(*options.filters, (ELSEWHERE, within)))


class Proposal(msgspec.Struct):
    """The row of a compute node, and a pick for each side that has something to choose."""

    ask: Ask
    node: int
    picks: BySide
    price: float | None = None


class PricedOut(msgspec.Struct):
    """It fits, but its best place costs `price` per hour and would earn only `worth`."""

    ask: Ask
    price: float
    worth: float
    why: str = ""  # what makes it dear
