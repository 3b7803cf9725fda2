"""Whether deciding a slot as a whole beats `adaptive`, which takes its pods one by one.

    python -m benchmarks.whole_slot [--seeds 101 102 103] [--seconds 5] [--slot-size N]

One slot brings a backlog to an empty, modelled cluster whose storage is uneven, so near room is scarce. Nothing comes
later, which is the best case for a matching. Each cell is audited value over `adaptive`'s, as a mean over the seeds.
"Same pods" is the most that better places could earn for the pods that `adaptive` placed.
"""

import argparse
import random
from collections import defaultdict
from statistics import fmean

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_array, csr_array, eye_array, kron

from benchmarks import audit, workloads
from benchmarks.load_and_cost import replay
from benchmarks.scenario import pod, storage_class
from scheduler_plugin.algorithms.obrm import UNMATCHED, greedy_matching

LOADS = (0.5, 0.9, 1.5)
RACKS = 6
# Long enough that the audit's rounding does not show.
HOURS = 1000


def backlog(storage, load, seed):
    """The cluster's objects, and requests that ask for this multiple of its scarcest resource."""
    recipe, rng = workloads.Recipe(racks=RACKS, storage=storage), random.Random(seed)
    items = list(workloads.cluster(recipe, rng))
    apps = [workloads.app(recipe, rng, 0) for _ in range(30)]
    count = round(load * workloads.room([audit.read_node(item) for item in items], apps))
    return [storage_class(), *items], [pod(f"job-{n}", *rng.choice(apps), 0, HOURS * 3600) for n in range(count)]


class Slot:
    """Arrays go by job or node, then by resource."""

    def __init__(self, nodes, jobs):
        self.nodes, self.jobs = nodes, jobs
        names = sorted({name for job in jobs for name in job.demand})
        self.demand = np.array([[job.demand.get(name, 0) for name in names] for job in jobs], float)
        self.capacity = np.array([[node.capacity.get(name, 0) for name in names] for node in nodes], float)
        self.storage = np.array([node.capacity["storage"] for node in nodes], float)
        self.allowed = np.array([[node.taints <= job.tolerates for node in nodes] for job in jobs])
        self.distance = np.array([[audit.distance(node, site) for site in nodes] for node in nodes])

    def value(self, places):
        """The audited value of a node and a site by job."""
        decisions = [{"request": job.name, "time": 0, "outcome": "rejected"} for job in self.jobs]
        for job, (node, site) in places.items():
            place = {"node": self.nodes[node].name, "volumes": {"data": self.nodes[site].name}}
            decisions[job] |= {"outcome": "placed", **place}
        return audit.audit(self.nodes, self.jobs, decisions)["value"]


def matched(slot):
    """OBRM's heaviest-first matching, in rounds until nothing fits. An edge weighs what the pod earns on the node."""
    free, stored, places = slot.capacity.copy(), slot.storage.copy(), {}

    def reach(job):
        return np.where(stored >= slot.jobs[job].disk, slot.distance, np.inf)

    while True:
        weights = np.zeros(slot.allowed.shape)
        for index, job in enumerate(slot.jobs):
            if index not in places and stored.max() >= job.disk:
                fits = slot.allowed[index] & (slot.demand[index] <= free).all(axis=1)
                weights[index] = fits * job.value * (1 - job.io_weight * reach(index).min(axis=1))
        if not weights.any():
            return places
        nodes = greedy_matching(weights)
        for job in sorted(np.flatnonzero(nodes != UNMATCHED), key=lambda job: -weights[job, nodes[job]]):
            if stored.max() >= slot.jobs[job].disk:
                places[job] = node, site = nodes[job], reach(job)[nodes[job]].argmin()
                free[node] -= slot.demand[job]
                stored[site] -= slot.jobs[job].disk


def solved(slot, seconds):
    """The best places that a MIP finds in the time, and its bound on the value of any.

    It counts each kind of job by node and by site. As many pairs share a node, a rack or a zone as the lesser of the
    two counts there, and each such level wins back a part of what the farthest distance would cost.
    """
    kinds = defaultdict(list)
    for index, job in enumerate(slot.jobs):
        kinds[(*slot.demand[index], job.disk, job.tolerates, job.value, job.io_weight)].append(index)
    first, counts = np.array([(each[0], len(each)) for each in kinds.values()]).T
    traits = [(job.value * job.runtime / 3600, job.io_weight, job.disk) for job in slot.jobs]
    worth, io_weight, disk = np.array(traits)[first].T
    steps = (0, audit.IN_RACK, audit.IN_ZONE, 1)
    levels = [np.unique(slot.distance <= step, axis=0) for step in steps[:-1]]
    wins = np.repeat(np.diff(steps), [len(level) for level in levels])
    by_kind, by_node = eye_array(len(first)), eye_array(len(slot.nodes))
    within, total = kron(by_kind, csr_array(np.vstack(levels) * 1.0)), kron(by_kind, np.ones((1, len(slot.nodes))))
    pairs, units = eye_array(within.shape[0]), slot.demand.max(axis=0)
    rows = [
        ([kron((slot.demand[first] / units).T, by_node), None, None], (slot.capacity / units).T.ravel()),
        ([None, kron(disk[None] / disk.max(), by_node), None], slot.storage / disk.max()),
        ([total, None, None], counts),
        ([total, -total, None], np.zeros(len(first))),
        ([-total, total, None], np.zeros(len(first))),
        ([-within, None, pairs], np.zeros(pairs.shape[0])),
        ([None, -within, pairs], np.zeros(pairs.shape[0])),
    ]
    size = total.shape[1]
    gains = [np.repeat(worth * (1 - io_weight), len(slot.nodes)), np.zeros(size), np.kron(worth * io_weight, wins)]
    most = [(slot.allowed[first] * counts[:, None]).ravel(), np.full(size + pairs.shape[0], np.inf)]
    result = milp(
        -np.concatenate(gains),
        constraints=LinearConstraint(block_array([row for row, _ in rows]), ub=np.concatenate([ub for _, ub in rows])),
        integrality=np.arange(2 * size + pairs.shape[0]) < 2 * size,
        bounds=Bounds(0, np.concatenate(most)),
        options={"time_limit": seconds, "mip_rel_gap": 1e-3},
    )
    on_node, on_site = result.x[: 2 * size].round().astype(int).reshape(2, len(first), -1)
    places = {}
    for jobs, nodes, sites in zip(kinds.values(), on_node, on_site, strict=True):
        for job in jobs[: nodes.sum()]:
            left = np.where(np.outer(nodes, sites) > 0, slot.distance, np.inf)
            places[job] = node, site = np.unravel_index(left.argmin(), left.shape)
            nodes[node] -= 1
            sites[site] -= 1
    return places, -result.mip_dual_bound


def compare(storage, load, seed, seconds, slot_size):
    objects, requests = backlog(storage, load, seed)
    slot = Slot([audit.read_node(item) for item in objects[1:]], [audit.read_job(item) for item in requests])
    decisions = replay(objects, requests, "adaptive", slot_size=slot_size or len(requests))
    own = audit.audit(slot.nodes, slot.jobs, decisions)["value"]
    placed = {each["request"] for each in decisions if each["outcome"] == "placed"}
    places, bound = solved(slot, seconds)
    same_pods = bound
    if len(placed) < len(requests):
        _, same_pods = solved(Slot(slot.nodes, [job for job in slot.jobs if job.name in placed]), seconds)
    return len(requests), *(each / own for each in (slot.value(matched(slot)), same_pods, slot.value(places), bound))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--seconds", type=float, default=5, help="the MIP's time for one slot")
    parser.add_argument("--slot-size", type=int, help="give `adaptive` the backlog in slots of so many pods")
    args = parser.parse_args()
    print("| Storage | Backlog | Pods | Matching | Bound, same pods | MIP | Bound |\n" + "|---" * 7 + "|")
    for storage in ("remote", "local"):
        for load in LOADS:
            runs = [compare(storage, load, seed, args.seconds, args.slot_size) for seed in args.seeds]
            pods, *ratios = map(fmean, zip(*runs, strict=True))
            print(f"| {storage} | {load} | {pods:.0f} | {' | '.join(f'{each:.3f}' for each in ratios)} |", flush=True)


if __name__ == "__main__":
    main()
