"""Which devices the cluster offers through DRA, and what keeps any from being allocated."""

from collections.abc import Iterable, Iterator

from scheduler_plugin.cluster.devices.cel_process import NO_LIBRARY
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.devices.claims import Wanted
from scheduler_plugin.model.kinds import Record
from scheduler_plugin.service.checks.findings import Finding, some
from scheduler_plugin.service.settings import Settings


def check_devices(records: Iterable[Record], settings: Settings) -> Iterator[Finding]:
    """`records` has the nodes and the device objects."""
    cluster = Cluster(settings)
    for record in records:
        cluster.observe(record)
    devices = cluster.devices
    if devices.fault:
        yield Finding("ok", "devices", f"no DRA device is allocated: {devices.fault}")
        return
    if not (devices.classes or devices.slices):
        yield Finding("ok", "devices", "the cluster has no DRA driver")
        return
    yield from _check_classes(cluster)
    if faulty := [f"{'/'.join(key)} ({pool.fault})" for key, pool in devices.inventory.faulty.items()]:
        yield Finding("warning", "devices", f"unusable pools: {some(faulty)}", "read the logs of their driver")
    entries = [entry for pool in devices.inventory.pools.values() for entry in pool.entries.values()]
    for field in sorted({each.device.unsupported for each in entries} - {""}):
        names = some("/".join(each.id) for each in entries if each.device.unsupported == field)
        yield Finding("warning", "devices", f"never allocated, as they use {field}: {names}", "turn that feature off")
    if entries and not settings.pool:
        message = "another scheduler that allocates these devices at the same moment can give one out twice"
        yield Finding("ok", "devices", f"{message}; a node pool keeps the two apart")


def _check_classes(cluster: Cluster) -> Iterator[Finding]:
    devices, counts = cluster.devices, []
    for name, device_class in sorted(devices.classes.items()):
        if (selection := devices.selections.of(Wanted(name))) is None:
            continue
        if (fault := selection.fault).endswith(NO_LIBRARY):
            yield Finding("warning", "devices", "no selector can be evaluated", NO_LIBRARY)
            return
        errors = (selection.error_on(devices.inventory.entries[index]) for index in selection.errors)
        if fault := fault or next(errors, ""):
            yield Finding("warning", "devices", f"class {name}: {fault}", "correct the class")
        backs = f", for {device_class.extended_resource}" if device_class.extended_resource else ""
        counts.append(f"{name} ({len(selection.indices)} untainted devices{backs})")
    yield Finding("ok", "devices", f"classes: {some(counts) or 'none'}")
