"""Building Kafka and Kubernetes with the rig's script, and showing how far it has come."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from sandbox.supervisor import Failure, say

_SCRIPT = Path(__file__).parents[1] / "tests/rig/build.sh"
_TO_RUN = {"java": "Java 17 or later", "openssl": "OpenSSL"}
_TO_BUILD = {"kafka": {"mvn": "Maven"}, "kubernetes": {"go": "Go"}}
_LOGGED_EVERY = 15.0  # seconds, where there is no terminal to redraw a line on


def check_tools():
    """Names all that is missing at once, before anything takes time."""
    if sys.platform != "linux":
        raise Failure("the sandbox needs Linux. `make demo` runs anywhere")
    needed = _TO_RUN | {tool: name for part in _unbuilt() for tool, name in _TO_BUILD[part].items()}
    if missing := [f"{name} (`{tool}`)" for tool, name in needed.items() if not shutil.which(tool)]:
        raise Failure(f"the sandbox needs these on PATH: {', '.join(missing)}")


def build(supervisor, directory, environment):
    log, environment = directory / "build.log", environment | {"RIG_VERBOSE": "1"}
    for part, target in _unbuilt().items():
        say(f"Building {part.title()} into {target}, once")
        if part == "kubernetes":
            say("That takes about 12 minutes. If you stop it, Go keeps what it has compiled.")
        with log.open("wb") as output:
            progress = _Progress(log)
            status = supervisor.run([_SCRIPT, part], progress.show, env=environment, stdout=output, stderr=output)
        progress.finish()
        if status:
            last_words = "\n".join(log.read_text(errors="replace").splitlines()[-20:])
            raise Failure(f"the build of {part.title()} failed:\n{last_words}")


def _unbuilt():
    places = json.loads(subprocess.check_output([_SCRIPT, "where"], start_new_session=True))
    return {part: places[part] for part in _TO_BUILD if not Path(places[part]).is_dir()}


class _Progress:
    """One line, from the script's log: its step, and what Go has downloaded and compiled."""

    def __init__(self, log):
        self._log, self._began = log, time.monotonic()
        self._is_terminal = os.isatty(2)
        self._step, self._next = "", 0.0

    def show(self):
        text, now = self._log.read_text(errors="replace"), time.monotonic()
        step = ["downloading", *re.findall(r"^rig: (compiling .*)\n", text, re.M)][-1]
        if step == self._step and now < self._next:
            return
        self._step, self._next = step, now + (1.0 if self._is_terminal else _LOGGED_EVERY)
        pattern, noun = (r"^go: downloading ", "modules") if step == "downloading" else (r"^[\w./~-]+$", "packages")
        count, (minutes, seconds) = len(re.findall(pattern, text, re.M)), divmod(int(now - self._began), 60)
        line = f"  {minutes}:{seconds:02} {step}" + (f", {count:,} {noun} so far" if count else "")
        say(f"\r{line}\x1b[K", end="") if self._is_terminal else say(line)

    def finish(self):
        if self._is_terminal:
            say("\r\x1b[K", end="")
