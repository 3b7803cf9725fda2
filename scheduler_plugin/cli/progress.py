"""Progress of long work, on standard error and only if that is a terminal."""

import sys
import time
from typing import Self

_QUIET_FOR = 0.5
_REDRAW_EVERY = 0.2
_WIDTH = 24


class Progress:
    """One line, which is erased at the end. It has no thread, so the process may fork meanwhile."""

    def __init__(self, is_wanted: bool = True) -> None:
        self._is_shown = is_wanted and sys.stderr.isatty()
        self._next_draw = time.monotonic() + _QUIET_FOR
        self._title, self._done, self._total, self._drawn = "", 0, 0, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.erase()

    def begin(self, title: str, total: int = 0) -> None:
        self._title, self._total = title, total
        self.move_to(0)

    def advance(self, steps: int = 1) -> None:
        self.move_to(self._done + steps)

    def move_to(self, done: int) -> None:
        self._done = done
        if self._is_shown and (now := time.monotonic()) >= self._next_draw:
            self._next_draw, line = now + _REDRAW_EVERY, self._title
            if self._total:
                share = min(done / self._total, 1.0)
                line += f" [{'#' * int(share * _WIDTH):<{_WIDTH}}] {int(share * 100)}%"
            print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
            self._drawn = len(line)

    def erase(self) -> None:
        if self._drawn:
            print(f"\r{'':<{self._drawn}}\r", end="", file=sys.stderr, flush=True)
            self._drawn = 0
