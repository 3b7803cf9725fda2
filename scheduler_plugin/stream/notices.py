"""Notices that must be in Kafka before a write to the cluster, and cannot wait for a transaction."""

import time
from collections.abc import Callable
from queue import SimpleQueue

from scheduler_plugin.stream.connection import explained, open_producer, sole_partition
from scheduler_plugin.stream.limits import batch_size
from scheduler_plugin.stream.repairs import close_producer
from scheduler_plugin.stream.settings import KafkaSettings
from scheduler_plugin.stream.worker import OnFatal, Worker

_TIMEOUT_SECONDS = 45
# A write costs far more than a notice in it, so in a stream of them each waits this long at most for company.
_SPACING_SECONDS = 0.05

Batch = tuple[list[tuple[str, bytes]], Callable[[], object]]


class NoticeWriter:
    def __init__(
        self, settings: KafkaSettings, headers: list[tuple[str, bytes]], limit: int, on_fatal: OnFatal
    ) -> None:
        self.patience = 1.0
        """Multiplies the time between writes."""
        self._topic = settings.decisions_topic
        self._headers = headers
        self._producer = open_producer(settings, batch_size=batch_size(limit))
        self._queue: SimpleQueue[Batch | None] = SimpleQueue()
        self._worker = Worker("notice writer", self._write, lambda: close_producer(self._producer), on_fatal)
        self._worker.thread.start()

    def write(self, notices: list[tuple[str, bytes]], on_durable: Callable[[], object]) -> None:
        """Queue (key, notice) pairs. `on_durable` is called on this writer's thread."""
        self._queue.put((notices, on_durable))

    def close(self, timeout: float = 5.0) -> None:
        self._worker.stop()
        self._queue.put(None)
        self._worker.thread.join(timeout)

    def _write(self) -> None:
        while first := self._queue.get():
            started = time.monotonic()
            batches = [first, *(self._queue.get() for _ in range(self._queue.qsize()))]
            with explained(f"write notices to {self._topic}"):
                partition = sole_partition(self._producer, self._topic)
                sent = [
                    self._producer.send(self._topic, notice, key.encode(), self._headers, partition)
                    for batch in batches
                    if batch
                    for key, notice in batch[0]
                ]
                self._producer.flush(_TIMEOUT_SECONDS)
                for message in sent:
                    message.get(_TIMEOUT_SECONDS)
            for batch in batches:
                if batch is None:
                    return
                batch[1]()
            time.sleep(max(0.0, started + self.patience * _SPACING_SECONDS - time.monotonic()))
