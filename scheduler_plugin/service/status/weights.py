"""What part of the pool the fair order would give each tenant, were all that are busy to want the same resource."""

from collections import defaultdict

from scheduler_plugin.explain.shares import TenantShare


def shares_by_weight(tenants: list[TenantShare]) -> dict[str, float]:
    """An idle tenant has none, and leaves its part to the others."""
    children: defaultdict[str | None, list[TenantShare]] = defaultdict(list)
    for tenant in tenants:
        if _activity(tenant):
            children[tenant.parent].append(tenant)
    shares: dict[str, float] = {}

    def divide(whole: float, among: list[TenantShare], others_weight: float) -> None:
        total = others_weight + sum(each.weight for each in among)
        for each in among:
            shares[each.name] = whole * each.weight / total
            if below := children.get(each.name):
                # A parent's own pods stand beside its children.
                has_own_work = _activity(each) > sum(map(_activity, below))
                divide(shares[each.name], below, each.weight * has_own_work)

    divide(1.0, children[None], 0.0)
    return shares


def _activity(tenant: TenantShare) -> float:
    return tenant.used.get("pods", 0) + tenant.waiting
