"""A Job may change between the plan and the eviction, so the service reads it again."""

import asyncio
import json
from types import SimpleNamespace

import pytest

from scheduler_plugin.engine.actions import Evict
from scheduler_plugin.planners.rebalance_plan import Move
from scheduler_plugin.service.rebalancing import _Rebalancer
from scheduler_plugin.service.settings import Settings
from tests.cluster.support import read
from tests.planners.layouts import running
from tests.rig.objects import job


@pytest.mark.parametrize(("stored", "may_go"), [(job("j"), True), (job("j", backoffLimit=0), False), (None, False)])
def test_a_jobs_pod_is_evicted_only_if_the_job_would_survive_it_now(stored, may_go):
    async def get(path):
        assert path == "/apis/batch/v1/namespaces/default/jobs/j"
        return stored and json.dumps(stored).encode()

    settings, pod = Settings(rebalance={"mode": "off"}), read(running("p", "a", owner="j", kind="Job"))
    service = SimpleNamespace(settings=settings, api=SimpleNamespace(get=get), may_change_cluster=True)
    order = Evict({pod.uid: Move(pod.key, pod.uid, "a", "b", {}, 1.0, 0.0)}, (pod,))
    assert asyncio.run(_Rebalancer(service)._may_begin(order)) is may_go
