"""The time as the driver last gave it, and things to do later."""

import heapq
import itertools
import math
from collections.abc import Callable

import msgspec


class Timer(msgspec.Struct):
    callback: Callable[[], object] | None


class Timers:
    def __init__(self) -> None:
        self.now = 0.0
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._cancelled = 0

    def at(self, time: float, callback: Callable[[], object]) -> Timer:
        timer = Timer(callback)
        heapq.heappush(self._heap, (time, next(self._order), timer))
        return timer

    def after(self, delay: float, callback: Callable[[], object]) -> Timer:
        return self.at(self.now + delay, callback)

    def cancel(self, timer: Timer | None) -> None:
        if timer is None or timer.callback is None:
            return
        timer.callback = None
        self._cancelled += 1
        if self._cancelled > 64 + len(self._heap) // 2:
            self._heap = [entry for entry in self._heap if entry[2].callback]
            heapq.heapify(self._heap)
            self._cancelled = 0

    def next_time(self) -> float:
        while self._heap and self._heap[0][2].callback is None:
            heapq.heappop(self._heap)
            self._cancelled -= 1
        return self._heap[0][0] if self._heap else math.inf

    def run_next(self) -> bool:
        """Run one that is due. Returns whether there was any."""
        if self.next_time() > self.now:
            return False
        timer = heapq.heappop(self._heap)[2]
        callback, timer.callback = timer.callback, None
        if callback:
            callback()
        return True
