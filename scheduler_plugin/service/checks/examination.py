"""Runs every check. Kafka and the cluster are asked side by side, so that neither holds up the other."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime

import msgspec

from scheduler_plugin.kube import Api, ApiError, CredentialsError, is_served, list_all, resource_path
from scheduler_plugin.kube.devices import list_devices
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.kinds import DEVICE_KINDS, KINDS, Kind, Record
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.wire import Object, decode
from scheduler_plugin.service.checks.broker import check_kafka
from scheduler_plugin.service.checks.devices import check_devices
from scheduler_plugin.service.checks.findings import Finding
from scheduler_plugin.service.checks.gangs import check_dialects, check_topology, served_kinds
from scheduler_plugin.service.checks.layout import LAYOUT_KINDS, check_layout
from scheduler_plugin.service.checks.rights import Account, check_rights
from scheduler_plugin.service.settings import Settings

_CONTACT_SECONDS = 5.0
_CLOCK_SKEW_SECONDS = 60
_UNBOUND = "spec.nodeName="


async def examine(settings: Settings, account: Account | None = None) -> list[Finding]:
    """The rights checked are `account`'s, or else the caller's own."""
    kafka, cluster = await asyncio.gather(
        asyncio.to_thread(lambda: list(check_kafka(settings))), _check_cluster(settings, account)
    )
    return [*_check_pool(settings), *kafka, *cluster]


def _check_pool(settings: Settings) -> Iterator[Finding]:
    try:
        settings.partitions_of(settings.pool)
    except BadInput as error:
        yield Finding("error", "pools", str(error), "add it to pools, or correct pool")


async def _check_cluster(settings: Settings, account: Account | None) -> list[Finding]:
    namespace = settings.lease.namespace
    if account and "namespace" not in settings.lease.model_fields_set:
        namespace = account.namespace  # as in the service's pod
    lease = namespace, settings.lease_name
    found = []
    try:
        async with Api(settings.kubeconfig, attempts=2) as api:
            await api.request("GET", "/api", timeout=_CONTACT_SECONDS, attempts=1)
            found.append(Finding("ok", "api-server", f"logged in to {api.server}"))
            served = await served_kinds(api, settings)
            devices = [each for each in DEVICE_KINDS.values() if await is_served(api, each.api_version, each.plural)]
            found += await check_rights(api, settings, lease, account, served, devices)
            found.append(check_dialects(served, settings))
            found.append(await _check_lease(api, *lease))
            found += [finding async for finding in _check_objects(api, settings, namespace)]
    except (ApiError, CredentialsError) as error:
        mend = "check the server's address and the credentials in --kubeconfig or $KUBECONFIG"
        found.append(Finding("error", "api-server", f"cannot read the cluster: {error}", mend))
    return found


async def _check_lease(api: Api, namespace: str, name: str) -> Finding:
    try:
        body = await api.get(resource_path("leases", namespace, name, "coordination.k8s.io/v1"))
    except ApiError as error:
        return _unchecked("lease", error)
    spec = msgspec.json.decode(body).get("spec", {}) if body else {}
    holder, renewed, lease = spec.get("holderIdentity"), spec.get("renewTime"), f"Lease {namespace}/{name}"
    if not holder:
        return Finding("ok", "lease", f"{lease} is free: no replica leads")
    message = f"{lease} is held by {holder}, last renewed at {renewed}"
    age = (datetime.now(UTC) - datetime.fromisoformat(renewed)).total_seconds() if renewed else 0
    if age > spec.get("leaseDurationSeconds", 0) + _CLOCK_SKEW_SECONDS:
        return Finding("warning", "lease", f"{message}, and no replica has taken over", "read the replicas' logs")
    return Finding("ok", "lease", message)


async def _check_objects(api: Api, settings: Settings, lease_namespace: str) -> AsyncIterator[Finding]:
    records: dict[str, list[Record]] = {}
    for name in LAYOUT_KINDS:
        try:
            listed = await list_all(api, KINDS[name].path, field_selector=_UNBOUND if name == "Pod" else "")
        except ApiError as error:
            yield _unchecked(KINDS[name].plural, error)
            continue
        read = [_read(KINDS[name], raw) for raw in listed]
        records[name] = [each for each in read if not isinstance(each, Finding)]
        for each in read:
            if isinstance(each, Finding):
                yield each
    for finding in check_layout(records, settings, lease_namespace):
        yield finding
    for finding in check_topology([each for each in records.get("Node", ()) if isinstance(each, Node)], settings):
        yield finding
    listed_devices, unlisted = await list_devices(api)
    read = [_read(kind, raw) for kind, raw in listed_devices]
    usable = [*unlisted, *records.get("Node", ()), *[each for each in read if not isinstance(each, Finding)]]
    for finding in (*[each for each in read if isinstance(each, Finding)], *check_devices(usable, settings)):
        yield finding


def _read(kind: Kind, raw: msgspec.Raw) -> Record | Finding:
    try:
        return kind.read(raw)
    except BadInput as error:
        message = f"{kind.name} {decode(raw, Object).metadata.name} cannot be read: {error}"
        return Finding("warning", "objects", message, "correct it; until then the scheduler ignores it")


def _unchecked(check: str, error: ApiError) -> Finding:
    """A refusal skips one check. Any other failure is the server's, and ends them all."""
    if error.status != 403:
        raise error
    return Finding("warning", check, f"not checked: {error.message}", "run doctor as a user who may read this")
