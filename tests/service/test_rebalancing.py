"""The rebalancer in the `run` process, against a real API server with its real controllers."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import pytest

from tests.dialects.manifests import definition, volcano
from tests.engine.shapes import GPU, job_of, with_gpus
from tests.planners.layouts import SCATTERED
from tests.rig.client import CONNECTION_ERRORS, ignoring
from tests.rig.objects import (
    RACK,
    SELECTED_NODE,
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
from tests.rig.tools import wait_for
from tests.service.live import QUICK, assert_within_capacity

NEAR = ("b-0", "b-1", "store-b")
EAGER = {"mode": "apply", "interval": "100ms", "cooldown": 0, "timeLimit": "2m"}
SLOW = 400  # seconds: the first plan on a machine compiles the solver


def cluster_with_its_near_rack_closed():
    yield storage_class("networked", reach="cluster")
    yield from (node(name, labels={RACK: name[0]}, unschedulable=name in NEAR) for name in ("a-0", "a-1", "b-0", "b-1"))
    yield storage_node("store-c", "100Gi", {RACK: "c"})
    near = storage_node("store-b", "100Gi", {RACK: "b"})
    yield near | {"spec": near["spec"] | {"unschedulable": True}}


def open_near_rack(client):
    for name in NEAR:
        client.patch("Node", name, {"spec": {"unschedulable": False}})


def data_on_store_b(name, mode="ReadWriteOnce"):
    wanted = claim(name, "1Gi", "networked")
    wanted["spec"] |= {"volumeName": name, "accessModes": [mode]}
    return volume(name, "1Gi", "networked", annotations=terms(storage_node="store-b"), accessModes=[mode]), wanted


def controller(name, replicas=1, kind="Deployment", said=None, gpus=0, **spec):
    made = pod(name, labels={"app": name}, annotations=terms(value=10, **said or {}), restartPolicy="Always", **spec)
    made = with_gpus(made, gpus) if gpus else made
    template = {"metadata": made["metadata"], "spec": made["spec"]}
    wanted = {"replicas": replicas, "selector": {"matchLabels": {"app": name}}, "template": template}
    return manifest("apps/v1", kind, name, spec=wanted)


def at_least(app, count):
    spec = {"minAvailable": count, "selector": {"matchLabels": {"app": app}}}
    return manifest("policy/v1", "PodDisruptionBudget", app, spec=spec)


def is_up(item):
    return item["status"]["phase"] == "Running" and "deletionTimestamp" not in item["metadata"]


def up(client, app=None):
    return [each for each in client.list("Pod", labelSelector=f"app={app}" if app else "") if is_up(each)]


def racks_of(client, app):
    return "".join(sorted(each["spec"]["nodeName"][0] for each in up(client, app)))


def logged(replica_number, live, event):
    lines = (live.directory / f"run-{replica_number}.log").read_text().split("\n")[:-1]
    return [json.loads(line) for line in lines if f'"event": "{event}"' in line]


def planned_by_command(live):
    command = [sys.executable, "-m", "scheduler_plugin", "plan", "rebalance", "--json", "--time-limit", "2m"]
    return json.loads(subprocess.check_output([*command, "--kubeconfig", live.cluster.kubeconfig]))


@contextmanager
def history_of_pods(client):
    """Every state that the pods go through, as the API server reports them."""
    listing = client.snapshot("Pod")
    states = [{each["metadata"]["uid"]: each for each in listing["items"]}]
    events, end = client.watch("Pod", listing["metadata"]["resourceVersion"])

    def follow():
        with suppress(*CONNECTION_ERRORS):
            for event in (each for each in events if each["type"] != "BOOKMARK"):
                states.append(states[-1] | {event["object"]["metadata"]["uid"]: event["object"]})
                if event["type"] == "DELETED":
                    del states[-1][event["object"]["metadata"]["uid"]]

    thread = threading.Thread(target=follow)
    thread.start()
    try:
        yield states
    finally:
        end()
        thread.join()


def test_pods_end_up_near_their_data_within_their_budgets_and_then_stay(live, kubelet, provisioner):
    client, disposable = live.client, {"said": {"move": "both"}, "volumes": [scratch("10Gi", "networked")]}
    client.create_many([*cluster_with_its_near_rack_closed(), *data_on_store_b("shared", "ReadWriteMany")])
    client.create_many([*data_on_store_b("own"), *data_on_store_b("kept"), at_least("web", 2), at_least("guarded", 1)])
    on_gpus = {"tolerations": [{"key": "gpu", "operator": "Exists"}]}
    taint = [{"key": "gpu", "effect": "NoSchedule"}]
    client.create_many(node(name, labels={RACK: "g"}, resources={GPU: "8"}, taints=taint) for name in SCATTERED)
    for name, size in ((name, size) for name, sizes in SCATTERED.items() for size in sizes):
        owner = controller(f"on-{name}-{size}", kind="ReplicaSet", gpus=size, **on_gpus)
        template = owner["spec"]["template"]
        client.create({"apiVersion": "v1", "kind": "Pod", **template, "spec": template["spec"] | {"nodeName": name}})
        client.create(owner)
    client.create_many(
        [
            controller("web", 3, volumes=[mount("shared")]),
            controller("solo", volumes=[mount("own")]),
            controller("guarded", volumes=[mount("kept")]),
            controller("cache", **disposable),
            controller("db", kind="StatefulSet", **disposable),
            controller("large", cpu="6400m"),
        ]
    )
    live.start(policy="binpack", rebalance=EAGER)
    wait_for(lambda: len(up(client)) == 16, SLOW, "every pod to run")
    apps, untouched = ("web", "solo", "cache", "db"), up(client, "large") + up(client, "guarded")
    assert [racks_of(client, app) for app in apps] == ["aaa", "a", "a", "a"]

    with history_of_pods(client) as states:
        open_near_rack(client)
        client.create(with_gpus(pod("four", **on_gpus), 4))
        wait_for(lambda: [racks_of(client, app) for app in apps] == ["bbb", "b", "b", "b"], SLOW, "the moves")
        wait_for(lambda: len(up(client)) == len(client.list("Pod")) == 17, SLOW, "the large GPU pod to run")
        settled, passes = up(client), len(logged(0, live, "rebalancing plan")) + 1
        wait_for(lambda: len(logged(0, live, "rebalancing plan")) >= passes + 10, SLOW, "ten more passes")

    assert [each["moves"] for each in logged(0, live, "rebalancing plan")[passes : passes + 10]] == [0] * 10
    assert up(client) == settled
    assert up(client, "large") + up(client, "guarded") == untouched
    assert len(logged(0, live, "moving")) == 6 + 2
    nodes = client.list("Node")
    web = [sum(is_up(each) for each in state.values() if each["metadata"]["name"][:3] == "web") for state in states]
    assert min(web) == 2
    for state in states:
        assert_within_capacity(nodes, state.values(), [])
    for app in ("cache", "db"):
        scratch_claim = client.get("PersistentVolumeClaim", up(client, app)[0]["metadata"]["name"] + "-data")
        assert scratch_claim["metadata"]["annotations"][SELECTED_NODE] == "store-b"


def test_plans_alone_change_nothing_and_a_restart_in_mid_plan_strands_nothing(live, kubelet, provisioner):
    client, quick = live.client, {"policy": "binpack", "lease": {"duration": 8}}
    client.create_many([*cluster_with_its_near_rack_closed(), *data_on_store_b("own"), *data_on_store_b("corpus")])
    fragile = job_of(pod("fragile", labels={"app": "fragile"}, volumes=[mount("corpus")]), 1, backoffLimit=0)
    fragile["spec"]["template"]["metadata"]["annotations"] = terms(move="compute")
    client.create_many([controller("solo", volumes=[mount("own")]), fragile])
    planning = live.start(rebalance=EAGER | {"mode": "plan"}, **quick)
    wait_for(lambda: len(up(client)) == 2, SLOW, "both pods to run")
    (old,) = up(client, "solo")
    client.patch("Pod", old["metadata"]["name"], {"metadata": {"finalizers": ["example.com/slow"]}})
    before = up(client)
    open_near_rack(client)
    wait_for(lambda: len(logged(0, live, "would move")) >= 2, SLOW, "two plans")
    assert planning.stop(timeout=30) == 0
    rehearsing = live.start("--dry-run", rebalance=EAGER, **quick)
    wait_for(lambda: len(logged(1, live, "would move")) >= 2, SLOW, "two plans in a dry run")
    rehearsing.kill()
    plan = planned_by_command(live)
    assert [move["node"][0] for move in plan["moves"]] == ["b"]
    assert plan["staying"] == logged(0, live, "rebalancing plan")[-1]["staying"] == {"of a Job that might fail": 1}
    assert up(client) == before

    first = live.start(rebalance=EAGER, **quick)
    wait_for(lambda: len(client.list("Pod", labelSelector="app=solo")) == 2, SLOW, "the replacement")
    first.kill()
    assert up(client, "solo") == []
    client.patch("Pod", old["metadata"]["name"], {"metadata": {"finalizers": None}})
    live.start(**quick)
    wait_for(lambda: up(client, "solo"), 60, "the replacement to run")
    assert racks_of(client, "fragile") == "a"


@pytest.fixture
def pod_groups(cluster):
    """The path of Volcano's, which are served for this test alone."""
    client, path = cluster.client, "/apis/scheduling.volcano.sh/v1beta1/namespaces/default/podgroups"

    def is_served():
        with ignoring(404):
            return client.request("GET", path)

    client.create(made := definition("volcano"))
    wait_for(is_served, 60, "PodGroups")
    yield path
    client.delete(made["kind"], made["metadata"]["name"])


def start_on(client, where, owner):
    """The controller adopts its pods, which are on these nodes."""
    template = owner["spec"]["template"]
    for index, name in enumerate(where):
        metadata = template["metadata"] | {"name": f"{owner['metadata']['name']}-{index}"}
        client.create(manifest("v1", "Pod", "") | {"metadata": metadata, "spec": template["spec"] | {"nodeName": name}})
    client.create(owner)


def test_a_rack_is_freed_for_a_gang_in_waves_and_only_with_the_setting(live, kubelet, pod_groups):
    client, names = live.client, ["a-0", "a-1", "b-0", "b-1", "c-0", "c-1"]
    client.create_many(node(name, labels={RACK: name[0]}, resources={GPU: "8"}) for name in names)
    start_on(client, ["a-0", "a-1"], controller("web", 2, "ReplicaSet", gpus=4))
    start_on(client, ["b-0", "b-1"], controller("fixed", 2, "ReplicaSet", {"move": "never"}, gpus=4))
    # Rack c would be as cheap to free, were its pods not a gang that has no other rack to go to.
    (group,), (member, _) = volcano("pair", 2)
    pair = controller("pair", 2, "ReplicaSet", gpus=5)
    pair["spec"]["template"]["metadata"]["annotations"] |= member["metadata"]["annotations"]
    client.request("POST", pod_groups, group)
    start_on(client, ["c-0", "c-1"], pair)
    wait_for(lambda: sum("ownerReferences" in each["metadata"] for each in up(client)) == 6, SLOW, "every pod to run")
    before, said = up(client), terms(value=100, max_wait="1h", topology_required=RACK)

    cautious = live.start(rebalance=EAGER, **QUICK)
    live.send(job_of(with_gpus(pod("train", labels={"app": "train"}, annotations=said), 8), 2))
    live.await_decisions(1, "waiting")
    passes = len(logged(0, live, "rebalancing plan"))
    wait_for(lambda: len(logged(0, live, "rebalancing plan")) >= passes + 2, SLOW, "two more passes")
    assert up(client) == before and logged(0, live, "rebalancing plan")[-1]["movable"] == 4
    plan = planned_by_command(live)
    assert (plan["movable"], plan["staying"]) == (4, {"never to be moved": 2})
    assert cautious.stop(timeout=30) == 0

    with history_of_pods(client) as states:
        live.start(rebalance=EAGER | {"defragment": True, "interval": "2s"}, **QUICK)
        (decision,) = live.await_decisions(1, timeout=SLOW)
        wait_for(lambda: len(up(client)) == 8, 60, "the gang and the replacements to run")

    assert decision["outcome"] == "placed"
    assert [racks_of(client, app) for app in ("train", "web", "fixed", "pair")] == ["aa", "bb", "bb", "cc"]
    assert [each["reason"] for each in live.decisions("evicted")] == ["Rebalanced"] * 2
    (goal,) = [each for each in logged(1, live, "defragmentation") if each["moves"]]
    assert (goal["for"], goal["moves"], goal["nodes"], goal["bound"]) == ("default/train", 2, 2, goal["weight"])
    nodes = client.list("Node")
    for state in states:
        assert_within_capacity(nodes, state.values(), [])
        assert any(is_up(each) for each in state.values() if each["metadata"]["name"].startswith("web"))
