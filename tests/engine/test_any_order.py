"""Random requests, faults and orders of events. ENGINE_EXAMPLES sets how many histories are tried."""

import math
import os
import random
from collections import Counter, deque

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from msgspec.structs import replace

from scheduler_plugin.engine import events
from scheduler_plugin.model.decision import Placement
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.storage import Claim, Volume
from scheduler_plugin.model.wire import Owner
from scheduler_plugin.planners.rebalance_plan import Admission, EvictedPod, Move, Plan, Step
from scheduler_plugin.queueing.workload import State
from tests.engine import recount
from tests.engine.shapes import away_from, beside, job_of, member
from tests.engine.world import World, record
from tests.rig.objects import RACK, claim, mount, node, pod, scratch, storage_class, terms, volume

OURS = ("scheduler_plugin.engine.", "scheduler_plugin.queueing.", "scheduler_plugin.placement.reservations")
NODES = ("n0", "n1", "n2", "n3")
PARTS = ("Pod", "Job", "Claim", "Volume", "Node", "writes", "answers", "controllers")
SHAPES = {
    "plain": {},
    "large": {"cpu": "4"},
    "scratch": {"volumes": [scratch("4Gi", "near")]},
    "two claims": {"volumes": [scratch("3Gi", "near"), scratch("5Gi", "far", "more")]},
    "shared": {"volumes": [mount("shared")]},
    "static": {"volumes": [scratch("1Gi", "static")]},
    "immediate": {"volumes": [scratch("1Gi", "immediate"), scratch("1Gi", "far", "more")]},
    "labelled": {"labels": {"app": "db"}},
    "urgent": {"priority": 5, "cpu": "2"},
    "urgent and large": {"priority": 9, "cpu": "3"},
    "meek": {"priority": 9, "cpu": "2", "preemptionPolicy": "Never"},
    "lender's": {"namespace": "lab", "cpu": "2"},
    "sociable": {"affinity": beside("db")},
    "solitary": {"affinity": away_from("db")},
    "gated": {"schedulingGates": [{"name": "example.com/gate"}]},
}
ADMISSIONS = {
    "as asked": lambda pod: pod,
    "larger": lambda pod: replace(pod, requests=tuple((name, 2 * amount) for name, amount in pod.requests)),
    "gated": lambda pod: replace(pod, gated=True),
    "bound": lambda pod: replace(pod, node="n1"),
}
shapes, waits = st.sampled_from(list(SHAPES)), st.sampled_from(["0s", "3s", "40s"])
SEEN = Counter()  # of evictions, over all histories
seeds = st.integers(0, 2**16)


def a_node(name, cpu="4", **spec):
    rack = "a" if name < "n2" else "b"
    return node(name, cpu, labels={RACK: rack}, annotations=terms(storage_capacity="12Gi"), **spec)


class AnyOrder(RuleBasedStateMachine):
    world = None

    @initialize(seed=seeds, hints=st.integers(0, 2), slot_size=st.sampled_from([2, 512]), late=st.sampled_from(PARTS))
    def begin(self, seed, hints, slot_size, late):
        self.random, self.late, self.count = random.Random(seed), late, 0
        self.gangs, self.disturbed = {}, set()
        preempts = self.random.random() < 0.6
        self.world = World(
            *map(a_node, NODES),
            storage_class("near", "rack"),
            storage_class("far", "cluster"),
            storage_class("static", "rack", "kubernetes.io/no-provisioner"),
            storage_class("immediate", "rack") | {"volumeBindingMode": "Immediate"},
            claim("shared", "6Gi", "near"),
            policy=self.random.choice(["binpack", "spread"]),
            autoscaler_hints=hints,
            slot_size=slot_size,
            start_timeout=8,
            hold_timeout=5,
            starvation_wait=2,
            keep_finished=10,
            kubelet_retries=2,
            preemption=preempts,
            min_runtime=self.random.choice([0, 0, 1]),
            tenants={"lab": {"guaranteed": 0.5, "lend": True}} if preempts else {},
            rebalance={"preemption": True, "interval": 1, "waiting_interval": 1, "backlog_size": 3, "cooldown": 0},
        )
        self.server = self.world.server
        self.world.engine.handle(events.RebalancingStarted(may_evict=True))

    def new_name(self):
        self.count += 1
        return f"w{self.count}"

    def any_of(self, kind, test=lambda _: True):
        found = [each for each in self.server.all(kind) if test(each)]
        return self.random.sample(found, min(len(found), 1))

    def churn(self):
        """A few things happen, and one part of the system lags."""
        for _ in range(self.random.choice([0, 2, 5, 12, 30])):
            moves = self.server.moves()
            parts = [part for part in moves if part != self.late or self.random.random() < 0.1]
            if parts and self.random.random() < 0.85:
                self.world.do(self.random.choice(moves[self.random.choice(parts)]))
            else:
                self.world.wait(self.random.choice([0.06, 0.06, 0.5]))

    def disturb(self, pod):
        self.disturbed |= {pod.terms.group, pod.request_name}

    @rule(shape=shapes, wait=waits, copies=st.integers(1, 3))
    def request_pods(self, shape, wait, copies):
        for _ in range(copies):
            self.world.send(pod(self.new_name(), annotations=terms(max_wait=wait), **SHAPES[shape]))
        self.churn()

    @rule(shape=shapes, wait=waits, size=st.integers(1, 3), more=st.integers(0, 2), odd=st.integers(0, 9))
    def request_a_job(self, shape, wait, size, more, odd):
        least = {"group_size": max(size - 1, 1)} if odd in (6, 7) else {}
        template = pod(name := self.new_name(), annotations=terms(max_wait=wait, **least), **SHAPES[shape])
        # One with more completions runs narrower if the nodes shrink.
        self.gangs[f"{template['metadata'].get('namespace', 'default')}/{name}"] = least.get(
            "group_size", 1 if more and shape == "large" else size
        )
        self.world.send(job_of(template, size, size + more, suspend=odd > 7))
        self.churn()

    @rule(shape=st.sampled_from(["plain", "large", "urgent", "scratch"]), count=st.integers(1, 3), gang=st.booleans())
    def add_a_replica_set(self, shape, count, gang):
        name = self.new_name()
        said = terms(move="both", **({"group": name, "group_size": count} if gang else {}))
        template = record(pod(name, annotations=said, **SHAPES[shape]))
        self.server.replica_sets[name] = (
            replace(template, owner=Owner("ReplicaSet", name, name, True), phase="Pending"),
            count,
        )
        self.churn()

    @rule(shape=st.sampled_from(["urgent", "urgent and large", "lender's"]), size=st.integers(1, 3), job=st.booleans())
    def crowd_out(self, shape, size, job):
        """The pool fills up, and then work comes that may evict."""
        for _ in range(3):
            (self.request_a_job("plain", "40s", 3, 0, 0) if job else self.add_a_replica_set("large", 1, False))
        self.add_a_replica_set("plain", 3, True)
        self.world.run(0.2)
        if job:
            self.request_a_group([shape] * size, size, "40s", direct=size == 2)
        else:
            self.request_a_job(shape, "40s", size, 0, 0)

    @rule(steps=st.integers(0, 4))
    def answer_with_any_plan(self, steps):
        """Planners only propose, so no plan may do harm."""
        self.world.run(self.random.choice([0.1, 1.1]))
        if self.server.situations:
            waiting = list(self.server.situations.pop().waiting)
            admissions = [self.any_admission(key) for key in waiting if self.random.random() < 0.3]
            plan = Plan("any", admissions, [self.any_step(waiting) for _ in range(steps)])
            self.world.do(lambda: self.world.engine.handle(events.Planned(plan)))
        self.churn()

    @rule(count=st.integers(1, 2), gang=st.booleans())
    def move_a_replica_set(self, count, gang):
        """Few plans that are wholly random can be carried out."""
        self.add_a_replica_set("plain", count, gang)
        owner = f"w{self.count}"
        self.world.run(1.1)
        pods = [each for each in self.server.all(Pod) if each.node and each.owner and each.owner.name == owner]
        if pods and self.server.situations:
            self.server.situations.pop()
            moves = [Move(each.key, each.uid, each.node, self.random.choice(NODES), {}, -9.0, -9.0) for each in pods]
            plan = Plan("any", [], [Step(tuple(moves), (), None)])
            self.world.do(lambda: self.world.engine.handle(events.Planned(plan)))
        self.churn()

    def any_admission(self, key, where=None):
        return Admission(key, Placement(key, where or self.random.choice(NODES), {}, 0.0, 0.0))

    def any_step(self, waiting):
        where, running = self.random.choice(NODES), [each for each in self.server.all(Pod) if each.node]
        pods = [each for each in running if each.node == where and self.random.random() < 0.8]
        admits = self.any_admission(self.random.choice(waiting), where) if waiting and pods else None
        if admits and self.random.random() < 0.6:
            return Step((), tuple(EvictedPod(each.key, each.uid, each.node, 0.0) for each in pods), admits)
        if pods and not admits and pods[0].owner:
            pods = [each for each in running if each.owner == pods[0].owner]
        moves = [Move(each.key, each.uid, each.node, self.random.choice(NODES), {}, -9.0, -9.0) for each in pods]
        return Step(tuple(moves), (), admits)

    @rule(mix=st.lists(shapes, min_size=2, max_size=4), size=st.integers(2, 3), wait=waits, direct=st.booleans())
    def request_a_group(self, mix, size, wait, direct):
        self.gangs[group := self.new_name()] = size
        for shape in mix:
            (self.world.add if direct else self.world.send)(member(self.new_name(), group, size, wait, **SHAPES[shape]))
            if self.random.random() < 0.3:
                self.churn()
        self.churn()

    @rule(shape=shapes)
    def add_a_pending_pod(self, shape):
        self.world.add(pod(self.new_name(), **SHAPES[shape]))
        self.churn()

    @rule(shape=st.sampled_from(["plain", "large", "labelled", "solitary"]), where=st.sampled_from(NODES))
    def add_a_foreign_pod(self, shape, where):
        self.world.add(pod(self.new_name(), schedulerName="other", nodeName=where, **SHAPES[shape]))
        self.churn()

    @rule(again=st.booleans())
    def cancel(self, again):
        name = f"w{max(self.count - self.random.randrange(4), 0)}"
        self.world.cancel(name)
        if again:
            self.churn()
            self.disturbed.add(f"default/{name}")
            self.world.send(pod(name, annotations=terms(max_wait="3s"), **SHAPES["scratch"]))
        self.churn()

    @rule(how=st.sampled_from(["delete", "finish", "fail", "bind", "ungate", "label"]))
    def touch_a_pod(self, how):
        suits = {
            "delete": lambda pod: not pod.node or self.random.random() < 0.3,
            "bind": lambda pod: not pod.node and not pod.gated,
            "ungate": lambda pod: pod.gated,
            "label": lambda pod: True,
        }.get(how, lambda pod: pod.phase == "Running" and not pod.deleting)
        for each in self.any_of(Pod, suits):
            changes = {
                "bind": {"node": "n2"},
                "ungate": {"gated": False},
                "label": {"labels": each.labels | {"a": "b"}},
            }
            if how not in ("ungate", "label"):
                self.disturb(each)
            if how in changes:
                self.server.put(replace(each, **changes[how]))
            elif how == "delete":
                self.server.delete_pod(each)
            else:
                self.server.finish(each, "Succeeded" if how == "finish" else "Failed")
        self.churn()

    @rule(parallelism=st.sampled_from([None, 0, 1, 3]))
    def delete_or_resize_a_job(self, parallelism):
        for job in self.any_of(Job):
            self.disturbed.add(job.key)
            if parallelism is None:
                self.server.remove(job)
            else:
                self.server.resize(job, parallelism)
        self.churn()

    @rule(name=st.sampled_from(NODES), cpu=st.sampled_from(["0", "2", "4", "8"]), cordoned=st.integers(0, 3))
    def change_a_node(self, name, cpu, cordoned):
        changed = self.world.add(a_node(name, cpu, unschedulable=cordoned == 3))
        if cpu == "0":
            self.server.remove(changed)
        self.churn()

    @rule(how=st.sampled_from(["offer", "offer", "take back", "replace claim"]), site=st.sampled_from(NODES))
    def change_storage(self, how, site):
        if how == "offer":
            self.world.add(volume(self.new_name(), "1Gi", "static", annotations=terms(storage_node=site)))
        elif how == "take back":
            for each in self.any_of(Volume, lambda volume: not volume.claim_key):
                self.server.remove(each)
        else:
            self.server.remove(self.server.stored[Claim]["default/shared"])
            self.churn()
            self.world.add(claim("shared", "6Gi", "near"))
        self.churn()

    @rule(site=st.sampled_from(NODES), mode=st.sampled_from([None, "decline", "stall", "n3"]))
    def upset_the_provisioner(self, site, mode):
        self.server.provisioning[site] = mode
        self.churn()

    @rule(faults=st.lists(st.sampled_from([None, "fail", "fail", "repeat"]), max_size=8), refusals=st.integers(0, 3))
    def upset_writes_and_kubelets(self, faults, refusals):
        self.server.faults, self.server.kubelet_refusals = faults, refusals
        self.churn()

    @rule(admission=st.sampled_from(["as asked", *ADMISSIONS]), late=st.sampled_from(PARTS))
    def change_admission_and_lag(self, admission, late):
        self.server.admit, self.late = ADMISSIONS[admission], late
        self.churn()

    @rule(kind=st.sampled_from([Pod, Pod, Job, Claim, Volume, Node]))
    def list_again(self, kind):
        self.server.list_again(kind)
        self.churn()

    @rule(seconds=st.sampled_from([0.06, 1, 9]))
    def let_time_pass(self, seconds):
        self.world.wait(seconds)
        self.churn()

    @rule()
    def nothing_parked_could_run(self):
        self.world.run(1)
        self.stop_planning()
        engine = self.world.engine
        for workload in engine.queue.parked() if engine.queue.look_time() == math.inf else ():
            if workload.size == 1 and not workload.sample.volumes and not engine.reservations.claimed:
                assert workload.state is State.WAITING
                assert not recount.could_run(engine, workload.sample), workload.refusal

    def stop_planning(self):
        if self.server.situations:
            self.server.situations.clear()
            self.world.do(lambda: self.world.engine.handle(events.Planned(None)))

    def teardown(self):
        if self.world is None:
            return
        world, server = self.world, self.server
        server.admit = ADMISSIONS["as asked"]
        server.provisioning.clear()
        self.stop_planning()
        world.run(100)
        self.nothing_parked_could_run()
        self.check_decisions()
        self.check_gangs()
        self.check_notices()
        server.replica_sets.clear()
        for kind in (Job, Pod, Claim, Volume):
            for each in server.all(kind):
                server.remove(each)
        world.run(1300)
        world.add(a_node("n4"))  # What no longer waits is forgotten at the next change.
        world.run(2)
        assert not (world.engine.moves.is_busy or world.engine.preemption.is_busy)
        SEEN.update(world.engine.evictions.counts)
        assert not (left := list(leftovers(world.engine, "engine", set()))), left
        cluster = world.engine.cluster
        assert not (cluster.pods or cluster.ledger.holdings or cluster.claims.promises or cluster.pools.charges)

    def check_decisions(self):
        decisions, pods = self.server.decisions, self.server.all(Pod)
        answers = [each for each in decisions if each.answers_record]
        assert Counter(each.source for each in answers) == Counter(self.world.sent)
        bound = {(pod.source, pod.key, pod.node) for pod in self.server.bound}
        assert len({pod.uid for pod in self.server.bound}) == len(self.server.bound)
        for each in answers:
            source = str(each.source)
            ours = [pod for pod in self.server.bound if pod.source == source]
            if each.outcome != "placed":
                assert not ours
                assert not [left for left in pods + self.server.all(Job) if left.source == source]
            elif each.node:
                assert len(ours) <= 1 + sum(
                    other.outcome == "retried" for other in decisions if other.source == each.source
                )
                assert (source, each.request, each.node) in bound or each.node in ("n1", "n2")  # or bound by another

    def check_notices(self):
        notices = Counter((each.request, each.node) for each in self.server.decisions if each.outcome == "evicted")
        assert notices >= Counter((each.request_name, each.node) for each in self.server.evicted)
        SEEN["members of gangs"] += sum(bool(each.terms.group) for each in self.server.evicted)

    def check_gangs(self):
        """Unless one of its pods was taken from it or could not be bound, a gang is whole or has nothing."""
        running = Counter()
        for each in self.server.refused_binds + self.server.evicted:
            self.disturb(each)
        for each in self.server.bound:
            if self.server.stored[Pod].get(each.uid, each).phase != "Running":
                self.disturb(each)
        for each in self.server.all(Pod):
            if each.node:
                running[each.terms.group or each.request_name] += 1
                if each.uid not in {bound.uid for bound in self.server.bound}:
                    self.disturb(each)
        for each in self.server.decisions:
            if each.reason == "NothingToPlace" or each.outcome == "retried":
                self.disturbed.add(each.request)
        for name, size in self.gangs.items():
            assert name in self.disturbed or not 0 < running[name] < size, name


def leftovers(value, path, seen):
    """The paths of the engine's own containers that are not empty."""
    if isinstance(value, dict | set | list | deque):
        if value and not path.endswith(
            (
                "names._placed",
                "cycle.attempts",
                "_handlers",
                "table",
                "_last_progress",
                ".counts",
                "_resting",
                "_histories",
                "_seen_once",
                "_recurring",
                "_follow_ups._habits",
                "_follow_ups._kept",
                "_offered",
                "_backlog._members",
                "timers._heap",
            )
        ):
            yield path
    elif type(value).__module__.startswith(OURS) and id(value) not in seen:
        seen.add(id(value))
        names = getattr(value, "__struct_fields__", None) or getattr(value, "__dataclass_fields__", None) or vars(value)
        for name in names:
            if name.lstrip("_") != "settings":
                yield from leftovers(getattr(value, name), f"{path}.{name}", seen)


HISTORIES = settings(
    max_examples=int(os.environ.get("ENGINE_EXAMPLES", "100")),
    stateful_step_count=30,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
)


def test_any_order():
    run_state_machine_as_test(AnyOrder, settings=HISTORIES)
    print(dict(SEEN))
    assert all(SEEN[each] for each in ("moved", "preempted", "reclaimed", "refused", "members of gangs")), SEEN
