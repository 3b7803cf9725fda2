"""What the API server will make of a manifest, as far as that can be told before creating it."""

from collections import Counter

from msgspec.structs import replace

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.context import PriorityClass
from scheduler_plugin.model.devices.claims import MOST_DEVICES, DeviceSpec
from scheduler_plugin.model.devices.slices import CLASS_PREFIX
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.quantity import show_amount
from scheduler_plugin.model.resources import with_overhead

# Every cluster has these, though a cluster file may not list them.
_BUILT_IN = {
    name: PriorityClass(name, value, False, True)
    for name, value in (("system-cluster-critical", 2_000_000_000), ("system-node-critical", 2_000_001_000))
}


def as_admitted(cluster: Cluster, pod: Pod) -> Pod | Refusal:
    """The pod with its priority and runtime classes applied, and its devices among its requests."""
    if pod.runtime_class:
        runtime = cluster.runtime_classes.get(pod.runtime_class)
        if runtime is None:
            return Refusal("NoRuntimeClass", f"runtime class {pod.runtime_class!r} does not exist")
        selector, tolerations = (
            pod.rules.node_selector + runtime.node_selector,
            pod.rules.tolerations + runtime.tolerations,
        )
        rules = replace(pod.rules, node_selector=selector, tolerations=tolerations)
        requests = pod.requests if pod.has_overhead else with_overhead(pod.requests, runtime.overhead)
        pod = replace(pod, requests=requests, rules=rules, has_overhead=True)
    if pod.priority_class:
        found = cluster.priority_classes.get(pod.priority_class) or _BUILT_IN.get(pod.priority_class)
        if found is None and pod.priority is None:
            return Refusal("NoPriorityClass", f"priority class {pod.priority_class!r} does not exist")
    elif not cluster.priority_classes:
        found = None
    else:
        defaults = [each for each in cluster.priority_classes.values() if each.is_default]
        found = min(defaults, key=lambda each: each.value) if defaults else None
    pod = cluster.devices.charged(pod) if pod.devices else pod
    return replace(pod, priority=found.value, may_preempt=found.may_preempt) if found else pod


def quota_use(cluster: Cluster, pod: Pod) -> Counter[str]:
    use = Counter(dict(pod.requests))
    for volume in pod.volumes:
        if volume.template:
            scope = f"{cluster.claims.class_name(volume.template)}.storageclass.storage.k8s.io/"
            size = volume.template.size
            use.update({"storage": size, scope + "requests.storage": size})
            use.update({"persistentvolumeclaims": 1, scope + "persistentvolumeclaims": 1})
    if pod.devices:
        use.subtract(dict(pod.devices.charge))
        for each in pod.devices.claims:
            if template := cluster.devices.claims.templates.get(f"{pod.namespace}/{each.template}"):
                use.update(_of_claim(cluster, template.spec))
    return use


def _of_claim(cluster: Cluster, spec: DeviceSpec) -> Counter[str]:
    """A quota counts the most that each request could take of each class, under each of the class's names."""
    by_class: Counter[str] = Counter()
    for request in spec.requests:
        most: Counter[str] = Counter()
        for each in request:
            most |= Counter({each.wanted.device_class: each.count or MOST_DEVICES})
        by_class.update(most)
    use = Counter({"resourceclaims.resource.k8s.io": 1})
    for name, count in by_class.items():
        use.update({f"{name}.deviceclass.resource.k8s.io/devices": count, CLASS_PREFIX + name: count})
        if (known := cluster.devices.classes.get(name)) and known.extended_resource:
            use[known.extended_resource] += count
    return use


def quota_refusal(cluster: Cluster, pods: list[Pod]) -> Refusal | None:
    """Whether these pods of one namespace are more than its quotas have left."""
    for quota in cluster.quotas.values():
        if pods and quota.namespace == pods[0].namespace:
            for resource, amount in sum((quota_use(cluster, pod) for pod in pods), Counter[str]()).items():
                if amount > quota.left.get(resource, amount):
                    left, needed = show_amount(resource, quota.left[resource]), show_amount(resource, amount)
                    return Refusal(
                        "QuotaFull", f"quota {quota.key} has {left} of {resource} left, and it needs {needed}"
                    )
    return None
