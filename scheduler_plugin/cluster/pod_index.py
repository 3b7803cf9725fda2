"""Which pods are where, indexed for the rules that involve other pods."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

from scheduler_plugin.cluster.ledger import Holding, Ledger
from scheduler_plugin.cluster.tables import put, put_in_group
from scheduler_plugin.cluster.tallies import Tallies, Tally
from scheduler_plugin.model.context import Namespace
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.rules import PodTerm
from scheduler_plugin.model.selectors import selects

Index = dict[Any, dict[str, Holding]]


class PodIndex:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.namespaces: dict[str, Namespace] = {}
        self.tallies = Tallies(ledger)
        self.by_port: Index = {}
        self.by_disk: Index = {}
        self.by_claim: Index = {}
        self.by_guard: Index = {}  # by required anti-affinity term
        self._guard_terms: dict[Hashable, dict[PodTerm, None]] = {}  # by a label that a pod needs in order to match
        self._by_label: dict[str, Index] = {}  # only for label keys that a selector has asked about

    def set_namespace(self, name: str, namespace: Namespace | None, _: float) -> None:
        put(self.namespaces, name, namespace)
        self.tallies.clear()

    def add(self, holding: Holding) -> None:
        self.tallies.note(holding, 1)
        for index, key in self._entries(holding.pod):
            index.setdefault(key, {})[holding.key] = holding
        for term in holding.pod.rules.anti_affinity:
            for label in _labels_needed(term):
                self._guard_terms.setdefault(label, {})[term] = None

    def remove(self, holding: Holding) -> None:
        self.tallies.note(holding, -1)
        for index, key in self._entries(holding.pod):
            put_in_group(index, key, holding.key, None)
        for term in {term for term in holding.pod.rules.anti_affinity if term not in self.by_guard}:
            for label in _labels_needed(term):
                del self._guard_terms[label][term]
                if not self._guard_terms[label]:
                    del self._guard_terms[label]

    def matches(self, term: PodTerm, pod: Pod) -> bool:
        if not selects(term.selector, pod.labels):
            return False
        if pod.namespace in term.namespaces:
            return True
        namespace = self.namespaces.get(pod.namespace)
        labels = namespace.labels if namespace else {"kubernetes.io/metadata.name": pod.namespace}
        return selects(term.namespace_selector, labels)

    def matching(self, *terms: PodTerm) -> Tally:
        """The pods that match all the terms."""
        return self.tallies.of(
            terms, lambda pod: all(self.matches(term, pod) for term in terms), lambda: self._candidates(terms[0])
        )

    def guarding(self, term: PodTerm) -> Tally:
        """The pods that have this term of required anti-affinity."""
        return self.tallies.of(
            ("guarding", term), lambda pod: term in pod.rules.anti_affinity, self.by_guard[term].values
        )

    def guards_against(self, pod: Pod) -> list[PodTerm]:
        """The required anti-affinity terms of placed pods that this pod matches."""
        if not self._guard_terms:
            return []
        labels = (None, *pod.labels.items())
        return [term for label in labels for term in self._guard_terms.get(label, ()) if self.matches(term, pod)]

    def _candidates(self, term: PodTerm) -> Iterable[Holding]:
        if term.selector is None:
            return ()
        narrowed = [
            [self._label_index(requirement.key).get(value, {}) for value in set(requirement.values)]
            for requirement in term.selector
            if requirement.operator == "In"
        ]
        fewest = min(narrowed, key=lambda groups: sum(map(len, groups)), default=[self._ledger.holdings])
        return (holding for group in fewest for holding in group.values())

    def _label_index(self, key: str) -> Index:
        if key not in self._by_label:
            if len(self._by_label) >= 64:
                del self._by_label[next(iter(self._by_label))]
            index: Index = defaultdict(dict)
            for holding in self._ledger.holdings.values():
                if key in holding.pod.labels:
                    index[holding.pod.labels[key]][holding.key] = holding
            self._by_label[key] = dict(index)
        return self._by_label[key]

    def _entries(self, pod: Pod) -> list[tuple[Index, Hashable]]:
        entries: list[tuple[Index, Hashable]] = []
        for volume in pod.volumes:
            entries.append((self.by_claim, pod.claim_key(volume)))
        for port in pod.rules.ports:
            entries.append((self.by_port, (port.port, port.protocol)))
        for disk in pod.rules.disks:
            entries.append((self.by_disk, (disk.driver, disk.handle)))
        for term in pod.rules.anti_affinity:
            entries.append((self.by_guard, term))
        for key, index in self._by_label.items():
            if key in pod.labels:
                entries.append((index, pod.labels[key]))
        return entries


def _labels_needed(term: PodTerm) -> set[tuple[str, str] | None]:
    """A pod that matches the term has one of these labels. None stands for any pod."""
    for requirement in term.selector or ():
        if requirement.operator == "In":
            return {(requirement.key, value) for value in requirement.values}
    return {None}
