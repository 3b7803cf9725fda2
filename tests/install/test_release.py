"""Real Helm on the real API server, and the scheduler under the account and settings that it installs."""

import json
import re
import ssl
import sys
from http.client import HTTPSConnection

import pytest
import yaml

from scheduler_plugin.model.kinds import DEVICE_KINDS, GANG_KINDS, KINDS
from tests.install.chart import CHART, LEAST, MANIFESTS, NAME, NAMESPACE, helm
from tests.install.release import LISTED, RESTRICTED, Replica, install, rights, run_the_flow, stop_cleanly
from tests.rig.client import Client, HttpError
from tests.rig.objects import job, pod
from tests.rig.tools import Process, wait_for


def test_the_flow_passes_under_the_charts_account_and_settings(live, kubelet, provisioner):
    replica = Replica(live)
    inside = "/etc/coupled-scheduler"
    directory = replica.mounts[inside]
    settings = directory / "settings.yaml"
    settings.write_text(settings.read_text().replace(inside, str(directory)))
    arguments = [word.replace(inside, str(directory)) for word in replica.container["args"]]
    kubeconfig = live.cluster.service_account_kubeconfig(replica.pod["spec"]["serviceAccountName"], NAMESPACE)
    command = [sys.executable, "-m", "scheduler_plugin", *arguments, "--kubeconfig", kubeconfig]
    process = Process(command, live.directory / "run.log", replica.env)

    run_the_flow(live, kubelet, replica, process)
    assert_watched_series_exist(replica.get("/metrics"))
    stop_cleanly(live, process)


def assert_watched_series_exist(scraped):
    rules = yaml.safe_load((CHART / "files" / "alerts.yaml").read_text())["groups"][0]["rules"]
    panels = json.loads((CHART / "files" / "dashboard.json").read_text())["panels"]
    served = set(re.findall(r"^# TYPE (\w+)", scraped, re.M)) | set(re.findall(r"^\w+", scraped, re.M))
    for query in [*rules, *(target for panel in panels for target in panel["targets"])]:
        used = set(re.findall(r"(?:coupled_scheduler|process)_\w+", query["expr"]))
        assert used
        assert used <= served


def flow_schema(cluster, token, path):
    """The UID of the FlowSchema that the server gives this read."""
    connection = HTTPSConnection(
        "127.0.0.1", cluster.port, context=ssl.create_default_context(cafile=cluster.authority)
    )
    try:
        connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
        return connection.getresponse().headers["X-Kubernetes-PF-FlowSchema-UID"]
    finally:
        connection.close()


def test_the_rights_are_the_least_and_follow_the_features(cluster):
    network = {"enabled": True, "metricsFrom": [{"podSelector": {}}], "egress": [{"ports": [{"port": 9092}]}]}
    notes, _ = install(cluster, LEAST | {"networkPolicy": network, "dashboard": {"enabled": True}})
    assert f"get lease {NAME} " in notes
    client, token = cluster.client, cluster.service_account_token(NAME, NAMESPACE)
    with pytest.raises(HttpError, match="violates PodSecurity"):
        client.create(pod("careless", namespace=NAMESPACE))

    account = Client(cluster.kubeconfig_for(token))
    anywhere = {(verb, kind.plural) for kind in (*KINDS.values(), *GANG_KINDS.values()) for verb in ("list", "watch")}
    anywhere |= {(verb, f"persistentvolume{end}") for verb in ("get", "patch") for end in ("s", "claims")}
    anywhere |= {("get", "pods"), ("create", "pods/binding"), ("patch", "pods/status"), ("create", "events")}
    anywhere |= {("get", "podgroups"), ("patch", "podgroups"), ("patch", "podgroups/status")}
    anywhere |= {(verb, kind.plural) for kind in DEVICE_KINDS.values() for verb in ("list", "watch")}
    anywhere |= {(verb, "resourceclaims") for verb in ("create", "delete", "get", "patch", "update")}
    anywhere |= {("patch", "resourceclaims/binding"), ("patch", "resourceclaims/status")}
    assert rights(account, "default") == anywhere
    making = {(verb, resource) for verb in ("create", "delete") for resource in ("pods", "jobs")}
    assert rights(account, LISTED) == anywhere | making | {("get", "jobs"), ("list", "events")}
    leading = {("create", "leases"), ("get", "leases", NAME), ("update", "leases", NAME)}
    assert rights(account, NAMESPACE) == anywhere | leading
    account.create(pod("here", namespace=LISTED))
    for refused in (pod("there"), job("there"), pod("there", namespace=NAMESPACE)):
        with pytest.raises(HttpError, match=r"403.*cannot create resource"):
            account.create(refused)

    for prefix, path in (("lease.", client.path("Lease", NAME, NAMESPACE)), ("", client.path("Node"))):
        uid = client.get("FlowSchema", f"{prefix}{NAME}.{NAMESPACE}")["metadata"]["uid"]
        wait_for(lambda uid=uid, path=path: flow_schema(cluster, token, path) == uid, what=f"a FlowSchema for {path}")

    features = {"rebalance": {"mode": "apply"}, "cache": {"publish": True}, "events": False}
    helm("upgrade", NAME, CHART, values=LEAST | features, kubeconfig=cluster.kubeconfig)
    anywhere ^= {("create", "events"), ("create", "pods/eviction"), ("get", "jobs"), ("patch", "nodes")}
    wait_for(lambda: rights(account, LISTED) == anywhere, what="the rights to follow")

    helm("uninstall", NAME, kubeconfig=cluster.kubeconfig)
    for kind in ("ClusterRole", "ClusterRoleBinding", "Role", "RoleBinding", "FlowSchema", "Deployment"):
        assert client.list(kind, labelSelector=f"app.kubernetes.io/name={NAME}") == []
    account.close()


def test_the_plain_manifests_apply(cluster):
    cluster.create_namespace(NAMESPACE, RESTRICTED)
    for item in filter(None, yaml.safe_load_all(MANIFESTS.read_text())):
        path = cluster.client.path(item["kind"], namespace=item["metadata"].get("namespace"))
        cluster.client.request("POST", f"{path}?fieldValidation=Strict", item)
    wait_for(lambda: len(cluster.client.list("Pod", NAMESPACE)) == 2, 60, "two replicas to be admitted")
