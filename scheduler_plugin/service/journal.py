"""Between the engine and the topics, once the log has been taken over: records go in, and answers come out."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import Publish
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.engine.intake import name_in
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.request import Original
from scheduler_plugin.model.source import Source
from scheduler_plugin.service.early_cancels import Cancel, Cancels, cancelled_name, follows
from scheduler_plugin.service.past_decisions import PastDecisions
from scheduler_plugin.service.quarantine import suspecting
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.service.shortening import encode_within
from scheduler_plugin.service.takeover import Handover
from scheduler_plugin.stream import Answer, DeadLetter, DecisionWriter, NoticeWriter, Record, RequestReader
from scheduler_plugin.stream.limits import DECISION_OVERHEAD, record_size
from scheduler_plugin.stream.records import Headers

# A request is answered so long before its record may go, which covers a start under way and the brokers' clocks.
_MARGIN_SHARE, _LONGEST_MARGIN = 0.1, 3600.0


class Journal:
    """It does nothing until `begin`, and the engine has no request until then. Use it on the event loop only."""

    def __init__(self, settings: Settings, engine: Callable[[], Engine], is_leader: Callable[[], bool]) -> None:
        self.writer: DecisionWriter | None = None
        self.reader: RequestReader | None = None
        self.is_delivering = False
        self.positions: dict[int, int | None] = {}  # per partition, the next offset for the engine
        self.lost_records = 0
        self.header_bytes = 0  # of open records, kept for their dead letters
        self._settings, self._engine, self._is_leader = settings, engine, is_leader
        self._past: PastDecisions
        self._notices: NoticeWriter | None = None
        self._room = 0
        self._longest_wait = math.inf  # from a record's timestamp
        # A batch of records, or the cancels that every record before them in time has now been delivered for.
        self._inbox: deque[deque[Record] | list[Cancel]] = deque()
        self._waiting: dict[str, Record] = {}
        self._headers: dict[Source, Headers] = {}
        self._cancels = Cancels()
        self._taken_early: set[Source] = set()  # cancels ahead of their turn, whose answers are not out yet
        self._passed: dict[Cancel, None] = {}  # had their turn, and wait for the other partitions
        self._awaits_backlog = False
        self._unwritten: list[tuple[str, bytes]] = []
        self._written: asyncio.Future[None] | None = None

    @property
    def has_requests(self) -> bool:
        if not (self._inbox and self.is_delivering):
            return False
        first, quarantine = self._inbox[0], self._past.quarantine
        return isinstance(first, list) or not (quarantine.is_active and quarantine.holds_back(first[0], self._engine()))

    def begin(self, handover: Handover) -> None:
        """Carry on from the last leader. The engine has started."""
        self._past = past = handover.past
        self.writer, self._notices, checkpoints = handover.writer, handover.notices, handover.verdict.checkpoints
        self.positions = dict(past.answered.committed)
        limits = (self.writer.request_limit, self.writer.decision_limit) if self.writer else None
        past.forwarder.limit, limit = limits or (self._settings.kafka.max_message_bytes,) * 2
        self._room = limit - DECISION_OVERHEAD

        def is_reused(at: Source) -> bool:
            return at.partition in checkpoints and checkpoints[at.partition].is_reused(at.offset)

        self._engine().handle(events.Resumed(past.answered.is_open, is_reused, handover.verdict.rejected))

    def set_retention(self, seconds: float) -> None:
        """Of the requests topic. It holds for the requests that wait already too."""
        longest = seconds - min(_MARGIN_SHARE * seconds, _LONGEST_MARGIN)
        if longest != self._longest_wait:
            self._longest_wait = longest
            for name, record in list(self._waiting.items()):
                self._engine().handle(events.ExpiryChanged(name, self._expiry(record)))

    def arrive(self, batch: list[Record]) -> None:
        self._inbox.append(deque(batch))
        self.look_ahead([record for record in batch if record.value is None])

    def look_ahead(self, cancels: Iterable[Record]) -> None:
        """Take note of cancels whose turn may not have come. A request that waits for one of them ends now."""
        past, names = self._past, []
        for record in cancels:
            source, name = record.source, cancelled_name(record)
            if name is None or source.offset < (self.positions.get(source.partition) or 0) or self._cancels.is_full:
                continue
            if earlier := past.cancelled.pop(source, None):
                self._cancels.add(name, record, earlier.digest or "")
            elif past.answered.is_open(source):
                self._cancels.add(name, record)
                names.append(name)
        for name in names:
            self._cancel_if_due(name)

    def deliver(self) -> None:
        """Give the engine the next batch. The reader runs only a few batches ahead of this."""
        if not (self.reader and self._inbox and self.is_delivering):
            return
        engine, batch, quarantine = self._engine(), self._inbox[0], self._past.quarantine
        if isinstance(batch, list):
            for cancel in batch:
                if cancel in self._passed:
                    self._settle(cancel)
            self._awaits_backlog = False
        else:
            with suspecting(lambda: {record.source: str(record.source)}):
                while batch:
                    record = batch[0]
                    if quarantine.is_active and quarantine.holds_back(record, engine):
                        return
                    self._hand_over(batch.popleft(), engine)
            self.reader.taken()
        self._inbox.popleft()
        if self._passed and not self._awaits_backlog:
            self._awaits_backlog, loop = True, asyncio.get_running_loop()
            self.reader.after_backlog(partial(loop.call_soon_threadsafe, self._inbox.append, list(self._passed)))

    def publish(self, action: Publish) -> None:
        answers: list[Answer] = []
        for decision in action.decisions:
            source, letter = decision.source if decision.answers_record else None, None
            headers = self._finish(decision.request, source) if source else ()
            if action.letter and not answers:
                cause = f"{decision.reason}: {decision.message}"
                letter = DeadLetter(action.letter.key, action.letter.value, cause, headers)
            answers.append(Answer(source, decision.request, encode_within(decision, self._room), letter))
        if self.writer:
            self.writer.answer_together(answers)

    def announce(self, notices: list[Decision]) -> "asyncio.Future[None]":
        """Resolves once the notices are durable. Those of one turn of the loop are written together."""
        self._unwritten += [(notice.request, encode_within(notice, self._room)) for notice in notices]
        if self._written is None:
            loop = asyncio.get_running_loop()
            self._written = loop.create_future()
            loop.call_soon(self._write_notices, self._written)
        return self._written

    def pace(self, patience: float) -> None:
        if self.writer and self._notices:
            self._notices.patience = self.writer.patience = patience

    def close(self, timeout: float) -> bool:
        """Blocks. Returns whether every answer is durable."""
        for part in (self.reader, self._notices):
            if part:
                part.close(min(timeout, 2.0))
        return self.writer is None or self.writer.close(timeout)

    def _write_notices(self, written: "asyncio.Future[None]") -> None:
        def resolve() -> None:
            if not written.done():
                written.set_result(None)

        notices, self._unwritten, self._written = self._unwritten, [], None
        # Kafka does not fence these. A late one does no harm only because its time lies within its leader's term.
        if self._notices and self._is_leader():
            self._notices.write(notices, lambda: written.get_loop().call_soon_threadsafe(resolve))

    def _hand_over(self, record: Record, engine: Engine) -> None:
        source, past = record.source, self._past
        self.positions[source.partition] = source.offset + 1
        if is_answered := past.answered.take(source):
            if self.writer:
                self.writer.done(source)
        elif past.quarantine.is_active and past.quarantine.refuses(record, engine):
            self._keep_headers(record)
            is_answered = True
        if record.value is None and (name := cancelled_name(record)):
            self._pass(name, record, is_answered)
        elif not is_answered:
            self._keep_headers(record)
            self._receive(record, engine)

    def _receive(self, record: Record, engine: Engine) -> None:
        source, original = record.source, Original(record.key, record.value)
        was_read = self._past.notices.pop(source, None)  # An earlier leader took it on in time.
        age, most = engine.now - record.timestamp, self._settings.kafka.max_age
        if most is not None and age > most and record.timestamp > 0 and record.value is not None and not was_read:
            message = f"its record was {age:.0f} s old, and kafka.maxAge is {most:g} s"
            engine.handle(events.Declined(name_in(original, source), source, "rejected", "TooOld", message))
            return
        forward = partial(self._forward, record) if self._settings.pools else None
        ended, expires = partial(self._ended, record), self._expiry(record)
        event = events.Received(original, source, self._settings.permissions, forward, ended, expires)
        if name := engine.handle(event):
            self._waiting[name] = record
            self._cancel_if_due(name)

    def _expiry(self, record: Record) -> float:
        return record.timestamp + self._longest_wait if record.timestamp > 0 else math.inf

    def _ended(self, record: Record, name: str) -> str | None:
        """In the log's order, this record would have found that request still waiting."""
        cancel = self._cancels.next_after(name, record)
        return cancel.digest if cancel else None

    def _cancel_if_due(self, name: str) -> None:
        request, engine = self._waiting.get(name), self._engine()
        cancel = self._cancels.next_after(name, request) if request else None
        if cancel and cancel.digest is None and engine.intake.is_waiting(name):
            source = cancel.record.source
            if cancel not in self._passed:
                self._taken_early.add(source)
                if self.writer:
                    self.writer.watermarks.note(cancel.record)
            cancel.digest = engine.handle(events.Cancelled(name, source))

    def _pass(self, name: str, record: Record, is_answered: bool) -> None:
        """A cancel has its turn. Its request may be on another partition, and not read yet."""
        self._taken_early.discard(record.source)
        if is_answered and not self._cancels.get(record.source):
            return
        cancel = self._cancels.add(name, record)
        cancel.record, self._passed[cancel] = record, None
        if is_answered:
            cancel.digest = cancel.digest or ""
        self._cancel_if_due(name)
        if self.reader and self.reader.partition_count == 1:
            self._settle(cancel)

    def _settle(self, cancel: Cancel) -> None:
        del self._passed[cancel]
        self._cancels.remove(cancel)
        if cancel.digest is not None:
            return
        record, engine, request = cancel.record, self._engine(), self._waiting.get(cancel.name)
        if request and not follows(record, request):
            message = "the request of this name that is waiting was sent after it"
            engine.handle(events.Declined(cancel.name, record.source, "ignored", "NotWaiting", message))
        else:
            forward = partial(self._forward, record) if self._settings.pools else None
            engine.handle(events.Received(Original(record.key, None), record.source, None, forward))

    def _forward(self, record: Record, name: str, pool: str | None) -> bool:
        for cancel in self._cancels.of(name) if pool is not None else ():
            if cancel in self._passed and not follows(cancel.record, record):
                self._settle(cancel)  # It must not reach that pool after a request that was sent after it.
        answer = self._past.forwarder.forward(record, name, pool, self._engine().now)
        if answer:
            self._finish(name, record.source)
            if self.writer:
                self.writer.answer_together((answer,))
        return answer is not None

    def _keep_headers(self, record: Record) -> None:
        if record.headers and self.writer:
            self._headers[record.source] = record.headers
            self.header_bytes += record_size(None, None, record.headers)

    def _finish(self, name: str, source: Source) -> Headers:
        """The record has its answer. Returns its headers."""
        if (request := self._waiting.get(name)) and request.source == source:
            del self._waiting[name]
        if source in self._taken_early:
            self._taken_early.remove(source)
            self._past.answered.add(source)
        if headers := self._headers.pop(source, ()):
            self.header_bytes -= record_size(None, None, headers)
        return headers
