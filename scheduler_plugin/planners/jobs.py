"""Whether a Job would survive evictions. The scheduler watches only its own Jobs, so this is read apart."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.wire import Encoded, Object, Wire, decode

_IS_WORK_QUEUE = "of a work-queue Job"
_WOULD_FAIL = "of a Job that might fail"


class _Pattern(Wire, frozen=True):
    type: str = ""
    status: str = "True"


class _Rule(Wire, frozen=True):
    action: str = ""
    on_pod_conditions: tuple[_Pattern, ...] | None = None


class _FailurePolicy(Wire, frozen=True):
    rules: tuple[_Rule, ...] = ()


class _Spec(Wire, frozen=True):
    parallelism: int | None = None
    completions: int | None = None
    backoff_limit: int = 6
    backoff_limit_per_index: int | None = None
    pod_failure_policy: _FailurePolicy = _FailurePolicy()


class _Status(Wire, frozen=True):
    failed: int = 0


class _Job(Object, frozen=True):
    spec: _Spec = _Spec()
    status: _Status = _Status()


class Tolerance(NamedTuple):
    evictions: int
    why_no_more: str = _WOULD_FAIL


def read_tolerances(jobs: Iterable[Encoded]) -> dict[str, Tolerance]:
    """By the Jobs' names."""
    return {job.metadata.key: _tolerance(job) for job in (decode(each, _Job) for each in jobs)}


def evictions_by_job(pods: Iterable[Pod]) -> Counter[str]:
    return Counter(pod.request_name for pod in pods if pod.owner and pod.owner.kind == "Job")


def why_jobs_object(tolerances: Mapping[str, Tolerance], pods: Iterable[Pod]) -> str:
    """Empty if these pods may all be evicted, as far as their Jobs are known."""
    for name, count in evictions_by_job(pods).items() if tolerances else ():
        if name in tolerances and count > tolerances[name].evictions:
            return tolerances[name].why_no_more
    return ""


def _tolerance(job: _Job) -> Tolerance:
    """An eviction counts as a failure, unless the first rule of the Job's failure policy is to ignore it."""
    spec = job.spec
    # It replaces no pod once any has succeeded. With neither number, the API server sets both to 1.
    if spec.completions is None and spec.parallelism is not None:
        return Tolerance(0, _IS_WORK_QUEUE)
    for rule in spec.pod_failure_policy.rules[:1]:
        is_ignored = rule.action == "Ignore" and _Pattern("DisruptionTarget") in (rule.on_pod_conditions or ())
        return Tolerance(sys.maxsize if is_ignored else 0)
    return Tolerance(spec.backoff_limit - job.status.failed if spec.backoff_limit_per_index is None else 0)
