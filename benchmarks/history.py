"""`compare` on a large dump: its time, CPU time and memory (Linux).

    python -m benchmarks.history [--pods 150000] [--nodes 1000]

The history is made up. Each pod is filled out to the size of a real one, and indented as kubectl does.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import msgspec

from benchmarks.made_up_history import objects

TOKEN_VOLUME = {
    "name": "kube-api-access",
    "projected": {
        "defaultMode": 420,
        "sources": [
            {"serviceAccountToken": {"expirationSeconds": 3607, "path": "token"}},
            {"configMap": {"name": "kube-root-ca.crt", "items": [{"key": "ca.crt", "path": "ca.crt"}]}},
            {"downwardAPI": {"items": [{"path": "namespace", "fieldRef": {"fieldPath": "metadata.namespace"}}]}},
        ],
    },
}
TOLERATIONS = [
    {"key": f"node.kubernetes.io/{key}", "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 300}
    for key in ("not-ready", "unreachable")
]
CONTAINER = {
    "name": "main",
    "image": "example.com/training:1.2.3",
    "command": ["python", "-m", "train", "--config", "/etc/train/config.yaml"],
    "env": [{"name": f"SETTING_{number}", "value": "some value of it"} for number in range(10)],
    "terminationMessagePath": "/dev/termination-log",
    "volumeMounts": [{"name": "kube-api-access", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount"}],
}


def filled_out(item):
    metadata = item["metadata"]
    metadata["uid"] = str(uuid.uuid5(uuid.NAMESPACE_OID, metadata["name"]))
    if item["kind"] != "Pod":
        return item
    spec, status, job = item["spec"], item["status"], metadata["name"]
    names = dict.fromkeys(("job-name", "batch.kubernetes.io/job-name"), job)
    uids = dict.fromkeys(("controller-uid", "batch.kubernetes.io/controller-uid"), metadata["uid"])
    metadata["labels"] = metadata.get("labels", {}) | names | uids
    metadata["ownerReferences"] = [{"kind": "Job", "name": job, "uid": metadata["uid"], "controller": True}]
    resources = dict.fromkeys(("requests", "limits"), spec["containers"][0]["resources"]["requests"])
    spec |= {"containers": [CONTAINER | {"resources": resources}], "volumes": [TOKEN_VOLUME]}
    spec |= {"tolerations": TOLERATIONS, "priority": 0, "schedulerName": "default-scheduler", "restartPolicy": "Never"}
    for scheduled in list(status.get("conditions", ())):
        kinds = ("PodReadyToStartContainers", "Initialized", "Ready", "ContainersReady")
        status["conditions"] += [scheduled | {"type": kind, "lastProbeTime": None} for kind in kinds]
        state = status.get("containerStatuses", [{"state": {"running": {}}}])[0]
        details = {"name": "main", "imageID": f"example.com/training@sha256:{'0' * 64}", "resources": resources}
        status |= {"startTime": scheduled["lastTransitionTime"], "containerStatuses": [state | details]}
    return item


def write_dump(path, nodes, pods):
    with path.open("wb") as file:
        separator = b'{\n    "apiVersion": "v1",\n    "items": ['
        for item in objects(nodes, pods, seed=1):
            text = b"\n" + msgspec.json.format(msgspec.json.encode(filled_out(item)), indent=4)
            file.write(separator + text.replace(b"\n", b"\n        "))
            separator = b","
        file.write(b'\n    ],\n    "kind": "List"\n}\n')


def memory_of(pid):
    """With its children, and with each shared page counted once."""
    total = 0
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        total += sum(1024 * int(line.split()[1]) for line in lines if line.startswith("Pss:"))
        total += sum(map(memory_of, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pods", type=int, default=150_000)
    parser.add_argument("--nodes", type=int, default=1000)
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as directory:
        dump = Path(directory, "dump.json")
        write_dump(dump, args.nodes, args.pods)
        began, peak = time.monotonic(), 0
        child = subprocess.Popen([sys.executable, "-m", "scheduler_plugin", "compare", "--cluster", dump, *flags])
        while child.poll() is None:
            peak = max(peak, memory_of(child.pid))
            with suppress(subprocess.TimeoutExpired):
                child.wait(1)
        seconds, usage = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
        print(
            f"\n{dump.stat().st_size / 2**30:.2f} GiB of JSON: {seconds:.0f} s, "
            f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {peak / 2**30:.2f} GiB of memory"
        )
    sys.exit(child.returncode)


if __name__ == "__main__":
    main()
