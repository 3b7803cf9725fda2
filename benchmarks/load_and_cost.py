"""`balance` against `spread` on peak load, and `frugal` against `binpack` on node cost.

    python -m benchmarks.load_and_cost [--seeds 3] [--scenario DIR ...]

Without a scenario it replays modelled clusters that are half full, with mixed node sizes and prices. Load and cost
are worked out from the decisions alone, and every run is audited.
"""

import argparse
import json
import random
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.audit import PREFIX, audit, lines, read_job, read_node
from benchmarks.scenario import GPU, node, pod, storage_class
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.files import read_objects
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.workload import read_workload

HOUR = 3600
GIB = 2**30 * 1000  # in the audit's thousandths
LIST_PRICE = {"cpu": 0.03 / 1000, "memory": 0.004 / GIB, "storage": 0.0002 / GIB, GPU: 2 / 1000}
PAIRS = (("spread", "balance"), ("binpack", "frugal"))


@dataclass(frozen=True)
class Recipe:
    racks: int = 10
    sizes: tuple = ((16, 64), (32, 256), (64, 256), (96, 384), (128, 1024))
    cores: tuple = (1, 2, 4, 8, 16)
    storage: str = "remote"  # on storage nodes, "local" on the compute nodes, or "none"
    stay: bool = False
    prices: tuple = (0.6, 1.5)  # each node's price, as a multiple of its list price


RECIPES = {
    "departures": Recipe(),
    "no departures": Recipe(stay=True),
    "no volumes": Recipe(storage="none"),
    "no volumes or departures": Recipe(storage="none", stay=True),
    "disks on compute nodes": Recipe(storage="local"),
    "large pods": Recipe(cores=(2, 4, 8, 16, 24, 48), storage="none"),
    "small pods": Recipe(racks=4, cores=(1, 2, 3), storage="none"),
    "twenty nodes": Recipe(racks=2, storage="none"),
    "list prices": Recipe(storage="none", prices=(1, 1)),
}


def list_price(item):
    return sum(LIST_PRICE.get(name, 0) * amount for name, amount in read_node(item).capacity.items())


def half_full(recipe, seed):
    """The cluster's objects and the requests. The scarcer of CPU and memory is half used on average, as is storage."""
    rng, nodes = random.Random(seed), []
    for rack in range(recipe.racks):
        for i in range(10):
            disk = rng.choice((1000, 3000)) if recipe.storage == "local" else 0
            nodes.append(node(f"cpu-{rack}-{i}", rack, rack % 3, *rng.choice(recipe.sizes), storage_gib=disk))
        for i in range((2, 0, 1, 4, 3)[rack % 5] if recipe.storage == "remote" else 0):
            disk = rng.choice((4000, 8000, 16000))
            nodes.append(node(f"store-{rack}-{i}", rack, rack % 3, 4, 16, taint="storage", storage_gib=disk))
    for item in nodes:
        item["metadata"]["annotations"][PREFIX + "hourly-cost"] = (
            f"{list_price(item) * rng.uniform(*recipe.prices):.4f}"
        )
    read = [read_node(item) for item in nodes]
    cpu, memory = (sum(each.capacity[name] for each in read if not each.taints) for name in ("cpu", "memory"))
    apps = [(cores := rng.choice(recipe.cores), cores * rng.choice((2, 4, 4, 6, 8))) for _ in range(40)]
    mean_cores, mean_gib = np.mean(apps, axis=0)
    running = min(cpu / 1000 / mean_cores, memory / GIB / mean_gib) / 2
    mean_disk = sum(each.capacity["storage"] for each in read) / GIB / running / 2
    span, requests = (HOUR if recipe.stay else 5 * HOUR), []
    for index, arrival in enumerate(sorted(rng.uniform(0, span) for _ in range(round(running * span / HOUR)))):
        cores, gib = rng.choice(apps)
        runtime = 10 * span - arrival if recipe.stay else min(HOUR * rng.lognormvariate(-0.5, 1), span - arrival) + 2
        disk = max(1, round(mean_disk * rng.uniform(0.2, 1.8)))
        requests.append(pod(f"job-{index}", cores * 1000, gib * 1024, 0, disk, 1, 0.5, arrival, runtime))
        if recipe.storage == "none":
            requests[-1]["spec"]["volumes"] = requests[-1]["spec"]["containers"][0]["volumeMounts"] = []
    return [storage_class(), *nodes], requests


def replay(objects, requests, policy, **settings):
    """The decisions, as the JSON objects that `simulate` writes."""
    found = (read_objects(json.dumps(items).encode(), "benchmark") for items in (objects, requests))
    run = Replay(read_workload(*found), EngineSettings(policy=policy, **settings))
    return [
        {
            "request": each.request,
            "outcome": each.outcome,
            "time": each.time,
            "node": each.node,
            "volumes": each.volumes,
        }
        for each in run.run()
    ]


def measure(objects, requests, decisions):
    """The audit's figures, the peak load, and what the nodes cost while they ran a pod or held a volume."""
    items = [item for item in objects if item["kind"] == "Node"]
    nodes = {each.name: each for each in map(read_node, items)}
    jobs = {job.name: job for job in map(read_job, requests)}
    report = audit(nodes.values(), list(jobs.values()), decisions)
    price = {
        item["metadata"]["name"]: float(item["metadata"]["annotations"].get(PREFIX + "hourly-cost", list_price(item)))
        for item in items
    }
    events = []
    for decision in decisions:
        if decision["outcome"] == "placed":
            job = jobs[decision["request"]]
            held = [(decision["node"], name, amount) for name, amount in job.demand.items()]
            held += [(decision["volumes"]["data"], "storage", job.disk)] if job.disk else []
            events += [(decision["time"], 1, held), (decision["time"] + job.runtime - 1e-3, -1, held)]
    used, holders, since, peak, cost = Counter(), Counter(), {}, defaultdict(float), Counter()
    for now, sign, held in sorted(events, key=lambda event: event[:2]):
        for name, resource, amount in held:
            used[name, resource] += sign * amount
            side = "storage" if resource == "storage" else "compute"
            peak[side] = max(peak[side], used[name, resource] / nodes[name].capacity[resource])
            since.setdefault(name, now)
            holders[name] += sign
            if not holders[name]:
                cost["storage" if "storage" in nodes[name].taints else "compute"] += (
                    price[name] * (now - since.pop(name)) / HOUR
                )
    return report | {
        "peak": max(peak.values()),
        "compute peak": peak["compute"],
        "cost": cost.total(),
        "compute cost": cost["compute"],
    }


def compare(name, cases, pairs):
    """One table row per policy: its means over the cases, and its worst ratio to the baseline on its own goal."""
    for baseline, policy in pairs:
        goal, reports = ("peak" if policy == "balance" else "cost"), defaultdict(list)
        for objects, requests in cases:
            for each in (baseline, policy):
                started = time.process_time()
                decisions = replay(objects, requests, each)
                seconds = time.process_time() - started
                reports[each].append(measure(objects, requests, decisions) | {"seconds": seconds})
        old, new = ({key: np.array([run[key] for run in runs]) for key in runs[0]} for runs in reports.values())
        ratio = {key: new[key] / old[key] for key in (goal, f"compute {goal}", "value")}
        print(
            f"| {name} | {policy} | {ratio[goal].mean():.3f} | {ratio[goal].max():.3f} "
            f"| {ratio[f'compute {goal}'].mean():.3f} | {new['placed'].mean():.1%} ({old['placed'].mean():.1%}) "
            f"| {ratio['value'].mean():.3f} | {new['seconds'].mean():.1f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--scenario", type=Path, nargs="*", default=[], help="folders from benchmarks.scenario")
    parser.add_argument("--policy", choices=[policy for _, policy in PAIRS], help="run only this one")
    args = parser.parse_args()
    pairs = [pair for pair in PAIRS if args.policy in (None, pair[1])]
    print("| Cluster | Policy | Goal / baseline | Worst | Compute side alone | Placed (baseline) | Value | CPU s |")
    print("|---" * 8 + "|")
    for folder in args.scenario:
        compare(folder.name, [(lines(folder / "cluster.jsonl"), lines(folder / "requests.jsonl"))], pairs)
    for name, recipe in {} if args.scenario else RECIPES.items():
        compare(name, [half_full(recipe, args.first_seed + step) for step in range(args.seeds)], pairs)


if __name__ == "__main__":
    main()
