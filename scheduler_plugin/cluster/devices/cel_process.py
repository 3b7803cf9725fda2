"""Users' selectors run in a process of their own.

The library cannot be interrupted, bounds no memory and leaks. Some selectors that the API server accepts crash it.
"""

import importlib.util
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

NO_LIBRARY = "the CEL library is not installed; run pip install '.[devices]' in the source folder"
_TOO_SLOW = "it takes too long to evaluate"
_CRASHED = "it crashes the CEL library, or takes too much memory"

_MOST_BYTES = 256 * 2**20  # beyond what the library takes by itself
_MOST_LEAKED_KIB = 64 * 1024
_MOST_PROGRAMS = 1024
_LONGEST_ERROR = 200
_HUNG_UP, _FAILED, _WORN_OUT = range(3)  # how a worker exits

Verdict = bool | str  # or the error
Program = Callable[[dict[str, Any]], Verdict]


class Answer(NamedTuple):
    verdicts: Sequence[Verdict] = ()
    seconds_left: float = 0.0
    fault: str = ""  # why it cannot be used on any device


def ask(text: str, devices: list[dict[str, Any]], seconds: float) -> Answer:
    """The verdict on each device, unless that takes more processor time. With none it is only compiled."""
    return _evaluator(os.getpid()).ask((text, devices, seconds))


class _Evaluator:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._connection: Connection | None = None

    def ask(self, question: object) -> Answer:
        with self._lock:
            if self._connection is None and not all(map(importlib.util.find_spec, ("cel_expr_python", "re2"))):
                return Answer(fault=NO_LIBRARY)
            with suppress(EOFError, OSError):  # It may have been ended from outside.
                return self._exchange(question)
            return self._exchange(question)

    def _exchange(self, question: object) -> Answer:
        """An exchange that is cut short drops the connection, so that its answer is not taken for the next one's."""
        connection, self._connection = self._connection or _start(), None
        connection.send(question)
        answer, self._connection = Answer(*connection.recv()), connection
        return answer


@cache
def _evaluator(_pid: int) -> _Evaluator:
    """A fork must not share its parent's."""
    return _Evaluator()


def _start() -> Connection:
    """The process ends when the connection closes."""
    ours, theirs = Pipe()
    with theirs:
        child = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=theirs.fileno(), start_new_session=True)
    threading.Thread(target=child.wait, daemon=True).start()
    return ours


def _supervise(connection: Connection) -> None:
    """Each worker is a fork, so that replacing one does not load the library again."""
    from scheduler_plugin.cluster.devices.cel_library import compiled

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError, ValueError):  # Only Linux tells the size, and a lower limit may be set already.
        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + _MOST_BYTES, size + _MOST_BYTES))
    while True:
        if not (worker := os.fork()):
            _work(connection, lru_cache(_MOST_PROGRAMS)(compiled))
        status = os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1])
        if status in (_HUNG_UP, -signal.SIGKILL):  # Or ended from outside, which no selector is to blame for.
            return
        if status != _WORN_OUT:
            connection.send(tuple(Answer(fault=_TOO_SLOW if status == -signal.SIGPROF else _CRASHED)))


def _work(connection: Connection, compiled: Callable[[str], Program]) -> NoReturn:
    status, most = _FAILED, _peak() + _MOST_LEAKED_KIB
    try:
        while _peak() < most:
            text, devices, seconds = connection.recv()
            signal.setitimer(signal.ITIMER_PROF, seconds)  # which ends the process
            began, answer = time.thread_time(), _answer(compiled, text, devices)
            signal.setitimer(signal.ITIMER_PROF, 0)
            connection.send(tuple(answer._replace(seconds_left=seconds - (time.thread_time() - began))))
        status = _WORN_OUT
    except (EOFError, OSError):
        status = _HUNG_UP
    finally:
        os._exit(status)


def _answer(compiled: Callable[[str], Program], text: str, devices: list[dict[str, Any]]) -> Answer:
    try:
        program = compiled(text)
    except (RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0].removeprefix("INVALID_ARGUMENT: ")
        return Answer(fault=f"it does not compile: {cause[:_LONGEST_ERROR]}")
    return Answer([each if isinstance(each, bool) else each[:_LONGEST_ERROR] for each in map(program, devices)])


def _peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    _supervise(Connection(sys.stdin.fileno()))
