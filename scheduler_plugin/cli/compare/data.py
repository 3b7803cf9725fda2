"""The comparison as JSON. Times are seconds, and shares run from 0 to 1."""

import json
from datetime import UTC, datetime
from typing import Any

from scheduler_plugin.cli.compare.comparison import Comparison
from scheduler_plugin.cli.compare.wording import cautions, verdict
from scheduler_plugin.simulation.scorecard import Group, Scorecard


def as_json(comparison: Comparison) -> str:
    report: dict[str, Any] = {"verdict": verdict(comparison), "rows": list(map(_row, comparison.cards))}
    if (origin := comparison.origin) is None:
        report["bound"] = comparison.bound
    else:
        for name, time in (("start", comparison.period.start), ("end", comparison.period.end)):
            report[name] = datetime.fromtimestamp(origin + time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        report["unexplained"] = comparison.unexplained
    report |= {"cautions": cautions(comparison), "assumptions": comparison.assumptions}
    return json.dumps(_rounded(report), indent=2, allow_nan=False)


def _row(card: Scorecard) -> dict[str, Any]:
    return {
        "policy": card.policy,
        "placed": card.placed,
        "meanWait": card.mean_wait,
        "p95Wait": card.p95_wait,
        "maxWait": card.longest_wait,
        "value": card.value,
        "evicted": card.evicted,
        "use": card.utilisation,
        "sameRack": card.same_rack,
        "peakLoad": card.peak_load,
        "nodeCost": card.node_cost,
        "workloads": _group(card.workloads),
        "sizes": {name: _group(each) for name, each in card.by_size.items()},
        "tenants": {name: _group(each) for name, each in card.by_tenant.items()},
    }


def _group(group: Group) -> dict[str, float]:
    return {"count": group.count, "placed": group.placed, "meanWait": group.mean_wait}


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.10g}") if isinstance(value, float) else value
