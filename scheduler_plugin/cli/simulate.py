"""`simulate`: replay requests on a virtual clock."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scheduler_plugin.cli.collector import loading
from scheduler_plugin.cli.options import ClusterFiles, ConfigFile, PolicyName, RequestFiles, Seed, settings_from
from scheduler_plugin.cli.output import complain, note_skipped
from scheduler_plugin.cli.progress import Progress
from scheduler_plugin.model.errors import BadInput

if TYPE_CHECKING:
    from scheduler_plugin.service.settings import Settings
    from scheduler_plugin.simulation.rebalancer import Rebalancer
    from scheduler_plugin.simulation.summary import Summary
    from scheduler_plugin.simulation.workload import Trace

_MOST_COMPLAINTS = 10


def simulate(
    cluster: ClusterFiles,
    requests: RequestFiles,
    policy: PolicyName = None,
    seed: Seed = None,
    decisions: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write the decisions as JSON Lines; - prints them.")
    ] = None,
    rebalance: Annotated[
        bool, typer.Option("--rebalance", help="Apply the rebalancer's plans, as rebalance.mode: apply does.")
    ] = False,
    config: ConfigFile = None,
) -> None:
    """Replay requests against a cluster on a virtual clock."""
    from scheduler_plugin.model.decision import encode_decision
    from scheduler_plugin.simulation.replay import Replay
    from scheduler_plugin.simulation.summary import Summary

    settings = settings_from(config, policy=policy, seed=seed)
    rebalance |= settings.rebalance.mode == "apply"
    trace = load_workload(cluster, requests, settings)
    replay, summary = Replay(trace, settings, rebalance=rebalance), Summary()
    summary.follow(replay)
    to_terminal = str(decisions) == "-"
    if decisions and not to_terminal and any(decisions.resolve() == path.resolve() for path in cluster + requests):
        raise BadInput(f"{decisions}: the decisions would overwrite the input")
    progress = Progress(is_wanted=not to_terminal)
    progress.begin("replaying", len(trace.arrivals) + len(trace.later))
    replay.on_progress = progress.advance
    try:
        with (
            progress,
            decisions.open("wb") if decisions and not to_terminal else nullcontext(sys.stdout.buffer) as file,
        ):
            for decision in replay.run():
                summary.count(decision)
                if decisions:
                    file.write(encode_decision(decision) + b"\n")
                if decision.outcome == "invalid" and summary.outcomes["invalid"] <= _MOST_COMPLAINTS:
                    progress.erase()
                    complain(f"invalid: {decision.request}: {decision.message}")
    except OSError as error:
        raise BadInput(f"{decisions}: {error.strerror}") from None
    print(_report(summary, settings, replay.rebalancer), file=sys.stderr if to_terminal else sys.stdout)


def load_workload(cluster: list[Path], requests: list[Path], settings: "Settings") -> "Trace":
    """Permissions guard a live cluster, so they apply to files only where the settings spell them out."""
    from scheduler_plugin.model.files import read_files
    from scheduler_plugin.simulation.workload import read_workload

    permissions = settings.permissions if "permissions" in settings.model_fields_set else None
    with loading():
        workload = read_workload(read_files(cluster), read_files(requests), permissions)
    note_skipped(workload.skipped)
    return workload


def _report(summary: "Summary", settings: "Settings", rebalancer: "Rebalancer | None") -> str:
    total = summary.outcomes.total()
    lines = [("policy", f"{settings.policy}, seed {settings.seed}"), ("requests", f"{total:,}")]
    lines += [(outcome, f"{count:,} ({count / total:.1%})") for outcome, count in summary.outcomes.most_common()]
    if summary.reasons:
        lines.append(("reasons", ", ".join(f"{count:,} {reason}" for reason, count in summary.reasons.most_common())))
    if evictions := summary.evictions.most_common():
        lines.append(("evicted", ", ".join(f"{count:,} {reason}" for reason, count in evictions)))
    if summary.earned:
        lines.append(("earned", f"{summary.earned:,.2f} over the pods' runtimes"))
    if summary.lasting:
        lines.append(("earning", f"{summary.lasting:,.2f} an hour from pods with no runtime"))
    if summary.distances:
        lines.append(("distance", f"{sum(summary.distances) / len(summary.distances):.3f} from storage, on average"))
    if summary.waits:
        lines.append(("waited", f"{sum(summary.waits) / len(summary.waits):.2f} s on average, of those placed"))
    if rebalancer:
        counts = rebalancer.counts
        done = [
            f"{counts[name]:,} {name}" for name in ("moved", "preempted", "admitted") if name == "moved" or counts[name]
        ]
        cost = f"their downtime cost {summary.disruption:,.2f}"
        lines.append(("rebalance", f"{', '.join(done)} in {rebalancer.passes:,} passes; {cost}"))
    return "\n".join(f"{name:<10}{text}" for name, text in lines)
