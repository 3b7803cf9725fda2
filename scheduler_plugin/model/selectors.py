"""Label selectors, node selector terms, taints and tolerations."""

import re
from typing import Literal

from scheduler_plugin.model.wire import Wire

Labels = dict[str, str]

_INTEGER = re.compile(r"0*[0-9]{1,19}")  # a label value cannot begin with a sign


class Requirement(Wire, frozen=True):
    key: str
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist", "Gt", "Lt"] = "In"
    values: tuple[str, ...] = ()

    def accepts(self, value: str | None) -> bool:
        """Whether a label with this value, or with None its absence, meets the requirement."""
        match self.operator:
            case "In":
                return value in self.values
            case "NotIn":
                return value not in self.values
            case "Exists":
                return value is not None
            case "DoesNotExist":
                return value is None
        if value is None or len(self.values) != 1 or not (_is_int64(value) and _is_int64(self.values[0])):
            return False
        return int(value) > int(self.values[0]) if self.operator == "Gt" else int(value) < int(self.values[0])


Selector = tuple[Requirement, ...]


def _is_int64(text: str) -> bool:
    return len(text) <= 63 and _INTEGER.fullmatch(text) is not None and int(text) < 2**63


def selects(selector: Selector | None, labels: Labels) -> bool:
    """An empty selector takes everything and a missing one nothing."""
    return selector is not None and all(requirement.accepts(labels.get(requirement.key)) for requirement in selector)


def equal_to(labels: Labels) -> Selector:
    return tuple(Requirement(key, "In", (value,)) for key, value in sorted(labels.items()))


class LabelSelector(Wire, frozen=True):
    match_labels: Labels = {}
    match_expressions: Selector = ()


def flatten(selector: LabelSelector | None) -> Selector | None:
    return None if selector is None else equal_to(selector.match_labels) + selector.match_expressions


class NodeTerm(Wire, frozen=True):
    match_expressions: Selector = ()
    match_fields: Selector = ()


class NodeSelector(Wire, frozen=True):
    node_selector_terms: tuple[NodeTerm, ...] = ()


def admits(selector: NodeSelector | None, name: str, labels: Labels) -> bool:
    """For one node. A missing selector takes every node, and an empty term none."""
    return selector is None or any(
        selects(term.match_expressions, labels) and selects(term.match_fields, {"metadata.name": name})
        for term in selector.node_selector_terms
        if term.match_expressions or term.match_fields
    )


class Taint(Wire, frozen=True):
    key: str
    effect: str = ""
    value: str = ""


class Toleration(Wire, frozen=True):
    key: str = ""
    operator: str = ""
    value: str = ""
    effect: str = ""

    def tolerates(self, taint: Taint) -> bool:
        if self.effect not in ("", taint.effect) or self.key not in ("", taint.key):
            return False
        # Lt and Gt are off by default in Kubernetes, and then match nothing.
        return self.operator == "Exists" or (self.operator in ("", "Equal") and self.value == taint.value)
