"""Faults of the cluster, for a FaultRun. Each ends before its function returns."""

import contextlib
import re
import socket
import time

from tests.rig.client import ignoring
from tests.rig.devices import from_template
from tests.rig.objects import manifest
from tests.rig.tools import wait_for
from tests.service import traffic

_ADMISSION = "admissionregistration.k8s.io/v1"
_WEBHOOK_SECONDS = 9  # Two of these outlast a usual client's timeout, but not the server's.
PLACED = "placed Admitted"


def restart_api_server(run):
    run.live.cluster.restart_api_server()


def cordon_nodes(run):
    chosen = run.chance.sample(workers(run), 4)
    for unschedulable in (True, None):
        for name in chosen:
            run.live.client.patch("Node", name, {"spec": {"unschedulable": unschedulable}})
        run.send_traffic(30)


def delete_a_node(run):
    with _without_node(run, run.chance.choice(workers(run))):
        run.send_traffic(30)


def delete_a_node_under_a_bind(run):
    """The node goes while the notice that precedes the bind is on its way to Kafka. The pod has a device there."""
    name, found = f"stranded-{run.sent}", []
    notice = re.compile(rb'"request":"default/%s","outcome":"binding"[^{}]*?"node":"([^"]+)"' % name.encode())

    def matches(data):
        found.extend(notice.findall(data))
        return bool(found)

    with run.trapped(matches, lambda _: None) as trap:
        run.send(traffic.sure_pod(name, resourceClaims=[from_template("gpus-1")]))
        if not run.expect(trap.sprung.is_set, f"the binding notice of {name}"):
            return
        with _without_node(run, node := found[0].decode()):
            time.sleep(2)  # for the scheduler's watch to show it
            trap.release.set()
            if (run.expect_answer(name, PLACED) or {}).get("node") == node:
                run.complain(f"{name} was bound to {node}, which had been deleted")


def refuse_deletes(run):
    """More finished pods than a slot holds cannot be cleaned up."""
    label, client = f"kept-{run.sent}", run.live.client
    names = [f"{label}-{index}" for index in range(run.settings.get("slotSize", 512) + 8)]

    def all_finished():
        return len(client.list("Pod", labelSelector=f"fault={label}", fieldSelector="status.phase=Succeeded")) == len(
            names
        )

    with _forbidding(client, "DELETE", label):
        run.send(*(traffic.sure_pod(name, labels={"fault": label}) for name in names))
        run.expect(all_finished, "the pods that cannot be deleted to finish")
        run.send_traffic(30)
        run.send(traffic.sure_pod(f"after-{label}"))
        run.expect_answer(f"after-{label}", PLACED)


def refuse_the_pods_of_a_job(run):
    name = f"barren-{run.sent}"
    with _forbidding(run.live.client, "CREATE", name):
        run.send(traffic.sure_job(name, 3, labels={"fault": name}))
        run.expect_answer(name, "invalid RefusedByServer")


def slow_down_webhooks(run):
    name, client = f"delayed-{run.sent}", run.live.client
    with socket.create_server(("127.0.0.1", 0)) as never_answering:
        hook = {
            "clientConfig": {"url": f"https://127.0.0.1:{never_answering.getsockname()[1]}/"},
            "rules": [_rule("CREATE", "pods")],
            "objectSelector": {"matchLabels": {"fault": name}},
            "failurePolicy": "Ignore",
            "timeoutSeconds": _WEBHOOK_SECONDS,
            "sideEffects": "None",
            "admissionReviewVersions": ["v1"],
        }
        hooks = [hook | {"name": f"{which}.rig.example.com"} for which in ("first", "second")]
        client.create(manifest(_ADMISSION, "MutatingWebhookConfiguration", name, webhooks=hooks))
        run.send_traffic(30)
        time.sleep(1)  # for the API server to load them
        run.send(traffic.sure_pod(name, labels={"fault": name}))
        run.send_traffic(30)
        if (answer := run.expect_answer(name, PLACED)) and answer["waited"] < _WEBHOOK_SECONDS:
            run.complain(f"no webhook held up {name}")
        client.delete("MutatingWebhookConfiguration", name)


def workers(run):
    return sorted(item["metadata"]["name"] for item in run.live.client.list("Node") if not item["spec"].get("taints"))


@contextlib.contextmanager
def _without_node(run, name):
    run.live.client.delete("Node", name)
    yield
    run.live.client.create_many(traffic.worker(f"worker-{run.sent}", run.sent))


def _rule(operation, resource):
    return {"apiGroups": [""], "apiVersions": ["v1"], "operations": [operation], "resources": [resource]}


@contextlib.contextmanager
def _forbidding(client, operation, label):
    """An admission policy answers 403 for pods with this `fault` label. A ConfigMap shows when it is in force."""
    matching = {
        "resourceRules": [_rule(operation, "pods"), _rule("CREATE", "configmaps")],
        "objectSelector": {"matchLabels": {"fault": label}},
    }
    rules = {"matchConstraints": matching, "validations": [{"expression": "false", "reason": "Forbidden"}]}
    specs = {
        "ValidatingAdmissionPolicy": rules,
        "ValidatingAdmissionPolicyBinding": {"policyName": label, "validationActions": ["Deny"]},
    }
    client.create_many(manifest(_ADMISSION, kind, label, spec=spec) for kind, spec in specs.items())

    def is_in_force():
        canary = manifest("v1", "ConfigMap", label, labels={"fault": label})
        with ignoring(403):
            client.request("POST", client.path("ConfigMap", namespace="default") + "?dryRun=All", canary)
            return False
        return True

    wait_for(is_in_force, 60, "the admission policy")
    yield
    for kind in specs:
        client.delete(kind, label)


FAULTS = {
    "restart the API server": restart_api_server,
    "cordon nodes": cordon_nodes,
    "delete a node": delete_a_node,
    "delete a node under a bind": delete_a_node_under_a_bind,
    "refuse deletes": refuse_deletes,
    "refuse the pods of a Job": refuse_the_pods_of_a_job,
    "slow down webhooks": slow_down_webhooks,
}
