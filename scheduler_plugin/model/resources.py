"""Kubernetes' formula for what a pod requests."""

from collections.abc import Callable
from functools import lru_cache

from scheduler_plugin.model.pod_wire import Container, PodSpec, PodStatus
from scheduler_plugin.model.quantity import in_units, read_amounts

# Sorted by resource, without zeros, in millicores for CPU and whole units otherwise. Always has one of "pods".
Requests = tuple[tuple[str, int], ...]
Amounts = dict[str, int]

# For a bound pod whose requests are not known: more pods than a kubelet can be set to run, so nothing fits beside it.
WHOLE_NODE: Requests = (("pods", 2**31),)


def pod_requests(spec: PodSpec, status: PodStatus) -> Requests:
    total = _total(spec, _declared)
    pod_level = _pod_level(spec, total)
    if may_be_resized(spec, status):
        total, pod_level = _while_resizing(spec, status, total, pod_level)
    total.update(pod_level)
    if spec.overhead:
        _add(total, read_amounts(spec.overhead, "spec.overhead"))
    return _in_units(tuple(total.items()))


def may_be_resized(spec: PodSpec, status: PodStatus) -> bool:
    """Whether its status has a say in what it requests."""
    is_reported = status.container_statuses or status.init_container_statuses or status.resources
    return bool(spec.node_name and (is_reported or _is_infeasible(status)))


def with_overhead(requests: Requests, overhead: Requests) -> Requests:
    total = dict(requests)
    _add(total, dict(overhead))
    return tuple(sorted(total.items()))


@lru_cache(maxsize=16384)  # Also lets equal pods share one tuple.
def _in_units(amounts: Requests) -> Requests:
    return tuple(sorted(({name: in_units(name, amount) for name, amount in amounts if amount} | {"pods": 1}).items()))


def _declared(container: Container) -> Amounts:
    resources, place = container.resources, f"container {container.name[:63]!r}: resources"
    amounts = read_amounts(resources.requests, place + ".requests")
    # The API server fills a missing request from its limit, and a manifest has not been there yet.
    return read_amounts(resources.limits, place + ".limits") | amounts if resources.limits else amounts


def _total(spec: PodSpec, requests_of: Callable[[Container], Amounts]) -> Amounts:
    total: Amounts = {}
    peak: Amounts = {}
    for container in spec.init_containers:
        if container.is_sidecar:
            _add(total, requests_of(container))
        else:
            step = dict(total)
            _add(step, requests_of(container))
            _raise_to(peak, step)
    for container in spec.containers:
        _add(total, requests_of(container))
    _raise_to(total, peak)
    return total


def _pod_level(spec: PodSpec, containers: Amounts) -> Amounts:
    if spec.resources is None:
        return {}
    limits = read_amounts(spec.resources.limits, "spec.resources.limits")
    amounts = {name: limit for name, limit in limits.items() if name not in containers or name.startswith("hugepages-")}
    return _of_whole_pods(amounts | read_amounts(spec.resources.requests, "spec.resources.requests"))


def _of_whole_pods(amounts: Amounts) -> Amounts:
    """The resources that can be set for a pod as a whole."""
    return {
        name: amount for name, amount in amounts.items() if name in ("cpu", "memory") or name.startswith("hugepages-")
    }


def _is_infeasible(status: PodStatus) -> bool:
    return any(each.type == "PodResizePending" and each.reason == "Infeasible" for each in status.conditions)


def _while_resizing(spec: PodSpec, status: PodStatus, total: Amounts, pod_level: Amounts) -> tuple[Amounts, Amounts]:
    """The largest of what is asked, what the kubelet has set aside and what it has applied."""
    infeasible = _is_infeasible(status)
    statuses = {each.name: each for each in status.container_statuses + status.init_container_statuses}

    def allocated(container: Container) -> Amounts:
        found = statuses.get(container.name)
        if found and found.allocated_resources is not None:
            return read_amounts(found.allocated_resources, "status.allocatedResources")
        return {} if infeasible else _declared(container)

    def actuated(container: Container) -> Amounts:
        found = statuses.get(container.name)
        if found and found.resources and found.resources.requests:
            return read_amounts(found.resources.requests, "status.resources.requests")
        return allocated(container)

    pod_allocated = read_amounts(status.allocated_resources or {}, "status.allocatedResources")
    pod_actuated = read_amounts(status.resources.requests if status.resources else {}, "status.resources.requests")
    total = {} if infeasible else total
    whole = pod_allocated and pod_actuated
    _raise_to(total, pod_allocated if whole else _total(spec, allocated))
    _raise_to(total, pod_actuated if whole else _total(spec, actuated))
    if status.resources and pod_level:
        pod_level = {} if infeasible else pod_level
        _raise_to(pod_level, _of_whole_pods(pod_allocated))
        _raise_to(pod_level, _of_whole_pods(pod_actuated))
    return total, pod_level


def _add(total: Amounts, amounts: Amounts) -> None:
    for name, amount in amounts.items():
        total[name] = total.get(name, 0) + amount


def _raise_to(total: Amounts, amounts: Amounts) -> None:
    for name, amount in amounts.items():
        total[name] = max(total.get(name, 0), amount)
