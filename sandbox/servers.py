"""Starts every server in the working directory, and watches them. The supervisor ends them all, with this process."""

import os
import shlex
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sandbox.kubelet import SleepingKubelet
from sandbox.supervisor import say
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.files import read_files
from scheduler_plugin.service.settings import load_settings
from tests.rig.client import HttpError
from tests.rig.control_plane import ControlPlane
from tests.rig.kafka import Broker
from tests.rig.provisioner import Provisioner
from tests.rig.tools import Process, free_port, tool_dir

_HERE = Path(__file__).parent
_SETTINGS = _HERE / "settings.yaml"
_WELCOME = """
The sandbox is ready.

  Page        http://127.0.0.1:{page}
  Kafka       {kafka}
  Kubernetes  https://127.0.0.1:{kubernetes}
  Logs        .sandbox/*.log

In another terminal, in this directory:

  . .sandbox/env
  kubectl get nodes
  coupled-scheduler submit sandbox/requests/etl.yaml --wait
  kubectl get pods -o wide
  coupled-scheduler queue

No container runs: a pod lasts as long as its `sleep` says, or else 30 s.
Step 5 of docs/tutorial.md goes on from there.
Ctrl-C stops it all and removes .sandbox/."""


def start():
    """Returns the processes by name."""
    load_settings(_SETTINGS, {})  # so that a mistake shows before anything is waited for
    objects = list(read_files([_HERE / "cluster.yaml"]))
    # Kafka's properties cannot hold every path, so its own are relative.
    broker, plane, page = Broker("."), ControlPlane(Path.cwd()), free_port()
    say("Starting Kafka and Kubernetes")
    kafka_started = ThreadPoolExecutor(1).submit(broker.start)
    plane.start().start_scheduler()
    Path("kubeconfig").symlink_to(plane.kubeconfig)
    for found in objects:
        _create(plane, found)
    stand_ins = {"the kubelets' stand-in": SleepingKubelet, "the provisioner's stand-in": Provisioner}
    processes = {name: each.process(plane).start() for name, each in stand_ins.items()}
    kafka_started.result()

    say("Starting the scheduler (its first run also compiles)")
    environment = {
        "KUBECONFIG": Path("kubeconfig").absolute(),
        "KUBECACHEDIR": Path("kubectl-cache").absolute(),
        "COUPLED_SCHEDULER_KAFKA__BOOTSTRAP_SERVERS": broker.address,
        "COUPLED_SCHEDULER_STATUS__PORT": page,
    }
    environment = {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-m", "scheduler_plugin", "run", "--config", _SETTINGS]
    scheduler = Process(command, "scheduler.log", environment).start()
    scheduler.wait_until(lambda: '"event": "ready"' in scheduler.log.read_text(), 600, "the scheduler to be ready")
    _write_env(environment)
    say(_WELCOME.format(page=page, kafka=broker.address, kubernetes=plane.port))
    return {"Kafka": broker.process, **plane.processes, **processes, "the scheduler": scheduler}


def _create(plane, found):
    try:
        if found.document["kind"] == "Namespace":
            metadata = found.document["metadata"]
            plane.create_namespace(metadata["name"], metadata.get("labels"))
        else:
            plane.client.create(found.document)
    except KeyError as error:
        raise BadInput(f"{found.place}: it has no {error}") from None
    except HttpError as error:
        raise BadInput(f"{found.place}: the API server refused it with {error}") from None


def _write_env(environment):
    programs = shlex.quote(os.pathsep.join(map(str, (Path(sys.executable).parent, tool_dir("kubernetes")))))
    lines = [
        "# Points this shell at the sandbox, and at nothing else.",
        r"unset COUPLED_SCHEDULER_ $(env | sed -n 's/^\(COUPLED_SCHEDULER_[A-Za-z0-9_]*\)=.*/\1/p')",
        *(f"export {name}={shlex.quote(value)}" for name, value in environment.items()),
        f'export PATH={programs}:"$PATH"',
    ]
    Path("env").write_text("\n".join(lines) + "\n")


def main():
    try:
        processes = start()
        while not (ended := [name for name, each in processes.items() if not each.running]):
            time.sleep(0.5)
        say(f"error: {ended[0]} has ended, and so does the sandbox. The end of its log:\n{processes[ended[0]].tail()}")
    except (BadInput, RuntimeError, OSError, HttpError) as error:
        say(f"error: the sandbox did not start: {error}")
    os._exit(1)  # without waiting for a server that is still starting


if __name__ == "__main__":
    main()
