"""Publishes decisions, dead letters and offsets together, in transactions."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import InvalidProducerEpochError, KafkaError, ProducerFencedError
from kafka.serializer import Serializer

from scheduler_plugin.model.source import Source
from scheduler_plugin.stream.checkpoint import Checkpoint
from scheduler_plugin.stream.client import partition_of
from scheduler_plugin.stream.connection import FencedError, StreamError, explained, open_producer, sole_partition
from scheduler_plugin.stream.cursor import read_checkpoints, topic_id_of
from scheduler_plugin.stream.limits import batch_size, fit_dead_letter, sendable
from scheduler_plugin.stream.records import Answer, DeadLetter, decision_headers
from scheduler_plugin.stream.repairs import close_producer
from scheduler_plugin.stream.settings import KafkaSettings
from scheduler_plugin.stream.topics import message_limits
from scheduler_plugin.stream.watermarks import Watermarks
from scheduler_plugin.stream.worker import OnFatal, Worker

_TRANSACTION_ANSWERS = 5000
# A transaction costs us and the broker as much as hundreds of answers. No bind waits for one.
_TRANSACTION_SPACING_SECONDS = 0.25
TRANSACTION_TIMEOUT_SECONDS = 45
# Kafka forgets the offsets and the transactional id of an idle group, by default after a week.
_REFRESH_SECONDS = 600
_IDLE_SECONDS = 1.0  # between looks at whether the reader has passed a marker
_NULL = object()


class _NullableKeys(Serializer):  # type: ignore[misc]
    """Gets a dead letter with neither key nor value past the library, which refuses two Nones."""

    def serialize(self, topic: str, headers: object, data: object) -> object:
        return None if data is _NULL else data


class DecisionWriter:
    """The one writer of a pool. Making it fences the previous one and settles that one's open transaction.

    The library retries within a transaction, which carries it over a short outage. A transaction that fails is never
    repeated, since it may have committed: that is fatal, and the next writer finds in the topics what landed.
    """

    def __init__(
        self, settings: KafkaSettings, on_durable: Callable[[list[Answer]], object], on_fatal: OnFatal
    ) -> None:
        self.backlog = 0
        """How many answers are not durable yet."""
        self.patience = 1.0
        """Multiplies the time between transactions."""
        self._settings = settings
        self._on_durable = on_durable
        self._queue: deque[Sequence[Answer]] = deque()
        self._closing = False
        self._restated: Watermarks | None = None
        topics = settings.requests_topic, settings.decisions_topic, settings.dead_letters_topic
        limits = self.request_limit, self.decision_limit, self._dead_letter_limit = message_limits(settings, *topics)
        self.requests_topic_id = topic_id_of(settings, settings.requests_topic)
        self._producer = open_producer(
            settings,
            transactional_id=settings.transactional_id,
            transaction_timeout_ms=TRANSACTION_TIMEOUT_SECONDS * 1000,
            key_serializer=_NullableKeys(),
            batch_size=batch_size(*limits),
        )
        try:
            with explained(f"take over the transactional id {settings.transactional_id}"):
                self._producer.init_transactions()
            self._stored = read_checkpoints(settings)
        except BaseException:
            close_producer(self._producer)
            raise
        self.watermarks = Watermarks(self._stored, Checkpoint(topic_id=self.requests_topic_id))
        self.headers = decision_headers(self.requests_topic_id, 0)
        """Those of every decision."""
        self._refresh_at = time.monotonic() + _REFRESH_SECONDS
        self._worker = Worker("decision writer", self._write, lambda: close_producer(self._producer), on_fatal)
        self._worker.thread.start()

    @property
    def error(self) -> StreamError | None:
        """Why it has stopped for good."""
        return self._worker.error

    def restate(self, checkpoints: Mapping[int, Checkpoint], answers: Sequence[Answer] = ()) -> None:
        """Commit these in place of the group's commits, with the answers, and wait. Call it before reading starts."""
        newest, worker = max(checkpoints.values(), key=lambda each: each.generation), self._worker
        blank = Checkpoint(topic_id=newest.topic_id, decisions_id=newest.decisions_id, generation=newest.generation)
        with worker.changed:
            self._restated = Watermarks(checkpoints, blank)
            self.answer_together([*answers, Answer(None)])
            worker.changed.wait_for(lambda: worker.stopped or not self.backlog)
            if self.backlog:
                raise worker.error or StreamError("stopped before the commit")

    def answer(self, source: Source | None, key: str, decision: bytes, dead_letter: DeadLetter | None = None) -> None:
        """Publish a decision and finish `source`. A notice, which finishes nothing, has None."""
        self.answer_together((Answer(source, key, decision, dead_letter),))

    def done(self, source: Source) -> None:
        """Finish a record that needs no message, such as a redelivery."""
        self.answer_together((Answer(source),))

    def answer_together(self, answers: Sequence[Answer]) -> None:
        """Queue answers that land all or none. Never blocks, and keeps the order of calls."""
        with self._worker.changed:
            self.backlog += len(answers)
            self._queue.append(tuple(answers))
            if len(self._queue) == 1:
                self._worker.changed.notify_all()

    def close(self, timeout: float = 10.0) -> bool:
        """Write what is queued, for at most `timeout` seconds, and return whether every answer is durable."""
        with self._worker.changed:
            self._closing = True
            self._worker.changed.notify_all()
        self._worker.thread.join(timeout)
        self._worker.stop()
        return self.backlog == 0

    def _write(self) -> None:
        while (answers := self._next_answers()) is not None:
            started = time.monotonic()
            moved = self._moved(answers)
            if has_news := moved or any(
                each.decision is not None or each.dead_letter or each.forward for each in answers
            ):
                self._commit_in_time(answers, moved)
            with self._worker.changed:
                self.backlog -= len(answers)
                self._worker.changed.notify_all()
            if answers:
                self._on_durable(answers)
            if has_news:
                self._rest_until(started + self.patience * _TRANSACTION_SPACING_SECONDS)

    def _rest_until(self, moment: float) -> None:
        worker = self._worker
        with worker.changed:
            worker.changed.wait_for(
                lambda: self._closing or worker.stopped or self.backlog >= _TRANSACTION_ANSWERS,
                moment - time.monotonic(),
            )

    def _next_answers(self) -> list[Answer] | None:
        """Wait for the next transaction's answers: none after a while, and None when it is time to stop."""
        worker = self._worker
        with worker.changed:
            worker.changed.wait_for(lambda: self._queue or self._closing or worker.stopped, _IDLE_SECONDS)
            if worker.stopped or (self._closing and not self._queue):
                return None
            if self._restated:
                self.watermarks, self._restated = self._restated, None
                generation = max(each.generation for each in self.watermarks.checkpoints.values())
                self.headers = decision_headers(self.requests_topic_id, generation)
            answers: list[Answer] = []
            while self._queue and len(answers) < _TRANSACTION_ANSWERS:
                answers += self._queue.popleft()
            return answers

    def _moved(self, answers: list[Answer]) -> dict[int, Checkpoint]:
        if time.monotonic() >= self._refresh_at:
            self._stored, self._refresh_at = {}, time.monotonic() + _REFRESH_SECONDS
        topic = self._settings.requests_topic
        now = self.watermarks.finish(each.source for each in answers if each.source and each.source.topic == topic)
        return {partition: each for partition, each in now.items() if each != self._stored.get(partition)}

    def _commit_in_time(self, answers: list[Answer], moved: dict[int, Checkpoint]) -> None:
        # The library's commit has no deadline of its own.
        watchdog = threading.Timer(TRANSACTION_TIMEOUT_SECONDS, self._give_up)
        watchdog.daemon = True
        watchdog.start()
        try:
            self._commit(answers, moved)
        except KafkaError as error:
            raise self._explain(error) from error
        finally:
            watchdog.cancel()

    def _commit(self, answers: list[Answer], moved: dict[int, Checkpoint]) -> None:
        producer, settings = self._producer, self._settings
        producer.begin_transaction()
        sent, headers = [], self.headers
        landed, partition = self._forward(answers), sole_partition(producer, settings.decisions_topic)
        for answer in answers:
            decision = answer.forward.notice(next(landed)) if answer.forward else answer.decision
            if decision is not None:
                key = answer.key.encode(errors="replace")
                sent.append(producer.send(settings.decisions_topic, decision, key, headers, partition))
            if answer.dead_letter:
                sent.append(self._send_dead_letter(answer.source, answer.dead_letter))
        producer.flush(TRANSACTION_TIMEOUT_SECONDS)
        # After some failed sends the library starts a new epoch by itself, and would commit the rest without them.
        for message in sent:
            message.get(TRANSACTION_TIMEOUT_SECONDS)
        if moved:
            offsets = {
                TopicPartition(settings.requests_topic, partition): OffsetAndMetadata(each.offset, each.metadata, -1)
                for partition, each in moved.items()
            }
            producer.send_offsets_to_transaction(offsets, settings.group)
        if self._worker.stopped:
            raise StreamError("stopped before the commit")
        producer.commit_transaction()
        self._stored |= moved

    def _forward(self, answers: list[Answer]) -> Iterator[Source]:
        topic, sent = self._settings.requests_topic, []
        for answer in answers:
            if answer.forward:
                record, partition = answer.forward.record, partition_of(answer.key.encode(), answer.forward.partitions)
                sent.append(self._producer.send(topic, record.value, record.key, sendable(record.headers), partition))
        if sent:
            self._producer.flush(TRANSACTION_TIMEOUT_SECONDS)
        places = [message.get(TRANSACTION_TIMEOUT_SECONDS) for message in sent]
        return (Source(topic, place.partition, place.offset) for place in places)

    def _send_dead_letter(self, source: Source | None, letter: DeadLetter) -> Any:
        key, value, headers = fit_dead_letter(letter, source, self._dead_letter_limit)
        nameless = key is None and value is None
        return self._producer.send(self._settings.dead_letters_topic, value, _NULL if nameless else key, headers)

    def _give_up(self) -> None:
        self._worker.stop(StreamError(f"Kafka did not finish a transaction within {TRANSACTION_TIMEOUT_SECONDS} s"))

    def _explain(self, error: Exception) -> StreamError:
        # Once in its error state, the library passes on only the text of the first error.
        if any(kind.__name__ in repr(error) for kind in (ProducerFencedError, InvalidProducerEpochError)):
            return FencedError(f"fenced: another leader of group {self._settings.group} took over, or Kafka timed out")
        if "MessageSizeTooLarge" in repr(error):
            mend = "if the topics' settings are hidden from this user, set kafka.maxMessageBytes to their least limit"
            return StreamError(f"Kafka refused a record for its size ({error}); {mend}")
        return StreamError(f"cannot write decisions to Kafka: {error}")
