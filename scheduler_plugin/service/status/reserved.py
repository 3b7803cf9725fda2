"""The room that is reserved, by owner."""

import math
from collections.abc import Generator

import msgspec

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.explain.shares import Amounts, in_units
from scheduler_plugin.placement.reservations import Reservation
from scheduler_plugin.queueing.quotas import total_requests

_MOST_LISTED = 50


class ReservedFor(msgspec.Struct, frozen=True, rename="camel"):
    request: str  # the owner, or a pod of it
    reason: str
    pods: int
    amounts: Amounts
    nodes: list[str]  # none for a claim on its tenant's share alone
    lapses_in: float | None


class Reserved(msgspec.Struct, frozen=True):
    count: int = 0  # of owners, listed or not
    owners: list[ReservedFor] = []  # those that still wait for their room come first
    nodes: list[str] = []


def reserved_room(engine: Engine) -> Generator[None, None, Reserved]:
    """Starts that are under way are left out."""
    claimed: list[list[Reservation]] = []
    held: list[list[Reservation]] = []
    nodes: set[str] = set()
    for owner in list(engine.reservations.by_owner):
        if owned := engine.reservations.owned_by(owner):
            (held if owned[0].placement else claimed).append(owned)
            nodes.update(each.node for each in owned)
        yield
    listed = []
    for owned in (claimed + held)[:_MOST_LISTED]:
        listed.append(_summed(owned, engine.now))
        yield
    return Reserved(len(claimed) + len(held), listed, sorted(nodes - {""}))


def _summed(owned: list[Reservation], now: float) -> ReservedFor:
    first, total = owned[0], total_requests([each.pod for each in owned])
    due = min(each.due for each in owned)
    return ReservedFor(
        (first.replaces or first.pod).request_name,
        first.reason.value,
        len(owned),
        {resource: in_units(resource, amount) for resource, amount in total},
        sorted({each.node for each in owned} - {""}),
        max(due - now, 0.0) if due < math.inf else None,
    )
