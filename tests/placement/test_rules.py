"""Rules that the differential test cannot reach: soft ones, our own, alpha features, and changes over time."""

import pytest

from scheduler_plugin.model.csi import Attachment
from scheduler_plugin.model.keys import dataset_label
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.placement.ask import Ask
from scheduler_plugin.placement.options import options_for
from scheduler_plugin.placement.search import best_place
from tests.cluster.support import STORAGE, at, cluster_of, observe, open_nodes, place, read, running
from tests.rig.objects import (
    DRIVER,
    HOSTNAME,
    ZONE,
    claim,
    manifest,
    mount,
    node,
    pod,
    scratch,
    storage_class,
    storage_node,
    terms,
    volume,
)

REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"
WEB = {"labelSelector": {"matchLabels": {"app": "web"}}, "topologyKey": HOSTNAME}
APART = {"podAntiAffinity": {REQUIRED: [WEB]}}


def preferring_node(name):
    preference = {"matchExpressions": [{"key": HOSTNAME, "operator": "In", "values": [name]}]}
    return {"nodeAffinity": {PREFERRED: [{"weight": 1, "preference": preference}]}}


def web_on(name):
    return running(pod("web", labels={"app": "web"}), name)


def soft_case(rule, good, bad):
    """Two nodes that differ only in what the rule says of them."""
    taints = [{"key": "slow", "effect": "PreferNoSchedule"}] if rule == "taint" else []
    term = [{"weight": 1, "podAffinityTerm": WEB}]
    others, spec = {
        "taint": ([], {}),
        "node affinity": ([], {"affinity": preferring_node(good)}),
        "pod affinity": ([web_on(good)], {"affinity": {"podAffinity": {PREFERRED: term}}}),
        "anti-affinity": ([web_on(bad)], {"affinity": {"podAntiAffinity": {PREFERRED: term}}}),
        "spread": (
            [web_on(bad)],
            {"topologySpreadConstraints": [{**WEB, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway"}]},
        ),
    }[rule]
    nodes = [node(name, taints=taints if name == bad else []) for name in "ab"]
    return cluster_of(*nodes, *others), pod("new", labels={"app": "web"}, **spec)


@pytest.mark.parametrize("rule", ["taint", "node affinity", "pod affinity", "anti-affinity", "spread"])
@pytest.mark.parametrize(("good", "bad"), ["ab", "ba"])
def test_a_soft_rule_breaks_a_tie_and_forbids_nothing(rule, good, bad):
    cluster, new = soft_case(rule, good, bad)
    assert open_nodes(cluster, new) == {"a", "b"}
    assert best_place(cluster, Ask(cluster, read(new))).node == cluster.nodes.rows[good]
    assert place(cluster, new).node == good


def test_a_soft_rule_does_not_outweigh_one_step_of_distance():
    home = node("a", labels=at("east", "1"), annotations=terms(storage_capacity="10Gi"))
    cluster = cluster_of(node("b", labels=at("east", "1")), home, storage_class("fast", "rack"))
    assert place(cluster, pod("new", affinity=preferring_node("b"), volumes=[scratch("1Gi", "fast")])).node == "a"


def test_a_cached_dataset_draws_pods_as_near_as_there_is_room():
    places = {"far": at("west", "1"), "zone": at("east", "2"), "rack": at("east", "1")}
    cache = node("cache", cpu="1", labels=at("east", "1") | {dataset_label("s3://bucket/a b"): "true"})
    cluster = cluster_of(*[node(name, cpu="1", labels=labels) for name, labels in places.items()], cache)
    annotations = terms(dataset="s3://bucket/a b", value=10, io_weight=1)
    placed = [place(cluster, pod(f"reader-{index}", annotations=annotations)) for index in range(4)]
    assert [(each.node, each.value) for each in placed] == [("cache", 10), ("rack", 9), ("zone", 5), ("far", 0)]


def test_a_dataset_that_nobody_caches_costs_nothing_and_a_cached_one_weighs_as_much_as_all_volumes():
    cache = node("cache", cpu="0", labels=at("west", "1") | {dataset_label("images"): "true"})
    store = storage_node("store", "10Gi", at("east", "1"))
    cluster = cluster_of(cache, store, node("a", labels=at("east", "1")), storage_class("fast", "rack"))
    for dataset, distance in (("unknown", 0.1), ("images", 0.55)):
        new = pod(dataset, annotations=terms(dataset=dataset), volumes=[scratch("1Gi", "fast")])
        assert place(cluster, new).distance == pytest.approx(distance)


def test_a_pod_placed_a_moment_ago_repels_others_until_its_room_is_given_back():
    cluster = cluster_of(node("a"), node("b"))
    taken = place(cluster, pod("guard", affinity=APART)).node
    assert open_nodes(cluster, pod("new", labels={"app": "web"})) == {"a", "b"} - {taken}
    assert options_for(cluster, read(pod("new", labels={"app": "db"}))).settled
    cluster.release("guard")
    assert open_nodes(cluster, pod("new", labels={"app": "web"})) == {"a", "b"}


def test_a_term_holds_while_any_pod_has_it_and_follows_changes_of_labels():
    first, second = (running(pod(name, affinity=APART), name, uid=name) for name in "ab")
    cluster = cluster_of(node("a"), node("b"), first, second)
    cluster.forget(Pod, "a")
    assert open_nodes(cluster, pod("new", labels={"app": "web"})) == {"a"}
    assert open_nodes(cluster, pod("new", affinity=APART)) == {"a", "b"}
    second["metadata"]["labels"] = {"app": "web"}
    observe(cluster, second)
    assert open_nodes(cluster, pod("new", affinity=APART)) == {"a"}


def test_pods_count_against_a_node_that_is_seen_after_them_or_comes_back():
    cluster = cluster_of(running(pod("old", "8"), "a"), node("a"), node("b"))
    assert open_nodes(cluster, pod("new")) == {"b"}
    cluster.forget(Node, "a")
    observe(cluster, node("c"), node("a"))
    assert open_nodes(cluster, pod("new")) == {"b", "c"}


@pytest.mark.parametrize(
    ("feature", "spec"),
    [
        ("UserNamespacesHostNetworkSupport", {"hostNetwork": True, "hostUsers": False}),
        ("VolumeBindMountOptions", {"containers": [{"name": "a", "volumeMounts": [{"bindMountOptions": ["noexec"]}]}]}),
    ],
)
def test_a_node_must_declare_the_alpha_features_that_a_pod_uses(feature, spec):
    newer = node("new")
    newer["status"]["declaredFeatures"] = [feature]
    assert open_nodes(cluster_of(node("old"), newer), pod("new", **spec)) == {"new"}


def test_a_pod_with_an_alpha_field_is_refused_with_the_reason():
    refusal = options_for(cluster_of(node("a")), read(pod("new", workloadRef={"name": "w"}))).obstacle
    assert (refusal.reason, "workloadRef" in refusal.message) == ("Unsupported", True)


def test_only_the_nodes_of_our_pool_are_used():
    nodes = node("shared"), node("ours", labels={"coupled-scheduler/pool": "batch"})
    assert open_nodes(cluster_of(*nodes), pod("new")) == {"shared"}
    assert open_nodes(cluster_of(*nodes, pool="batch"), pod("new")) == {"ours"}


def test_the_attach_limit_counts_promises_and_lingering_attachments_until_they_go():
    drivers = [{"name": DRIVER, "allocatable": {"count": 2}}]
    spec = {"attacher": DRIVER, "nodeName": "a", "source": {"persistentVolumeName": "old"}}
    cluster = cluster_of(
        node("a"), storage_class("plain"), manifest(STORAGE, "CSINode", "a", spec={"drivers": drivers})
    )
    first, second = (pod(name, volumes=[scratch("1Gi", "plain")]) for name in ("first", "second"))
    observe(cluster, manifest(STORAGE, "VolumeAttachment", "lingering", spec=spec))
    assert place(cluster, first).node == "a"
    assert open_nodes(cluster, second) == {"a"}
    observe(cluster, volume("old", "1Gi", "other"))
    assert open_nodes(cluster, second) == set()
    cluster.forget(Attachment, "lingering")
    assert open_nodes(cluster, second) == {"a"}


def test_a_volume_that_names_the_claim_fixes_the_pod_unless_it_is_too_small():
    reference = {"namespace": "default", "name": "data"}
    for size, expected in (("5Gi", {"b"}), ("1Gi", {"a", "b"})):
        meant = volume("meant", size, "plain", {HOSTNAME: "b"}, claimRef=reference)
        cluster = cluster_of(node("a"), node("b"), storage_class("plain"), claim("data", "5Gi", "plain"), meant)
        assert open_nodes(cluster, pod("new", volumes=[mount("data")])) == expected


def test_a_free_volume_is_offered_to_one_claim_at_a_time_and_only_in_its_zone():
    free = volume("free", "5Gi", "static")
    free["metadata"]["labels"] = {ZONE: "west"}
    nodes = node("a", labels={ZONE: "east"}), node("b", labels={ZONE: "west"})
    cluster = cluster_of(*nodes, storage_class("static", provisioner="kubernetes.io/no-provisioner"), free)
    first, second = (pod(name, volumes=[scratch("1Gi", "static")]) for name in ("first", "second"))
    assert place(cluster, first).node == "b"
    assert open_nodes(cluster, second) == set()
    cluster.release("first")
    observe(cluster, node("a", labels={ZONE: "west"}))
    assert open_nodes(cluster, second) == {"a", "b"}


def test_pods_that_share_a_remote_read_write_once_claim_share_a_node():
    nodes = [node(name, labels=at("east", "1")) for name in "ab"]
    store = storage_node("store", "10Gi", at("east", "1"))
    cluster = cluster_of(*nodes, store, storage_class("fast", "rack"), claim("data", "5Gi", "fast"))
    first = place(cluster, pod("first", volumes=[mount("data")]))
    assert open_nodes(cluster, pod("second", volumes=[mount("data")])) == {first.node}


@pytest.mark.parametrize(
    "change",
    [
        {"accessModes": ["ReadWriteMany"]},
        {"volumeMode": "Block"},
        {"volumeAttributesClassName": "gold"},
        {"selector": {"matchLabels": {"tier": "fast"}}},
        {"resources": {"requests": {"storage": "6Gi"}}},
    ],
)
def test_a_free_volume_must_suit_the_claim_in_every_respect(change):
    wanted, static = claim("data", "5Gi", "static"), storage_class("static", provisioner="kubernetes.io/no-provisioner")
    cluster = cluster_of(node("a"), static, volume("free", "5Gi", "static"), wanted)
    assert open_nodes(cluster, pod("new", volumes=[mount("data")])) == {"a"}
    observe(cluster, wanted | {"spec": wanted["spec"] | change})
    assert open_nodes(cluster, pod("new", volumes=[mount("data")])) == set()
