"""Plots as HTML. Their text is the page's own, so it keeps its size on a phone, and no two series share a frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from html import escape

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_TIME_STEPS = (
    *(1, 2, 5, 10, 15, 30),
    *(_MINUTE * each for each in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * each for each in (1, 2, 3, 6, 12)),
    *(_DAY * each for each in (1, 2, 7, 14, 28)),
)
_MOST_TICKS = 5


@dataclass(frozen=True, slots=True)
class Bar:
    name: str
    tone: str  # a class of the page's
    size: float
    text: str


@dataclass(frozen=True, slots=True)
class Series:
    name: str
    tone: str
    values: Sequence[float]  # means over equal parts of the period
    note: str


def bars(caption: str, rows: Sequence[Bar], most: float = 0.0) -> str:
    """Plots that are given the same `most` have the same scale."""
    most = max(most, *(each.size for each in rows)) or 1.0
    drawn = "".join(
        f'<span class="name">{escape(each.name)}</span>'
        f'<span class="track"><i class="{each.tone}" style="width:{each.size / most:.1%}"></i></span>'
        f'<span class="figure">{escape(each.text)}</span>'
        for each in rows
    )
    return f'<figure><figcaption>{escape(caption)}</figcaption><div class="bars">{drawn}</div></figure>'


def over_time(caption: str, rows: Sequence[Series], top: float, top_text: str, ticks: list[tuple[float, str]]) -> str:
    """One frame for each series, all on one scale from 0 to `top`."""
    grid = "".join(f"M{share * 1000:.0f} 0V100" for share, _ in ticks) + "M0 0H1000M0 50H1000"
    frames = []
    for each in rows:
        width = 1000 / len(each.values)
        heights = [100 * (1 - min(value / top, 1.0)) for value in each.values]
        steps = "".join(f"V{height:.1f}H{(at + 1) * width:.1f}" for at, height in enumerate(heights))
        frames.append(
            f'<p class="series"><b>{escape(each.name)}</b> {escape(each.note)}</p>'
            f'<div class="scale"><span>{escape(top_text)}</span><span>0</span></div>'
            f'<svg viewBox="0 0 1000 100" preserveAspectRatio="none" role="img" '
            f'aria-label="{escape(f"{caption}, {each.name}: {each.note}")}">'
            f'<path class="grid" d="{grid}"/><path class="{each.tone}" d="M0 100{steps}V100Z"/></svg>'
        )
    labels = "".join(f'<span style="left:{share:.1%}">{escape(text)}</span>' for share, text in ticks)
    return (
        f'<figure class="wide"><figcaption>{escape(caption)}</figcaption>'
        f'<div class="frames">{"".join(frames)}<div class="ticks">{labels}</div></div></figure>'
    )


def round_up(value: float) -> float:
    """To a whole number with few digits that count."""
    power = 10.0 ** math.floor(math.log10(max(value, 1.0)))
    return next(top for each in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if (top := power * each) >= value and top.is_integer())


def time_ticks(start: float, end: float, origin: float | None) -> list[tuple[float, str]]:
    """Round times, each with its share of the way. With an `origin` in Unix seconds they are dates and hours in UTC."""
    least = (end - start) / _MOST_TICKS
    step = next((each for each in _TIME_STEPS if each > least), 0) or int(round_up(least / _DAY)) * _DAY
    start, end = start + (origin or 0.0), end + (origin or 0.0)
    times = range(math.ceil(start / step) * step, math.floor(end) + 1, step)
    return [((time - start) / (end - start), _date(time, step) if origin else _elapsed(time, step)) for time in times]


def _date(time: int, step: int) -> str:
    when = datetime.fromtimestamp(time, UTC)
    if step > 28 * _DAY:
        return f"{when:%b %Y}"
    return f"{when.day} {when:%b}" if time % _DAY == 0 else f"{when:%H:%M:%S}" if step < _MINUTE else f"{when:%H:%M}"


def _elapsed(time: int, step: int) -> str:
    unit, length = next(each for each in (("d", _DAY), ("h", _HOUR), ("min", _MINUTE), ("s", 1)) if step >= each[1])
    return f"{time // length} {unit}" if time else "0"
