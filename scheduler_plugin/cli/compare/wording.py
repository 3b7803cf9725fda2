"""The verdict, and figures as people read them."""

from datetime import UTC, datetime

from scheduler_plugin.cli.compare.comparison import Comparison
from scheduler_plugin.simulation.scorecard import BRIEF, Scorecard

# Smaller differences are not called one.
_LEAST_WAIT_SHARE, _LEAST_VALUE_SHARE, _LEAST_PLACED = 0.05, 0.005, 0.005
_MUCH_UNEXPLAINED = 0.25


def verdict(comparison: Comparison) -> str:
    """One sentence, which gives what was lost beside what was gained."""
    ours, other = comparison.subject, comparison.baseline
    if other is None:
        share = f" ({ours.value / comparison.bound:.0%} of the bound)" if comparison.bound else ""
        return f"On these requests, {ours.policy} earns {amount(ours.value)}{share} and places {percent(ours.placed)}."
    return _on_history(ours, other, comparison.unexplained) if comparison.is_history else _on_requests(ours, other)


def _on_history(ours: Scorecard, recorded: Scorecard, unexplained: float) -> str:
    new, old = ours.workloads.mean_wait, recorded.workloads.mean_wait
    change, gains, losses = wait_change(new, old), list[str](), list[str]()
    if change:
        claim = f"{'cut' if change < 0 else 'raised'} a workload's mean wait from {duration(old)} to {duration(new)}"
    elif max(new, old) <= BRIEF:
        claim = "made no difference to waits, as nothing had to wait"
    else:
        claim = f"left a workload's mean wait about the same ({duration(new)} against {duration(old)})"
    if abs(ours.placed - recorded.placed) >= _LEAST_PLACED:
        placed = f"placed {percent(ours.placed)} of the pods instead of {percent(recorded.placed)}"
        (gains if ours.placed > recorded.placed else losses).append(placed)
    if "large" in ours.by_size and len(ours.by_size) > 1:
        new, old = ours.by_size["large"].mean_wait, recorded.by_size["large"].mean_wait
        if large := wait_change(new, old):
            verb = "" if large == change else "cut " if large < 0 else "raised "
            text = f"{verb}that of large jobs from {duration(old)} to {duration(new)}"
            (gains if large < 0 else losses).insert(0, text)
    alike, unlike = (losses, gains) if change > 0 else (gains, losses)
    sentence = " and ".join([claim, *alike]) + (", but " + " and ".join(unlike) if unlike else "")
    if change < 0 and unexplained >= _MUCH_UNEXPLAINED:
        sentence += f", though {unexplained:.0%} of the recorded waiting had causes that a replay leaves out"
    return f"On this history, coupled-scheduler ({ours.policy}) would have {sentence}."


def _on_requests(ours: Scorecard, other: Scorecard) -> str:
    if abs(ours.value - other.value) <= _LEAST_VALUE_SHARE * other.value:
        earns = "the same as"
    elif other.value:
        earns = f"{abs(ours.value / other.value - 1):.0%} {'more' if ours.value > other.value else 'less'} than"
    else:
        earns = f"{amount(ours.value)} against nothing for"
    name = other.policy + (" (which stands for kube-scheduler)" if other.policy == "spread" else "")
    is_same = abs(ours.placed - other.placed) < _LEAST_PLACED
    placed = f"places {percent(ours.placed)} of them" + (" as well" if is_same else f" against {percent(other.placed)}")
    if wait_change(ours.mean_wait, other.mean_wait):
        placed += f", after a mean wait of {duration(ours.mean_wait)} against {duration(other.mean_wait)}"
    return f"On these requests, {ours.policy} earns {earns} {name}, and {placed}."


def cautions(comparison: Comparison) -> list[str]:
    said = list(comparison.cautions)
    baseline = comparison.baseline
    if baseline and comparison.unexplained >= _LEAST_WAIT_SHARE and baseline.workloads.mean_wait > BRIEF:
        said.append(
            f"For {comparison.unexplained:.0%} of the recorded waiting, the known pods left room. Quotas, gates, "
            "rules between pods or pods that the files lack may be why, so a replay may overstate the gain."
        )
    return said


def wait_change(new: float, old: float) -> int:
    """-1 for shorter, 1 for longer, and 0 for about the same."""
    if abs(new - old) <= max(BRIEF, _LEAST_WAIT_SHARE * old):
        return 0
    return 1 if new > old else -1


def about_bound(bound: float) -> str:
    return f"No schedule that never evicts can earn more than {amount(bound)}, even knowing the future."


def duration(seconds: float) -> str:
    for unit, length, least in (("d", 86_400, 3), ("h", 3600, 1), ("min", 60, 1), ("s", 1, 1)):
        if (count := seconds / length) >= least:
            return f"{count:.1f} {unit}" if count < 9.95 else f"{count:,.0f} {unit}"
    return "<1 s" if seconds > 0 else "0 s"


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.2f}"


def percent(share: float) -> str:
    """Never 100% unless all, nor 0% unless none."""
    return f"{min(max(share, 0.001), 0.999):.1%}".replace(".0%", "%") if 0 < share < 1 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def moment(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M")
