"""Running a command so that nothing of it outlives the sandbox, at whatever moment that is stopped.

Each command gets a process group of its own, out of the terminal's reach. A signal only sets a flag here, so no
clean-up is ever cut short, and no server needs to be in a state to shut down.
"""

import ctypes
import fcntl
import os
import select
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_STDERR = 2
_TICK = 0.1
_GRACE = 2.0


class Stopped(Exception):
    """The user has asked for the end."""


class Failure(Exception):
    """With a cause that is fit to show."""


def say(text, end="\n"):
    with suppress(OSError):  # The terminal may be gone.
        os.write(_STDERR, f"{text}{end}".encode(errors="backslashreplace"))


@contextmanager
def scratch_directory(path):
    """Empty at first, even if a killed sandbox left it full, and gone afterwards."""
    try:
        path.mkdir(mode=0o700, exist_ok=True)
        lock = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise Failure(f"a sandbox is already running in {path}. Use that one, or stop it with Ctrl-C") from None
    except OSError as error:
        raise Failure(f"cannot use {path} as a directory: {error.strerror}") from None
    try:
        for each in path.iterdir():
            shutil.rmtree(each) if each.is_dir() and not each.is_symlink() else each.unlink()
        yield path
    finally:
        with suppress(FileNotFoundError):
            shutil.rmtree(path)
        os.close(lock)


class Supervisor:
    def __init__(self):
        self._is_signalled = False
        self._parent = os.getppid()
        self._is_detached = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN  # by nohup
        for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, *[signal.SIGHUP] * (not self._is_detached)):
            signal.signal(number, self._note_signal)

    def run(self, command, on_tick=lambda: None, **options):
        """The command's exit status. When it returns or raises `Stopped`, all that the command started has ended."""
        prctl = ctypes.CDLL(None).prctl
        prctl(_PR_SET_CHILD_SUBREAPER, 1)  # so that orphans can be waited for
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
            **options,
        )
        try:
            while child.poll() is None:
                if self._should_stop():
                    raise Stopped
                on_tick()
                time.sleep(_TICK)
            return child.returncode
        finally:
            _end_group(child.pid)

    def _note_signal(self, *_):
        self._is_signalled = True

    def _should_stop(self):
        """`make` passes on neither a hang-up nor its own death, so those are looked for."""
        output = select.poll()
        output.register(_STDERR, 0)  # Errors and hang-ups are reported unasked.
        is_abandoned = bool(output.poll(0)) or os.getppid() != self._parent
        return self._is_signalled or (is_abandoned and not self._is_detached)


def _end_group(group):
    deadline = time.monotonic() + _GRACE
    with suppress(ProcessLookupError, ChildProcessError):
        os.killpg(group, signal.SIGTERM)
        while True:
            if os.waitpid(-group, os.WNOHANG)[0] == 0:
                time.sleep(0.01)
                if time.monotonic() > deadline:
                    os.killpg(group, signal.SIGKILL)
