"""Builds the servers if need be, runs them until it is told to stop, and removes all that they made."""

import os
import sys
from pathlib import Path

from sandbox.build import build, check_tools
from sandbox.supervisor import Failure, Stopped, Supervisor, say, scratch_directory

ROOT = Path(__file__).parents[1]


def isolated_environment(directory):
    """Ours, less the scheduler's settings, which may name real servers. Temporary files go into `directory`."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("COUPLED_SCHEDULER_")}
    # Else each JVM writes to /tmp, whatever TMPDIR says.
    java = f"{kept.get('JAVA_TOOL_OPTIONS', '')} -XX:-UsePerfData -Djava.io.tmpdir=."
    return kept | {"TMPDIR": str(directory), "KUBECONFIG": str(directory / "kubeconfig"), "JAVA_TOOL_OPTIONS": java}


def main():
    supervisor = Supervisor()
    try:
        check_tools()
        with scratch_directory(Path(".sandbox").absolute()) as directory:
            environment = isolated_environment(directory)
            build(supervisor, directory, environment)
            environment |= {"PYTHONPATH": str(ROOT), "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
            return supervisor.run([sys.executable, "-m", "sandbox.servers"], cwd=directory, env=environment)
    except Stopped:
        say("\nThe sandbox has stopped, and its files are gone.")
        return 0
    except Failure as error:
        say(f"error: {error}")
        return 1


if __name__ == "__main__":
    sys.exit(main())
