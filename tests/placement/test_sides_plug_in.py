"""A second side that only the list knows of: numbered sockets on each node, which must be wired before the bind."""

import numpy as np
import pytest

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.model.context import Namespace
from scheduler_plugin.placement import gate, sides
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.options import equivalence_key, options_for
from scheduler_plugin.placement.placer import Want
from scheduler_plugin.placement.preparation import Preparation
from scheduler_plugin.placement.sides.base import Choice, Need, Obstacle, Preparer, Side
from scheduler_plugin.policies.registry import POLICIES
from tests.cluster.support import at, cluster_of, placer_of, policy_of, read
from tests.planners.layouts import racks, reader
from tests.planners.test_rebalance import destinations, plan
from tests.policies.test_published import replay
from tests.rig.objects import manifest, node, pod, scratch, storage_class, storage_node, terms


class Sockets(Side):
    name = "sockets"

    def __init__(self, cluster):
        super().__init__(cluster)
        self.taken = {}  # by key: the row and the numbers

    def applies(self, pod):
        return "sockets" in pod.labels

    def need(self, pod):
        if not pod.labels["sockets"].isdigit():
            raise Obstacle("BadSockets", "its count of sockets is no number")
        return SocketNeed(self, int(pod.labels["sockets"]))

    def preparer(self, writes):
        return Wiring(self, writes)

    def free(self, row):
        record = self.cluster.nodes.records[row]
        used = {number for at_row, numbers in self.taken.values() if at_row == row for number in numbers}
        return sorted(set(range(int(record.labels.get("sockets", 0)) if record else 0)) - used)


class SocketNeed(Need):
    shortage = "short of sockets"

    def __init__(self, side, count):
        self.side, self.count = side, count

    def cost(self, stake, price):
        return np.array([0.0 if self.choose(row, 0, None) else np.inf for row in range(self.side.cluster.nodes.size)])

    def choose(self, node, stake, price):
        free = self.side.free(node)
        return Choice(tuple(free[: self.count])) if len(free) >= self.count else None

    def reserve(self, key, pod, node, pick):
        if len(set(pick or ()) & set(self.side.free(node))) != self.count:
            return None
        self.side.taken[key] = node, pick
        return 0.0

    def release(self, key, pod):
        del self.side.taken[key]


class Wiring(Preparer):
    """A pod is wired once there is a namespace of its name, which stands in for an object of the side's own."""

    def __init__(self, side, writes):
        super().__init__(writes)
        self.side, self.asked = side, set()

    def begin(self, key, pod):
        return [f"wire:{pod.name}"]

    def advance(self, key, pod, now):
        if key not in self.asked:
            self.asked.add(key)
            self.writes.append(("wire", self.side.taken[key][1]))
        return self.is_complete(pod)

    def is_complete(self, pod):
        return pod.name in self.side.cluster.table(Namespace)

    def changed(self, kind, key, record):
        return [f"wire:{key}"] if kind is Namespace else []

    def stalled(self, pod, now):
        return [] if self.is_complete(pod) else [f"the sockets of {pod.key}"]


@pytest.fixture(autouse=True)
def _plugged_in(monkeypatch):
    monkeypatch.setattr(sides, "SIDES", [*sides.SIDES, Sockets])


def two_racks():
    """Only `both` has sockets and storage in reach."""
    return [
        node("no-sockets", labels=at("east", "1")),
        node("no-storage", labels=at("east", "2") | {"sockets": "9"}),
        node("both", labels=at("east", "1") | {"sockets": "4"}),
        storage_node("store", "99Gi", at("east", "1")),
        storage_class("fast", "rack"),
    ]


def wired(name, count, disk="1Gi", **more):
    return pod(name, labels={"sockets": str(count)}, volumes=[scratch(disk, "fast")] if disk else [], **more)


def taken(cluster):
    return {key: numbers for key, (_, numbers) in sides.sides_of(cluster)[-1].taken.items()}


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_chooses_compute_and_both_sides_at_once(policy):
    cluster = cluster_of(*two_racks())
    placer = placer_of(cluster, policy)
    first, second, third = (placer.each([Want(name, read(wired(name, 2)), True)], 0.0)[0] for name in "abc")
    for each in (first, second):
        assert (each.placement.node, each.placement.volumes) == ("both", {"data": "store"})
    assert taken(cluster) == {"a": (0, 1), "b": (2, 3)}
    assert third.nodes == {"short of sockets": 2, "with no storage in reach that has room": 1, "tainted": 1}
    cluster.release("a")
    assert taken(cluster) == {"b": (2, 3)} and list(cluster.claims.promises) == ["default/b-data"]


@pytest.mark.parametrize("policy", ["coupled", "coupled-random"])
def test_the_published_rule_and_the_search_name_the_same_price(policy):
    cluster = cluster_of(*two_racks()[2:])
    placer_of(cluster).each([Want("load", read(pod("load", "4", volumes=[scratch("50Gi", "fast")])))], 0.0)
    documents = wired("new", 1), pod("new", volumes=[scratch("1Gi", "fast")])
    searched, listed = (
        next(policy_of(cluster, policy).propose([Ask(cluster, read(each), must_place=True)], 0.0)) for each in documents
    )
    assert searched.price == pytest.approx(listed.price) and listed.price > 0


def test_the_gate_gives_back_one_side_when_another_refuses():
    cluster = cluster_of(*two_racks())
    rows, ask = cluster.nodes.rows, Ask(cluster, read(wired("new", 1)))
    for picks in ({"storage": (rows["store"],), "sockets": (7,)}, {"storage": (rows["store"],)}, {"sockets": (0,)}):
        assert gate.admit(cluster, "key", Proposal(ask, rows["both"], picks), 0.0) is gate.STALE
        assert not (cluster.ledger.holdings or cluster.claims.promises or taken(cluster))


def test_a_named_node_gets_a_pick_on_every_side():
    cluster, new = cluster_of(*two_racks()), read(wired("new", 3))
    assert gate.admit_at(cluster, "key", new, "no-sockets", {"data": "store"}, 0.0) is gate.STALE
    assert gate.admit_at(cluster, "key", new, "both", {"data": "store"}, 0.0).node == "both"
    assert taken(cluster) == {"key": (0, 1, 2)}


def test_a_gang_is_arranged_around_it_or_holds_nothing():
    cluster = cluster_of(node("four", labels={"sockets": "4"}), node("two", "9", labels={"sockets": "2"}))
    wants = [Want(str(index), read(wired(f"p{index}", count, None))) for index, count in enumerate([2, 4, 1])]
    assert isinstance(placer_of(cluster).together(wants, 0.0), Refusal) and not taken(cluster)
    assert [each.placement.node for each in placer_of(cluster).together(wants[:2], 0.0)] == ["two", "four"]


def test_its_obstacle_is_the_refusal_and_its_needs_tell_pods_apart():
    cluster = cluster_of(*two_racks())
    pods = [read(wired(f"p{index}", count)) for index, count in enumerate([1, 1, 2, "many"])]
    keys = [equivalence_key(cluster, each, options_for(cluster, each)) for each in pods]
    assert [keys.index(key) for key in keys] == [0, 0, 2, 3]
    assert placer_of(cluster).each([Want("key", pods[-1])], 0.0)[0].reason == "BadSockets"


def test_a_pod_is_ready_once_what_the_side_wrote_has_taken_effect():
    cluster, new = cluster_of(*two_racks()), read(wired("new", 2, None))
    preparation = Preparation(cluster)
    assert preparation.is_needed(new) and not preparation.is_needed(read(pod("plain")))
    placer_of(cluster).together([Want("key", new)], 0.0)
    preparation.begin("key", new)
    assert (preparation.advance("key", new, 0.0), preparation.take_writes()) == (False, [("wire", (0, 1))])
    assert preparation.stalled(new, 0.0) == ["the sockets of default/new"]
    assert preparation.failed("wire:new") == ["key"]
    cluster.observe(wire := read(manifest("v1", "Namespace", "new")))
    assert preparation.changed(Namespace, "new", wire) == ["key"]
    assert (preparation.advance("key", new, 1.0), preparation.take_writes()) == (True, [])
    preparation.stop("key")
    assert preparation.changed(Namespace, "new", wire) == []


def test_the_engine_places_by_it(monkeypatch):
    monkeypatch.setattr(Sockets, "preparer", Side.preparer)
    requests = [wired(name, count, annotations=terms(max_wait="0s")) for name, count in (("some", 4), ("many", 5))]
    decisions = replay(two_racks(), requests)
    assert (decisions["some"].node, decisions["many"].reason) == ("both", "NoRoom")


def test_the_rebalancer_leaves_its_pods_where_they_are():
    readers = reader("plain", "a-0"), reader("wired", "a-0", labels={"sockets": "1"})
    assert list(destinations(plan(racks(), *readers))) == ["plain"]
