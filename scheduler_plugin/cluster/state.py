"""Everything known about the cluster, kept in step with its objects."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

from msgspec.structs import replace

from scheduler_plugin.cluster.devices.state import Devices
from scheduler_plugin.cluster.ledger import Ledger, OnSide
from scheduler_plugin.cluster.nodes import Nodes
from scheduler_plugin.cluster.pod_index import PodIndex
from scheduler_plugin.cluster.settings import ClusterSettings
from scheduler_plugin.cluster.storage.attachments import Attachments
from scheduler_plugin.cluster.storage.claims import Claims
from scheduler_plugin.cluster.storage.pools import Pools
from scheduler_plugin.cluster.tables import put, put_in_group
from scheduler_plugin.cluster.tenants import Tenants
from scheduler_plugin.model.context import DisruptionBudget, Namespace, PriorityClass, Quota, RuntimeClass
from scheduler_plugin.model.csi import Attachment, Capacity, Driver, NodeDrivers
from scheduler_plugin.model.devices.claims import ClaimTemplate, DeviceClaim
from scheduler_plugin.model.devices.slices import DeviceClass, DeviceSlice, TaintRule, Unlisted
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.kinds import GANG_RECORDS, Record, identity
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.prices import list_price, priority_factor
from scheduler_plugin.model.storage import Claim, StorageClass, Volume
from scheduler_plugin.model.workloads.dialect import Dialect

T = TypeVar("T")


class Cluster:
    def __init__(self, settings: ClusterSettings | None = None) -> None:
        self.settings = settings = settings or ClusterSettings()
        self.nodes = nodes = Nodes(settings)
        self.ledger = Ledger(nodes)
        self.pools = Pools(nodes)
        self.claims = Claims(self.pools)
        self.pod_index = PodIndex(self.ledger)
        self.pods: dict[str, Pod] = {}  # by UID
        self.devices = devices = Devices(nodes, self.pods, self.is_ours)
        self.recharged: dict[str, None] = {}  # pending pods whose requests changed with their devices, until read
        self.tenants = Tenants(settings, nodes, self.ledger, devices.counted_again)
        self.created_for: dict[str, dict[str, Pod]] = {}  # by request: the pods that came of it
        self.in_group: dict[str, dict[str, Pod]] = {}  # our pods, by the key of their native or Volcano PodGroup
        self.nominated: dict[str, Pod] = {}
        self.jobs: dict[str, Job] = {}
        self.priority_classes: dict[str, PriorityClass] = {}
        self.runtime_classes: dict[str, RuntimeClass] = {}
        self.quotas: dict[str, Quota] = {}
        self.budgets: dict[str, DisruptionBudget] = {}
        self.openings = 0  # moves when something happens that may let a waiting pod in
        self.sides: list[Any] = []  # for `placement`, which makes each side once for a cluster
        self._list_price = lru_cache(1024)(partial(list_price, prices=settings.prices))
        self._node_records: dict[str, Node] = {}
        self.attachments = Attachments(nodes, self.ledger, self.pod_index, self.pools, self.claims)
        self._kinds: dict[type, tuple[dict[str, Any], Callable[[str, Any, float], object] | None]] = {
            Pod: (self.pods, self._set_pod),
            Node: (self._node_records, self._set_node),
            Claim: (self.claims.claims, self._set_claim),
            Volume: (self.claims.volumes, self._set_volume),
            Capacity: (self.pools.published, self.pools.publish),
            Attachment: (self.attachments.records, lambda key, record, _: self.attachments.put(key, record)),
            StorageClass: (self.pools.classes, None),
            Driver: (self.pools.drivers, None),
            NodeDrivers: (self.pools.node_drivers, None),
            Namespace: (self.pod_index.namespaces, self.pod_index.set_namespace),
            DeviceClass: (devices.classes, lambda key, record, _: devices.set_class(key, record)),
            DeviceSlice: (devices.slices, lambda key, record, _: devices.set_slice(key, record)),
            TaintRule: (devices.rules, lambda key, record, _: devices.set_rule(key, record)),
            Unlisted: (devices.unlisted, lambda key, record, _: devices.set_unlisted(key, record)),
            ClaimTemplate: (devices.claims.templates, lambda key, record, _: devices.set_template(key, record)),
            DeviceClaim: (devices.claims.claims, self._set_device_claim),
            Job: (self.jobs, None),
            PriorityClass: (self.priority_classes, None),
            RuntimeClass: (self.runtime_classes, None),
            Quota: (self.quotas, None),
            DisruptionBudget: (self.budgets, None),
            **{kind: ({}, None) for kind in GANG_RECORDS},
        }
        self.table(Dialect).update({name: Dialect(name, is_ignored=True) for name in settings.ignored_dialects})

    def table(self, kind: type[Record]) -> dict[str, Any]:
        """The known records of a kind, by identity."""
        return self._kinds[kind][0]

    def find(self, kind: type[T], key: str, /) -> T | None:
        found: T | None = self._kinds[kind][0].get(key)
        return found

    def observe(self, record: Record, now: float = 0.0) -> None:
        self.set(type(record), identity(record), record, now)

    def forget(self, kind: type[Record], key: str, now: float = 0.0) -> None:
        self.set(kind, key, None, now)

    def hold(
        self, key: str, pod: Pod, node: str, since: float, tentative: bool = False, sides: Sequence[OnSide] = ()
    ) -> None:
        holding = self.ledger.hold(key, pod, node, since, tentative, sides)
        self.pod_index.add(holding)
        self.tenants.count(holding, 1)
        self.attachments.touch_pod(holding)

    def release(self, key: str) -> None:
        """Give back the room held under `key`, and what the sides hold with it."""
        if holding := self.ledger.holdings.get(key):
            self.pod_index.remove(holding)
            self.ledger.release(holding)
            self.tenants.count(holding, -1)
            self.attachments.touch_pod(holding)
            for held in holding.sides:
                held.release(key, holding.pod)

    def list_price(self, pod: Pod) -> float:
        """What its room costs per hour."""
        storage = 0
        for volume in pod.volumes:
            storage += volume.template.size if volume.template else 0
        return self._list_price(pod.requests, storage)

    def value(self, pod: Pod) -> float:
        """What the pod is worth per hour, within its namespace's cap."""
        value = pod.terms.value
        if value is None:
            value = self.list_price(pod) * priority_factor(pod.priority or 0)
        return self.tenants.capped(pod.namespace, value) if self.tenants.has_caps else value

    def advertised(self, row: int, resource: str) -> int:
        """What the node itself says that it has, without the devices that it can reach."""
        node = self._node_records.get(self.nodes.names[row])
        return node.allocatable.get(resource, 0) if node else 0

    def is_ours(self, pod: Pod) -> bool:
        return self.settings.answers_to(pod.scheduler) and pod.pool == self.settings.pool

    def set(self, kind: type[Record], key: str, record: Record | None, now: float) -> None:
        """Store a record, or with None forget it."""
        table, store = self._kinds[kind]
        if table.get(key) == record:
            return
        if store:
            store(key, record, now)
        else:
            put(table, key, record)
        if kind in (StorageClass, Driver, NodeDrivers):
            self.pools.outdate()
        if kind not in (Pod, Job, DisruptionBudget, DeviceClaim) and kind not in GANG_RECORDS:
            self.openings += 1
        if self.devices.outdated_pods or self.devices.outdated_nodes:
            self._follow_devices(now)

    def _follow_devices(self, now: float) -> None:
        devices = self.devices
        for name in devices.outdated_nodes & self._node_records.keys():
            self._set_node(name, self._node_records[name], now, only_if_changed=True)
        devices.outdated_nodes.clear()
        while devices.outdated_pods:
            pod = self.pods.get(devices.outdated_pods.popitem()[0])
            if pod and devices.charged(pod) is not pod:
                self._set_pod(pod.uid, pod, now)
                if not pod.node:
                    self.recharged[pod.uid] = None

    def _set_device_claim(self, key: str, claim: DeviceClaim | None, _: float) -> None:
        self.openings += self.devices.set_claim(key, claim)

    def _set_node(self, name: str, node: Node | None, _: float, only_if_changed: bool = False) -> None:
        put(self._node_records, name, node)
        if node and (self.devices.room or self.settings.prices):
            node = self._with_devices(node)
        if only_if_changed and self.nodes.records[self.nodes.rows[name]] == node:
            return
        # Its pods may have been seen before it, and it may be changing pools.
        holdings = list(self.ledger.on_node.get(self.nodes.rows.get(name, -1), {}).values())
        for holding in holdings:
            self.tenants.count(holding, -1)
        self.ledger.set_node(name, node)
        for holding in holdings:
            self.tenants.count(holding, 1)

    def _with_devices(self, node: Node) -> Node:
        """It has the devices that it can reach, and costs what those do that are its own."""
        own, prices = Counter(node.allocatable), self.settings.prices
        if not node.declares_cost:
            amounts = own + self.devices.room.get(node.name, Counter())
            node = replace(node, hourly_cost=list_price(amounts.items(), node.storage_capacity, prices))
        own.update(+self.devices.room_of(node))
        return replace(node, allocatable=dict(own))

    def _set_claim(self, key: str, claim: Claim | None, now: float) -> None:
        self.claims.set_claim(key, claim, now)
        self.attachments.touch_claim(key)

    def _set_volume(self, name: str, volume: Volume | None, now: float) -> None:
        old = self.claims.volumes.get(name)
        self.claims.set_volume(name, volume, now)
        for each in (old, volume):
            if each:
                self.attachments.touch_volume(each)

    def _set_pod(self, uid: str, pod: Pod | None, now: float) -> None:
        old = self.pods.get(uid)
        if (pod and pod.devices) or (old and old.devices):
            pod = self.devices.set_pod(old, pod, uid)
        put(self.pods, uid, pod)
        if old and old.source:
            put_in_group(self.created_for, old.request_name, uid, None)
        if pod and pod.source:
            put_in_group(self.created_for, pod.request_name, uid, pod)
        for each, stored in ((old, None), (pod, pod)):
            if each and (marks := each.terms.marks) and self.is_ours(each):
                for name in {marks.native, marks.volcano} - {""}:
                    put_in_group(self.in_group, f"{each.namespace}/{name}", uid, stored)
        is_nominated = pod is not None and bool(pod.nominated_node) and not pod.node and not pod.finished
        if put(self.nominated, uid, pod if is_nominated else None):
            self.openings += 1
        running = pod if pod and pod.node and not pod.finished else None
        holding = self.ledger.holdings.get(uid)
        if holding and running and _counts_the_same(holding.pod, running):
            holding.pod = running
            return
        if holding:
            self.release(uid)
            self.openings += 1
        if running:
            self.hold(uid, running, running.node, holding.since if holding else min(running.started or now, now))


def _counts_the_same(old: Pod, new: Pod) -> bool:
    return replace(old, phase=new.phase, ready=new.ready, started=new.started) == new
