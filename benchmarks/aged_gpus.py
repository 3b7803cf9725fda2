"""A modelled GPU cluster that has aged, a gang that waits for whole nodes, and plans for it that share no code with
the scheduler: a check, a MIP and a greedy drain.
"""

import heapq
import itertools
import random
from collections import Counter, namedtuple
from datetime import UTC, datetime

import numpy as np
from scipy.optimize import LinearConstraint, milp

from benchmarks.scenario import GPU, PREFIX, node

ZONE = "topology.kubernetes.io/zone"
CAPACITY = np.array([8, 96, 768])  # GPUs, CPUs, GiB
GPUS, RACK_NODES, ZONES = 8, 25, 4
SIZES = {1: 50, 2: 22, 4: 16, 8: 9, 16: 2, 32: 1}  # GPUs, and how many jobs in a hundred ask for so many
HOUR, EPOCH = 3600, 1_900_000_000
Pod = namedtuple("Pod", "job size started is_fixed is_gang")


class AgedCluster:
    """Jobs with long-tailed run times come and go for a week, with the GPUs kept at `load`.

    `placement` is `spread`, `random` or `pack`. Under `pack` the cluster runs full, and then empties to its load.
    With `is_varied`, each job asks for its own CPU and memory, and a tenth of the jobs may not be moved.
    """

    def __init__(self, nodes, load, placement, seed, is_varied=False):
        self.rng, self.pods, self.home = random.Random(seed), {}, {}
        self.free, self.zone = np.tile(CAPACITY, (nodes, 1)), np.arange(nodes) * ZONES // nodes
        self.now, ends, jobs = 0.0, [], itertools.count()
        while self.now < 7 * 24 * HOUR:
            while self.load < (0.99 if placement == "pack" else load):
                if names := self._start(f"job-{next(jobs)}", placement, is_varied):
                    heapq.heappush(ends, (self.now + self.rng.lognormvariate(2.5, 1.2) * HOUR, names))
                elif placement == "pack" and self.rng.random() < 0.1:
                    break
            self._end(ends)
        while self.load > load:
            self._end(ends)

    @property
    def load(self):
        return 1 - self.free[:, 0].mean() / GPUS

    def _start(self, job, placement, is_varied):
        (gpus,) = self.rng.choices(list(SIZES), SIZES.values())
        each, count = min(gpus, GPUS), -(-gpus // GPUS)
        cpus, memory = (self.rng.randint(4, 14), self.rng.randint(32, 110)) if is_varied else (10, 80)
        size = np.minimum(each * np.array([1, cpus, memory]), CAPACITY)
        rows = np.flatnonzero((self.free >= size).all(axis=1))
        if len(rows) < count:
            return []
        rank = {"spread": -1, "random": 0, "pack": 1}[placement] * self.free[rows, 0]
        rows = np.roll(rows[rank == rank.min()], self.rng.randrange(len(rows)))[:count]
        pod = Pod(job, size, self.now, is_varied and self.rng.random() < 0.1, count > 1)
        for index, row in enumerate(rows.tolist()):
            self.pods[f"{job}-{index}"], self.home[f"{job}-{index}"] = pod, row
            self.free[row] -= size
        return [f"{job}-{index}" for index in range(count)]

    def _end(self, ends):
        self.now, names = heapq.heappop(ends)
        for name in names:
            self.free[self.home.pop(name)] += self.pods.pop(name).size

    def objects(self, gang, in_one_zone=False, owner_kind="ReplicaSet"):
        """The nodes, the running pods, and `gang` pending pods that each want all of a node's GPUs."""
        for row, zone in enumerate(self.zone.tolist()):
            yield node(f"gpu-{row}", row // RACK_NODES, zone, *CAPACITY[1:].tolist(), GPUS)
        members = Counter(pod.job for pod in self.pods.values())
        for name, pod in self.pods.items():
            terms = {"group": pod.job, "group-size": members[pod.job], "io-weight": 0} if pod.is_gang else {}
            made = _pod(name, pod.size, terms | ({"move": "never"} if pod.is_fixed else {}))
            made["metadata"]["ownerReferences"] = [
                {"kind": owner_kind, "name": pod.job, "uid": pod.job, "controller": True}
            ]
            made["spec"]["nodeName"] = f"gpu-{self.home[name]}"
            started = datetime.fromtimestamp(EPOCH + round(pod.started), UTC).isoformat()
            ready = [{"type": "Ready", "status": "True"}]
            yield made | {"status": {"phase": "Running", "startTime": started, "conditions": ready}}
        terms = {"group": "waiting", "group-size": gang} | ({"topology-required": ZONE} if in_one_zone else {})
        for index in range(gang):
            yield _pod(f"waiting-{index}", np.array([GPUS, 64, 512]), terms)

    def check(self, moves, nodes, in_one_zone):
        """Each move, a pod and a row, has room at its turn, and `nodes` end up free. Returns the GPU hours lost."""
        free, moved = self.free.copy(), {name for name, _ in moves}
        assert len(moved) == len(moves)
        for name, row in moves:
            pod = self.pods[name]
            assert not pod.is_fixed and (row == self.home[name] or (free[row] >= pod.size).all()), name
            assert not pod.is_gang or all(other in moved for other, each in self.pods.items() if each.job == pod.job)
            free[row] -= pod.size
            free[self.home[name]] += pod.size
        assert len(set(nodes)) == len(nodes) and (free[nodes, 0] == GPUS).all()
        assert not in_one_zone or len(set(self.zone[nodes])) == 1
        return sum(self.pods[name].size[0] * (self.now - self.pods[name].started) for name in moved) / HOUR

    def on_nodes(self):
        found = [[] for _ in self.free]
        for name, row in self.home.items():
            found[row].append(name)
        return found

    def domains(self, in_one_zone):
        return [self.zone == zone for zone in range(ZONES)] if in_one_zone else [self.zone >= 0]

    def fewest_moves(self, gang, in_one_zone):
        """No plan has fewer, or None if there is none. Only GPUs count here, and pods may swap places at once."""
        found = [self._fewest_within(gang, domain) for domain in self.domains(in_one_zone)]
        return min((each for each in found if each is not None), default=None)

    def _fewest_within(self, gang, domain):
        """Nodes that hold the same are one type. A variable says how many of a type end up with some contents."""
        sizes, types = np.array([1, 2, 4, 8]), Counter()
        for names, is_inside in zip(self.on_nodes(), domain, strict=True):
            pods = [self.pods[name] for name in names]
            held = tuple(sum(pod.size[0] == size and not pod.is_fixed for pod in pods) for size in sizes)
            types[held, GPUS - sum(pod.size[0] for pod in pods if pod.is_fixed), is_inside] += 1
        contents = [np.array(each) for each in itertools.product(*(range(GPUS // size + 1) for size in sizes))]
        columns, costs = [], []
        for number, (held, room, is_inside) in enumerate(types):
            ends = [(each, 0) for each in contents if each @ sizes <= room]
            for end, members in ends + ([(0 * sizes, 1)] if is_inside and room == GPUS else []):
                columns.append([*(np.arange(len(types)) == number), *(end - held), members])
                costs.append((held - end).clip(0).sum())
        totals = [*types.values(), *(0 * sizes), gang]
        result = milp(costs, constraints=LinearConstraint(np.transpose(columns), totals, totals), integrality=1)
        return round(result.fun) if result.status == 0 else None

    def greedy_drain(self, gang, in_one_zone):
        """The moves and nodes of the best domain's drain, or None."""
        found = filter(None, (self._drain(gang, domain) for domain in self.domains(in_one_zone)))
        return min(found, key=lambda each: len(each[0]), default=None)

    def _drain(self, gang, domain):
        """Nodes with the fewest pods go first, if each pod then has a place: the fullest node with room for it."""
        on, free, moves, drained, filled = self.on_nodes(), self.free.copy(), [], [], set()
        for row in sorted(np.flatnonzero(domain).tolist(), key=lambda row: (len(on[row]), -free[row, 0])):
            if row in filled or any(self.pods[name].is_fixed or self.pods[name].is_gang for name in on[row]):
                continue
            trial, own = free.copy(), []
            trial[row] = 0
            for name in sorted(on[row], key=lambda name: -self.pods[name].size[0]):
                rows = np.flatnonzero((trial >= self.pods[name].size).all(axis=1))
                if len(rows):
                    own.append((name, int(rows[trial[rows, 0].argmin()])))
                    trial[own[-1][1]] -= self.pods[name].size
            if len(own) == len(on[row]):
                free, moves, drained = trial, moves + own, [*drained, row]
                filled.update(target for _, target in own)
                if len(drained) == gang:
                    return moves, drained
        return None


def _pod(name, size, terms):
    gpus, cpus, memory = size.tolist()
    resources = {"requests": {"cpu": str(cpus), "memory": f"{memory}Gi"}, "limits": {GPU: str(gpus)}}
    annotations = {PREFIX + key: str(value) for key, value in terms.items()}
    container = {"name": "main", "image": "example.com/train:1", "resources": resources}
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "namespace": "default", "uid": name, "annotations": annotations},
        "spec": {"schedulerName": "coupled-scheduler", "containers": [container]},
    }
