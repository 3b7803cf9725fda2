"""A made-up history of a GPU cluster, as `kubectl get` would dump it.

    python -m benchmarks.made_up_history > manifests/examples/history.json

Jobs of five kinds arrive at random, for nine tenths of the GPUs. A model of kube-scheduler places their pods one by
one: the oldest that fits goes first, to the least allocated node. It shares no code with the scheduler.
"""

import argparse
import heapq
import json
import random
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

START = int(datetime(2026, 3, 2, 8, tzinfo=UTC).timestamp())
GPUS, CORES_PER_GPU, GIB_PER_GPU, NODES_PER_RACK, LOAD = 8, 8, 64, 4, 0.9
SPREAD = 0.8  # of the logarithm of run times
# Namespace, name, pods, GPUs of each, mean minutes, and share of the jobs.
KINDS = (
    ("research", "experiment", 1, 1, 50, 0.50),
    ("product", "evaluate", 1, 2, 20, 0.22),
    ("product", "finetune", 1, 4, 70, 0.16),
    ("foundation", "train", 1, 8, 110, 0.08),
    ("foundation", "pretrain", 2, 8, 150, 0.04),
)


@dataclass(eq=False)
class Job:
    namespace: str
    name: str
    size: int
    gpus: int
    runtime: int
    created: int
    binds: list  # the time and node of each pod that has them
    ended: int | None = None


def arrivals(nodes, pods, seed):
    rng = random.Random(seed)
    work = sum(size * gpus * minutes * 60 * share for *_, size, gpus, minutes, share in KINDS)
    time, jobs = float(START), []
    while pods > 0:
        namespace, name, size, gpus, minutes, _ = rng.choices(KINDS, [kind[-1] for kind in KINDS])[0]
        runtime = max(round(60 * minutes * rng.lognormvariate(-(SPREAD**2) / 2, SPREAD)), 1)
        jobs.append(Job(namespace, f"{name}-{len(jobs)}", size, gpus, runtime, int(time), []))
        time, pods = time + rng.expovariate(LOAD * nodes * GPUS / work), pods - size
    return jobs


def place(jobs, nodes):
    """Fill in what happens up to the last arrival. A job runs once all its pods are bound."""
    free, waiting = np.full(nodes, GPUS), {gpus: deque() for *_, gpus, _, _ in KINDS}
    events = [(job.created, number, job) for number, job in enumerate(jobs)]
    while events and events[0][0] <= jobs[-1].created:
        now, number, job = heapq.heappop(events)
        if job.binds:
            job.ended = now
            for _, node in job.binds:
                free[node] += job.gpus
        else:
            waiting[job.gpus].extend([(number, job)] * job.size)
        while fitting := [queue for gpus, queue in waiting.items() if queue and gpus <= free.max()]:
            number, job = min(fitting, key=lambda queue: queue[0][0]).popleft()
            node = int(free.argmax())
            free[node] -= job.gpus
            job.binds.append((now, node))
            if len(job.binds) == job.size:
                heapq.heappush(events, (now + job.runtime, number, job))


def objects(nodes, pods, seed):
    jobs = arrivals(nodes, pods, seed)
    place(jobs, nodes)
    for number in range(nodes):
        labels = {"kubernetes.io/hostname": f"gpu-{number}", "coupled-scheduler/rack": f"r{number // NODES_PER_RACK}"}
        metadata = {"name": f"gpu-{number}", "labels": labels}
        room = _amounts(GPUS) | {"pods": "110"}
        yield {"apiVersion": "v1", "kind": "Node", "metadata": metadata, "status": {"allocatable": room}}
    for job in jobs:
        if job.size > 1:
            workers = {"name": "workers", "template": {"spec": {"parallelism": job.size}}}
            metadata = {"name": job.name, "namespace": job.namespace}
            kind = {"apiVersion": "jobset.x-k8s.io/v1alpha2", "kind": "JobSet"}
            yield kind | {"metadata": metadata, "spec": {"replicatedJobs": [workers]}}
        yield from (_pod(job, index) for index in range(job.size))


def timestamp(time):
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _amounts(gpus):
    return {"cpu": str(CORES_PER_GPU * gpus), "memory": f"{GIB_PER_GPU * gpus}Gi", "nvidia.com/gpu": str(gpus)}


def _pod(job, index):
    metadata = {"name": job.name, "namespace": job.namespace, "creationTimestamp": timestamp(job.created)}
    if job.size > 1:
        labels = {"jobset.sigs.k8s.io/jobset-name": job.name, "jobset.sigs.k8s.io/replicatedjob-name": "workers"}
        metadata |= {"name": f"{job.name}-workers-0-{index}", "labels": labels}
    spec, status = {"containers": [{"resources": {"requests": _amounts(job.gpus)}}]}, {"phase": "Pending"}
    if index < len(job.binds):
        time, node = job.binds[index]
        spec["nodeName"] = f"gpu-{node}"
        scheduled = {"type": "PodScheduled", "status": "True", "lastTransitionTime": timestamp(time)}
        status = {"phase": "Running", "conditions": [scheduled]}
    if job.ended:
        state = {"terminated": {"finishedAt": timestamp(job.ended)}}
        status |= {"phase": "Succeeded", "containerStatuses": [{"state": state}]}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec, "status": status}


def as_list(items):
    lines = ",\n".join(json.dumps(each, separators=(",", ":")) for each in items)
    return f'{{"apiVersion":"v1","kind":"List","items":[\n{lines}\n]}}\n'


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=8)
    parser.add_argument("--pods", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(as_list(objects(args.nodes, args.pods, args.seed)), end="")


if __name__ == "__main__":
    main()
