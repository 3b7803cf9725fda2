"""Each tenant's share, use and wait, and the reserved room that stands idle. Amounts are in cores, bytes or units."""

import math
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field

import msgspec
import numpy as np

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.queueing.workload import Workload

Amounts = dict[str, float]


class TenantShare(msgspec.Struct, rename="camel"):
    """A parent's use and wait include its children's. A resource with no guarantee or no maximum is left out there."""

    name: str
    parent: str | None = None
    weight: float = 1.0
    lends: bool = False
    guaranteed: Amounts = {}
    maximum: Amounts = {}
    used: Amounts = {}
    share: float = 0.0  # the largest part of the pool that it uses of any resource
    waiting: int = 0  # workloads
    waiting_pods: int = 0
    oldest_wait: float = 0.0


class IdleRoom(msgspec.Struct):
    """What is reserved and not in use now, which leaves out starts that are under way and room lent to backfill."""

    nodes: int = 0
    amounts: Amounts = {}
    shares: dict[str, float] = {}  # of the pool


@dataclass(slots=True)
class Row:
    """The waiting pods of one gang, which the engine may keep as several workloads; or one workload of no gang."""

    first: Workload
    pods: int = 0
    since: float = np.inf


@dataclass(slots=True)
class WaitingRows:
    by_key: dict[str, Row] = field(default_factory=dict)

    def add(self, workload: Workload) -> Row:
        if (row := self.by_key.get(key := row_key(workload))) is None:
            row = self.by_key[key] = Row(workload)
        row.pods, row.since = row.pods + max(workload.size, 1), min(row.since, workload.since)
        return row


def row_key(workload: Workload) -> str:
    return workload.gang or workload.key


def in_units(resource: str, amount: float) -> float:
    return amount / 1000 if resource == "cpu" else amount


def tenant_shares(engine: Engine, waiting: WaitingRows) -> Generator[None, None, list[TenantShare]]:
    """Of the tenants that the settings name, and the namespaces that use or wait for anything. The busiest first."""
    tenants, found = engine.cluster.tenants, dict[str, TenantShare]()
    for name in dict.fromkeys([*engine.settings.tenants, *tenants.used]):
        found[name] = _share_of(engine, name)
        yield
    for row in waiting.by_key.values():
        for name in tenants.lineage(row.first.sample.namespace):
            if (share := found.get(name)) is None:
                share = found[name] = TenantShare(name)
            share.waiting, share.waiting_pods = share.waiting + 1, share.waiting_pods + row.pods
            share.oldest_wait = max(share.oldest_wait, engine.now - row.since)
        yield
    return sorted(found.values(), key=lambda each: (-each.share, -each.waiting, each.name))


def _share_of(engine: Engine, name: str) -> TenantShare:
    tenants, columns = engine.cluster.tenants, engine.cluster.ledger.columns
    totals, used = tenants.totals(), tenants.used.get(name, Counter())
    offered = {resource: column for resource, column in columns.items() if totals[column]}
    share = TenantShare(name, share=tenants.dominant_share(name))
    share.used = {resource: in_units(resource, used[column]) for resource, column in offered.items() if used[column]}
    if tenant := engine.settings.tenants.get(name):
        share.parent, share.weight, share.lends = tenant.parent, tenant.weight, tenant.lend
        guaranteed, maximum = tenants.limits(name)
        share.guaranteed = {each: in_units(each, guaranteed[at]) for each, at in offered.items() if guaranteed[at]}
        most = {each: math.floor(maximum[at] * (1 + 1e-12)) for each, at in offered.items() if maximum[at] < np.inf}
        share.maximum = {each: in_units(each, amount) for each, amount in most.items()}
    return share


def idle_room(engine: Engine) -> Generator[None, None, IdleRoom]:
    cluster, ledger = engine.cluster, engine.cluster.ledger
    free, totals, rows = ledger.free.copy(), cluster.tenants.totals(), dict(cluster.nodes.rows)
    reserved, columns = np.zeros_like(free), dict(ledger.columns)
    for each in [each for owned in engine.reservations.by_owner.values() for each in owned.values()]:
        if each.node in rows and (demand := ledger.demand(each.pod.requests)).columns.max() < len(free):
            reserved[demand.columns, rows[each.node]] += demand.amounts
            if each.placement:
                free[demand.columns, rows[each.node]] += demand.amounts  # Held room is charged already.
        yield
    # A node's count of pods is seldom what it lacks, so a free place in that alone is not idle room.
    offered = {resource: column for resource, column in columns.items() if totals[column] and resource != "pods"}
    idle = np.minimum(reserved, free.clip(0))[list(offered.values())]
    sums = dict(zip(offered, idle.sum(axis=1, dtype=float).tolist(), strict=True))
    return IdleRoom(
        int(np.count_nonzero(idle.any(axis=0))),
        {resource: in_units(resource, amount) for resource, amount in sums.items() if amount},
        {resource: amount / totals[offered[resource]] for resource, amount in sums.items()},
    )
