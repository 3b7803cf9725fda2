"""A user's checkout, home and terminal, in which `make` finds everything installed."""

import os
import pty
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.rig.control_plane import write_kubeconfig
from tests.rig.tools import give_up, wait_for

ROOT = Path(__file__).parents[2]
STAMPS = (".installed", ".developing")


class Checkout:
    """The user's own cluster and broker are one listener, which nothing may call."""

    def __init__(self, directory, **environment):
        if sys.prefix == sys.base_prefix:
            give_up("the tests do not run in a virtual environment")
        self.top, self.directory = directory, directory / "my clone é"
        home, temporary, venv = directory / "home", directory / "tmp", self.directory / ".venv"
        for each in (home / ".kube", temporary, venv):
            each.mkdir(parents=True)
        for source, target in ((ROOT, self.directory), (Path(sys.prefix), venv)):
            for each in source.glob("[!.]*"):
                (target / each.name).symlink_to(each)
        for stamp in STAMPS:
            (venv / stamp).touch()
        self._own_servers = socket.create_server(("127.0.0.1", 0))
        address = f"127.0.0.1:{self._own_servers.getsockname()[1]}"
        self.environment = {
            "PATH": os.environ["PATH"],
            "LANG": "C.UTF-8",
            "HOME": home,
            "TMPDIR": temporary,
            "PYTHONPATH": ROOT,
            "MAKEFLAGS": "PIP=false PYTHON=false",  # so that it can install nothing
            "KUBECONFIG": write_kubeconfig(home / ".kube/config", f"https://{address}", {}),
            "COUPLED_SCHEDULER_KAFKA__BOOTSTRAP_SERVERS": address,
            "COUPLED_SCHEDULER_KUBECONFIG": home / ".kube/config",
            **environment,
        }
        self._terminals, self._files = [], self.files()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for terminal in self._terminals:
            terminal.close()
            terminal.child.kill()
            terminal.child.wait()
        for pid in self.processes():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self._own_servers.close()

    def run(self, script):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 300}
        return subprocess.run(["bash", "-ec", script], cwd=self.directory, env=self.environment, **options)

    def open_terminal(self, *command):
        self._terminals.append(Terminal(command, self.directory, self.environment))
        return self._terminals[-1]

    def processes(self):
        """Those that work in here, by id."""
        found = {}
        for each in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if (each / "cwd").readlink().is_relative_to(self.top):
                    found[int(each.name)] = (each / "cmdline").read_text().replace("\0", " ")
        return found

    def files(self):
        walked = [Path(top, name) for top, folders, files in os.walk(self.top) for name in folders + files]
        return {each: each.is_file() and each.stat().st_mtime_ns for each in walked if not each.is_symlink()}

    def assert_untouched(self):
        assert self.processes() == {}
        assert self.files() == self._files
        assert not select.select([self._own_servers], [], [], 0)[0], "something called the user's own servers"


class Terminal:
    """One command in the foreground of a pseudo-terminal."""

    def __init__(self, command, directory, environment):
        self._master, slave = pty.openpty()
        self._shown = b""
        command = ["setsid", "--ctty", "env", "--default-signal", *command]
        self.child = subprocess.Popen(command, cwd=directory, env=environment, stdin=slave, stdout=slave, stderr=slave)
        os.close(slave)

    @property
    def text(self):
        with suppress(OSError):  # All who could write have gone.
            while self._master and select.select([self._master], [], [], 0)[0]:
                self._shown += os.read(self._master, 65536)
        return self._shown.decode(errors="replace")

    def await_text(self, wanted, timeout=300):
        wait_for(lambda: wanted in self.text or self.child.poll() is not None, timeout, repr(wanted))
        assert wanted in self.text

    def press_ctrl_c(self):
        os.write(self._master, b"\x03")

    def close(self):
        if self._master:
            os.close(self._master)
            self._master = None
