"""Asking the real kube-scheduler on which nodes each pending pod may go.

It hands an extender the nodes that passed all its filters. Ours notes them and refuses them all, so no pod needs
pinning, none is ever bound, and every verdict is on the same cluster.
"""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.rig.tools import Process, tool_dir


def feasible_nodes(plane):
    """The names of the feasible nodes, by the name of each pending pod. None if its filters ended with an error."""
    seen = {}

    class Extender(BaseHTTPRequestHandler):
        def do_POST(self):
            question = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            names = question["NodeNames"]
            seen.setdefault(question["Pod"]["metadata"]["name"], set(names))
            answer = json.dumps({"NodeNames": [], "FailedAndUnresolvableNodes": dict.fromkeys(names, "noted")})
            self.send_response(200)
            self.end_headers()
            self.wfile.write(answer.encode())

        def log_message(self, *_):
            pass

    def all_judged():
        pending = plane.client.list("Pod", fieldSelector="spec.nodeName=")
        return all(pod["status"].get("conditions") for pod in pending) and pending

    with ThreadingHTTPServer(("127.0.0.1", 0), Extender) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            # It starts only now, so that it has seen every object before it judges a pod.
            with _scheduler(plane, f"http://127.0.0.1:{server.server_port}") as scheduler:
                pending = scheduler.wait_until(all_judged, 120, "a verdict on every pod")
        finally:
            server.shutdown()
    verdicts = {}
    for pod in pending:
        name, condition = pod["metadata"]["name"], pod["status"]["conditions"][0]
        is_error = 'running "DynamicResources" filter plugin' in condition.get("message", "")
        assert is_error or condition["reason"] in ("Unschedulable", "SchedulingGated"), condition
        assert "timed out" not in condition.get("message", ""), condition
        verdicts[name] = None if is_error else seen.get(name, set())
    return verdicts


def _scheduler(plane, extender):
    config = {
        "apiVersion": "kubescheduler.config.k8s.io/v1",
        "kind": "KubeSchedulerConfiguration",
        "clientConnection": {"kubeconfig": str(plane.kubeconfig), "qps": 5000, "burst": 5000},
        "leaderElection": {"leaderElect": False},
        "percentageOfNodesToScore": 100,
        "extenders": [{"urlPrefix": extender, "filterVerb": "filter", "nodeCacheCapable": True, "httpTimeout": "60s"}],
    }
    path = plane.directory / "referee.json"
    path.write_text(json.dumps(config))
    command = [tool_dir("kubernetes") / "kube-scheduler", "--secure-port=0", f"--config={path}"]
    return Process(command, plane.directory / "referee.log")
