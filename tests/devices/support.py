"""Nodes with GPUs, and the engine on the embedded cluster."""

import itertools
import json

from scheduler_plugin.engine import events
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Original
from scheduler_plugin.model.source import Source
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.simulation.embedded import EmbeddedCluster
from tests.cluster.support import read
from tests.rig.devices import claim_template, device, device_class, exactly, from_template, pool
from tests.rig.objects import node, pod

DRIVER, GPU = "gpu.example.com", "example.com/gpu"
GPUS = device_class("gpu", f'device.driver == "{DRIVER}"', extendedResourceName=GPU)
ONE = claim_template("one", exactly("gpu"))


def gpu_node(name, count=2, model="a", labels=None, **fields):
    cards = [
        device(f"gpu-{index}", {"model": model, "uuid": f"{name}-{index}", "root": index // 2}, **fields)
        for index in range(count)
    ]
    return [node(name, cpu="64", memory="256Gi", labels=labels), *pool(DRIVER, name, cards, nodeName=name)]


def claiming(name, template="one", **fields):
    return pod(name, resourceClaims=[from_template(template)], **fields)


def asking(name, count=1, resource=GPU, **fields):
    manifest = pod(name, **fields)
    manifest["spec"]["containers"][0]["resources"]["limits"] = {resource: str(count)}
    return manifest


class Scene:
    """Every action passes `intercept` first, which keeps it from the cluster by returning true."""

    def __init__(self, *manifests, **settings):
        self.engine, self._settings = Engine(Settings(**settings)), settings
        self.cluster, self.claims = self.engine.cluster, self.engine.cluster.devices.claims
        self.decisions, self.actions, self.intercept = [], [], lambda _: False
        self._serial, take = itertools.count(), self.engine.take_actions
        self.engine.take_actions = lambda: [each for each in take() if self._lets_through(each)]
        self.server = EmbeddedCluster(self.engine, self.decisions.append, lambda _: None, self._evict)
        for each in manifests:
            self.engine.observe(self._record(each))
        self.server.start(may_evict=True)
        self.run()

    def restarted(self, records):
        """A new process that finds these records."""
        scene = Scene(**self._settings)
        scene._serial, scene.server._serial, scene.server.jobs = self._serial, self.server._serial, self.server.jobs
        scene.server._claims._versions, scene.server._by_name = self.server._claims._versions, self.server._by_name
        scene.engine.at(self.engine.now)
        for record in records:
            scene.engine.observe(record)
        scene.engine.handle(events.Resumed(lambda _: False))
        return scene

    def add(self, *manifests):
        for each in map(self._record, manifests):
            (self.server.appear if isinstance(each, Pod) else self.engine.observe)(each)
        return self.run()

    def send(self, *manifests):
        for each in manifests:
            original, source = Original(None, json.dumps(each).encode()), Source("requests", 0, next(self._serial))
            self.engine.handle(events.Received(original, source, self.engine.settings.permissions))
        return self.run()

    def run(self, seconds=2.0):
        end = self.engine.now + seconds
        for _ in range(10_000):
            self.server.settle()
            if (due := self.engine.next_time()) > end:
                self.engine.at(end)
                return self
            self.engine.at(max(due, self.engine.now)).tick()
        raise AssertionError("the engine never rests")

    def finish(self, name):
        self.server.finish(self.pod(name).uid)
        return self.run()

    def pod(self, name):
        return next((each for each in self.cluster.pods.values() if each.name == name), None)

    def nodes(self):
        return {each.name: each.node for each in self.cluster.pods.values() if each.node}

    def devices(self, name):
        found = [self.claims.claims[key].allocation for key in self.claims.keys_of(self.pod(name))]
        return [f"{grant.device[1]}/{grant.device[2]}" for each in found if each for grant in each.grants]

    def refusal(self, name):
        workloads = self.engine.workloads
        waiting = workloads.requests.get(f"default/{name}") or workloads.members[self.pod(name).uid]
        return waiting.workload.refusal

    def _record(self, manifest):
        given = {"uid": f"uid-{next(self._serial)}", "resourceVersion": "1"}
        return read(manifest | {"metadata": given | manifest["metadata"]})

    def _lets_through(self, action):
        self.actions.append(action)
        return not self.intercept(action)

    def _evict(self, action):
        for each in getattr(action, "pods", ()):
            self.engine.handle(events.EvictionAnswered(each.uid, True))
            self.server.evict(each)
        if request := getattr(action, "request", None):
            self.engine.handle(events.DryRunAnswered(request, self.server.dry_run(request)))
