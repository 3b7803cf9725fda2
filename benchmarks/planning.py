"""`plan cache` and `plan nodes` through the real command, on generated clusters.

python -m benchmarks.planning cache [--case balanced] [--seed 1] [--turnover 0.05]
python -m benchmarks.planning nodes [--nodes 1000] [--keep 700] [--seed 1]
python -m benchmarks.planning solvers [--nodes 100] [--seed 1]     the solver of `plan nodes` beside `locate`
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from scheduler_plugin.algorithms.packing import FacilityProblem, locate
from scheduler_plugin.algorithms.separable import choose_nodes

PREFIX = "coupled-scheduler/"
HOSTNAME, ZONE = "kubernetes.io/hostname", "topology.kubernetes.io/zone"
# All nodes' space as a share of all datasets' sizes, and their bandwidth of all readers' rates.
CASES = {"balanced": (1.0, 1.0), "scarce": (0.4, 0.6), "roomy": (8.0, 1.2)}


def annotations(**values):
    return {PREFIX + key.replace("_", "-"): str(value) for key, value in values.items()}


def node(index, cpu, labels=None, **said):
    """Racks of 10 in zones of 50."""
    name = f"node-{index}"
    place = {HOSTNAME: name, PREFIX + "rack": f"rack-{index // 10}", ZONE: f"zone-{index // 50}"}
    metadata = {"name": name, "labels": place | (labels or {}), "annotations": annotations(**said)}
    room = {"cpu": str(cpu), "memory": f"{4 * cpu}Gi", "pods": "250"}
    return {"apiVersion": "v1", "kind": "Node", "metadata": metadata, "status": {"allocatable": room}}


def pod(index, home, app, cpu, memory, spec=None, **said):
    owner = {"kind": "ReplicaSet", "name": app, "uid": app, "controller": True}
    metadata = {"name": f"pod-{index}", "labels": {"app": app}, "ownerReferences": [owner]}
    container = {"name": "main", "resources": {"requests": {"cpu": str(cpu), "memory": f"{memory}Gi"}}}
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": metadata | {"annotations": annotations(**said)},
        "spec": {"nodeName": f"node-{home}", "containers": [container], **(spec or {})},
        "status": {"phase": "Running"},
    }


def plan(objects, *words):
    """The command's JSON, and the CPU seconds of its whole process."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "cluster.json")
        file.write_text(json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, "-m", "scheduler_plugin", "plan", *words, "--cluster", file, "--json"]
        document = json.loads(subprocess.check_output(command))
    return document, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def run_cache(case, seed, turnover, nodes, datasets, readers):
    """Zipf popularity, log-normal sizes, rates and values, and nodes of three sizes."""
    random = np.random.default_rng(seed)
    popularity = 1 / np.arange(1, datasets + 1)
    sizes = (random.lognormal(0, 1, datasets) * 2**36).astype(int)

    def reader(index):
        dataset = index if index < datasets else random.choice(datasets, p=popularity / popularity.sum())
        said = {"dataset": f"set-{dataset}", "dataset_size": sizes[dataset], "value": random.lognormal(0, 1)}
        rate = int(random.lognormal(0, 0.7) * 2**25)
        return pod(index, random.integers(nodes), "reader", 1, 1, read_rate=rate, **said)

    pods = [reader(index) for index in range(readers)]
    rate = sum(int(each["metadata"]["annotations"][PREFIX + "read-rate"]) for each in pods)
    shares = random.choice([1.0, 2.0, 4.0], (2, nodes))
    space, bandwidth = (shares.T / shares.sum(axis=1) * [sizes.sum(), rate] * CASES[case]).T.astype(int)
    labels = {}
    for name in ("first plan", f"after {turnover:.0%} of the readers changed")[: 1 + bool(turnover)]:
        caches = [
            node(each, 256, labels.get(f"node-{each}"), cache_capacity=space[each], cache_bandwidth=bandwidth[each])
            for each in range(nodes)
        ]
        # A generous limit, so that a busy machine changes only the wall time.
        found, seconds = plan(caches + pods, "cache", "--time-limit", "30m")
        labels = {own["node"]: {each["label"]: str(each["size"]) for each in own["datasets"]} for own in found["nodes"]}
        for own in found["nodes"]:
            assert sum(each["size"] for each in own["datasets"]) <= own["capacity"]
            assert own["rate"] <= own["bandwidth"]
        copies, added = (sum(len(own[key]) for own in found["nodes"]) for key in ("datasets", "add"))
        ratio = found["gain"] / found["bound"]
        print(f"{case}, {name}: {ratio:.3f} of the bound, {added} of {copies} copies new, {seconds:.1f} CPU s")
        for index in random.choice(readers, int(turnover * readers), replace=False):
            pods[index] = reader(index)


def run_nodes(nodes, keep, seed):
    """Half-full nodes. Of the apps, a fifth are tied to a zone and a fifth keep their pods on different nodes."""
    random = np.random.default_rng(seed)
    cpus = random.choice([16, 32, 64], nodes)
    objects = [node(each, cpu, hourly_cost=cpu * random.uniform(0.03, 0.06)) for each, cpu in enumerate(cpus)]
    free, requests, homes = np.column_stack((cpus, 4 * cpus)), {}, {}
    while free[:, 0].sum() > cpus.sum() / 2:
        app, cpu, kind = f"app-{len(homes)}", random.choice([1, 2, 4]), random.integers(5)
        need, spec = np.array([cpu, cpu * random.choice([2, 4, 6])]), {}
        fits = (free >= need).all(axis=1)
        if kind == 0:
            zone = random.integers(nodes) // 50
            fits &= np.arange(nodes) // 50 == zone
            spec = {"nodeSelector": {ZONE: f"zone-{zone}"}}
        elif kind == 1:
            term = {"labelSelector": {"matchLabels": {"app": app}}, "topologyKey": HOSTNAME}
            spec = {"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}}
        for home in random.permutation(np.flatnonzero(fits))[: random.integers(1, 10)]:
            name = f"default/pod-{len(homes)}"
            objects.append(pod(len(homes), home, app, *need, spec))
            free[home] -= need
            requests[name], homes[name] = need, home
    found, seconds = plan(objects, "nodes", "--keep", str(keep))
    for move in found["moves"]:
        name, target = move["pod"], int(move["node"].removeprefix("node-"))
        free[homes[name]] += requests[name]
        free[target] -= requests[name]
        homes[name] = target
        assert free[target].min() >= 0
    assert not Counter(f"node-{home}" for home in homes.values()).keys() & set(found["remove"])
    print(
        f"{nodes} nodes, {len(homes)} pods, keep {keep}: kept {len(found['keep'])}"
        f" (at least {found.get('fewestPossible', keep)}), {len(found['moves'])} moves,"
        f" {(found['saving'] - found['cost']) / found['bound']:.3f} of the bound, {seconds:.1f} CPU s"
    )


def run_solvers(nodes, seed):
    """The cheapest nodes for half-full ones' pods, as far as facility location can put it: one resource, and any K."""
    random = np.random.default_rng(seed)
    cpus = random.choice([16, 32, 64], nodes)
    prices, free, sizes, homes = cpus * random.uniform(0.03, 0.06, nodes), cpus.copy(), [], []
    while free.sum() > cpus.sum() / 2:
        sizes.append(random.choice([1, 2, 4]))
        homes.append(random.choice(np.flatnonzero(free >= sizes[-1])))
        free[homes[-1]] -= sizes[-1]
    sizes, homes = np.array(sizes), np.array(homes)
    fees = sizes * 0.03 / 360
    problem = FacilityProblem.from_demands(prices, cpus, sizes, fees[:, None] * (homes[:, None] != np.arange(nodes)))
    costs = {"opening_costs": prices, "moving_costs": fees}
    solvers = {
        "choose_nodes": lambda: choose_nodes(cpus[:, None], sizes[:, None], homes, at_most=nodes, **costs).cost,
        "locate": lambda: locate(problem, time_limit=5).objective,
    }
    locate(FacilityProblem([1.0], [[1.0]], [[1.0]]))
    for name, solver in solvers.items():
        began = time.process_time()
        print(f"{nodes} nodes, {name}: {solver():.3f} an hour, {time.process_time() - began:.1f} CPU s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    cache, nodes = commands.add_parser("cache"), commands.add_parser("nodes")
    cache.add_argument("--case", choices=CASES, default="balanced")
    cache.add_argument("--turnover", type=float, default=0.05, help="share of readers replaced for a second plan")
    for name, default in {"nodes": 200, "datasets": 1000, "readers": 20_000, "seed": 1}.items():
        cache.add_argument(f"--{name}", type=int, default=default)
    for name, default in {"nodes": 1000, "keep": 700, "seed": 1}.items():
        nodes.add_argument(f"--{name}", type=int, default=default)
    solvers = commands.add_parser("solvers")
    for name, default in {"nodes": 100, "seed": 1}.items():
        solvers.add_argument(f"--{name}", type=int, default=default)
    solvers.set_defaults(run=run_solvers)
    cache.set_defaults(run=run_cache)
    nodes.set_defaults(run=run_nodes)
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)


if __name__ == "__main__":
    main()
