"""A small made-up cluster and a day of requests, for the demo."""

import random
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.explain.explanation import Knowledge, explain_name
from scheduler_plugin.model import keys
from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.files import Found
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.workload import Trace, read_workload

DESCRIPTION = "The cluster: 6 racks in 2 zones, 18 CPU nodes, 6 GPU nodes and 4 storage nodes."
GPU = "nvidia.com/gpu"
_DAY = 86_400
_DAILY = 900
_TENANCY = {
    "queue": {"order": "fair"},
    "tenants": {
        "analytics": {"weight": 2},
        "research": {"weight": 2, "guaranteed": {GPU: 4}},
        "search": {"maximum": {"cpu": 400}},
    },
}
_GANG_PRIORITY, _GANG_WAIT = "training", "8h"

S = TypeVar("S", bound=EngineSettings)


class _Sort(NamedTuple):
    tenant: str
    name: str
    frequency: float
    cpu: int
    memory_gib: int
    gpus: int
    disk_gib: int
    value: float
    io_weight: float
    hours: float
    pods: int = 1

    @property
    def is_training(self) -> bool:
        return self.gpus > 0 and self.pods > 1


_SORTS = (
    _Sort("search", "reindex", 38, 8, 32, 0, 100, 0.4, 0.1, 4),
    _Sort("analytics", "etl", 28, 8, 24, 0, 400, 3.0, 0.8, 2),
    _Sort("analytics", "features", 10, 16, 96, 0, 250, 5.0, 0.5, 2),
    _Sort("analytics", "sort", 3, 8, 32, 0, 200, 4.0, 0.8, 1, pods=4),
    _Sort("search", "embed", 9, 4, 32, 1, 50, 4.0, 0.1, 0.3),
    _Sort("research", "notebook", 6, 4, 32, 1, 50, 1.5, 0.1, 3),
    _Sort("research", "finetune", 5, 8, 64, 2, 300, 20.0, 0.6, 2),
    _Sort("research", "train", 0.8, 16, 128, 4, 100, 40.0, 0.3, 1.5, pods=3),
)
_LONGEST_RUN = 1.5  # as a multiple of a sort's mean


def example_workload(seed: int = 0, requests: int = _DAILY) -> Trace:
    return read_workload(_found(_cluster()), _found(_requests(random.Random(seed), requests, "2m")))


def workload_to_watch(seed: int) -> Trace:
    """Three days, with patient requests so that there is a queue, and misplaced pods so that there is a plan."""
    requests = _requests(random.Random(seed), 3 * _DAILY, "1h")
    return read_workload(_found([*_cluster(), *_far_from_their_data()]), _found(requests))


def with_tenants(settings: S) -> S:
    """The example's tenants and order, where the user has set none."""
    own = EngineSettings.model_validate(_TENANCY)
    return settings.model_copy(update={key: getattr(own, key) for key in _TENANCY.keys() - settings.model_fields_set})


def warm_up(policy: str) -> None:
    """Have the loops of the policy and of explanations compiled, or loaded from the cache."""
    replay, explained = Replay(example_workload(requests=250), EngineSettings(policy=policy)), set()
    for decision in replay.run():
        if decision.outcome not in explained:
            explained.add(decision.outcome)
            explain_name(Knowledge.of(replay.engine), decision.request, [decision])


def _found(documents: Iterable[Document]) -> Iterator[Found]:
    return (Found(document, f"example, document {number}") for number, document in enumerate(documents, 1))


def _cluster() -> Iterator[Document]:
    yield {
        "kind": "StorageClass",
        "metadata": {"name": "networked", "annotations": {keys.REACH: "cluster"}},
        "provisioner": "csi.example.com",
        "volumeBindingMode": "WaitForFirstConsumer",
    }
    yield {"kind": "PriorityClass", "metadata": {"name": _GANG_PRIORITY}, "value": 100}
    for rack in range(6):
        for index in range(3):
            yield _node(f"cpu-{rack}-{index}", rack, {"cpu": "32", "memory": "128Gi"})
        yield _node(f"gpu-{rack}", rack, {"cpu": "32", "memory": "256Gi", GPU: "4"}, taint=GPU)
        if rack % 3 != 2:
            yield _node(f"store-{rack}", rack, {"cpu": "4", "memory": "16Gi"}, taint="storage", storage="6Ti")


def _far_from_their_data() -> Iterator[Document]:
    for number, (node, site) in enumerate([("gpu-5", "store-0"), ("gpu-2", "store-3"), ("gpu-2", "store-1")]):
        name, sort = f"index-{number}", _Sort("search", "index", 0, 2, 8, 0, 200, 2.0, 0.6, 0)
        spec, owner = _pod_spec(sort), {"kind": "StatefulSet", "name": "index", "uid": "index", "controller": True}
        yield {
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": name, "namespace": sort.tenant, "annotations": {keys.SELECTED_NODE: site}},
            "spec": spec["volumes"][0]["ephemeral"]["volumeClaimTemplate"]["spec"],
        }
        terms = {keys.PREFIX + "value": str(sort.value), keys.PREFIX + "io-weight": str(sort.io_weight)}
        spec |= {
            "schedulerName": keys.SCHEDULER_NAME,
            "nodeName": node,
            "tolerations": [{"key": GPU, "operator": "Exists"}],
            "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": name}}],
        }
        yield {
            "kind": "Pod",
            "metadata": {"name": name, "namespace": sort.tenant, "annotations": terms, "ownerReferences": [owner]},
            "spec": spec,
            "status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]},
        }


def _node(name: str, rack: int, resources: dict[str, str], taint: str = "", storage: str = "") -> Document:
    labels = {keys.HOSTNAME: name, keys.RACK: f"rack-{rack}", keys.ZONE: f"zone-{rack // 3}"}
    return {
        "kind": "Node",
        "metadata": {
            "name": name,
            "labels": labels,
            "annotations": {keys.STORAGE_CAPACITY: storage} if storage else {},
        },
        "spec": {"taints": [{"key": taint, "effect": "NoSchedule"}] if taint else []},
        "status": {"allocatable": resources | {"pods": "110"}},
    }


def _requests(rng: random.Random, count: int, max_wait: str) -> Iterator[Document]:
    arrival = 0.0
    for number in range(count):
        sort = rng.choices(_SORTS, [each.frequency for each in _SORTS])[0]
        arrival += rng.expovariate(_DAILY / _DAY)
        terms = {
            "value": f"{sort.value * rng.uniform(0.7, 1.4):.2f}",
            "io-weight": str(sort.io_weight),
            "max-wait": _GANG_WAIT if sort.is_training else max_wait,
            "arrival": f"{arrival:.0f}s",
            "runtime": f"{sort.hours * rng.uniform(0.5, _LONGEST_RUN):.2f}h",
        }
        if number == 7:
            terms["io-wieght"] = terms.pop("io-weight")  # to show what a mistake looks like
        metadata = {
            "name": f"{sort.name}-{number}",
            "namespace": sort.tenant,
            "annotations": {keys.PREFIX + key: text for key, text in terms.items()},
        }
        limit = {"activeDeadlineSeconds": round(3600 * _LONGEST_RUN * sort.hours)} if sort.gpus else {}
        pod = _pod_spec(sort) | limit | ({"priorityClassName": _GANG_PRIORITY} if sort.is_training else {})
        if sort.pods == 1:
            yield {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": pod}
        else:
            spec = {"parallelism": sort.pods, "completions": sort.pods, "template": {"spec": pod}}
            yield {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}


def _pod_spec(sort: _Sort) -> Document:
    limits = {"cpu": str(sort.cpu), "memory": f"{sort.memory_gib}Gi"} | ({GPU: str(sort.gpus)} if sort.gpus else {})
    claim = {"storageClassName": "networked", "resources": {"requests": {"storage": f"{sort.disk_gib}Gi"}}}
    return {
        "containers": [{"name": "main", "image": "example.com/job", "resources": {"limits": limits}}],
        "tolerations": [{"key": GPU, "operator": "Exists"}] if sort.gpus else [],
        "volumes": [{"name": "data", "ephemeral": {"volumeClaimTemplate": {"spec": claim}}}],
    }
