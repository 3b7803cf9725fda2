"""Devices of dynamic resource allocation, as amounts on a history's nodes and pods.

A claim goes with its pod, so a history seldom says which devices a pod had. Its template says how many.
"""

from collections import Counter

from msgspec.structs import replace

from scheduler_plugin.cluster.devices.claims import claim_key
from scheduler_plugin.cluster.devices.state import as_requests
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.history.past import Past, Version
from scheduler_plugin.model.devices.claims import ClaimTemplate, DeviceClaim, DeviceSpec
from scheduler_plugin.model.devices.slices import DeviceClass, DeviceSlice
from scheduler_plugin.model.devices.uses import ClaimUse
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod

_UNCOUNTED = "its devices cannot be counted"


def count_devices(past: Past) -> int:
    """Add them to the past's nodes and pods. Returns how many pods have claims that were counted."""
    cluster = Cluster()
    for (kind, _), versions in past.versions.items():
        if kind is DeviceClass:
            cluster.observe(versions[-1].record)
    for each in _latest_slices(past):
        cluster.observe(each)
    for name, room in cluster.devices.room.items():
        for version in past.versions.get((Node, name), ()) if isinstance(name, str) else ():
            assert isinstance(version.record, Node)
            version.record = replace(version.record, allocatable=dict(Counter(version.record.allocatable) + room))
    pods = [life.pod for life in past.pods.values()]
    users = Counter(claim_key(pod, use) for pod in pods for use in pod.device_claims if use.claim)
    counted = 0
    for life in past.pods.values():
        if not (pod := life.pod).devices:
            continue
        life.pod = replace(pod, devices=None)
        specs = [None if users[claim_key(pod, use)] > 1 else _spec(past, pod, use) for use in pod.device_claims]
        amounts = [cluster.devices.accounts.least(spec) if spec else Counter() for spec in specs]
        if amounts:
            life.pod = replace(life.pod, requests=as_requests(sum(amounts, Counter(dict(pod.requests)))))
            counted += all(amounts)
        if not all(amounts):
            life.pod = replace(life.pod, rules=replace(pod.rules, unsupported=_UNCOUNTED))
    return counted


def _latest_slices(past: Past) -> list[DeviceSlice]:
    """Each pool as it was last whole. A driver that restarts publishes its devices again under other names."""
    pools: dict[tuple[str, str], list[tuple[Version, DeviceSlice]]] = {}
    for *_, last in past.versions.values():
        if isinstance(record := last.record, DeviceSlice):
            pools.setdefault((record.driver, record.pool), []).append((last, record))
    slices = []
    for pool in pools.values():
        pool.sort(key=lambda each: (not each[0].is_gone, each[0].seen, each[1].generation), reverse=True)
        slices += [record for _, record in pool[: pool[0][1].slice_count]]
    return slices


def _spec(past: Past, pod: Pod, use: ClaimUse) -> DeviceSpec | None:
    for key in ((DeviceClaim, claim_key(pod, use) or ""), (ClaimTemplate, f"{pod.namespace}/{use.template}")):
        if (versions := past.versions.get(key)) and isinstance(
            last := versions[-1].record, DeviceClaim | ClaimTemplate
        ):
            return last.spec
    return None
