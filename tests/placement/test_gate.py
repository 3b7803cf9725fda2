"""The gate refuses every kind of wrong proposal, and a refusal leaves the books as they were."""

import pytest

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.sides.storage.need import EXISTING, STORAGE
from tests.cluster.support import at, cluster_of, place, read, running
from tests.rig.objects import HOSTNAME, claim, mount, node, pod, scratch, storage_class, storage_node, terms, volume

WEB = {"labelSelector": {"matchLabels": {"app": "web"}}, "topologyKey": HOSTNAME}
APART = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [WEB]}}
PORT = [{"name": "main", "ports": [{"hostPort": 80}]}]
HERE = at("east", "1")


@pytest.fixture
def books():
    return cluster_of(
        node("good", labels=HERE),
        node("other", labels=HERE),
        node("full", labels=HERE),
        node("cordoned", labels=HERE, unschedulable=True),
        node("foreign", labels=HERE | {"coupled-scheduler/pool": "other"}, annotations=terms(storage_capacity="9Gi")),
        storage_node("near", "10Gi", HERE),
        storage_node("far", "99Gi", at("east", "2")),
        storage_class("fast", "rack"),
        storage_class("static", provisioner="kubernetes.io/no-provisioner"),
        volume("free", "5Gi", "static", {HOSTNAME: "good"}),
        claim("shared", "4Gi", "fast"),
        running(pod("filler", "8"), "full"),
        running(pod("stranded"), "gone"),
        tenants={"small": {"maximum": 0.01}},
    )


def state(cluster):
    cluster.pools.refresh()
    free = cluster.ledger.free.tolist(), cluster.pools.free.tolist()
    return free, list(cluster.ledger.holdings), list(cluster.claims.promises), set(cluster.claims.promised_volumes)


def propose(cluster, ask, node_name, *sites, key="new"):
    node_row, *site_rows = (cluster.nodes.rows.get(name, name) for name in (node_name, *sites))
    return gate.admit(cluster, key, Proposal(ask, node_row, {STORAGE: tuple(site_rows)} if site_rows else {}), 0.0)


def wanting(*sizes, class_name="fast", name="new"):
    return pod(name, volumes=[scratch(size, class_name, f"v{index}") for index, size in enumerate(sizes)])


WRONG = {
    "a full node": (pod("new"), ["full"]),
    "a tainted node": (pod("new"), ["near"]),
    "a cordoned node": (pod("new"), ["cordoned"]),
    "a node of another pool": (pod("new"), ["foreign"]),
    "a node known only by its pods": (pod("new", "0", "0"), ["gone"]),
    "a row below the first": (pod("new"), [-16]),
    "a row beyond the last": (pod("new"), [10**6]),
    "a node outside the selector": (pod("new", nodeSelector={HOSTNAME: "other"}), ["good"]),
    "a resource that no node has": (pod("new", containers=[{"resources": {"limits": {"a.io/b": "1"}}}]), ["good"]),
    "a gated pod": (pod("new", schedulingGates=[{"name": "wait"}]), ["good"]),
    "a pod with a missing claim": (pod("new", resourceClaims=[{"name": "gpu", "resourceClaimName": "x"}]), ["good"]),
    "a tenant over its share": (pod("new", namespace="small"), ["good"]),
    "a missing claim": (pod("new", volumes=[mount("missing")]), ["good"]),
    "a site for a pod with no claims": (pod("new"), ["good", "near"]),
    "too few sites": (wanting("1Gi", "1Gi"), ["good", "near"]),
    "a site with no pool": (wanting("1Gi"), ["good", "other"]),
    "a site of another pool": (wanting("1Gi"), ["good", "foreign"]),
    "a site beyond the last row": (wanting("1Gi"), ["good", 10**6]),
    "a site out of reach": (wanting("1Gi"), ["good", "far"]),
    "a site too small": (wanting("11Gi"), ["good", "near"]),
    "claims that fit only singly": (wanting("6Gi", "6Gi"), ["good", "near", "near"]),
    "an existing volume where there is none": (wanting("1Gi"), ["good", EXISTING]),
    "an existing volume on another node": (wanting("1Gi", class_name="static"), ["other", EXISTING]),
    "one existing volume for two claims": (wanting("1Gi", "1Gi", class_name="static"), ["good", EXISTING, EXISTING]),
    "a site in a class that makes no volumes": (wanting("9Gi", class_name="static"), ["good", "good"]),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_proposal_is_refused(books, case):
    document, places = WRONG[case]
    before = state(books)
    assert isinstance(propose(books, Ask(books, read(document)), *places), Refusal)
    assert state(books) == before


OVERTAKEN = {
    "compute": (pod("first", "5"), pod("new", "5"), []),
    "a host port": (pod("first", containers=PORT), pod("new", containers=PORT), []),
    "its anti-affinity": (pod("first", labels={"app": "web"}), pod("new", affinity=APART), []),
    "the other's anti-affinity": (pod("first", affinity=APART), pod("new", labels={"app": "web"}), []),
    "a pool": (wanting("6Gi", name="first"), wanting("6Gi"), ["near"]),
    "a volume": (wanting("1Gi", class_name="static", name="first"), wanting("1Gi", class_name="static"), [EXISTING]),
}


@pytest.mark.parametrize("case", OVERTAKEN)
def test_a_proposal_overtaken_within_its_slot_is_refused_until_the_other_is_undone(books, case):
    *documents, sites = OVERTAKEN[case]
    first, second = (Ask(books, read(document)) for document in documents)
    before = state(books)
    assert propose(books, first, "good", *sites, key="first").node == "good"
    assert propose(books, second, "good", *sites) is gate.STALE
    books.release("first")
    assert state(books) == before
    assert propose(books, second, "good", *sites).node == "good"


def test_one_key_cannot_hold_two_places(books):
    ask = Ask(books, read(pod("new")))
    assert propose(books, ask, "good").node == "good"
    assert propose(books, ask, "other") is gate.STALE


def test_a_shared_claim_is_promised_once_and_for_as_long_as_either_pod_needs_it(books):
    before = state(books)
    placed = [place(books, pod(name, volumes=[mount("shared")])) for name in ("first", "second")]
    assert [each.volumes for each in placed] == [{"data": "near"}] * 2
    books.release("first")
    assert propose(books, Ask(books, read(wanting("7Gi"))), "good", "near") is gate.STALE
    assert propose(books, Ask(books, read(wanting("6Gi"))), "good", "near").volumes == {"v0": "near"}
    books.release("second")
    books.release("new")
    assert state(books) == before


def test_a_named_place_falls_back_to_the_nearest_storage_but_never_to_another_node(books):
    new = read(wanting("1Gi"))
    assert gate.admit_at(books, "new", new, "unknown", {}, 0.0) is gate.STALE
    assert gate.admit_at(books, "new", new, "full", {"v0": "near"}, 0.0) is gate.STALE
    assert gate.admit_at(books, "new", new, "good", {"v0": "far"}, 0.0).volumes == {"v0": "near"}
