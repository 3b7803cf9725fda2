"""Two replicas under traffic and faults. Faults strike from outside, through relays, signals and the servers' APIs."""

import contextlib
import json
import random
import signal
import time
from collections import defaultdict

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from tests.rig.devices import allocated
from tests.rig.objects import pod, terms
from tests.rig.recorder import Recorder
from tests.rig.relay import Trap, http_call
from tests.rig.tools import wait_for
from tests.service import fault_run_cluster, fault_run_devices, fault_run_kafka, traffic
from tests.service import history_audit as audit
from tests.service.replica_pair import ReplicaPair

_END_TRANSACTION, _TRANSACTION_OFFSETS = b"\x00\x1a", b"\x00\x1c"  # Kafka's API keys 26 and 28


def _create(resource):
    is_post, is_rehearsal = http_call(b"POST", resource), http_call(b"POST", b"dryRun")
    return lambda data: is_post(data) and not is_rehearsal(data)


# The writes between a record and its commit.
STEPS = {
    "pod create": _create(b"/pods?"),
    "Job create": _create(b"/jobs?"),
    "volume binding": http_call(b"PATCH", b"/persistentvolumeclaims/"),
    "binding notice": lambda data: b'"outcome":"binding"' in data,
    "pod bind": http_call(b"POST", b"/pods/pod-"),
    "Job bind": http_call(b"POST", b"/pods/job-"),
    "group bind": http_call(b"POST", b"/pods/member-"),
    "decision": lambda data: b'"outcome":"placed"' in data,
    "offsets": lambda data: data[4:6] == _TRANSACTION_OFFSETS,
    "commit": lambda data: data[4:6] == _END_TRANSACTION,
}
# One of these comes first in a run that starts with a release, which makes none of the writes that follow.
UPGRADES = tuple(f"upgrade after {step}" for step in STEPS)
STEPS |= {
    "claim create": _create(b"/resourceclaims"),
    "finalizer": lambda data: b"/resourceclaims/" in data and b"delete-protection" in data,
    "allocation": lambda data: b"/resourceclaims/" in data and b'"results"' in data,
}
AT_WRITES = (
    *(f"kill after {step}" for step in STEPS),
    *(
        f"kill before {step}"
        for step in ("pod create", "binding notice", "pod bind", "Job bind", "group bind", "commit")
    ),
    *(
        f"pause before {step}"
        for step in ("pod create", "Job create", "allocation", "binding notice", "pod bind", "commit")
    ),
)
_SCRIPTED = fault_run_cluster.FAULTS | fault_run_devices.FAULTS | fault_run_kafka.FAULTS
OF_SURROUNDINGS = ("stop the leader", "silence the API server", "silence Kafka", *_SCRIPTED)


class FaultRun:
    """Use it in `with`: call `strike` for each fault, then `finish`. The cluster needs a kubelet and a provisioner."""

    def __init__(self, live, seed, patience=20, outage=60, release=None, **settings):
        self.live, self.chance, self.outage = live, random.Random(seed), outage
        self.settings = {"keepFinished": "0s", "events": False, **settings}
        self.replicas = ReplicaPair(live, self.settings, release)
        self.sent, self.problems = 0, []
        self.expired = {}  # the value of each record that Kafka has deleted, by position
        self.cut = set()  # the names of requests that were cut off the log, whose positions others have taken
        self._traffic, self._said, self._fault = traffic.traffic(seed, patience), defaultdict(list), None

    def __enter__(self):
        live = self.live
        with contextlib.ExitStack() as stack:
            enter = stack.enter_context
            live.client.create_many(traffic.cluster_objects())
            self._pods = enter(Recorder(live.cluster.kubeconfig, "Pod", audit.pod_state))
            self._volumes = enter(Recorder(live.cluster.kubeconfig, "PersistentVolume", audit.volume_state))
            self._claims = enter(Recorder(live.cluster.kubeconfig, "ResourceClaim", audit.claim_state))
            options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "max_poll_records": 10_000}
            self._feed = enter(KafkaConsumer(bootstrap_servers=live.broker.address, **options))
            self._feed.assign(
                [TopicPartition(live.kafka.decisions_topic, n) for n in range(live.kafka.topic_partitions)]
            )
            enter(self.replicas)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def strike(self, fault, records):
        """Send at least so many records around the fault. Returns how long the failover took, if it forces one."""
        leader, goal, self._fault = self.replicas.await_leader(), self.sent + records, fault
        self.send_traffic(records // 3)
        verb, _, target = fault.partition(" ")
        failover = None
        if fault in _SCRIPTED:
            _SCRIPTED[fault](self)
        elif verb == "stop":
            began = time.time()
            leader.send(signal.SIGTERM)
            failover = self._await_successor(leader, began)
        elif verb == "silence":
            began, relay = time.time(), self.replicas.relays[leader][target]
            relay.silence()
            failover = self._await_successor(leader, began)
            relay.resume()
        else:
            failover = self._trap(verb, *target.split(" ", 1))
        self.send_traffic(goal - self.sent)
        return failover

    def send(self, *values, **where):
        self.sent += len(self.live.send(*values, **where))

    def send_traffic(self, count):
        goal = self.sent + count
        while self.sent < goal:
            for key, value in next(self._traffic):
                self.send(value, key=key)
            time.sleep(0.01)

    def answer(self, name):
        """The first answer under this name, if there is one yet, other than to a cancel that took effect."""
        return next((each for each in self.said(name) if each["outcome"] in {*audit.ANSWERS} - {"cancelled"}), None)

    def said(self, name):
        """Every decision and notice so far under this name."""
        for batch in self._feed.poll(50).values():
            for record in batch:
                self._said[record.key].append(record.value)
        return [json.loads(value) for value in self._said[f"default/{name}".encode()]]

    def complain(self, problem):
        self.problems.append(f"{self._fault}: {problem}")

    def expect(self, condition, what, timeout=90):
        """Like `wait_for`, but the run notes a problem and goes on."""
        try:
            return wait_for(condition, timeout, what)
        except TimeoutError as error:
            return self.complain(error)

    def expect_answer(self, name, *allowed, timeout=90):
        """The request's answer, which should be one of these, each written "outcome reason"."""
        answer = self.expect(lambda: self.answer(name), f"an answer to {name}", timeout)
        if answer and f"{answer['outcome']} {answer['reason']}" not in allowed:
            self.complain(f"{name} is {answer['outcome']} ({answer['reason']}): {answer['message']}")
        return answer

    def expect_plain_pod_placed(self, name):
        client = self.live.client
        client.create(pod(name, cpu="0", memory="1Mi", annotations=terms(value=1)))
        self.expect(lambda: client.get("Pod", name)["spec"].get("nodeName"), f"the plain pod {name} to be bound")
        client.delete("Pod", name, grace=0)

    @contextlib.contextmanager
    def trapped(self, matches, strike, lands=True):
        """Both replicas are trapped, since a starved leader may lose its Lease unprompted. `strike` is told which."""
        owners = {relay: replica for replica, relays in self.replicas.relays.items() for relay in relays.values()}
        trap = Trap(matches, lambda relay: strike(owners[relay]), lands)
        for relay in owners:
            relay.trap = trap
        try:
            yield trap
        finally:
            trap.release.set()
            for relay in owners:
                relay.trap = None

    def await_commits(self):
        def committed():
            with contextlib.suppress(KafkaError):
                return sum(self.live.broker.committed(self.live.kafka.group).values()) >= self.sent

        self.expect(lambda: committed() or time.sleep(0.5), "every record to be committed", 300)

    def finish(self):
        """Let everything end. Returns the final decisions and a line for each broken promise."""
        live, problems, self._fault = self.live, self.problems, "at the end"
        self.replicas.await_leader()
        self.await_commits()

        def left():
            kinds = ("Pod", "Job", "PersistentVolumeClaim", "PersistentVolume")
            found = [f"{kind} {item['metadata']['name']}" for kind in kinds for item in live.client.list(kind)]
            claims = {each["metadata"]["name"]: allocated(each) for each in live.client.list("ResourceClaim")}
            return found + [
                f"claim {name} with {held}" for name, held in claims.items() if held or name not in traffic.NAMED_CLAIMS
            ]

        with contextlib.suppress(TimeoutError):
            wait_for(lambda: not left(), 120)
        problems += [f"{each} was left behind" for each in left()]
        self.send(*traffic.fillers())
        self.await_commits()
        decisions = [json.loads(record.value) for record in live.broker.read(live.kafka.decisions_topic)]
        decisions = [each for each in decisions if each["request"] not in self.cut]
        answers = [each for each in decisions if each["outcome"] in audit.ANSWERS]
        fillers = [each for each in answers if each["request"].startswith("default/filler-")]
        problems += [f"room is still reserved: {each['message']}" for each in fillers if each["outcome"] != "placed"]
        bound = sum(each["outcome"] == "placed" for each in fillers)
        wait_for(
            lambda: len({uid for uid, use in self._pods.states if use and use.node and "filler" in use.name}) >= bound
        )
        letters = [dict(each.headers)["source"].decode() for each in live.broker.read(live.kafka.dead_letters_topic)]
        problems += audit.breaches(self.records(), decisions, letters, self._pods.states, self.expired)
        problems += audit.overfills(self._pods.states, traffic.CORES)
        problems += audit.overfills(self._volumes.states, traffic.STORE_GIB)
        problems += audit.device_breaches(self._claims.states, self._pods.states)
        problems += [f"{each.log} has a traceback" for each in self.replicas if "Traceback" in each.log.read_text()]
        return answers, problems

    def bound_with_devices(self):
        return len({uid for uid, use in self._pods.states if use and use.node and use.wants_devices})

    def records(self):
        """The value of each record that is on the requests topic, by position."""
        found = self.live.broker.read(self.live.kafka.requests_topic)
        return {f"{each.topic}/{each.partition}/{each.offset}": each.value for each in found}

    def _trap(self, verb, when, step):
        """A paused leader's write is held until its successor has been at work, and then lands."""
        struck = []

        def strike(leader):
            if verb == "upgrade":
                self.replicas.upgrade()
            else:
                leader.send(signal.SIGKILL if verb == "kill" else signal.SIGSTOP)
            struck.extend((leader, time.time()))

        with self.trapped(STEPS[step], strike, lands=when == "after" or verb == "pause") as trap:
            if verb != "pause":
                trap.release.set()
            wait_for(lambda: trap.sprung.wait(0.3) or self.send_traffic(5), 120, f"a {step}")
            leader, began = struck
            failover = self._await_successor(leader, began)
            if verb == "pause":
                time.sleep(self.chance.uniform(0, 4))
        if verb == "pause":
            leader.send(signal.SIGCONT)
        return None if verb == "upgrade" else failover  # An upgrade has no standby.

    def _await_successor(self, leader, began):
        """Seconds from the fault until a new leader's answer to a new record has been read."""
        self.send_traffic(10)
        (standby,) = (each for each in self.replicas if each is not leader)
        has_said, name = self.replicas.has_said, f"probe-{self.sent}"
        wait_for(lambda: has_said(standby, "ready") or has_said(leader, "ready", began), 180, "a new leader")
        self.send(None, key=f"default/{name}".encode())
        wait_for(lambda: self.answer(name), 180, "an answer")
        return time.time() - began
