"""An explanation as text."""

import shutil
import textwrap
from collections.abc import Iterator
from datetime import UTC, datetime

from scheduler_plugin.cli.output import printable
from scheduler_plugin.explain.explanation import Explanation
from scheduler_plugin.model.decision import Placement

_HEADINGS = {"unknown": "is not known", "rejected": "was rejected"}
_LAST_SECOND = 253_402_300_799  # that a date can show


def report(found: Explanation) -> str:
    width = min(shutil.get_terminal_size().columns, 120)
    return "\n".join(
        textwrap.fill(
            printable(line),
            max(width, 40),
            subsequent_indent=" " * (len(line) - len(line.lstrip(" -")) or 2),
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in _lines(found)
    )


def _lines(found: Explanation) -> Iterator[str]:
    heading = _HEADINGS.get(found.state, f"is {found.state}")
    yield f"{found.request} {heading}: {found.reason}"
    yield f"  {found.message}"
    if found.waited is not None:
        left = "" if found.time_left is None else f"; it is rejected in {span(found.time_left)} unless it gets a place"
        yield f"  waited {span(found.waited)}{left}"
    if found.position is not None:
        yield f"  number {found.position:,} in the queue"
    if start := found.expected_start:
        when = "unknown" if start.within is None else f"within {span(start.within)} ({start.certainty})"
        yield f"  expected start: {when}{', past its max-wait' if start.is_too_late else ''}: {start.basis}"
    if found.value is not None:
        price = "" if found.price is None else f", against a price of {found.price:.4g}"
        yield f"  worth {found.value:.4g} an hour{' for each pod' if found.gang else ''}{price}"
    yield from _section("Gang", found.gang.summary if found.gang else [])
    yield from _section(
        "Place", [(f"{each.pod} " if each.pod != found.request else "") + _place(each) for each in found.pods]
    )
    yield from _section(
        "Devices", [(f"{pod}: " if pod != found.request else "") + ", ".join(own) for pod, own in found.devices.items()]
    )
    yield from _section("Best place now", [_place(found.best)] if found.best else [])
    yield from _section("Runner-up now", [_place(found.runner_up)] if found.runner_up else [])
    yield from _section("Nodes", list(_nodes(found)))
    yield from _section("What would get it in", [f"- {each}" for each in found.advice])
    yield from _section("Decisions", [f"{_moment(each.time)}  {each.outcome}: {each.reason}" for each in found.history])
    yield ""
    yield f"From {' and '.join(found.sources)}."
    if found.is_standby:
        yield "That replica is not the leader, and knows only the cluster. Ask the leader, or give --kafka."
    elif found.state == "unknown":
        yield "It may be misspelt, not yet read from Kafka, or older than these sources remember."


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", title, *(f"  {line}" for line in lines)] if lines else []


def _nodes(found: Explanation) -> Iterator[str]:
    for each in found.nodes:
        more = ", ..." if each.count > len(each.examples) else ""
        if any(each.examples.values()):
            yield f"{each.count} {each.verdict}"
            yield from (f"  {node}: {particulars}" for node, particulars in each.examples.items())
        else:
            yield f"{each.count} {each.verdict}" + (f": {', '.join(each.examples)}{more}" if each.examples else "")


def _place(place: Placement) -> str:
    volumes = "".join(f", {volume} on {node}" for volume, node in place.volumes.items())
    distance = f" (distance {place.distance:.2g})" if place.volumes or place.distance else ""
    return f"on {place.node}{volumes}{distance}, earning {place.value:.4g} an hour"


def span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _moment(time: float) -> str:
    if not 1e9 < time < _LAST_SECOND:
        return f"at {span(time)}"
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
