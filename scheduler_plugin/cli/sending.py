"""Sending records to the requests topic, and following their decisions."""

import math
import time
from collections import OrderedDict, defaultdict
from contextlib import closing
from typing import NamedTuple

import msgspec

from scheduler_plugin.cli.output import Failure, complain
from scheduler_plugin.model.decision import decode_decision
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.request import request_name
from scheduler_plugin.model.source import Source
from scheduler_plugin.service.forwarding import forwarded_to
from scheduler_plugin.service.logs import configure_logs
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.stream import DecisionFeed, StreamError, ensure_topics, send

_PATIENCE = 15.0
_MOST_UNCLAIMED = 20_000


class Message(NamedTuple):
    key: str | None
    manifest: bytes | None
    pool: str


def send_and_report(settings: Settings, messages: list[Message], wait: bool, timeout: float | None) -> None:
    if not settings.kafka.enabled:
        raise BadInput("kafka.enabled is false, so nothing reads requests; give the pods a schedulerName instead")
    configure_logs(settings.log)
    try:
        ensure_topics(settings.kafka)
        if wait:
            with closing(DecisionFeed(settings.kafka)) as feed:
                _print_decisions(feed, set(_send(settings, messages)), math.inf if timeout is None else timeout)
            return
        for message, source in zip(messages, _send(settings, messages), strict=True):
            print(
                f"sent {message.key or request_name(msgspec.json.decode(message.manifest or b''), source)} as {source}"
            )
    except StreamError as error:
        raise Failure(str(error)) from None


def _send(settings: Settings, messages: list[Message]) -> list[Source]:
    numbers: defaultdict[tuple[int, ...] | None, list[int]] = defaultdict(list)
    for number, message in enumerate(messages):
        numbers[settings.partitions_of(message.pool)].append(number)
    sources: dict[int, Source] = {}
    for partitions, ours in numbers.items():
        sent = send(settings.kafka, [(messages[number].key, messages[number].manifest) for number in ours], partitions)
        sources.update(zip(ours, sent, strict=True))
    return [sources[number] for number in range(len(messages))]


def _print_decisions(feed: DecisionFeed, unanswered: set[Source], timeout: float) -> None:
    began, silent = time.monotonic(), True
    # The decision on a forwarded record may be read before the notice that says whose it is.
    unclaimed: OrderedDict[Source, bytes] = OrderedDict()
    while unanswered:
        waited = time.monotonic() - began
        if waited >= timeout:
            raise Failure(f"no decision after {timeout:g} s on {len(unanswered)} of the requests, which stay queued")
        if silent and waited > _PATIENCE:
            silent = False
            complain("no answer yet; is `coupled-scheduler run` reading this topic?")
        for record in feed.poll():
            try:
                decision = decode_decision(record.value or b"")
            except (msgspec.DecodeError, UnicodeError):
                continue
            source = decision.source
            silent = silent and source not in unanswered
            if source in unanswered and decision.outcome == "waiting":
                complain(f"{decision.request} waits: {decision.message}")
            elif source and decision.answers_record:
                unclaimed[source] = record.value or b""
                _claim(source, unclaimed, unanswered)
                if len(unclaimed) > _MOST_UNCLAIMED:
                    unclaimed.popitem(last=False)


def _claim(source: Source, unclaimed: dict[Source, bytes], unanswered: set[Source]) -> None:
    """Print the answer to a record of ours, or follow the record to its pool."""
    while source in unanswered and source in unclaimed:
        unanswered.remove(source)
        answer = unclaimed.pop(source)
        if copy := forwarded_to(answer):
            unanswered.add(source := copy)
        else:
            print(answer.decode(), flush=True)
