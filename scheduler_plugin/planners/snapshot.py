"""The cluster at one moment, apart from the engine that goes on changing it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from scheduler_plugin.cluster.settings import ClusterSettings
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.kinds import GANG_KINDS, NAMED_KINDS, Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.workloads.dialect import Dialect

# Small enough to serialise between two slots.
_PART_SIZE = 100


class Reserved(NamedTuple):
    """Room held for a pod that is on its way."""

    key: str
    pod: Pod
    node: str


Part = list[Record] | list[Reserved]


class Snapshot:
    """Records never change, so taking one copies only references."""

    def __init__(self, cluster: Cluster) -> None:
        self.settings = ClusterSettings(
            **{name: getattr(cluster.settings, name) for name in ClusterSettings.model_fields}
        )
        kinds = [Dialect, *(kind.record for kind in (*GANG_KINDS.values(), *NAMED_KINDS.values()))]
        self._tables = [list(cluster.table(kind).values()) for kind in kinds]
        self._holdings = list(cluster.ledger.holdings.values())
        self._names = list(cluster.nodes.names)

    def parts(self) -> Iterator[Part]:
        """Each takes little time to make. It lets go of what it has yielded, so it can be read only once."""
        for table in self._tables:
            table.reverse()
            while table:
                yield table[: -_PART_SIZE - 1 : -1]
                del table[-_PART_SIZE:]
        while holdings := self._holdings[-10 * _PART_SIZE :]:
            del self._holdings[-len(holdings) :]
            yield [Reserved(each.key, each.pod, self._names[each.row]) for each in holdings if each.key != each.pod.uid]


def restore(settings: ClusterSettings, parts: Iterable[Part]) -> Cluster:
    """A cluster of the planner's own, which it is free to change."""
    cluster = Cluster(settings)
    for part in parts:
        for item in part:
            if not isinstance(item, Reserved):
                cluster.observe(item)
            elif item.pod.uid not in cluster.ledger.holdings:
                cluster.hold(item.key, item.pod, item.node, 0.0)
    return cluster
