"""The waiting workloads in the order in which they would go, were there room for all. Worked out in small steps."""

from collections.abc import Generator, Hashable

import numpy as np

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.queueing.order import RANK, rank_of
from scheduler_plugin.queueing.workload import State, Workload

# Beyond the columns of the order: its share of the pool, its namespace, and 1 if room is kept for it alone.
_SHARE, _TENANT, _IS_OWED = 4, 5, 6


def line_up(engine: Engine) -> Generator[None, None, list[Workload]]:
    """What the cycle would make of them all in one slot. The engine may run between any two steps."""
    order = engine.order
    found: dict[Workload, None] = {}
    for workload in engine.workloads.in_hand():
        found[workload] = None
        yield
    owed = engine.reservations.sole_owners()
    table, workloads = np.zeros((len(found), 7)), list[Workload]()
    figures: dict[Hashable, tuple[float, float]] = {}
    namespaces: dict[str, int] = {}
    for workload in found:
        if workload.state is State.WAITING:
            pod, peers = workload.sample, engine.queue.peers_of(workload)
            if peers not in figures:
                figures[peers] = order.cost(workload), order.share(workload)
            (cost, share), tenant = figures[peers], namespaces.setdefault(pod.namespace, len(namespaces))
            table[len(workloads)] = rank_of(workload), cost, workload.since, 0.0, share, tenant, workload.key in owed
            workloads.append(workload)
        yield
    table = table[: len(workloads)]
    if order.name == "fair" and workloads:
        yield from order.take_turns(table, list(namespaces), table[:, _TENANT].astype(np.int64), table[:, _SHARE])
    rows = order.sort(table)
    yield
    rows = rows[np.lexsort((-table[rows, _IS_OWED], -table[rows, RANK]))]
    yield
    return [workloads[row] for row in rows.tolist()]
