"""Devices through the whole engine: requests, gangs, shares, prices, packing and preemption."""

import pytest

from scheduler_plugin.explain.explanation import Knowledge, explain_name
from scheduler_plugin.model.devices.slices import DeviceSlice, Unlisted
from scheduler_plugin.placement.writes import CreateClaim
from scheduler_plugin.policies.registry import POLICIES
from tests.devices.support import DRIVER, GPU, GPUS, ONE, Scene, asking, claiming, gpu_node
from tests.rig.devices import (
    RESOURCE,
    claim_template,
    counters,
    device,
    device_claim,
    device_class,
    exactly,
    from_claim,
    from_template,
    pool,
    selectors,
)
from tests.rig.objects import RACK, job, manifest, node, pod, scratch, storage_class, storage_node, terms

MODEL = f'device.attributes["{DRIVER}"].model'
HIGH = manifest("scheduling.k8s.io/v1", "PriorityClass", "high", value=1000)


def _job(name, count, *claims, annotations=None):
    made = job(name, parallelism=count, completions=count)
    made["spec"]["template"]["spec"]["resourceClaims"] = list(claims) or [from_template("one")]
    made["metadata"]["annotations"] = annotations or {}
    return made


def _outcomes(scene):
    return {each.request.removeprefix("default/"): (each.outcome, each.reason) for each in scene.decisions}


@pytest.mark.parametrize("policy", [each for each in POLICIES if each != "coupled-random"])  # That may take none.
def test_every_policy_gives_each_device_out_once(policy):
    scene = Scene(GPUS, ONE, *gpu_node("a"), *gpu_node("b"), node("bare"), policy=policy)
    scene.send(claiming("p0"), asking("p1")).add(claiming("p2"), asking("p3"), claiming("p4"))
    given = [each for name in scene.nodes() for each in scene.devices(name)]
    assert len(given) == len(set(given)) == len(scene.nodes()) > 0
    if policy in ("adaptive", "binpack"):  # The others may hold room back.
        assert len(given) == 4
        scene.finish("p0")
        assert len(scene.nodes()) == 4


def test_compute_storage_and_devices_are_chosen_together():
    near, far = {RACK: "near"}, {RACK: "far"}
    storage = [storage_class("fast", "rack"), storage_node("disks", "1Ti", near)]
    scene = Scene(GPUS, ONE, *storage, *gpu_node("a", labels=far), *gpu_node("b", labels=near), node("c", labels=near))
    scene.send(claiming("train", volumes=[scratch("10Gi", "fast")]))
    assert (scene.decisions[-1].node, scene.decisions[-1].volumes) == ("b", {"data": "disks"})
    assert scene.devices("train") == ["b/gpu-0"]


def test_a_job_starts_whole_in_one_domain_or_takes_nothing():
    racks = [each for name, rack in zip("abc", "xyy", strict=True) for each in gpu_node(name, labels={RACK: rack})]
    scene = Scene(GPUS, ONE, *racks)
    scene.send(_job("wide", 7), _job("close", 3, annotations=terms(topology_required=RACK)))
    assert _outcomes(scene)["wide"][0] == "waiting"
    assert len(scene.nodes()) == 3 and set(scene.nodes().values()) == {"b", "c"}
    assert len(scene.cluster.devices.inventory.uses) == 3


def test_a_jobs_pods_share_one_named_claim_and_it_is_charged_once():
    scene = Scene(GPUS, device_claim("shared", exactly("gpu")), *gpu_node("a", 1), *gpu_node("b", 1))
    scene.send(_job("many", 5, from_claim("shared")))
    ledger = scene.cluster.ledger
    assert len(scene.nodes()) == 5 and len(set(scene.nodes().values())) == 1
    assert ledger.free[ledger.columns[GPU]].sum() == 1
    scene.finish(scene.claims.claims["default/shared"].consumers[0].name)
    assert ledger.free[ledger.columns[GPU]].sum() == 1


def test_a_claim_takes_no_more_pods_than_the_api_server_allows():
    fabric = pool(DRIVER, "fabric", [device("link")], allNodes=True)
    scene = Scene(GPUS, device_claim("shared", exactly("gpu")), *fabric, *[node(name, cpu="200") for name in "abc"])
    scene.add(*[pod(f"p{n}", memory="1Mi", resourceClaims=[from_claim("shared")]) for n in range(258)])
    assert len(scene.nodes()) == 256


def test_a_jobs_next_pod_keeps_its_device_from_others():
    relay = _job("relay", 1)
    relay["spec"]["completions"] = 2
    scene = Scene(GPUS, ONE, *gpu_node("a", 1)).send(relay).send(claiming("rival", annotations=terms(value="100")))
    assert list(scene.finish("relay-0").nodes()) == ["relay-1"]


def test_an_extended_resource_comes_from_the_plugin_where_there_is_one():
    both = gpu_node("both", 2)
    both[0]["status"]["allocatable"][GPU] = "1"
    scene = Scene(GPUS, ONE, *both, *gpu_node("driver", 1)).add(*[asking(f"p{n}") for n in range(3)])
    assert {at: scene.devices(name) for name, at in scene.nodes().items()} == {"both": [], "driver": ["driver/gpu-0"]}
    assert len(scene.nodes()) == 2
    assert len(scene.add(claiming("c0"), claiming("c1")).nodes()) == 4


def test_a_node_that_fails_one_pod_stays_open_to_another_that_its_plugin_serves():
    parts = _cards("a")
    parts[0]["status"]["allocatable"][GPU] = "1"
    too_many = claim_template("one", exactly("gpu", count=8))
    scene = Scene(GPUS, too_many, *parts).add(claiming("all"))
    scene.add(asking("by-class", resource="deviceclass.resource.kubernetes.io/gpu")).add(asking("plain"))
    assert set(scene.nodes()) == {"all", "plain"}


def test_init_containers_borrow_the_devices_of_those_that_start_later():
    def container(name, count, **fields):
        return {"name": name, "image": "x", "resources": {"limits": {GPU: str(count)}}, **fields}

    inits = [container("side", 1, restartPolicy="Always"), container("setup", 3)]
    scene = Scene(GPUS, *gpu_node("a", 4)).add(pod("p", initContainers=inits, containers=[container("main", 2)]))
    (created,) = [each for each in scene.actions if isinstance(each, CreateClaim)]
    counts = {each["name"]: each["exactly"]["count"] for each in created.manifest["spec"]["devices"]["requests"]}
    got = {
        name: sum(counts[each["requestName"]] for each in created.mappings if each["containerName"] == name)
        for name in ("side", "setup", "main")
    }
    assert got == {"side": 1, "setup": 3, "main": 2} and len(scene.devices("p")) == 4


def test_a_class_can_be_asked_for_by_its_own_name():
    scene = Scene(GPUS, *gpu_node("a")).send(asking("p", 2, "deviceclass.resource.kubernetes.io/gpu"))
    assert scene.devices("p") == ["a/gpu-0", "a/gpu-1"] and dict(scene.pod("p").requests)[GPU] == 2


def test_an_earlier_alternative_is_preferred_across_nodes():
    alternatives = [
        {"name": each, "deviceClassName": "gpu", "selectors": selectors(f'{MODEL} == "{each}"')} for each in "ba"
    ]
    either = claim_template("either", {"name": "main", "firstAvailable": alternatives})
    scene = Scene(GPUS, either, *gpu_node("a", 1, "a"), *gpu_node("b", 1, "b"), *gpu_node("c", 1, "a"))
    assert scene.add(claiming("first", "either")).nodes() == {"first": "b"}
    assert scene.add(claiming("second", "either")).nodes()["second"] in "ac"


def test_devices_have_prices():
    scene = Scene(
        GPUS, ONE, device_claim("own", exactly("gpu")), *gpu_node("a"), prices={GPU: 5, "cpu": 0, "memory": 0}
    )
    assert scene.cluster.nodes.records[0].hourly_cost == 10
    scene.send(claiming("p"), pod("named", resourceClaims=[from_claim("own")]))
    assert [each.value for each in scene.decisions if each.outcome == "placed"] == [5, 5]


@pytest.mark.parametrize("request_fields", [{"count": 2}, {"allocationMode": "All"}])
@pytest.mark.parametrize("class_name", ["gpu", "alias"])
def test_no_way_of_asking_gets_past_a_tenants_maximum(class_name, request_fields):
    request = exactly(class_name, **request_fields)
    objects = [device_class("alias"), claim_template("two", request), device_claim("two", request)]
    scene = Scene(GPUS, *objects, *gpu_node("a"), *gpu_node("b"), tenants={"default": {"maximum": {GPU: 1}}})
    scene.send(claiming("own", "two"), pod("named", resourceClaims=[from_claim("two")]))
    assert _outcomes(scene) == dict.fromkeys(("own", "named"), ("waiting", "TenantLimit"))


def test_a_device_that_many_nodes_reach_counts_once_in_a_share():
    fabric = pool(DRIVER, "fabric", [device(f"d{n}") for n in range(4)], allNodes=True)
    scene = Scene(GPUS, ONE, *fabric, *map(node, "abc"), tenants={"default": {"maximum": 0.5}})
    assert len(scene.add(*[claiming(f"p{n}") for n in range(4)]).nodes()) == 2


@pytest.mark.parametrize(
    "name", ["gpu.deviceclass.resource.k8s.io/devices", f"requests.{GPU}", "count/resourceclaims.resource.k8s.io"]
)
def test_a_request_waits_for_the_quota_that_its_claim_needs(name):
    quota = manifest("v1", "ResourceQuota", "q", "default", spec={"hard": {name: "1"}})
    scene = Scene(GPUS, ONE, quota, *gpu_node("a")).send(claiming("first")).send(claiming("second"))
    assert _outcomes(scene)["second"] == ("waiting", "QuotaFull")
    assert list(scene.finish("first").nodes()) == ["second"]


def test_small_claims_leave_whole_nodes_free():
    scene = Scene(GPUS, ONE, *[each for name in "abcd" for each in gpu_node(name, 4)])
    for index in range(8):
        scene.send(claiming(f"p{index}"))
    assert len(scene.nodes()) == 8 and len(set(scene.nodes().values())) == 2


def _cards(name):
    sets = [{"name": f"card-{card}", "counters": counters(slices=4)} for card in range(2)]
    parts = [
        device(
            f"card-{card}-{kind}-{n}",
            {"model": kind},
            consumesCounters=[{"counterSet": f"card-{card}", "counters": counters(slices=size)}],
        )
        for n in range(4)
        for card in range(2)
        for kind, size in (("whole", 4), ("part", 1))
        if n < 4 // size
    ]
    return [node(name, cpu="64"), *pool(DRIVER, name, {"sharedCounters": sets}, parts, nodeName=name)]


def test_partitions_fill_one_card_before_they_begin_another():
    classes = [device_class(f"{kind}.gpu", f'{MODEL} == "{kind}"') for kind in ("whole", "part")]
    templates = [claim_template(kind, exactly(f"{kind}.gpu")) for kind in ("whole", "part")]
    scene = Scene(*classes, *templates, *_cards("a"), *_cards("b"), prices={"cpu": 0, "memory": 0})
    for index in range(4):
        scene.send(claiming(f"part-{index}", "part"))
    scene.send(*[claiming(f"whole-{index}", "whole") for index in range(4)])
    assert sorted(each.value for each in scene.decisions if each.outcome == "placed") == [0.5] * 4 + [2.0] * 3


def test_shares_fill_one_device_before_they_begin_another():
    shared = {"capacity": {"memory": "80Gi"}, "allowMultipleAllocations": True}
    half = claim_template("half", exactly("gpu", capacity={"requests": {"memory": "40Gi"}}))
    scene = Scene(GPUS, ONE, half, *gpu_node("a", **shared), *gpu_node("b", **shared))
    scene.send(claiming("h0", "half")).send(claiming("h1", "half")).send(*[claiming(f"w{n}") for n in range(4)])
    assert scene.devices("h0") == scene.devices("h1") and len(scene.nodes()) == 5


@pytest.mark.parametrize("source", ["send", "add"])
def test_only_the_holder_of_a_device_that_would_do_is_preempted(source):
    picky = claim_template("picky", exactly("gpu", selectors=selectors(f'device.attributes["{DRIVER}"].uuid == "b-1"')))
    scene = Scene(GPUS, ONE, HIGH, picky, *gpu_node("a"), *gpu_node("b"), preemption=True)
    scene.add(*[claiming(f"low-{n}") for n in range(4)])
    (holder,) = [name for name in scene.nodes() if scene.devices(name) == ["b/gpu-1"]]
    spared = set(scene.nodes()) - {holder}
    getattr(scene, source)(claiming("urgent", "picky", priorityClassName="high", priority=1000), claiming("next"))
    assert set(scene.run(10).nodes()) == spared | {"urgent"}


@pytest.mark.parametrize("make", [claiming, asking])
def test_no_more_are_preempted_while_the_controller_has_yet_to_free_a_victims_claim(make):
    scene, late = Scene(GPUS, ONE, HIGH, *gpu_node("a"), *gpu_node("b"), preemption=True), []
    scene.add(*[make(f"low-{n}") for n in range(4)])
    free, scene.server._claims.pod_gone = scene.server._claims.pod_gone, lambda *given: late.append(given)
    scene.add(claiming("urgent", priorityClassName="high", priority=1000)).run(40)
    for each in late:
        free(*each)
    assert len(scene.run(10).nodes()) == 4 and "urgent" in scene.nodes()


def test_a_share_draws_nothing_from_counters_that_have_shrunk():
    def card(total, generation):
        draws = [{"counterSet": "c", "counters": counters(slices=4)}]
        part = device("d", capacity={"memory": "80Gi"}, allowMultipleAllocations=True, consumesCounters=draws)
        sets = {"sharedCounters": [{"name": "c", "counters": counters(slices=total)}]}
        return pool(DRIVER, "a", sets, [part], nodeName="a", generation=generation)

    small = claim_template("one", exactly("gpu", capacity={"requests": {"memory": "1Gi"}}))
    scene = Scene(GPUS, small, node("a"), *card(4, 1)).add(claiming("first"))
    assert len(scene.add(*card(3, 2)).add(claiming("second")).nodes()) == 2


def test_a_gang_preempts_for_devices():
    urgent = _job("urgent", 3)
    urgent["spec"]["template"]["spec"]["priorityClassName"] = "high"
    scene = Scene(GPUS, ONE, HIGH, *gpu_node("a"), *gpu_node("b"), preemption=True)
    scene.add(*[asking(f"low-{n}") for n in range(4)]).send(urgent).run(10)
    assert sorted(name[:3] for name in scene.nodes()) == ["low", "urg", "urg", "urg"]


def test_a_large_claim_is_not_starved_by_small_ones():
    four = claim_template("four", exactly("gpu", count=4))
    scene = Scene(GPUS, ONE, four, *gpu_node("a", 4), starvation_wait=5)
    scene.add(*[claiming(f"small-{n}") for n in range(4)]).add(claiming("large", "four"))
    for index in range(12):
        scene.run(30).add(claiming(f"small-{index + 4}"))
        if "large" not in scene.nodes():
            scene.finish(next(iter(scene.nodes())))
    assert "large" in scene.nodes()


def test_explain_names_what_rules_each_node_out():
    hot = {"taints": [{"key": "hot", "effect": "NoSchedule"}]}
    apart = gpu_node("apart", 4)
    del apart[1]["spec"]["devices"][1:3]
    broken = gpu_node("broken")
    broken[1]["spec"]["pool"]["resourceSliceCount"] = 2
    request = exactly("gpu", count=2, selectors=selectors(f'{MODEL} == "a"'))
    pair = claim_template("pair", request, constraints=[{"matchAttribute": f"{DRIVER}/root"}])
    others = [node("bare"), *gpu_node("other", model="b"), *gpu_node("hot", **hot), *apart, *broken]
    scene = Scene(GPUS, pair, *others, *gpu_node("full")).send(claiming("first", "pair")).send(claiming("p", "pair"))
    known = Knowledge.of(scene.engine)
    assert {each.nodes[0]: each.verdict for each in explain_name(known, "default/p", []).nodes} == {
        "bare": "with fewer than 2 devices of class gpu",
        "other": f'with fewer than 2 devices matching `{MODEL} == "a"`',
        "hot": "with fewer than 2 devices whose taints it tolerates",
        "apart": f"without devices that meet matchAttribute {DRIVER}/root",
        "broken": "whose pool of devices is incomplete or invalid",
        "full": f"short of {GPU}",
    }
    assert explain_name(known, "default/first", []).devices == {
        "default/first": [f"{DRIVER}/full/gpu-{n}" for n in range(2)]
    }


def test_a_request_waits_for_its_template_its_class_and_its_devices():
    scene = Scene(node("a")).send(claiming("p"))
    for reason, mend in (("NoClaim", [ONE]), ("NoDeviceClass", [GPUS]), ("NoMatchingNode", gpu_node("b"))):
        assert scene.refusal("p").reason == reason
        scene.add(*mend)
    assert scene.nodes() == {"p": "b"}


def test_the_ledger_follows_slices_and_taint_rules():
    taint = {"deviceSelector": {"pool": "a"}, "taint": {"key": "drain", "effect": "NoSchedule"}}
    scene = Scene(GPUS, ONE, *gpu_node("a", 1)).add(claiming("first"))
    newer = pool(DRIVER, "a", [device("other")], generation=2, nodeName="a")
    scene.add(manifest(RESOURCE, "DeviceTaintRule", "r", spec=taint), *newer, claiming("second"))
    assert "whose taints it tolerates" in scene.refusal("second").message
    scene.add(manifest(RESOURCE, "DeviceTaintRule", "r", spec=taint | {"deviceSelector": {"pool": "b"}}))
    assert scene.devices("second") == ["a/other"]
    for key in list(scene.cluster.devices.slices):
        scene.engine.forget(DeviceSlice, key)
    ledger = scene.cluster.ledger
    assert not ledger.capacity[ledger.columns[GPU]].any() and not ledger.free[ledger.columns[GPU]].any()


def test_without_the_rights_claims_wait_and_device_plugins_work():
    scene = Scene(GPUS, ONE, *gpu_node("a"), node("plugin", resources={GPU: "1"}))
    scene.engine.observe(Unlisted("ResourceClaim", "it may not list them"))
    scene.add(claiming("claims"), asking("p0")).add(asking("p1"))
    assert scene.nodes() == {"p0": "plugin"} and "may not list" in scene.refusal("claims").message
    scene.engine.forget(Unlisted, "ResourceClaim")
    assert scene.run().nodes() == {"p0": "plugin", "p1": "a", "claims": "a"}


def test_admin_access_needs_a_permission_only_from_the_topic():
    objects = [GPUS, ONE, claim_template("admin", exactly("gpu", adminAccess=True)), *gpu_node("a", 1)]
    scene = Scene(*objects).add(claiming("user"), claiming("direct", "admin")).send(claiming("asked", "admin"))
    assert _outcomes(scene) == {"asked": ("invalid", "NotAllowed")} and set(scene.nodes()) == {"user", "direct"}
    scene.send(claiming("early", "later")).add(claim_template("later", exactly("gpu", adminAccess=True)))
    assert scene.refusal("early").reason == "NotAllowed"
    assert Scene(*objects, permissions={"adminAccess": True}).send(claiming("asked", "admin")).nodes()


def test_admin_access_is_seen_in_the_allocation_of_a_claim_that_is_not_supported():
    claim = device_claim("c", exactly("gpu", adminAccess=True, derivedAttributes=[{"name": "x/y", "expression": "1"}]))
    result = {"request": "main", "driver": DRIVER, "pool": "a", "device": "gpu-0", "adminAccess": True}
    scene = Scene(GPUS, claim | {"status": {"allocation": {"devices": {"results": [result]}}}}, *gpu_node("a"))
    assert _outcomes(scene.send(pod("p", resourceClaims=[from_claim("c")]))) == {"p": ("invalid", "NotAllowed")}


def test_a_request_cannot_use_the_claim_that_was_made_for_another_pod():
    scene = Scene(GPUS, ONE, *gpu_node("a")).add(claiming("owner"))
    name = scene.pod("owner").devices.made["device"]
    copied = claiming("copy") | {"status": {"resourceClaimStatuses": [from_claim(name)]}}
    scene.send(pod("named", resourceClaims=[from_claim(name)]), copied)
    assert _outcomes(scene)["named"] == ("invalid", "NotAllowed") and scene.devices("copy") != scene.devices("owner")


@pytest.mark.parametrize(
    ("of_request", "of_device", "said"),
    [
        ({"derivedAttributes": [{"name": "x/y", "expression": "1"}]}, {}, "derivedAttributes is off by default"),
        ({"count": 33}, {}, "a claim can have 32"),
        ({"count": 2**63 - 1}, {"allowMultipleAllocations": True}, "a claim can have 32"),
        ({"count": 2**64}, {}, "a claim can have 32"),
        ({"capacity": {"requests": {"memory": "lots"}}}, {}, "capacity.requests.memory: 'lots' is not a quantity"),
        ({}, {"nodeAllocatableResources": {"cpu": {}}}, "nodeAllocatableResources"),
        ({}, {"attributes": {"ids": {"ints": [1]}}}, "list attributes"),
    ],
)
def test_what_is_not_supported_is_named(of_request, of_device, said):
    slices = pool(DRIVER, "a", [device("d") | of_device], nodeName="a")
    scene = Scene(GPUS, claim_template("one", exactly("gpu", **of_request)), node("a"), *slices).add(claiming("p"))
    assert said in scene.refusal("p").message
