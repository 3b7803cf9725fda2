"""The comparison as one page that needs nothing else, and runs no script."""

import re
from collections.abc import Callable
from html import escape
from importlib.resources import files

from scheduler_plugin.cli.compare import plots
from scheduler_plugin.cli.compare.comparison import Comparison
from scheduler_plugin.cli.compare.table import cells
from scheduler_plugin.cli.compare.wording import (
    about_bound,
    amount,
    cautions,
    counted,
    duration,
    percent,
    verdict,
    wait_change,
)
from scheduler_plugin.cli.output import printable
from scheduler_plugin.simulation.scorecard import SIZES, Group, Scorecard, largest_small

_MOST_TENANTS = 8
_HEAD = (
    '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
    "<title>Scheduling policies compared</title>"
)
_ROWS = {
    "recorded": "recorded is what really happened",
    "adaptive": "adaptive is coupled-scheduler's default",
    "binpack": "binpack fills the fullest node",
    "spread": "spread picks the emptiest, as kube-scheduler does",
}


def as_page(comparison: Comparison) -> str:
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    rows = "; ".join(_ROWS[card.policy] for card in comparison.cards if card.policy in _ROWS)
    queue = "Every policy runs behind coupled-scheduler's own queue."
    parts = [
        f"{_HEAD}<style>{style}</style><h1>{_prose(verdict(comparison))}</h1>",
        f'<p class="about">{_text(comparison.about)}.</p>',
        *(f'<p class="caution">{_prose(each)}</p>' for each in cautions(comparison)),
        _table(comparison),
        f'<p class="about">{_text(f"Of the rows, {rows}. {queue}" if rows else queue)}</p>',
        *(section(comparison) for section in (_waits, _use, _sizes, _tenants, _value)),
    ]
    if comparison.assumptions:
        items = "".join(f"<li>{_prose(each)}</li>" for each in comparison.assumptions)
        parts.append(f"<section><h2>What was assumed</h2><ul>{items}</ul></section>")
    return "\n".join(parts) + "\n</html>\n"


def _table(comparison: Comparison) -> str:
    headings, *rows = cells(comparison)
    head = "".join(f"<th>{_text(each)}</th>" for each in headings)
    body = "".join(
        f'<tr><th><i class="{_tone(comparison, card)}"></i>{_text(name)}</th>'
        + "".join(f"<td>{_text(each)}</td>" for each in figures)
        + "</tr>"
        for card, (name, *figures) in zip(comparison.cards, rows, strict=True)
    )
    return f'<div class="table" tabindex="0"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _waits(comparison: Comparison) -> str:
    placed = "pods" if comparison.is_history else "requests"
    top = plots.round_up(round(max(max(card.waiting_by_time) for card in _of_verdict(comparison)), 3))
    return _section(
        "Waits",
        "A workload is a gang, or a pod by itself. It waits until all its pods have nodes, "
        "and one that never starts counts with the time that it did wait.",
        _groups(comparison, "Mean wait of a workload", lambda card: card.workloads),
        _bars(comparison, f"95% of the placed {placed} waited at most", lambda card: card.p95_wait, duration),
        _over_time(
            comparison,
            "Workloads waiting",
            lambda card: card.waiting_by_time,
            lambda mean: f"{mean:,.1f} on average",
            (top, f"{top:,.0f}"),
        ),
    )


def _use(comparison: Comparison) -> str:
    main, name = comparison.period.main, _unit(comparison)
    if main not in comparison.resources:
        return ""
    nothing = [0.0] * len(comparison.subject.waiting_by_time)
    figures = [_bars(comparison, "Over the whole period", lambda card: card.utilisation.get(main, 0.0), percent, 1.0)]
    if any(card.use_while_waiting is not None for card in comparison.cards):
        figures.append(_bars(comparison, "While work waited for it", lambda card: card.use_while_waiting, percent, 1.0))
    by_time = _over_time(
        comparison,
        "Use over time",
        lambda card: card.use_by_time.get(main, nothing),
        lambda mean: f"{mean:.0%} on average",
        (1.0, "100%"),
    )
    about = f"The share of the cluster's {main} that running pods requested. A gang runs once all its pods have nodes."
    return _section(f"{'CPU' if main == 'cpu' else name} use", about, *figures, by_time)


def _sizes(comparison: Comparison) -> str:
    node, unit, known = comparison.period.node_size, _unit(comparison), comparison.subject.by_size
    small = largest_small(node)

    def some(count: float) -> str:
        return f"{count:g} {unit}{'s' * (count != 1)}"

    captions = {
        "large": f"Large: {some(node)} or more",
        "medium": f"Medium: over {small:g} and under {some(node)}",
        "small": f"Small: up to {some(small)}",
        "none": f"No {unit}",
    }
    shown = {name: captions[name] for name in SIZES if name in known}
    about = f"The mean wait of workloads, by their size. A large one needs at least a whole node's {unit}s"
    about += "." if "large" in known else ", and there was none."
    return _section("Large jobs", about, *_by_group(comparison, shown, lambda card: card.by_size))


def _tenants(comparison: Comparison) -> str:
    ours, baseline = comparison.subject.by_tenant, comparison.baseline
    theirs = baseline.by_tenant if baseline else ours
    names = sorted(ours, key=lambda name: -ours[name].count * max(ours[name].mean_wait, theirs[name].mean_wait))
    about = "The mean wait of workloads, by namespace."
    if baseline:
        change = {name: wait_change(ours[name].mean_wait, theirs[name].mean_wait) for name in names}
        better, worse = (sum(each == sign for each in change.values()) for sign in (-1, 1))
        about += (
            f" Beside {baseline.policy}, {comparison.subject.policy} shortens it for {better:,} of {len(names):,},"
            f" and lengthens it for {worse or 'none'}."
        )
        # Those that lose must not drop off the end.
        losing = [name for name in names if change[name] > 0][: _MOST_TENANTS // 2]
        kept = {*losing, *[name for name in names if name not in losing][: _MOST_TENANTS - len(losing)]}
        names = [name for name in names if name in kept]
    if len(ours) > _MOST_TENANTS:
        about += f" Only {_MOST_TENANTS} are shown: those that waited most in all, and those that lose most."
    shown = {name: name for name in names[:_MOST_TENANTS]}
    return _section("Tenants", about, *_by_group(comparison, shown, lambda card: card.by_tenant))


def _value(comparison: Comparison) -> str:
    about = "What the pods were worth for the hours that they ran: their declared value, or else a list price."
    if comparison.bound is not None:
        about += f" {about_bound(comparison.bound)}"
    placed = f"Share of the {'pods' if comparison.is_history else 'requests'} that were placed"
    return _section(
        "Value",
        about,
        _bars(comparison, "Value earned", lambda card: card.value, amount, comparison.bound or 0.0),
        _bars(comparison, placed, lambda card: card.placed, percent, 1.0),
    )


def _section(title: str, about: str, *figures: str) -> str:
    return f'<section><h2>{_text(title)}</h2><p>{_text(about)}</p><div class="plots">{"".join(figures)}</div></section>'


def _bars(
    comparison: Comparison,
    caption: str,
    size: Callable[[Scorecard], float | None],
    show: Callable[[float], str],
    most: float = 0.0,
) -> str:
    sizes = [(card, size(card)) for card in comparison.cards]
    rows = [
        plots.Bar(card.policy, _tone(comparison, card), each or 0.0, "none waited" if each is None else show(each))
        for card, each in sizes
    ]
    return plots.bars(caption, rows, most)


def _by_group(
    comparison: Comparison, captions: dict[str, str], groups: Callable[[Scorecard], dict[str, Group]]
) -> list[str]:
    most = max([groups(card)[name].mean_wait for card in comparison.cards for name in captions], default=0.0)

    def figure(name: str) -> str:
        caption = f"{printable(captions[name])} ({counted(groups(comparison.subject)[name].count, 'workload')})"
        return _groups(comparison, caption, lambda card: groups(card)[name], most)

    return list(map(figure, captions))


def _groups(comparison: Comparison, caption: str, group: Callable[[Scorecard], Group], most: float = 0.0) -> str:
    rows = []
    for card in comparison.cards:
        each = group(card)
        text = duration(each.mean_wait) + (f", {percent(each.placed)} ran" if each.placed < 1 else "")
        rows.append(plots.Bar(card.policy, _tone(comparison, card), each.mean_wait, text))
    return plots.bars(caption, rows, most)


def _over_time(
    comparison: Comparison,
    caption: str,
    values: Callable[[Scorecard], list[float]],
    note: Callable[[float], str],
    top: tuple[float, str],
) -> str:
    rows = [
        plots.Series(card.policy, _tone(comparison, card), values(card), note(sum(values(card)) / len(values(card))))
        for card in _of_verdict(comparison)
    ]
    ticks = plots.time_ticks(comparison.period.start, comparison.period.end, comparison.origin)
    return plots.over_time(caption + (" (UTC)" if comparison.is_history else ""), rows, *top, ticks)


def _of_verdict(comparison: Comparison) -> list[Scorecard]:
    """Plots over time have only these rows, so that the eye can compare them."""
    return [card for card in comparison.cards if card is comparison.subject or card is comparison.baseline]


def _unit(comparison: Comparison) -> str:
    main = comparison.period.main
    return "core" if main == "cpu" else "GPU" if main.endswith("/gpu") else printable(main.rpartition("/")[2])


def _tone(comparison: Comparison, card: Scorecard) -> str:
    return "ours" if card is comparison.subject else "base" if card is comparison.baseline else "other"


def _text(text: str) -> str:
    return escape(printable(text))


def _prose(text: str) -> str:
    """Keeps a duration on one line, and sets a command apart."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", re.sub(r"(?<=\d) (?=(s|min|h|d)\b)", "&nbsp;", _text(text)))
