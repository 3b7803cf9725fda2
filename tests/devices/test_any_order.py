"""Random arrivals, ends, delays, failed writes, changing slices and restarts, with an audit after each step."""

import random
from collections import Counter

import pytest

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import Bind
from scheduler_plugin.model.devices.slices import DeviceSlice
from scheduler_plugin.model.kinds import NAMED_KINDS
from scheduler_plugin.placement.writes import ClaimWrite, CreateClaim, WriteOutcome
from tests.devices.support import DRIVER, GPU, GPUS, ONE, Scene, asking, claiming, gpu_node
from tests.rig.devices import claim_template, device_claim, exactly, from_claim, from_template
from tests.rig.objects import job, manifest, node, pod, terms

SETTINGS = {"policy": "binpack", "preemption": True, "start_timeout": 20, "starvation_wait": 10}


def _nodes():
    shared = {"capacity": {"memory": "2"}, "allowMultipleAllocations": True}
    return [*gpu_node("a", 4), *gpu_node("b", 2), *gpu_node("c", 1, **shared), node("plugin", resources={GPU: "1"})]


def _objects():
    pair = claim_template("pair", exactly("gpu", count=2), constraints=[{"matchAttribute": f"{DRIVER}/root"}])
    half = claim_template("half", exactly("gpu", capacity={"requests": {"memory": "1"}}))
    high = manifest("scheduling.k8s.io/v1", "PriorityClass", "high", value=1000)
    return [GPUS, ONE, pair, half, high, *[device_claim(f"s{n}", exactly("gpu")) for n in range(2)], *_nodes()]


def _arrive(scene, rng, name):
    def draw(name, **fields):
        fields |= {"priorityClassName": "high", "priority": 1000} if rng.random() < 0.2 else {}
        named = pod(name, resourceClaims=[from_claim(rng.choice(["s0", "s1"]))], **fields)
        return rng.choice(
            [asking(name, **fields), named, claiming(name, rng.choice(["one", "pair", "half"]), **fields)]
        )

    if (how := rng.random()) < 0.15:
        made = job(name, parallelism=2, completions=3)
        made["spec"]["template"]["spec"]["resourceClaims"] = [from_template("one")]
        scene.send(made)
    elif how < 0.3:
        scene.add(*[draw(f"{name}-{n}", annotations=terms(group=name, group_size=2)) for n in range(2)])
    else:
        rng.choice([scene.add, scene.send])(draw(name))


def _records(cluster):
    return [record for kind in NAMED_KINDS.values() for record in cluster.table(kind.record).values()]


def _carry_out(scene, action, fails):
    if isinstance(action, Bind):
        for each in action.bindings:
            stored = scene.cluster.pods.get(each.pod.uid)
            if fails or not stored:
                scene.engine.handle(events.BindFailed(each.pod.uid, "refused", not stored))
            else:
                scene.server._bind(Bind([type(each)(stored, each.node, "")], []))
        return
    key = action.key if isinstance(action, CreateClaim) else action.claim.key
    is_current = scene.claims.claims.get(key) == getattr(action, "claim", None)
    pods = [action.pod] if isinstance(action, CreateClaim) else action.pods
    if fails or not is_current or any(each.uid not in scene.cluster.pods for each in pods):
        scene.engine.handle(events.ClaimWritten(WriteOutcome(key, 0, "refused")))
    else:
        scene.server._claims.write(action)


def _audit(scene):
    taken, cluster = Counter(), scene.cluster
    for claim in scene.claims.claims.values():
        for grant in claim.allocation.grants if claim.allocation else ():
            taken[grant.device] += 1 if grant.share is None else grant.share[0][1] / 2000
    assert max(taken.values(), default=0) <= 1
    on_plugin = 0
    for each in [each for each in cluster.pods.values() if each.node and not each.finished]:
        claims = [scene.claims.claims[key] for key in scene.claims.keys_of(each)]
        assert all(claim.is_reserved_for(each.uid) for claim in claims)
        assert {device.partition("/")[0] for device in scene.devices(each.name)} == {each.node} - {"plugin"}
        on_plugin += each.node == "plugin"
    assert on_plugin <= 1
    fresh = Cluster(cluster.settings)
    for record in _records(cluster):
        fresh.observe(record)
    assert {uid: each.requests for uid, each in fresh.pods.items()} == {
        uid: each.requests for uid, each in cluster.pods.items()
    }
    assert {each.name: each.allocatable for each in fresh.nodes.records if each} == {
        each.name: each.allocatable for each in cluster.nodes.records if each
    }


@pytest.mark.parametrize("seed", range(6))
def test_no_device_goes_out_twice_and_none_is_left(seed):
    rng, scene, delayed, placed = random.Random(seed), Scene(*_objects(), **SETTINGS), [], set()

    def delay(action):
        return isinstance(action, ClaimWrite | Bind) and rng.random() < 0.5 and not delayed.append(action)

    for step in range(80):
        scene.intercept = delay
        if (what := rng.random()) < 0.25:
            _arrive(scene, rng, f"w{step}")
        elif what < 0.45 and (pods := list(scene.cluster.pods.values())):
            scene.finish(rng.choice([each for each in pods if each.node] * 3 + pods).name)
        elif what < 0.85 and delayed:
            _carry_out(scene, delayed.pop(rng.randrange(len(delayed))), rng.random() < 0.25)
        elif what < 0.89 and scene.cluster.devices.slices:
            scene.engine.forget(DeviceSlice, rng.choice(list(scene.cluster.devices.slices)))
        elif what < 0.97:
            scene.add(*_nodes())
        else:
            scene = scene.restarted(_records(scene.cluster))
            delayed.clear()
        _audit(scene.run(rng.choice([0.1, 1, 15])))
        placed |= set(scene.nodes())
    scene.intercept = lambda _: False
    for action in delayed:
        _carry_out(scene, action, False)
    scene.add(*_nodes())
    while scene.run(100).nodes():
        _audit(scene.finish(next(iter(scene.nodes()))))
    scene.run(400)
    assert placed and not (scene.cluster.devices.inventory.uses or scene.claims.promises or scene.claims.joining)
    assert [each.name for each in scene.cluster.pods.values() if not (each.terms.group or each.source)] == []
