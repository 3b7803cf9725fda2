"""How much of the recorded waiting was not for lack of room, as far as the history shows.

A replay knows nothing of quotas, of a queue in front, or of pods that the history lacks. It would start such work at
once under any policy, and so claim a gain that is not the scheduler's.
"""

from collections import Counter

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.history.history import History
from scheduler_plugin.history.timestamps import RESOLUTION, Life
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.selectors import NodeSelector
from scheduler_plugin.placement.options import node_options

_SAMPLES = 200


def unexplained_share(history: History) -> float:
    """Of instants spread evenly over all the waits, the share at which the waiting pods had room on their nodes."""
    workloads = history.timed
    since = np.array([max(each.members[0].created, history.start) for each in workloads])
    until = np.array([min(each.waited_until, history.end) for each in workloads])
    waited = (until - since - RESOLUTION).clip(0).cumsum()
    if not waited.any():
        return 0.0
    points = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * waited[-1]
    chosen = np.searchsorted(waited, points)
    instants = until[chosen] - RESOLUTION - (waited[chosen] - points)
    room = _Room(history)
    had_room = 0
    for time, index in sorted(zip(instants.tolist(), chosen.tolist(), strict=True)):
        had_room += room.holds([life for life in workloads[index].members if life.bound > time], time)
    return had_room / _SAMPLES


class _Room:
    """What the recorded pods left free, at times that only go forward."""

    def __init__(self, history: History) -> None:
        self._cluster = Cluster(history.cluster.settings)
        self._claims = history.cluster.claims
        timelines = history.nodes.timelines.items()
        self._changes = sorted(
            [(time, name, node) for name, timeline in timelines for time, node in timeline], key=lambda each: each[0]
        )[::-1]
        lives = [life for each in history.workloads for life in each.members if life.pod.node] + history.fixed
        self._starts, self._ends = np.array([life.bound for life in lives]), np.array([life.ended for life in lives])
        self._names = {name: number for number, name in enumerate(history.nodes.timelines)}
        self._hosts = np.array([self._names[life.pod.node] for life in lives], np.int64)
        shapes = {each: number for number, each in enumerate({life.pod.requests for life in lives})}
        self._shapes = [dict(each) for each in shapes]
        self._shape_of = np.array([shapes[life.pod.requests] for life in lives], np.int64)
        self._amounts: dict[str, Floats] = {}

    def holds(self, waiting: list[Life], time: float) -> bool:
        """By first fit. Rules between pods and a gang's topology are not looked at."""
        if any(life.created > time for life in waiting):
            return False
        cluster = self._cluster
        while self._changes and self._changes[-1][0] <= time:
            _, name, node = self._changes.pop()
            cluster.set(Node, name, node, 0.0)
        shapes = Counter((life.pod.requests, life.pod.rules, self._reach(life.pod)) for life in waiting)
        free = {name: self._free(name, time) for name in {name for requests, *_ in shapes for name, _ in requests}}
        for (requests, rules, reach), count in shapes.items():
            copies = np.min([free[name] // amount for name, amount in requests], axis=0).clip(0)
            copies *= node_options(cluster.nodes, rules).allowed
            for affinity in reach:
                copies *= cluster.nodes.admitted(affinity, by_name=False)
            if copies.sum() < count:
                return False
            taken = np.minimum(copies, (count - (copies.cumsum() - copies)).clip(0))
            for name, amount in requests:
                free[name] -= taken * amount
        return True

    def _reach(self, pod: Pod) -> tuple[NodeSelector | None, ...]:
        volumes = [self._claims.volume_meant_for(pod.claim_key(use)) for use in pod.volumes]
        return tuple([volume.affinity for volume in volumes if volume])

    def _free(self, resource: str, time: float) -> Floats:
        ledger, nodes = self._cluster.ledger, self._cluster.nodes
        if resource not in ledger.columns:
            return np.zeros(nodes.size)
        if resource not in self._amounts:
            self._amounts[resource] = np.array([each.get(resource, 0) for each in self._shapes], float)[self._shape_of]
        running = (self._starts <= time) & (time < self._ends)
        used = np.bincount(self._hosts[running], self._amounts[resource][running], len(self._names) + 1)
        free: Floats = ledger.capacity[ledger.columns[resource]] - used[[self._names.get(n, -1) for n in nodes.names]]
        return free.astype(float)
