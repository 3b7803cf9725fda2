"""Check a run's decisions against a scenario from scenario.py, with no code from the product.

    python -m benchmarks.audit SCENARIO_DIR DECISIONS.jsonl [--ceiling]

Exits 1 on the first fault: a request with no final decision or with two, a late decision, a taint
ignored, or a node over capacity at any moment. Otherwise prints one JSON line with the value earned
(value per hour x locality factor x hours run). --ceiling adds an LP upper bound on what any schedule
that never evicts could earn knowing the future; it ignores distance and fragmentation.
It reads only the quantity spellings that scenario.py writes.
"""

import argparse
import heapq
import json
import sys
from collections import Counter, namedtuple
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_matrix, vstack

PREFIX = "coupled-scheduler/"
SLOT_SLACK = 1.0
IN_RACK, IN_ZONE = 0.1, 0.5
Node = namedtuple("Node", "name rack zone taints capacity")
Job = namedtuple("Job", "name demand disk tolerates value io_weight arrival runtime")


def amount(text):
    for suffix, scale in (("Gi", 2**30 * 1000), ("Mi", 2**20 * 1000), ("m", 1)):
        if text.endswith(suffix):
            return int(text.removesuffix(suffix)) * scale
    return int(text) * 1000


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines() if line.strip()]


def read_node(item):
    meta = item["metadata"]
    capacity = {name: amount(text) for name, text in item["status"]["allocatable"].items()}
    capacity["storage"] = amount(meta["annotations"].get(PREFIX + "storage-capacity", "0"))
    taints = frozenset(taint["key"] for taint in item["spec"]["taints"])
    labels = meta["labels"]
    return Node(meta["name"], labels[PREFIX + "rack"], labels["topology.kubernetes.io/zone"], taints, capacity)


def read_job(item):
    meta, spec = item["metadata"], item["spec"]
    demand = {name: amount(text) for name, text in spec["containers"][0]["resources"]["requests"].items()}
    claims = [volume["ephemeral"]["volumeClaimTemplate"]["spec"] for volume in spec["volumes"]]
    keys = ("value", "io-weight", "arrival", "runtime")
    return Job(
        f"{meta['namespace']}/{meta['name']}",
        demand | {"pods": 1000},
        amount(claims[0]["resources"]["requests"]["storage"]) if claims else 0,
        frozenset(toleration["key"] for toleration in spec["tolerations"]),
        *(float(meta["annotations"][PREFIX + key].removesuffix("s")) for key in keys),
    )


def read_scenario(folder):
    nodes = [read_node(item) for item in lines(Path(folder, "cluster.jsonl")) if item["kind"] == "Node"]
    return nodes, [read_job(item) for item in lines(Path(folder, "requests.jsonl"))]


def distance(compute, storage):
    if compute.name == storage.name:
        return 0.0
    return IN_RACK if compute.rack == storage.rack else IN_ZONE if compute.zone == storage.zone else 1.0


def audit(nodes, jobs, decisions):
    nodes = {node.name: node for node in nodes}
    undecided = {job.name: job for job in jobs}
    final = [decision for decision in decisions if decision["outcome"] in ("placed", "rejected")]
    used, running = Counter(), []
    earned = placed = same_rack = 0
    for decision in sorted(final, key=lambda decision: decision["time"]):
        now, job = decision["time"], undecided.pop(decision["request"], None)
        if job is None:
            sys.exit(f"fault: {decision['request']} is unknown or was decided twice")
        if not -1e-3 <= now - job.arrival <= SLOT_SLACK:
            sys.exit(f"fault: {job.name} arrived at {job.arrival} and was decided at {now}")
        if decision["outcome"] == "rejected":
            continue
        while running and running[0][0] <= now + 1e-3:
            used.subtract(heapq.heappop(running)[2])
        compute = nodes[decision["node"]]
        storage = nodes[decision["volumes"]["data"]] if job.disk else compute
        if compute.taints - job.tolerates:
            sys.exit(f"fault: {job.name} does not tolerate {compute.name}")
        held = {(compute.name, name): size for name, size in job.demand.items()}
        held[storage.name, "storage"] = job.disk
        used.update(held)
        for name, resource in held:
            if used[name, resource] > nodes[name].capacity.get(resource, 0):
                sys.exit(f"fault: {job.name} takes {name} past its {resource} at {now}")
        heapq.heappush(running, (now + job.runtime, job.name, held))
        earned += job.value * (1 - job.io_weight * distance(compute, storage)) * job.runtime / 3600
        placed += 1
        same_rack += compute.rack == storage.rack
    if undecided:
        sys.exit(f"fault: {len(undecided)} requests have no final decision, such as {next(iter(undecided))}")
    return {
        "value": round(earned),
        "placed": round(placed / len(jobs), 4),
        "same_rack": round(same_rack / max(placed, 1), 4),
    }


def ceiling(nodes, jobs, instants=60):
    """Pool the nodes that each kind of job may use, and enforce pooled capacity at a few instants."""
    start = np.array([job.arrival for job in jobs])
    end = start + [job.runtime for job in jobs]
    times = np.linspace(0, end.max(), instants + 2)[1:-1, None]
    alive = csr_matrix((start + SLOT_SLACK <= times) & (times < end - SLOT_SLACK))
    storage = sum(node.capacity["storage"] for node in nodes)
    shares = [np.array([job.disk for job in jobs], float) / storage] if storage else []
    for tolerates in {job.tolerates for job in jobs} | {frozenset().union(*(job.tolerates for job in jobs))}:
        pool = [node for node in nodes if node.taints <= tolerates]
        for resource in {name for job in jobs for name in job.demand}:
            total = sum(node.capacity.get(resource, 0) for node in pool)
            if total:
                shares.append(
                    np.array([job.demand.get(resource, 0) * (job.tolerates <= tolerates) / total for job in jobs])
                )
    rows = vstack([alive.multiply(share) for share in shares]).tocsr()
    rows = rows[np.asarray(rows.sum(axis=1)).ravel() > 1]
    worth = np.array([job.value * job.runtime / 3600 for job in jobs])
    if not rows.shape[0]:
        return round(worth.sum())
    limits = np.full(rows.shape[0], 1e3)
    return round(-linprog(-worth, A_ub=rows * 1e3, b_ub=limits, bounds=(0, 1), method="highs-ipm").fun)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenario", type=Path)
    parser.add_argument("decisions", type=Path)
    parser.add_argument("--ceiling", action="store_true")
    args = parser.parse_args()
    nodes, jobs = read_scenario(args.scenario)
    report = audit(nodes, jobs, lines(args.decisions))
    if args.ceiling:
        report["ceiling"] = ceiling(nodes, jobs)
        report["share_of_ceiling"] = round(report["value"] / report["ceiling"], 4)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
