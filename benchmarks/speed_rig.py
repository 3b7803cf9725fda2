"""What the live benchmarks share: real servers loaded with nodes, and ways to see when things happen on them."""

import json
import random
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime
from itertools import islice
from statistics import median

import msgspec
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from benchmarks import scenario
from tests.rig.control_plane import ControlPlane
from tests.rig.kafka import Broker
from tests.rig.provisioner import Provisioner
from tests.rig.tools import wait_for
from tests.service.live import FINAL

PATIENCE = 1800


@contextmanager
def running_broker():
    with tempfile.TemporaryDirectory() as directory, Broker(directory) as broker:
        yield broker


@contextmanager
def running_cluster(objects, provisioner=False):
    """A new control plane that holds these objects."""
    with ControlPlane() as plane, ExitStack() as stack:
        plane.client.create_many(objects)
        if provisioner:
            plane.processes["provisioner"] = stack.enter_context(Provisioner.process(plane))
        yield plane


def fill_topic(live, manifests):
    """Send the requests before the scheduler starts, so that sending takes no time from it."""
    with KafkaProducer(bootstrap_servers=live.broker.address, linger_ms=50, batch_size=2**18) as producer:
        for manifest in manifests:
            producer.send(live.kafka.requests_topic, msgspec.json.encode(manifest))
        producer.flush()


def logged_at(replica, event):
    """Wait for this line of the scheduler's log, and return its Unix time."""

    def find():
        return next((line for line in replica.log.read_text().splitlines() if f'"event": "{event}"' in line), None)

    return datetime.fromisoformat(json.loads(replica.wait_until(find, PATIENCE, event))["timestamp"]).timestamp()


def await_final_decisions(live, count):
    """Return the Unix time at which a consumer of committed records has seen so many final decisions."""
    topic, deadline = live.kafka.decisions_topic, time.monotonic() + PATIENCE
    marks = [f'"outcome":"{outcome}"'.encode() for outcome in FINAL]
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "max_poll_records": 10_000}
    with KafkaConsumer(bootstrap_servers=live.broker.address, fetch_max_wait_ms=50, **options) as consumer:
        consumer.assign([TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)])
        while count > 0:
            if time.monotonic() > deadline or not live.replicas[-1].running:
                raise RuntimeError(f"{count} decisions are missing:\n{live.replicas[-1].tail()}")
            for batch in consumer.poll(200).values():
                count -= sum(any(mark in record.value for mark in marks) for record in batch)
        return time.time()


def await_events(client):
    """Return the Unix time at which the last Event came, once none has for a second."""
    seen, since = -1, time.time()
    while time.time() < since + 1:
        page = client.snapshot("Event", "default", limit=1)
        if (total := len(page["items"]) + page["metadata"].get("remainingItemCount", 0)) > seen:
            seen, since = total, time.time()
        time.sleep(0.1)
    return since


def scheduled_events(client):
    return len(client.list("Event", "default", fieldSelector="reason=Scheduled"))


def cpu_seconds(processes):
    return {name: process.cpu_seconds() for name, process in processes.items()}


class Sightings:
    """Inside `with`, `times` has when a watch first showed each object that passes `test` and the query."""

    def __init__(self, client, kind, test=lambda item: True, on_sight=lambda name: None, **query):
        self.times = {}
        self._client, self._kind, self._test, self._on_sight, self._query = client, kind, test, on_sight, query
        self._is_open = True

    def __enter__(self):
        self._version = self._client.snapshot(self._kind, limit=1)["metadata"]["resourceVersion"]
        self._events, self._end = self._client.watch(self._kind, self._version, **self._query)
        threading.Thread(target=self._follow, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._is_open = False
        self._end()

    def await_count(self, count):
        """Return when the last of so many was seen."""
        while (seen := len(self.times)) < count:
            wait_for(lambda: len(self.times) > seen, 180, f"more than {seen} of {count} of kind {self._kind}")
            time.sleep(0.05)
        return max(self.times.values())

    def _follow(self):
        while self._is_open:
            try:
                for event in self._events:
                    self._see(event["type"], event["object"])
                # The server ends a watch that lags.
                self._events, self._end = self._client.watch(self._kind, self._version, **self._query)
            except Exception:
                if self._is_open:
                    raise

    def _see(self, change, item):
        self._version, name = item["metadata"]["resourceVersion"], item["metadata"].get("name")
        if change in ("ADDED", "MODIFIED") and name not in self.times and self._test(item):
            self.times[name] = time.time()
            self._on_sight(name)


def bound_pods(client):
    return Sightings(client, "Pod", fieldSelector="spec.nodeName!=")


def print_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n", flush=True)


def print_medians(runs):
    """Each run has the same rows, as dicts. A figure is shown as its median and range."""
    header = list(dict.fromkeys(name for row in runs[0] for name in row))
    rows = zip(*runs, strict=True)
    print_table(header, [[_summary([row.get(name, "") for row in same]) for name in header] for same in rows])


def _summary(values):
    if isinstance(values[0], str):
        return values[0]
    middle = median(values)
    digits = 0 if middle >= 20 or isinstance(middle, int) else 1 if middle >= 3 else 2
    middle, least, most = (f"{each:,.{digits}f}" for each in (middle, min(values), max(values)))
    return middle if least == most else f"{middle} ({least} to {most})"


def trace_pods(trace, count, volumes=True, scheduler=None, seed=1):
    """The first requests of the `swamped` scenario, or all with a count of None."""
    pods = list(islice(scenario.requests(trace, scenario.SCENARIOS["swamped"][1], 0, random.Random(seed)), count))
    for pod in pods:
        if scheduler:
            pod["spec"]["schedulerName"] = scheduler
        if not volumes:
            del pod["spec"]["volumes"], pod["spec"]["containers"][0]["volumeMounts"]
    return pods
