"""The live speed tables: this scheduler, the real kube-scheduler and a bare loop, on the same servers, nodes and pods.

    python -m benchmarks.speed --trace TRACE.csv [--only PART...] [--scale 0.1] [--repeats 3]

Each row gets a new control plane. Run it on an idle machine; docs/benchmarks/speed.md explains the columns.
"""

import argparse
import re
import ssl
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from statistics import quantiles
from types import SimpleNamespace

import msgspec
from kafka import KafkaProducer

from benchmarks import scenario, speed_bare, speed_devices
from benchmarks import speed_rig as rig
from benchmarks.speed_running import load_running_pods
from tests.rig import objects
from tests.rig.devices import allocated
from tests.rig.tools import free_port, wait_for
from tests.service.live import Live

RACKS = 185
OURS, LIFTED, BARE = "coupled-scheduler", "kube-scheduler, limit lifted", "bare loop"
SIZES = ((False, 5000), (True, 1000))  # with a volume or not, and how many pods
RATE = "With Events/s"
THIS_PROCESS = SimpleNamespace(cpu_seconds=time.process_time)


class Bench:
    def __init__(self, broker, trace, scale):
        self._broker, self._trace, self._scale = broker, trace, scale
        self._objects = list(scenario.cluster(max(round(RACKS * scale), 4)))
        self._nodes = {item["metadata"]["name"]: item for item in self._objects if item["kind"] == "Node"}

    def backlog(self):
        """Pending pods that are there before the scheduler starts."""
        for volumes, count in SIZES:
            yield from _beside_the_last({who: self._bind_backlog(who, volumes, count) for who in (OURS, LIFTED, BARE)})

    def kafka(self):
        """Requests that are in the topic before the scheduler starts."""
        for volumes, count in SIZES:
            yield from _beside_the_last({who: self._place_requests(who, volumes, count) for who in (OURS, BARE)})

    def devices(self):
        """Pending pods with a claim for one GPU each, on nodes of their own."""
        cluster = list(speed_devices.cluster(max(round(1000 * self._scale), 1)))
        count = max(round(2000 * self._scale), 1)
        for who in (OURS, LIFTED):
            yield {"Who": who} | self._allocate_backlog(who, cluster, count)

    def full(self):
        requests = self._pods(23_856, volumes=True)
        with self._servers() as live:
            live.client.create_many(
                objects.pod(name, node["status"]["allocatable"]["cpu"], nodeName=name)
                for name, node in self._nodes.items()
            )
            rig.fill_topic(live, requests)
            replica = live.start()
            began, before = rig.logged_at(replica, "ready"), replica.cpu_seconds()
            seconds = rig.await_final_decisions(live, len(requests)) - began
            cpu, rejected = replica.cpu_seconds() - before, len(live.decisions("rejected"))
        count = len(requests)
        yield {"Requests": count, "Rejected": rejected, "Decisions/s": count / seconds, "CPU, ms": 1e3 * cpu / count}

    def latency(self, rate=50):
        pods, sent = self._pods(1000, volumes=False), {}
        with self._servers() as live, KafkaProducer(bootstrap_servers=self._broker.address) as producer:
            producer.partitions_for(live.kafka.requests_topic)
            live.start()
            with rig.bound_pods(live.client) as bound:
                began = time.time()
                for number, pod in enumerate(pods):
                    due = sent[pod["metadata"]["name"]] = began + number / rate
                    time.sleep(max(due - time.time(), 0))
                    producer.send(live.kafka.requests_topic, msgspec.json.encode(pod))
                bound.await_count(len(pods))
        delays = [seen - sent[name] for name, seen in bound.times.items()]
        cuts = quantiles(delays, n=100, method="inclusive")
        yield {
            "Pods": len(pods),
            "Median, ms": 1e3 * cuts[49],
            "p99, ms": 1e3 * cuts[98],
            "Most, ms": 1e3 * max(delays),
        }

    def restart(self):
        count = round(100_000 * self._scale)
        with self._servers() as live:
            workers = [name for name in self._nodes if name.startswith("cpu")]
            load_running_pods(live.cluster, self._pods(1, False, OURS)[0], workers, count)
            began = time.time()
            replica = live.start()
            seconds, cpu = rig.logged_at(replica, "ready") - began, replica.cpu_seconds()
            rig.await_final_decisions(live, len(live.send(*self._pods(100, volumes=False))))
            peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{replica.pid}/status").read_text())[1]) / 1024
            known = int(re.search(r'"pods": (\d+)', replica.log.read_text())[1])
        yield {"Running pods": known, "Ready after, s": seconds, "CPU, s": cpu, "Peak memory, MiB": peak}

    def _pods(self, count, volumes, scheduler=None):
        return rig.trace_pods(self._trace, max(round(count * self._scale), 1), volumes, scheduler)

    @contextmanager
    def _servers(self, provisioner=False, cluster=None):
        with (
            rig.running_cluster(cluster or self._objects, provisioner) as plane,
            Live(plane, self._broker, plane.directory) as live,
        ):
            yield live

    def _bind_backlog(self, who, volumes, count):
        pods = self._pods(count, volumes, OURS if who == OURS else "default-scheduler")
        with self._servers(volumes) as live:
            client = live.client
            client.create_many(pods)
            if volumes:
                wait_for(lambda: len(client.list("PersistentVolumeClaim")) == len(pods), rig.PATIENCE, "the claims")
            with (
                rig.bound_pods(client) as bound,
                rig.Sightings(client, "PersistentVolumeClaim", _has_node) as claims,
            ):

                def first_write():
                    return min([*bound.times.values(), *claims.times.values()], default=None)

                if who == BARE:
                    meter = self._meter(live, THIS_PROCESS)
                    speed_bare.write_all(live.cluster, pods, self._nodes, create=False)
                elif who == OURS:
                    meter = self._start_ours(live)
                else:
                    scheduler, deciding = _start_kube_scheduler(live.cluster)
                    wait_for(lambda: bound.times or claims.times, rig.PATIENCE, "the first write")
                    meter = self._meter(live, scheduler, deciding)
                ended = bound.await_count(len(pods))
                return {"Volume": "one" if volumes else "none"} | meter(first_write(), ended, len(pods))

    def _allocate_backlog(self, who, cluster, count):
        with self._servers(cluster=cluster) as live:
            client = live.client
            speed_devices.create_backlog(client, count, OURS if who == OURS else "default-scheduler")
            with rig.bound_pods(client) as bound, rig.Sightings(client, "ResourceClaim", _is_written) as claims:
                if who == OURS:
                    meter = self._start_ours(live)
                else:
                    scheduler, deciding = _start_kube_scheduler(live.cluster)
                    wait_for(lambda: claims.times, rig.PATIENCE, "the first write")
                    meter = self._meter(live, scheduler, deciding)
                ended = bound.await_count(count)
                row = meter(min(claims.times.values()), ended, count)
            speed_devices.check(client)
            return row

    def _place_requests(self, who, volumes, count):
        pods = self._pods(count, volumes)
        with self._servers(volumes) as live, rig.bound_pods(live.client) as bound:
            if who == BARE:
                meter, began = self._meter(live, THIS_PROCESS), time.time()
                speed_bare.write_all(live.cluster, pods, self._nodes, create=True)
            else:
                rig.fill_topic(live, pods)
                meter, began = self._start_ours(live), rig.logged_at(live.replicas[-1], "ready")
            return {"Volume": "one" if volumes else "none"} | meter(began, bound.await_count(len(pods)), len(pods))

    def _start_ours(self, live):
        port = free_port()
        replica, url = live.start(until="synced", status={"port": port}), f"http://127.0.0.1:{port}/metrics"
        return self._meter(live, replica, lambda: _metric(url, "coupled_scheduler_slot_duration_seconds_sum"))

    def _meter(self, live, scheduler, deciding=None):
        """Start counting CPU time. Returns what to call once the last pod is bound, which gives the row's figures."""
        processes = {"scheduler": scheduler, "kafka": self._broker.process} | live.cluster.processes
        before = rig.cpu_seconds(processes)

        def finish(began, last_bound, pods):
            last_event = rig.await_events(live.client)
            after, events = rig.cpu_seconds(processes), rig.scheduled_events(live.client)
            figures = {"Pods": pods, "Events": events, "Bound/s": pods / (last_bound - began)}
            figures[RATE] = pods / (max(last_bound, last_event) - began)
            figures |= {"Deciding, ms": 1e3 * deciding() / pods} if deciding else {}
            return figures | {f"{name}, ms": 1e3 * (after[name] - before[name]) / pods for name in after}

        return finish


def _beside_the_last(runs):
    """Rows with each rate as a percentage of the last one's, which was measured right after it."""
    *_, last = runs.values()
    for who, figures in runs.items():
        shares = {f"{rate}, % of bare": 100 * figures[rate] / last[rate] for rate in ("Bound/s", RATE)}
        yield {"Who": who} | shares | figures


def _start_kube_scheduler(plane):
    """The process, and a function that gives the seconds that it has spent on choosing nodes."""
    process, port = plane.start_scheduler(5000, 5000), free_port()
    process.command += [
        f"--secure-port={port}",
        "--bind-address=127.0.0.1",
        f"--tls-cert-file={plane.authority}",
        f"--tls-private-key-file={plane.authority.with_suffix('.key')}",
        "--authorization-always-allow-paths=/metrics",
    ]
    process.restart()
    url, tls = f"https://127.0.0.1:{port}/metrics", ssl.create_default_context(cafile=plane.authority)
    return process, lambda: _metric(url, "scheduler_scheduling_algorithm_duration_seconds_sum", tls)


def _has_node(claim):
    return objects.SELECTED_NODE in claim["metadata"].get("annotations", {})


def _is_written(claim):
    return "finalizers" in claim["metadata"] or allocated(claim)


def _metric(url, name, tls=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls))
    with opener.open(url) as answer:
        return float(re.search(rf"^{name} (\S+)", answer.read().decode(), re.MULTILINE)[1])


def main():
    parts = ["backlog", "devices", "kafka", "full", "latency", "restart"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trace", type=scenario.trace_file, help="disaggregated_DLRM_trace.csv")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the nodes and pods to use, for a trial")
    parser.add_argument("--repeats", type=int, default=3, help="the median and the range are shown")
    args = parser.parse_args()
    if not args.trace and args.only != ["devices"]:
        parser.error("every part but `devices` needs --trace")
    with rig.running_broker() as broker:
        bench = Bench(broker, args.trace, args.scale)
        for part in args.only:
            print(f"{part}:\n")
            rig.print_medians([list(getattr(bench, part)()) for _ in range(args.repeats)])


if __name__ == "__main__":
    main()
