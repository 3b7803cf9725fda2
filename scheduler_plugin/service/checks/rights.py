"""The rights that the settings call for, and whether an account has them."""

import asyncio
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import msgspec

from scheduler_plugin.kube import Api, ApiError
from scheduler_plugin.model.kinds import DEVICE_KINDS, KINDS, Kind
from scheduler_plugin.service.checks.findings import Finding
from scheduler_plugin.service.settings import Settings

_REVIEWS = "/apis/authorization.k8s.io/v1"


class Account(NamedTuple):
    namespace: str
    name: str


class Right(NamedTuple):
    verb: str
    resource: str  # as kubectl writes it: plural[.group][/subresource]
    namespace: str = ""
    name: str = ""


class _Need(NamedTuple):
    purpose: str
    level: Literal["warning", "error"]
    rights: list[Right]


async def check_rights(
    api: Api,
    settings: Settings,
    lease: tuple[str, str],
    account: Account | None,
    gangs: list[Kind],
    devices: list[Kind],
) -> list[Finding]:
    needs = [*_needed_rights(settings, lease), *map(_to_read, gangs), _to_allocate(devices)]
    rights = list({right for need in needs for right in need.rights})
    who = f"account {account.namespace}/{account.name}" if account else "this user"
    try:
        # One first, so that a refusal to review comes once.
        answers = [await _is_allowed(api, rights[0], account)]
    except ApiError as error:
        if error.status != 403:
            raise
        mend = "run doctor in the service's pod without --as, or as a user who may create subjectaccessreviews"
        return [Finding("warning", "rbac", f"not checked: {error.message}", mend)]
    answers += await asyncio.gather(*(_is_allowed(api, right, account) for right in rights[1:]))
    allowed = dict(zip(rights, answers, strict=True))
    mend = "grant these in a role, or run `helm upgrade` with values that match these settings"
    found = [
        Finding(need.level, "rbac", f"{need.purpose}, {who} needs to: {', '.join(missing)}", mend)
        for need in needs
        if (missing := [f"{right.verb} {right.resource}" for right in need.rights if not allowed[right]])
    ]
    return found or [Finding("ok", "rbac", f"{who} has all {len(rights)} rights that the settings need")]


def _needed_rights(settings: Settings, lease: tuple[str, str]) -> Iterator[_Need]:
    watched = [kind.resource for kind in KINDS.values()]
    yield _Need("to see the cluster", "error", [Right(verb, each) for each in watched for verb in ("list", "watch")])
    volumes = [Right(verb, f"persistentvolume{end}") for end in ("claims", "s") for verb in ("get", "patch")]
    yield _Need("to place pods", "error", [Right("get", "pods"), Right("create", "pods/binding"), *volumes])
    yield _Need("to say why a pod waits", "warning", [Right("patch", "pods/status")])
    leases = "leases.coordination.k8s.io"
    leading = [Right("create", leases, lease[0]), Right("get", leases, *lease), Right("update", leases, *lease)]
    yield _Need(f"to hold Lease {'/'.join(lease)}", "error", leading)
    for namespace in settings.permissions.namespaces if settings.kafka.enabled else ():
        creating = [Right(verb, each, namespace) for each in ("pods", "jobs.batch") for verb in ("create", "delete")]
        yield _Need(f"to run requests in {namespace}", "error", [*creating, Right("get", "jobs.batch", namespace)])
        yield _Need(
            f"to tell why a Job's pods are refused in {namespace}", "warning", [Right("list", "events", namespace)]
        )
    if settings.events:
        yield _Need("for events", "warning", [Right("create", "events.events.k8s.io")])
    if settings.preemption:
        yield _Need("for preemption", "error", [Right("create", "pods/eviction")])
    if settings.rebalance.mode == "apply":
        yield _Need(
            "for rebalance.mode=apply", "warning", [Right("create", "pods/eviction"), Right("get", "jobs.batch")]
        )
    if settings.cache.publish:
        yield _Need("for cache.publish", "warning", [Right("patch", "nodes")])


def _to_read(kind: Kind) -> _Need:
    rights = [Right(verb, kind.resource) for verb in ("list", "watch")]
    if status := {"native": f"{kind.resource}/status", "volcano": kind.resource}.get(kind.dialect):
        rights += [Right("get", kind.resource), Right("patch", status)]
    return _Need(f"for {kind.dialect} gangs", "warning", rights)


def _to_allocate(kinds: list[Kind]) -> _Need:
    rights = [Right(verb, kind.resource) for kind in kinds for verb in ("list", "watch")]
    if (claims := DEVICE_KINDS["ResourceClaim"]) in kinds:
        rights += [Right(verb, claims.resource) for verb in ("create", "delete", "get", "patch", "update")]
        rights += [Right("patch", f"{claims.resource}/{part}") for part in ("status", "binding")]
    return _Need("for DRA devices", "warning", rights)


async def _is_allowed(api: Api, right: Right, account: Account | None) -> bool:
    qualified, _, subresource = right.resource.partition("/")
    resource, _, group = qualified.partition(".")
    attributes = right._asdict() | {"resource": resource, "group": group, "subresource": subresource}
    spec: dict[str, Any] = {"resourceAttributes": attributes}
    if account:
        spec["user"] = f"system:serviceaccount:{account.namespace}:{account.name}"
        spec["groups"] = [
            "system:authenticated",
            "system:serviceaccounts",
            f"system:serviceaccounts:{account.namespace}",
        ]
    path = f"{_REVIEWS}/{'subjectaccessreviews' if account else 'selfsubjectaccessreviews'}"
    answer = await api.request("POST", path, msgspec.json.encode({"spec": spec}))
    return bool(msgspec.json.decode(answer)["status"]["allowed"])
