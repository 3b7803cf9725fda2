"""How far each tenant is from its fair share: its dominant share now, and as remembered, over its weight."""

from collections import defaultdict
from collections.abc import Generator, Sequence

import numpy as np

from scheduler_plugin.cluster.nodes import Floats, Ints
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.queueing.timers import Timers

_HALF_LIFE = 6 * 3600.0
_MOST_REMEMBERED = 4096

_Wants = tuple[list[str], Ints]  # a namespace after its parents, and the places of what it wants


class Fairness:
    def __init__(self, cluster: Cluster, timers: Timers) -> None:
        self._tenants, self._settings, self._timers = cluster.tenants, cluster.settings, timers
        self._history: dict[str, tuple[float, float, float]] = {}  # its mean share at a time, and its share since

    def catch_up(self) -> None:
        """Call it whenever pods have come or gone."""
        for namespace in self._tenants.take_changed():
            for name in self._tenants.lineage(namespace):
                mean = self.remembered(name)
                self._history.pop(name, None)
                self._history[name] = mean, self._timers.now, self._tenants.dominant_share(name)
            if len(self._history) > _MOST_REMEMBERED:
                del self._history[next(iter(self._history))]

    def remembered(self, name: str) -> float:
        """Its mean dominant share, in which an hour counts half as much with each half-life."""
        mean, time, share = self._history.get(name, (0.0, self._timers.now, 0.0))
        kept: float = 0.5 ** ((self._timers.now - time) / _HALF_LIFE)
        return kept * mean + (1 - kept) * share

    def standing(self, name: str) -> float:
        """Among the children of one parent, the least goes first."""
        return (self._tenants.dominant_share(name) + self.remembered(name)) / self._weight(name)

    def places(self, namespaces: Sequence[str]) -> list[int]:
        """For each, how many are ahead of it. Those that stand level share a place."""
        keys = [[self.standing(name) for name in reversed(self._tenants.lineage(each))] for each in namespaces]
        place = {key: index for index, key in enumerate(sorted(set(map(tuple, keys))))}
        return [place[tuple(key)] for key in keys]

    def interleave(self, namespaces: Sequence[str], codes: Ints, shares: Floats) -> Generator[None, None, Ints]:
        """The order in which these shares of the pool should be given out. Each namespace's own keep theirs.

        `codes` says which namespace wants each share. It yields between tenants, so that a long queue stalls nothing.
        """
        by_namespace = np.argsort(codes, kind="stable")
        own = np.split(by_namespace, np.flatnonzero(np.diff(codes[by_namespace])) + 1)
        wants = [(self._tenants.lineage(namespaces[codes[each[0]]])[::-1], each) for each in own]
        return self._interleave(wants, shares, 0)

    def _interleave(self, wants: list[_Wants], shares: Floats, depth: int) -> Generator[None, None, Ints]:
        groups: defaultdict[str, list[_Wants]] = defaultdict(list)
        for path, places in wants:
            groups[path[min(depth, len(path) - 1)]].append((path, places))  # A parent's own stand beside its children.
        turns: list[tuple[Ints, Floats]] = []  # each place with its tenant's standing when its turn comes
        for name, group in groups.items():
            has_children = any(len(path) > depth + 1 for path, _ in group)
            places = (yield from self._interleave(group, shares, depth + 1)) if has_children else group[0][1]
            standings = np.empty(len(places))
            standings[0], standings[1:] = self.standing(name), shares[places[:-1]] / self._weight(name)
            turns.append((places, standings.cumsum()))
            yield
        places, standings = map(np.concatenate, zip(*turns, strict=True))
        ordered: Ints = places[np.lexsort((places, standings))]
        return ordered

    def _weight(self, name: str) -> float:
        tenant = self._settings.tenants.get(name)
        return tenant.weight if tenant else 1.0
