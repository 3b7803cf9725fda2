"""What the demo prints."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from scheduler_plugin.cli.demo_backfill import BackfilledGang, watch_backfills
from scheduler_plugin.cli.explain_report import span
from scheduler_plugin.cluster.tenant_settings import Tenant, amounts_of
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.quantity import show_amount
from scheduler_plugin.simulation.example import DESCRIPTION, GPU, example_workload
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.summary import Summary
from scheduler_plugin.simulation.workload import Trace

_COLOURS = {"placed": "green", "rejected": "yellow", "invalid": "red"}
_MOST_BACKFILLS = 2
_TERMS = (
    "A pod earns its value, less a part for the distance to its data (0.1 is the same rack). Under adaptive, scarce "
    "room has a price, and a pod that would earn less waits. The invalid request is misspelt on purpose."
)
_POLICIES = (
    "adaptive, the default, keeps room for the work that is worth most, so it may place fewer requests. binpack "
    "fills the fullest node. spread picks the emptiest, as kube-scheduler does."
)


class _Day:
    def __init__(self, workload: Trace, settings: EngineSettings) -> None:
        replay, self.summary = Replay(workload, settings), Summary()
        self.summary.follow(replay)
        self.gangs = watch_backfills(replay)
        self.decisions = list(replay.run())
        for decision in self.decisions:
            self.summary.count(decision)


def show_demo(settings: EngineSettings) -> None:
    console, workload, days = Console(highlight=False, markup=False), example_workload(settings.seed), {}
    with Console(stderr=True).status("") as status:
        for policy in dict.fromkeys((settings.policy, "binpack", "spread")):
            status.update(f"Scheduling a day under {policy} (the first run also compiles)")
            days[policy] = _Day(workload, settings.model_copy(update={"policy": policy}))
    day = days[settings.policy]
    console.print(f"{DESCRIPTION}\n{len(workload.arrivals)} made-up requests arrive over a day, more than it can hold.")
    for title, content in {
        f"Some decisions of the {settings.policy} policy": Group(_sample(day.decisions), Text(_TERMS, "dim")),
        "A gang starts whole, and short work backfills the room that is reserved for it": _gang(day),
        f"Tenants, in the {settings.queue.order} order": _tenants(settings, day.decisions),
        "The same day under each policy": Group(_totals(days), Text(_POLICIES, "dim")),
    }.items():
        console.print("", Text(title, "bold"), content, sep="\n")
    console.print("\nTo watch it live:     coupled-scheduler demo --serve")
    console.print("On your own files:    coupled-scheduler compare --cluster FILE")
    console.print("With real Kubernetes: make sandbox")


def _table(*headings: str) -> Table:
    return Table(*headings, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)


def _clock(time: float) -> str:
    return f"{int(time // 3600):02}:{int(time % 3600 // 60):02}"


def _sample(decisions: list[Decision]) -> Table:
    """The first decision of each sort."""
    table = _table("time", "request", "outcome", "where, or why not")
    sorts: dict[object, Decision] = {}
    for decision in decisions:
        sorts.setdefault((decision.reason, decision.pods is None), decision)
    for decision in sorts.values():
        waited = f" (after {span(decision.waited)})" if decision.waited and decision.waited > 1 else ""
        outcome = Text(decision.outcome, _COLOURS.get(decision.outcome, ""))
        table.add_row(_clock(decision.time), decision.request, outcome, decision.message + waited)
    return table


def _gang(day: _Day) -> Table | str:
    start = next((each for each in day.decisions if each.outcome == "placed" and each.request in day.gangs), None)
    if start is None:
        return "That did not happen on this day. Try another --seed."
    table = _table("time", "request", "what happens")
    for time, request, event in sorted(_events(day.gangs[start.request], start), key=lambda each: each[0]):
        table.add_row(_clock(time), request, event)
    return table


def _events(gang: BackfilledGang, start: Decision) -> Iterator[tuple[float, str, str]]:
    first, gpus = gang.backfills[0], dict(gang.sample.requests).get(GPU)
    size = f"{gang.size} pods" + (f" of {gpus} GPUs" if gpus else "")
    yield gang.arrival, start.request, f"waits: its {size} do not all fit"
    nodes = ", ".join(first.reserved_nodes)
    yield first.time, start.request, f"has {nodes} reserved, to be free by {_clock(first.gang_expected)}"
    for each in gang.backfills[:_MOST_BACKFILLS]:
        yield each.time, each.pod.key, f"backfills {each.pod.node}, as its time limit is {span(each.pod.time_limit)}"
        yield each.time + each.runtime, each.pod.key, "ends"
    yield start.time, start.request, f"starts whole, on {', '.join(sorted({each.node for each in start.pods or ()}))}"


def _tenants(settings: EngineSettings, decisions: list[Decision]) -> Table:
    table = _table("tenant", "weight", "guaranteed", "maximum", "requests", "placed", "mean wait")
    by_tenant: defaultdict[str, list[Decision]] = defaultdict(list)
    for decision in decisions:
        if decision.is_final:
            by_tenant[decision.request.partition("/")[0]].append(decision)
    for name, own in sorted(by_tenant.items()):
        tenant = settings.tenants.get(name, Tenant())
        waits = [each.waited or 0.0 for each in own if each.outcome == "placed"]
        terms = f"{tenant.weight:g}", _share(tenant.guaranteed, 0.0), _share(tenant.maximum, 1.0)
        table.add_row(name, *terms, str(len(own)), f"{len(waits) / len(own):.0%}", _mean_wait(waits))
    return table


def _share(share: float | dict[str, str], default: float) -> str:
    if isinstance(share, float):
        return "-" if share == default else f"{share:.0%}"
    return ", ".join(f"{show_amount(name, amount)} {name}" for name, amount in amounts_of(share).items())


def _mean_wait(waits: list[float]) -> str:
    return f"{fmean(waits) / 60:.1f} min" if waits else "-"


def _totals(days: dict[str, _Day]) -> Table:
    table = _table("policy", "placed", "mean wait", "value earned", "mean distance to storage")
    for policy, day in days.items():
        summary = day.summary
        placed, distance = summary.outcomes["placed"] / summary.outcomes.total(), fmean(summary.distances or [0.0])
        table.add_row(policy, f"{placed:.0%}", _mean_wait(summary.waits), f"{summary.earned:,.0f}", f"{distance:.2f}")
    return table
