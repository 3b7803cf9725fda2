"""The value table: replay scenarios with `coupled-scheduler simulate`, audit every run, and print Markdown.

    python -m benchmarks.value --trace TRACE.csv       the five scenarios of scenario.py
    python -m benchmarks.value --workloads             the synthetic workloads of workloads.py

Each cell is the share of the audit's ceiling and, in brackets, the share of requests placed, as a mean over the seeds.
The least lead is the first policy's value over the best of the others, on its worst seed. The columns after it are
shares of the same ceiling:

    With distance      the bound of distance_ceiling.py, which no scheduler can pass
    No early refusal   with --split: that bound for a scheduler that refuses nothing until 70% is asked for
    Foresight          with --split: what `adaptive` earns with no prices, if sent only the pods that the bound chose
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import mean
from unittest.mock import patch

from benchmarks import audit, distance_ceiling, load_and_cost, scenario, workloads

# What the first day of `roomy` asks for. A scheduler that refuses work sooner loses value there.
EARLY = 0.7


def replay(folder, policy):
    decisions = folder / "decisions.jsonl"
    files = ["--cluster", folder / "cluster.jsonl", "--requests", folder / "requests.jsonl", "--decisions", decisions]
    command = [sys.executable, "-m", "scheduler_plugin", "simulate", "--policy", policy, *files]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return audit.lines(decisions)


def foresight(folder, nodes, jobs, chosen):
    requests = audit.lines(folder / "requests.jsonl")
    sent = [request for request, job in zip(requests, jobs, strict=True) if job.name in chosen]
    with patch("scheduler_plugin.policies.adaptive.calibration._LEAST_EVIDENCE", float("inf")):
        decisions = load_and_cost.replay(audit.lines(folder / "cluster.jsonl"), sent, "adaptive")
    return audit.audit(nodes, [job for job in jobs if job.name in chosen], decisions)["value"]


def measure(name, seed, policies, trace, split):
    """Each policy's share of the ceiling and share placed, and the shares that it is to be held against."""
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        if trace:
            scenario.build(name, folder, trace, seed)
        else:
            workloads.build(name, folder, seed)
        nodes, jobs = audit.read_scenario(folder)
        ceiling = audit.ceiling(nodes, jobs)
        reports = [audit.audit(nodes, jobs, replay(folder, policy)) for policy in policies]
        bound = distance_ceiling.bound(nodes, jobs)
        marks = [bound.value]
        if split:
            marks += [distance_ceiling.bound(nodes, jobs, EARLY).value, foresight(folder, nodes, jobs, bound.chosen)]
    results = [(report["value"] / ceiling, report["placed"]) for report in reports]
    marks = [mark / ceiling for mark in marks]
    cells = [f"{share:.4f} ({placed:.2%})" for share, placed in results] + [f"{mark:.4f}" for mark in marks]
    print(name, "seed", seed, *cells, "of", ceiling, file=sys.stderr)
    return results, marks


def row(name, measures):
    runs, marks = zip(*measures, strict=True)
    cells = [
        f"{mean(share for share, _ in results):.3f} ({mean(placed for _, placed in results):.1%})"
        for results in zip(*runs, strict=True)
    ]
    leads = [first[0] / max(share for share, _ in others) for first, *others in runs if others]
    cells += [f"{min(leads):.2f}" if leads else "", *(f"{mean(each):.3f}" for each in zip(*marks, strict=True))]
    return f"| {name} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--trace", type=scenario.trace_file, help="disaggregated_DLRM_trace.csv")
    source.add_argument("--workloads", action="store_true")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these scenarios or workloads alone")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--policies", nargs="+", default=["adaptive", "binpack", "spread"])
    parser.add_argument("--split", action="store_true", help="also measure what knowing the future is worth")
    args = parser.parse_args()
    known = scenario.SCENARIOS if args.trace else workloads.WORKLOADS
    if unknown := set(args.only or ()) - set(known):
        parser.error(f"--only: {min(unknown)} is not one of {', '.join(known)}")
    titles = [*args.policies, "Least lead", "With distance", *(("No early refusal", "Foresight") if args.split else ())]
    print(f"| Scenario | {' | '.join(titles)} |\n|---|{'---|' * len(titles)}")
    for name in args.only or known:
        measures = [measure(name, seed, args.policies, args.trace, args.split) for seed in args.seeds]
        print(row(name, measures), flush=True)


if __name__ == "__main__":
    main()
