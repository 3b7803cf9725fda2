"""The search, with its bounds and the ledger's, against trying every assignment."""

import itertools
import random
from collections import Counter

import numpy as np
import pytest

from scheduler_plugin.placement import gate
from scheduler_plugin.placement.ask import Ask, Proposal
from scheduler_plugin.placement.refusals import explain
from scheduler_plugin.placement.search import at_node, best_place, sides_reachable, with_room
from scheduler_plugin.placement.sides.devices import allocator
from tests.cluster.support import cluster_of, is_placed, read
from tests.devices.support import DRIVER, GPUS, claiming, gpu_node
from tests.rig.devices import claim_template, counters, device, device_claim, exactly, from_template, pool, selectors
from tests.rig.objects import node, pod

MEMORY = 4


def _draw_device(rng, index):
    is_shared = rng.random() < 0.25
    return {
        "name": f"d{index}",
        "model": rng.choice("ab"),
        "root": rng.choice([0, 0, 1, 2, None]),
        "tainted": rng.random() < 0.1,
        "shared": is_shared,
        "draws": rng.choice([0, 0, 0, 1, 2]),
        "used": rng.choice([0, 0, 0, rng.randint(1, MEMORY) if is_shared else MEMORY]),
    }


def _draw_claim(rng):
    def alternative(name):
        fields = {"model": rng.choice(["a", "b", None, None]), "memory": rng.choice([None, None, 1, 2, 3])}
        return {"name": name, "count": rng.choice([1, 1, 1, 1, 2, 2, None]), "tolerates": rng.random() < 0.3, **fields}

    requests = [
        [alternative(f"r{n}")] if rng.random() < 0.7 else [alternative(f"r{n}/s{k}") for k in range(2)]
        for n in range(rng.choice([1, 1, 2]))
    ]
    names = [each["name"] for request in requests for each in request]
    rule = rng.choice(["matchAttribute", "distinctAttribute"]), rng.choice([[], [], ["r0"], [rng.choice(names)]])
    return {"requests": requests, "constraints": [rule] if rng.random() < 0.4 else []}


def _objects(devices, budget):
    def published(each):
        fields = {"allowMultipleAllocations": each["shared"]}
        fields["taints"] = [{"key": "hot", "effect": "NoSchedule"}] * each["tainted"]
        fields["consumesCounters"] = [{"counterSet": "c", "counters": counters(n=each["draws"])}] * bool(each["draws"])
        attributes = {key: each[key] for key in ("model", "root") if each[key] is not None}
        return device(each["name"], attributes, {"memory": str(MEMORY)}, **fields)

    def holder(each):
        result = {"request": "main", "driver": DRIVER, "pool": "a", "device": each["name"]}
        result |= {"shareID": "s", "consumedCapacity": {"memory": str(each["used"])}} if each["shared"] else {}
        return device_claim(each["name"], exactly("gpu")) | {
            "status": {"allocation": {"devices": {"results": [result]}}}
        }

    sets = {"sharedCounters": [{"name": "c", "counters": counters(n=budget)}]}
    slices = pool(DRIVER, "a", sets, [published(each) for each in devices], nodeName="a")
    return [GPUS, node("a"), *slices, *[holder(each) for each in devices if each["used"]]]


def _template(name, claim):
    def fields(each):
        found = {"count": each["count"]} if each["count"] else {"allocationMode": "All"}
        found["selectors"] = selectors(f'device.attributes["{DRIVER}"].model == "{each["model"]}"') * bool(
            each["model"]
        )
        found["tolerations"] = [{"operator": "Exists"}] * each["tolerates"]
        return found | {
            "deviceClassName": "gpu",
            "capacity": {"requests": {"memory": each["memory"]} if each["memory"] else {}},
        }

    requests = [
        {"name": f"r{n}", "exactly": fields(request[0])}
        if len(request) == 1
        else {"name": f"r{n}", "firstAvailable": [fields(each) | {"name": each["name"][3:]} for each in request]}
        for n, request in enumerate(claim["requests"])
    ]
    constraints = [{kind: f"{DRIVER}/root", "requests": names} for kind, names in claim["constraints"]]
    return claim_template(name, *requests, constraints=constraints)


def _valid_assignments(devices, budget, claims):
    """Each as (claim, request, device) triples."""

    def ways(number, request):
        for each in request:
            matching = [it for it in devices if each["model"] in (None, it["model"])]
            for chosen in itertools.combinations(matching, each["count"] or len(matching) or 1):
                yield [(number, each, it) for it in chosen]

    def is_valid(taken):
        users = Counter(it["name"] for _, _, it in taken)
        for it in devices:
            own = [(each["memory"] or MEMORY) if it["shared"] else MEMORY for _, each, at in taken if at is it]
            if it["used"] + sum(own) > MEMORY:
                return False
        for number, claim in enumerate(claims):
            for kind, names in claim["constraints"]:
                roots = [
                    it["root"]
                    for of, each, it in taken
                    if of == number and (not names or {each["name"], each["name"][:2]} & set(names))
                ]
                if None in roots or len(set(roots)) != (len(roots) if kind == "distinctAttribute" else bool(roots)):
                    return False
        is_tolerated = all(each["tolerates"] or not it["tainted"] for _, each, it in taken)
        return is_tolerated and sum(it["draws"] for it in devices if it["used"] or users[it["name"]]) <= budget

    every = itertools.product(*[ways(n, request) for n, claim in enumerate(claims) for request in claim["requests"]])
    flat = ([triple for part in parts for triple in part] for parts in every)
    return [{(n, each["name"], it["name"]) for n, each, it in taken} for taken in flat if is_valid(taken)]


def _ask(cluster, manifest):
    return Ask(cluster, cluster.devices.charged(read(manifest)))


def test_it_finds_an_allocation_with_the_first_alternative_exactly_when_there_is_one():
    outcomes = Counter()
    for seed in range(600):
        rng = random.Random(seed)
        devices = [_draw_device(rng, index) for index in range(rng.randint(3, 6))]
        budget = sum(each["draws"] for each in devices if each["used"]) + rng.randint(0, 4)
        claims = [_draw_claim(rng) for _ in range(rng.choice([1, 1, 2]))]
        cluster = cluster_of(*_objects(devices, budget), *[_template(f"t{n}", each) for n, each in enumerate(claims)])
        ask = _ask(cluster, pod("p", resourceClaims=[from_template(f"t{n}", f"c{n}") for n in range(len(claims))]))
        valid, found = _valid_assignments(devices, budget, claims), best_place(cluster, ask)
        outcomes[bool(valid)] += 1
        assert bool(found) == bool(valid), seed
        if found:
            grants = found.picks["devices"]
            assert {(n, each.request, each.device[2]) for n, own in enumerate(grants) for each in own} in valid, seed
            assert (0, grants[0][0].request) == min(min(each) for each in valid)[:2], seed
            before = dict(cluster.devices.inventory.pools[DRIVER, "a"].left), cluster.devices.inventory.is_free.copy()
            assert is_placed(gate.admit(cluster, "p", Proposal(ask, found.node, found.picks), 0.0)), seed
            assert (cluster.ledger.free >= 0).all(), seed
            cluster.release("p")
            assert before[0] == cluster.devices.inventory.pools[DRIVER, "a"].left, seed
            assert np.array_equal(before[1], cluster.devices.inventory.is_free), seed
    assert min(outcomes[True], outcomes[False]) > 150


@pytest.mark.parametrize("fault", ["taken", "elsewhere", "too few", "twice", "not matching", "none"])
def test_the_gate_refuses_a_wrong_pick(fault):
    request = exactly("gpu", count=2, selectors=selectors(f'device.attributes["{DRIVER}"].root < 2'))
    cluster = cluster_of(GPUS, claim_template("one", request), *gpu_node("a", 6), *gpu_node("b"))
    first, second = _ask(cluster, claiming("first")), _ask(cluster, claiming("second"))
    taken = at_node(first.options, 0).picks
    assert is_placed(gate.admit(cluster, "first", Proposal(first, 0, taken), 0.0))
    ((good, _),) = at_node(second.options, 0).picks["devices"]
    picks = {
        "taken": taken,
        "elsewhere": at_node(second.options, 1).picks,
        "too few": {"devices": ((good,),)},
        "twice": {"devices": ((good, good),)},
        "not matching": {"devices": ((good, type(good)("main", (DRIVER, "a", "gpu-5"))),)},
        "none": {},
    }
    assert gate.admit(cluster, "second", Proposal(second, 0, picks[fault]), 0.0) is gate.STALE


def test_like_devices_are_not_tried_in_every_order():
    requests = [exactly("gpu", f"r{n}", count=3) for n in range(10)]
    # The first requests take the few that the last one needs.
    requests[-1]["exactly"]["selectors"] = selectors(f'device.attributes["{DRIVER}"].root < 2')
    cluster = cluster_of(GPUS, claim_template("one", *requests), *gpu_node("a", 30))
    assert best_place(cluster, _ask(cluster, claiming("p")))


def test_a_search_that_cannot_end_gives_up_and_says_so(monkeypatch):
    steps = Counter()
    monkeypatch.setattr(allocator, "_agrees", lambda *given, real=allocator._agrees: steps.update("x") or real(*given))
    # Fourteen pigeons and thirteen holes.
    requests = [exactly("gpu", f"r{n}") for n in range(14)]
    hard = claim_template("one", *requests, constraints=[{"distinctAttribute": f"{DRIVER}/root"}])
    cluster = cluster_of(GPUS, hard, *[each for n in range(40) for each in gpu_node(f"n{n}", 26)])
    ask = _ask(cluster, claiming("p"))
    assert (with_room(cluster, ask.options, ask.demand) & sides_reachable(cluster, ask.options)).sum() == 40
    assert best_place(cluster, ask) is None
    assert "the search for them gave up" in explain(cluster, ask, "").message
    assert steps["x"] < 130_000
