"""A pod whose spec was read before is the same as one that is read afresh."""

import random

from scheduler_plugin.model import pod_shape, sizes
from scheduler_plugin.model.pod import read_pod
from tests.rig.objects import pod

TERM = {"topologyKey": "zone", "labelSelector": {}, "matchLabelKeys": ["app"]}
SPREAD = TERM | {"maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule"}
RESIZED = {"containerStatuses": [{"name": "main", "allocatedResources": {"cpu": "7"}}]}
CHOICES = {
    "nodeName": ["one"],
    "hostNetwork": [True],
    "overhead": [{"cpu": "1"}],
    "tolerations": [
        [{"operator": "Exists"}],
        [{"key": "k", "operator": "Exists"}] * (sizes.MOST[sizes.TOLERATIONS] + 1),
    ],
    "volumes": [[{"name": "a", "emptyDir": {}}], [{"name": "b"}], [{"name": "c", "cinder": {"volumeID": "v"}}]],
    "affinity": [{"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [TERM]}}],
    "topologySpreadConstraints": [[SPREAD]],
}


def random_pod(dice):
    spec = {field: dice.choice(values) for field, values in CHOICES.items() if dice.random() < 0.2}
    manifest = pod("p", dice.choice("12"), namespace=dice.choice("ab"), **spec)
    many = sizes.MOST[sizes.METADATA] * (dice.random() < 0.05)
    labels = {"app": dice.choice("xy")} | {f"k{n}": "" for n in range(many)}
    manifest["metadata"] |= {"labels": labels, "uid": dice.choice(["", "u"])}
    return manifest | {"status": dice.choice([{}, RESIZED])}


def test_what_was_read_before_changes_nothing(monkeypatch):
    dice = random.Random(0)
    manifests = [random_pod(dice) for _ in range(1000)]
    pod_shape._shapes.clear()
    shared = [read_pod(each) for each in manifests]
    assert 10 < len(pod_shape._shapes) < len(manifests) / 10
    monkeypatch.setattr(pod_shape, "_key", lambda _: None)
    assert shared == [read_pod(each) for each in manifests]
