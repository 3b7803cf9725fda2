"""The comparison as a table, and as text for a terminal."""

import shutil
import textwrap
from collections.abc import Callable

from scheduler_plugin.cli.compare.comparison import Comparison
from scheduler_plugin.cli.compare.wording import about_bound, amount, cautions, duration, verdict
from scheduler_plugin.cli.output import printable
from scheduler_plugin.simulation.scorecard import Scorecard

_Column = tuple[str, Callable[[Scorecard], str]]
_WIDEST = 120


def as_text(comparison: Comparison) -> str:
    rows = [[printable(cell) for cell in row] for row in cells(comparison)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    parts = [printable(verdict(comparison)), "\n".join(table), *map(_wrapped, cautions(comparison))]
    if comparison.bound is not None:
        parts.append(about_bound(comparison.bound))
    if comparison.assumptions:
        lines = [_wrapped(f"- {each}", "  ") for each in comparison.assumptions]
        parts.append("\n".join([_wrapped(f"{comparison.about}. Assumed:"), *lines]))
    return "\n\n".join(parts)


def cells(comparison: Comparison) -> list[list[str]]:
    """The headings, and then a row for each scorecard."""
    columns = _of_history(comparison) if comparison.is_history else _of_requests(comparison)
    if any(card.evicted for card in comparison.cards):
        columns.append(("evicted", lambda card: f"{card.evicted:,}"))
    rows = [[card.policy, *(show(card) for _, show in columns)] for card in comparison.cards]
    return [["policy", *(heading for heading, _ in columns)], *rows]


def _of_history(comparison: Comparison) -> list[_Column]:
    large: list[_Column] = [("large-job wait", lambda card: duration(card.by_size["large"].mean_wait))]
    return [
        ("placed", lambda card: f"{card.placed:.1%}"),
        ("mean wait", lambda card: _wait(card, card.mean_wait)),
        ("p95 wait", lambda card: _wait(card, card.p95_wait)),
        ("max wait", lambda card: _wait(card, card.longest_wait)),
        ("workload wait", lambda card: duration(card.workloads.mean_wait)),
        *(large if "large" in comparison.subject.by_size else ()),
        *_use(comparison),
        ("value", lambda card: amount(card.value)),
    ]


def _of_requests(comparison: Comparison) -> list[_Column]:
    bound = comparison.bound
    return [
        ("value", lambda card: amount(card.value)),
        ("of bound", lambda card: f"{card.value / bound:.3f}" if bound else "-"),
        ("placed", lambda card: f"{card.placed:.1%}"),
        ("same rack", lambda card: "-" if card.same_rack is None else f"{card.same_rack:.0%}"),
        *_use(comparison),
        ("peak load", lambda card: f"{card.peak_load:.0%}"),
        ("node cost/h", lambda card: amount(card.node_cost)),
        ("mean wait", lambda card: _wait(card, card.mean_wait)),
        ("max wait", lambda card: _wait(card, card.longest_wait)),
    ]


def _use(comparison: Comparison) -> list[_Column]:
    def column(resource: str) -> _Column:
        return resource.rpartition("/")[2], lambda card: f"{card.utilisation.get(resource, 0.0):.0%}"

    return list(map(column, comparison.resources))


def _wait(card: Scorecard, seconds: float) -> str:
    return duration(seconds) if card.placed else "-"


def _wrapped(text: str, indent: str = "") -> str:
    width = min(shutil.get_terminal_size((_WIDEST, 0)).columns, _WIDEST)
    return textwrap.fill(
        printable(text), width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
