"""A real Kubernetes control plane on loopback: etcd, kube-apiserver, kube-controller-manager, and no nodes."""

import contextlib
import json
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.rig.client import CONNECTION_ERRORS, Client, HttpError, concurrently, ignoring
from tests.rig.tools import Process, free_port, tool_dir, wait_for

# No node-lifecycle controller: nothing sends heartbeats, so it would evict every pod.
CONTROLLERS = (
    "ephemeral-volume,persistentvolume-binder,pvc-protection,pv-protection,job,deployment,replicaset,statefulset,"
    "disruption,garbagecollector,serviceaccount,namespace,resourcequota,"
    "resourceclaim-controller,device-taint-eviction-controller"
)
NATIVE_GANG_GATES = "GenericWorkload=true,TopologyAwareWorkloadScheduling=true,WorkloadWithJob=true"
SYSTEM_NAMESPACES = ("default", "kube-system", "kube-public", "kube-node-lease")
# The API server makes these for itself, some of them after it reports ready.
SERVERS_OWN = ("IPAddress", "ServiceCIDR", "APIService")
# Beyond this many objects, starting afresh is quicker than deleting them.
MOST_TO_WIPE = 2000


def write_kubeconfig(path, server, user, authority=None):
    cluster = {"server": server} | ({"certificate-authority": str(authority)} if authority else {})
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "rig", "cluster": cluster}],
        "users": [{"name": "rig", "user": user}],
        "contexts": [{"name": "rig", "context": {"cluster": "rig", "user": "rig"}}],
        "current-context": "rig",
    }
    Path(path).write_text(json.dumps(config))
    return Path(path)


class ControlPlane:
    """Use it in `with`. `kubeconfig` and `client` are an administrator's; `processes` maps names to `Process`es."""

    def __init__(self, directory=None, api_server_flags=(), native_gangs=False):
        """With `native_gangs`, PodGroups are served, and every program has their feature gates on."""
        self._temporary = directory is None
        self.directory = Path(directory or tempfile.mkdtemp(prefix="control-plane-"))
        self.port = free_port()
        self.authority = self.directory / "certs" / "apiserver.crt"
        self.processes = {}
        self.client = None
        self._api_server_flags = list(api_server_flags)
        self._gates = [f"--feature-gates={NATIVE_GANG_GATES}"] if native_gangs else []
        self._gang_controllers = ["podgroup-protection-controller"] if native_gangs else []
        if native_gangs:
            self._api_server_flags.append("--runtime-config=scheduling.k8s.io/v1beta1=true")
        self._token = secrets.token_hex(16)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_):
        self.stop()
        if self._temporary:
            shutil.rmtree(self.directory)

    @property
    def pids(self):
        return {name: process.pid for name, process in self.processes.items() if process.running}

    def start(self):
        """Start with an empty store."""
        self.directory.mkdir(parents=True, exist_ok=True)
        self.kubeconfig = self.kubeconfig_for()
        self._start_api_server(self._start_etcd())
        self._start_controllers()
        self._built_in = set(self._inventory())
        return self

    def stop(self):
        for process in reversed(self.processes.values()):
            process.kill()
        self.processes.clear()
        if self.client:
            self.client.close()
        shutil.rmtree(self.directory / "etcd", ignore_errors=True)

    def kubeconfig_for(self, token=None, port=None):
        """A kubeconfig file with another token than the administrator's, or another port such as a proxy's."""
        path = self.directory / f"kubeconfig-{secrets.token_hex(4)}"
        server = f"https://127.0.0.1:{port or self.port}"
        return write_kubeconfig(path, server, {"token": token or self._token}, self.authority)

    def service_account_token(self, name, namespace="default"):
        request = {
            "apiVersion": "authentication.k8s.io/v1",
            "kind": "TokenRequest",
            "spec": {"expirationSeconds": 86400},
        }
        path = self.client.path("ServiceAccount", name, namespace, "token")
        return self.client.request("POST", path, request)["status"]["token"]

    def service_account_kubeconfig(self, name, namespace="default"):
        return self.kubeconfig_for(self.service_account_token(name, namespace))

    def create_namespace(self, name, labels=None):
        """Create a namespace and wait until pods can be created in it."""
        self.client.create({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
        wait_for(lambda: self.client.get("ServiceAccount", "default", name), 60, f"the service account of {name}")

    def stop_api_server(self):
        self.processes["kube-apiserver"].kill()

    def restart_api_server(self):
        """Kill the API server if it runs, and start it again on the same port with the same objects."""
        self.processes["kube-apiserver"].restart().wait_until(self._ready, 180)

    @contextlib.contextmanager
    def controllers(self, also=(), rate_limited=False):
        """Inside `with`, more controllers run, or all keep to their default limit of requests a second."""
        self.processes["kube-controller-manager"].kill()
        self._start_controllers(also, rate_limited)
        try:
            yield
        finally:
            self.processes["kube-controller-manager"].kill()
            self._start_controllers()

    def start_scheduler(self, qps=50, burst=100, profiles=None):
        """Start the real kube-scheduler, by default with its own limits. It is named `default-scheduler`."""
        config = {
            "apiVersion": "kubescheduler.config.k8s.io/v1",
            "kind": "KubeSchedulerConfiguration",
            "clientConnection": {"kubeconfig": str(self.kubeconfig), "qps": qps, "burst": burst},
            "leaderElection": {"leaderElect": False},
            "profiles": profiles,
        }
        path = self.directory / "kube-scheduler.json"
        path.write_text(json.dumps(config))
        return self._run("kube-scheduler", "--secure-port=0", f"--config={path}")

    def reset(self):
        """Remove every object made since the start. Edits to built-in objects are not undone."""
        if scheduler := self.processes.pop("kube-scheduler", None):
            scheduler.kill()
        if all(process.running for process in self.processes.values()):
            # Controllers may replace what we delete, until their own objects have gone too.
            for _ in range(20):
                added = {key: value for key, value in self._inventory().items() if key not in self._built_in}
                if not added:
                    return
                if len(added) > MOST_TO_WIPE:
                    break
                contents = [item for item in added.items() if item[0][0] != "Namespace"]
                concurrently(lambda item: self._remove(*item[0], item[1]), contents or added.items(), workers=8)
        self.stop()
        self.start()

    def _inventory(self):
        kinds = [kind for kind, about in self.client.kinds().items() if {"list", "delete"} <= set(about["verbs"])]
        inventory = {}
        for kind in set(kinds).difference(SERVERS_OWN):
            for item in self.client.list(kind, limit=MOST_TO_WIPE + 1):
                metadata = item["metadata"]
                if (kind, metadata.get("namespace")) != ("ConfigMap", "kube-system"):
                    inventory[kind, metadata["name"], metadata.get("namespace")] = metadata.get("finalizers")
        return inventory

    def _remove(self, kind, name, namespace, finalizers):
        with ignoring(404, 409):
            if (kind, name) == ("ServiceAccount", "default") and namespace not in SYSTEM_NAMESPACES:
                self.client.delete("Namespace", namespace)  # Or the account would be made again.
            self.client.delete(kind, name, namespace, grace=0)
            if finalizers:
                self.client.patch(kind, name, {"metadata": {"finalizers": None}}, namespace)
            if kind == "Namespace":
                # It is empty by now, and its controller would wait five seconds before looking.
                emptied = self.client.request("GET", self.client.path(kind, name)) | {"spec": {}}
                self.client.request("PUT", self.client.path(kind, name, subresource="finalize"), emptied)

    def _run(self, program, *flags):
        flags = flags if program == "etcd" else (*flags, *self._gates)
        process = Process([tool_dir("kubernetes") / program, *flags], self.directory / f"{program}.log")
        self.processes[program] = process
        return process.start()

    def _start_etcd(self):
        clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._run(
            "etcd",
            f"--data-dir={self.directory / 'etcd'}",
            f"--listen-client-urls={clients}",
            f"--advertise-client-urls={clients}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
            "--unsafe-no-fsync",
            "--log-level=warn",
        )
        return clients

    def _start_api_server(self, etcd):
        key, tokens = self.directory / "service-accounts.key", self.directory / "tokens.csv"
        subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
        tokens.write_text(f"{self._token},admin,admin,system:masters\n")
        server = self._run(
            "kube-apiserver",
            f"--etcd-servers={etcd}",
            f"--cert-dir={self.authority.parent}",
            f"--secure-port={self.port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--token-auth-file={tokens}",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--disable-admission-plugins=TaintNodesByCondition",
            *self._api_server_flags,
        )
        server.wait_until(self._ready, 180)

    def _ready(self):
        try:
            self.client = self.client or Client(self.kubeconfig)
            return self.client.request("GET", "/readyz")
        except (HttpError, *CONNECTION_ERRORS):
            return False

    def _start_controllers(self, also=(), rate_limited=False):
        self._run(
            "kube-controller-manager",
            f"--kubeconfig={self.kubeconfig}",
            "--secure-port=0",
            "--leader-elect=false",
            *(() if rate_limited else ("--kube-api-qps=5000", "--kube-api-burst=5000")),
            f"--controllers={','.join([CONTROLLERS, *self._gang_controllers, *also])}",
        ).wait_until(lambda: all(self.client.get("ServiceAccount", "default", name) for name in SYSTEM_NAMESPACES), 180)
