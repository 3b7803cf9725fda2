"""Evicting for waiting work, and the evictions that would gain nothing or lose work."""

from tests.engine.shapes import job_of
from tests.rig.objects import manifest, mount, node, pod, terms
from tests.rig.tools import wait_for
from tests.service.admission import forbidding
from tests.service.test_rebalancing import (
    EAGER,
    SLOW,
    cluster_with_its_near_rack_closed,
    data_on_store_b,
    logged,
    open_near_rack,
    up,
)

PREEMPTING = EAGER | {"preemption": True, "waitingInterval": "100ms"}


def names(pods):
    return sorted(each["metadata"]["name"] for each in pods)


def refused_evictions(live):
    return max((each["so_far"].get("refused", 0) for each in logged(0, live, "rebalancing plan")), default=0)


def test_a_lone_pod_is_preempted_only_for_a_request_that_will_run(live, kubelet):
    client = live.client
    client.create_many([node("only", cpu="4"), manifest("scheduling.k8s.io/v1", "PriorityClass", "high", value=100)])
    live.start(policy="binpack", rebalance=PREEMPTING)
    live.send(pod("low", cpu="3"), pod("bystander", cpu="1", annotations=terms(move="never")))
    wait_for(lambda: len(up(client)) == 2, 60, "the node to fill")

    def urgent(name, **more):
        return pod(name, cpu="2", priorityClassName="high", **more)

    with forbidding(client, "CREATE", {"not this one": "request.name == 'forbidden'"}):
        live.send(urgent("forbidden"))
        refused = live.await_decisions(3, timeout=SLOW)[2]
    assert refused["outcome"] == "invalid" and "not this one" in refused["message"]
    assert names(up(client)) == ["bystander", "low"]

    # Admission makes this one larger than the node.
    defaults = {"limits": [{"type": "Container", "defaultRequest": {"memory": "64Gi"}}]}
    client.create(manifest("v1", "LimitRange", "defaults", spec=defaults))
    grown = urgent("grown")
    del grown["spec"]["containers"][0]["resources"]["requests"]["memory"]
    wait_for(lambda: refused_evictions(live) == 1, 60, "the first eviction to be called off")
    live.send(grown)
    wait_for(lambda: refused_evictions(live) > 1, 60, "the second to be called off")
    live.send(None, key=b"default/grown")
    assert live.await_decisions(4)[3]["outcome"] == "rejected"
    assert names(up(client)) == ["bystander", "low"]

    live.send(urgent("urgent"))
    placed = live.await_decisions(5)[4]
    assert (placed["request"], placed["outcome"], placed["node"]) == ("default/urgent", "placed", "only")
    wait_for(lambda: names(up(client)) == names(client.list("Pod")) == ["bystander", "urgent"], 30, "it to run")
    events = wait_for(lambda: client.list("Event", fieldSelector="reason=Preempted"), 30, "the Event")
    assert [each["involvedObject"]["name"] for each in events] == ["low"]


def test_a_work_queues_pod_is_not_moved_though_another_jobs_is(live, kubelet):
    client = live.client
    client.create_many([*cluster_with_its_near_rack_closed(), *data_on_store_b("shared", "ReadWriteMany")])
    for name in ("queue", "counted"):
        made = job_of(pod(name, labels={"app": name}, volumes=[mount("shared")]), 1)
        made["spec"]["template"]["metadata"]["annotations"] = terms(move="compute", value=10)
        made["spec"]["completions"] = 1 if name == "counted" else None
        client.create(made)
    live.start(policy="binpack", rebalance=EAGER)
    wait_for(lambda: len(up(client)) == 2, 60, "both to run")
    before = up(client, "queue")
    open_near_rack(client)
    wait_for(lambda: logged(0, live, "moving"), SLOW, "the other Job's pod to move")
    # The planner leaves it out, so the check before each eviction has nothing to refuse.
    assert logged(0, live, "not moving a Job's pods, as it might fail") == []
    assert [each["pod"].partition("-")[0] for each in logged(0, live, "moving")] == ["default/counted"]
    assert up(client, "queue") == before
