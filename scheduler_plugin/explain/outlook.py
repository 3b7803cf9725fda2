"""The queue as `queue` shows it: what waits, in order, with its expected start, and the tenants."""

import math
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field

import msgspec
from msgspec.structs import replace

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.explain.forecast import MOST_FORECAST, Forecast, Start, unknown
from scheduler_plugin.explain.lineup import line_up
from scheduler_plugin.explain.shares import (
    Amounts,
    IdleRoom,
    Row,
    TenantShare,
    WaitingRows,
    idle_room,
    in_units,
    row_key,
    tenant_shares,
)
from scheduler_plugin.queueing.workload import State, Workload

MOST_LISTED = 200  # workloads, and tenants


class Queued(msgspec.Struct, frozen=True, rename="camel"):
    position: int  # in the whole queue, from 1
    request: str  # of a gang of several requests or pods, one of them
    gang: str | None
    tenant: str
    priority: int
    pods: int
    requests: Amounts  # of all those pods
    waited: float
    time_left: float | None
    reason: str
    message: str
    is_reserved: bool
    expected_start: Start


class Listing(msgspec.Struct, frozen=True, rename="camel"):
    """`waiting` and `tenant_count` say how long the two lists would be if they were not cut."""

    order: str
    age: float  # of the order and the figures, in seconds
    waiting: int
    workloads: list[Queued]
    tenant_count: int
    tenants: list[TenantShare]
    idle_reserved: IdleRoom
    role: str = ""


@dataclass(slots=True)
class Outlook:
    time: float = 0.0
    rows: WaitingRows = field(default_factory=WaitingRows)
    positions: dict[str, int] = field(default_factory=dict)  # by the key of a row
    heads: dict[str | None, list[Row]] = field(default_factory=dict)  # by tenant, and under None for all
    starts: dict[Workload, Start] = field(default_factory=dict)
    is_cut: bool = False  # some are too far back to have a start
    tenants: list[TenantShare] = field(default_factory=list)
    idle: IdleRoom = field(default_factory=IdleRoom)

    def start_of(self, workload: Workload, now: float) -> Start:
        if start := self.starts.get(workload):
            if start.within is None:
                return start
            return replace(start, within=round(max(start.within - (now - self.time), 0.0), 3))
        if row_key(workload) in self.positions and self.is_cut:
            return unknown(f"only the first {MOST_FORECAST} in the queue are worked out")
        return unknown("it has only just joined the queue")

    def listing(self, engine: Engine, tenant: str | None = None) -> Listing:
        """A parent's listing has its children's work too. What has left the queue meanwhile is left out."""
        lineage, heads = engine.cluster.tenants.lineage, self.heads.get(tenant, [])
        tenants = [each for each in self.tenants if tenant is None or tenant in lineage(each.name)]
        count = len(self.positions) if tenant is None else sum(each.waiting for each in tenants if each.name == tenant)
        listed = [self._queued(engine, row) for row in heads if row.first.state is State.WAITING]
        age, count = round(engine.now - self.time, 3), count - len(heads) + len(listed)
        return Listing(engine.order.name, age, count, listed, len(tenants), tenants[:MOST_LISTED], self.idle)

    def _queued(self, engine: Engine, row: Row) -> Queued:
        workload, now = row.first, engine.now
        gang, refusal = engine.gangs.of(workload.sample), workload.refusal
        shapes = Counter(each.pod.requests for each in workload.members)
        shapes[workload.sample.requests] += max(row.pods - workload.size, 0)
        requests: Amounts = {}
        for shape, count in shapes.items():
            for resource, amount in shape:
                requests[resource] = requests.get(resource, 0) + count * amount
        deadline = workload.deadline
        return Queued(
            self.positions.get(row_key(workload), 0),
            workload.name,
            gang.title if gang and workload.gang else None,
            workload.sample.namespace,
            workload.priority,
            row.pods,
            {resource: in_units(resource, amount) for resource, amount in requests.items() if resource != "pods"},
            round(now - row.since, 3),
            round(max(deadline - now, 0.0), 3) if deadline < math.inf else None,
            refusal.reason if refusal else "Queued",
            refusal.message if refusal else "it waits for its first slot",
            workload.key in engine.reservations.by_owner,
            self.start_of(workload, now),
        )


def look_ahead(engine: Engine) -> Generator[None, None, Outlook]:
    """The engine may run between any two steps."""
    lineup = yield from line_up(engine)
    outlook = Outlook(is_cut=len(lineup) > MOST_FORECAST)
    for workload in lineup:
        if workload.state is State.WAITING and (row := outlook.rows.add(workload)).first is workload:
            outlook.positions[row_key(workload)] = len(outlook.positions) + 1
            for name in (None, *engine.cluster.tenants.lineage(workload.sample.namespace)):
                if len(head := outlook.heads.setdefault(name, [])) < MOST_LISTED:
                    head.append(row)
        yield
    outlook.tenants = yield from tenant_shares(engine, outlook.rows)
    outlook.idle = yield from idle_room(engine)
    forecast = Forecast(engine)
    outlook.time, outlook.starts = forecast.time, (yield from forecast.steps(lineup))
    return outlook
