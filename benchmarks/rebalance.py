"""The rebalancer's figures, as Markdown tables.

    python -m benchmarks.rebalance methods --trace TRACE.csv [--seeds 1 2 3]    each method on snapshot.py's cluster
    python -m benchmarks.rebalance scale                                        5,000 nodes and 50,000 pods
    python -m benchmarks.rebalance pause                                        what a snapshot costs the scheduler
    python -m benchmarks.rebalance aging --trace TRACE.csv                      a cluster that has run for a month
    python -m benchmarks.rebalance defragment                                   64 nodes for a gang, out of 1,000

Plans are made by the `plan rebalance` command and scored by the check in snapshot.py or aged_gpus.py.
"""

import argparse
import asyncio
import gc
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks import scenario
from benchmarks.aged_gpus import AgedCluster
from benchmarks.snapshot import Snapshot
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.files import read_objects
from scheduler_plugin.model.kinds import KINDS
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.storage import Claim, Volume
from scheduler_plugin.model.wire import Owner
from scheduler_plugin.placement.gate import placement_of
from scheduler_plugin.planners.process import plan_elsewhere
from scheduler_plugin.planners.snapshot import restore
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.summary import Summary
from scheduler_plugin.simulation.workload import Trace, read_workload

AGING_RACKS = 12
IDLE_TURN = 1e-4
# The load, how pods were placed, and whether they differ in shape.
AGED = ((0.85, "spread", False), (0.9, "pack", False), (0.85, "random", True), (0.92, "random", True))
GANG = 64


def plan(file, *flags):
    """The plan, and the command's seconds, CPU seconds and peak MiB."""
    command = [sys.executable, "-m", "scheduler_plugin", "plan", "rebalance", "--cluster", file, "--json", *flags]
    began = time.monotonic()
    with subprocess.Popen([str(part) for part in command], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, _, usage = os.wait4(process.pid, 0)
    return json.loads(output), time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def plain_greedy(snapshot, budget):
    """In order of loss, each pod moves to the first of its nearest places that has room."""
    moves, nodes = 0, snapshot.nodes
    for name in sorted(snapshot.jobs, key=lambda name: -snapshot.loss(name, *snapshot.places[name])):
        place, by_rack = snapshot.places[name], defaultdict(list)
        computes = snapshot.pools[snapshot.jobs[name].tolerates]
        for compute in computes:
            by_rack[nodes[compute].rack].append(compute)
        stores = [place[1]] if name in snapshot.persistent else snapshot.stores
        stores = [store for store in stores if snapshot.has_room(name, place[0], store)]
        near = [(compute, store) for store in stores for compute in by_rack[nodes[store].rack]]
        zone = [(compute, place[1]) for compute in computes if nodes[compute].zone == nodes[place[1]].zone]
        best = next((each for each in near + zone if snapshot.has_room(name, *each)), place)
        if moves < budget and snapshot.loss(name, *best) < snapshot.loss(name, *place):
            snapshot.move(name, *best)
            moves += 1
    return moves


def methods(args, file):
    print("| Seed | Budget | Method | Moves | Recovered | Gap to the bound | CPU s |\n|---|---|---|---|---|---|---|")
    for seed in args.seeds:
        before = Snapshot.of_trace(args.trace, 64, seed)
        scenario.write(file, before.objects)
        for budget in (500, None):
            start, snapshot = f"| {seed} | {budget or 'none'} |", before.copy()
            moves = plain_greedy(snapshot, budget or len(snapshot.jobs))
            print(f"{start} plain greedy | {moves} | {snapshot.check([])} | | |", flush=True)
            for method in ("greedy", "iterround", "search"):
                flags = ["--method", method, "--time-limit", args.time_limit]
                flags += ["--max-moves", budget] if budget else []
                made, _, cpu, _ = plan(file, *flags)
                recovered = before.copy().check(made["moves"])
                name = method if made["method"] == method else f"{method} (out of time)"
                figures = f"{len(made['moves'])} | {recovered} | {made['gap'] / made['bound']:.2%} | {cpu:.1f}"
                print(f"{start} {name} | {figures} |", flush=True)


def scale(args, file):
    snapshot = Snapshot.of_model(50_000, 186, args.seeds[0])
    scenario.write(file, snapshot.objects)
    print(f"{len(snapshot.nodes)} nodes, {len(snapshot.jobs)} pods\n")
    print("| Budget | Moves | Recovered | Gap to the bound | Seconds | CPU s | MiB |\n|---|---|---|---|---|---|---|")
    for budget in (500, None):
        made, seconds, cpu, memory = plan(file, *(["--max-moves", budget] if budget else []))
        recovered = snapshot.copy().check(made["moves"])
        figures = f"{recovered} | {made['gap'] / made['bound']:.2%} | {seconds:.1f} | {cpu:.1f} | {memory:.0f}"
        print(f"| {budget or 'none'} | {len(made['moves'])} | {figures} |", flush=True)


def pause(args, _):
    objects = Snapshot.of_model(100_000, 186, args.seeds[0]).objects
    cluster = restore(EngineSettings(), [[KINDS[each["kind"]].read(each) for each in objects]])
    gc.freeze()
    turns = np.array(asyncio.run(turns_while_sending(cluster))) * 1000
    print(f"{len(cluster.pods)} pods: taking the snapshot took {turns[0]:.1f} ms of CPU, and sending it")
    print(
        f"{len(turns) - 1} turns of the event loop: median {np.median(turns):.2f} ms, longest {turns[1:].max():.1f} ms"
    )


async def turns_while_sending(cluster):
    """The CPU time of each turn that did some work. The planner is `id`, which does none."""
    sending, turns = asyncio.create_task(plan_elsewhere(cluster, id, 600)), []
    while not sending.done():
        began = time.thread_time()
        await asyncio.sleep(0)
        if (spent := time.thread_time() - began) > IDLE_TURN:
            turns.append(spent)
        else:
            time.sleep(IDLE_TURN)
    await sending
    return turns


def aged_cluster(trace, racks, policy, seed):
    """What runs after a month of the trace, thinned as for `racks` racks, with each pod given to its own controller."""
    rng = random.Random(seed)
    pods = [pod for pod in scenario.requests(trace, (1, 3, 10), 0, rng) if rng.random() < AGING_RACKS / racks]
    files = (read_objects(json.dumps(items).encode(), "aging") for items in (list(scenario.cluster(AGING_RACKS)), pods))
    replay = Replay(read_workload(*files), EngineSettings(policy=policy))
    list(replay.run())
    records = [record for kind in KINDS.values() for record in replay.engine.cluster.table(kind.record).values()]
    return Trace([handed_over(record) for record in records])


def handed_over(record):
    """Pods and volumes get new identities, since the next replay counts its own from the start again."""
    match record:
        case Pod():
            owner, terms = Owner("ReplicaSet", record.name, record.name, True), replace(record.terms, move="both")
            return replace(record, uid=f"aged-{record.uid}", owner=owner, source="", terms=terms)
        case Claim():
            spec = replace(record.spec, volume_name=f"aged-{record.spec.volume_name}")
            return replace(record, owner_uid=f"aged-{record.owner_uid}", spec=spec)
        case Volume():
            return replace(record, key=f"aged-{record.key}")
    return record


def aging(args, _):
    print("| Scenario | Policy | Pods | Lost to distance | After | Earnings | Moves | Downtime won back in |")
    print("|---|---|---|---|---|---|---|---|")
    name, policy = args.scenario, args.policy
    workload = aged_cluster(args.trace, scenario.SCENARIOS[name][0], policy, args.seeds[0])
    replay, summary = Replay(workload, EngineSettings(policy=policy), rebalance=True), Summary()
    summary.follow(replay)
    cluster = replay.engine.cluster
    worth = sum(map(cluster.value, cluster.pods.values()))
    before = sum(placement_of(cluster, pod).value for pod in cluster.pods.values())
    list(replay.run(until=3601))
    gain, moves = summary.lasting, replay.rebalancer.counts["moved"]
    lost = f"{1 - before / worth:.1%} | {1 - (before + gain) / worth:.1%} | {gain / before:+.1%}"
    payback = f"{60 * summary.disruption / gain:.0f} min" if gain else ""
    print(f"| {name} | {policy} | {len(cluster.pods)} | {lost} | {moves} | {payback} |", flush=True)


def defragment(args, file):
    """Services lose no work, so the fewest moves are the cheapest. Jobs lose all that they have done."""
    print(
        "| Seed | Cluster | Within | Owners | MIP | Moves | Greedy | GPU hours lost | Greedy | Gap | Seconds | CPU s |"
    )
    print("|---" * 12 + "|")
    for seed, (load, placement, is_varied) in itertools.product(args.seeds, AGED):
        aged = AgedCluster(1000, load, placement, seed, is_varied)
        for in_one_zone, owners in ((False, "ReplicaSet"), (True, "ReplicaSet"), (False, "Job")):
            scenario.write(file, aged.objects(GANG, in_one_zone, owners))
            made, seconds, cpu, _ = plan(file, "--time-limit", "10s")
            (goal,), greedy = made["defragmentation"], aged.greedy_drain(GANG, in_one_zone)
            moves = [(move["pod"].removeprefix("default/"), int(move["node"][4:])) for move in made["moves"]]
            ours = (moves, [int(name[4:]) for name in goal["nodes"]]) if len(goal["nodes"]) == GANG else None
            lost = [f"{aged.check(*each, in_one_zone):,.0f}" if each else "" for each in (ours, greedy)]
            cells = [seed, f"{load:.0%}, {placement}", "a zone" if in_one_zone else "any", owners]
            cells += [
                aged.fewest_moves(GANG, in_one_zone),
                *(len(each[0]) if each else "none" for each in (ours, greedy)),
            ]
            cells += lost if owners == "Job" else ["", ""]
            cells += [
                f"{1 - goal['bound'] / goal['weight']:.1%}" if ours else goal["obstacle"],
                f"{seconds:.1f}",
                f"{cpu:.1f}",
            ]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = {part.__name__: part for part in (methods, scale, pause, aging, defragment)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--trace", type=scenario.trace_file, help="disaggregated_DLRM_trace.csv")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--time-limit", default="90s", help="for methods")
    parser.add_argument("--scenario", choices=("roomy", "busy", "swamped"), default="roomy", help="for aging")
    parser.add_argument("--policy", default="adaptive", help="for aging")
    args = parser.parse_args()
    if args.part in ("methods", "aging") and not args.trace:
        parser.error(f"{args.part} needs --trace")
    with tempfile.TemporaryDirectory() as folder:
        parts[args.part](args, Path(folder, "cluster.jsonl"))


if __name__ == "__main__":
    main()
