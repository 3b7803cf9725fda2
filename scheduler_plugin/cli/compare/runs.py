"""Reading the files and running each policy, on several cores where that pays."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

from scheduler_plugin.cli.collector import loading
from scheduler_plugin.cli.compare.comparison import Comparison
from scheduler_plugin.cli.compare.wording import counted, moment
from scheduler_plugin.cli.output import Failure, note_skipped
from scheduler_plugin.cli.progress import Progress
from scheduler_plugin.cli.simulate import load_workload
from scheduler_plugin.history import rows
from scheduler_plugin.history.assumptions import assumptions, why_little_is_shown
from scheduler_plugin.history.files import open_files
from scheduler_plugin.history.history import prepare
from scheduler_plugin.history.past import read_past
from scheduler_plugin.history.unexplained import unexplained_share
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.simulation.bound import upper_bound
from scheduler_plugin.simulation.scorecard import Scorecard, score
from scheduler_plugin.simulation.workload import Trace

_FEWEST_STEPS_TO_FORK = 5000
_MOST_WORKERS = 3  # Each holds an engine, and comes to copy much of the input.
_MOST_FILES_NAMED = 3
_MOST_PODS_FOR_ALL = 20_000

Score = Callable[[Settings, Callable[[], object]], Scorecard]


def on_requests(cluster: list[Path], requests: list[Path], names: list[str], settings: Settings) -> Comparison:
    trace = load_workload(cluster, requests, settings)
    if not trace.arrivals:
        raise BadInput(f"{_named(requests)}: there is no Pod or Job to replay; without --requests, a history is")
    with Progress() as progress:
        progress.begin("working out the bound")
        bound = upper_bound(trace, settings)
        cards = _run_each(partial(score, trace), trace, names, settings, progress)
    subject = _subject(cards, settings)
    others = [card for card in cards if card is not subject]
    baseline = max(others, key=lambda card: (card.policy == "spread", card.value), default=None)
    about = f"{counted(len(trace.arrivals), 'request')} from {_named(requests)}"
    return Comparison(about, cards, subject, baseline, bound, cautions=_cautions(trace, cards))


def on_history(files: list[Path], names: list[str], settings: Settings, may_drop_policies: bool) -> Comparison:
    with Progress() as progress:
        with loading():
            is_sized = all(path.is_file() and path.suffix != ".gz" for path in files)
            progress.begin("reading", sum(path.stat().st_size for path in files) if is_sized else 0)
            past = read_past(open_files(files, progress.advance))
            history = prepare(past, settings)
        period, said = rows.period(history), assumptions(history)
        pods = sum(len(each.members) for each in history.workloads)
        if may_drop_policies and pods > _MOST_PODS_FOR_ALL:
            said.append(f"A history this large is replayed under {names[0]} alone; `--policy` asks for others.")
            names = names[:1]
        replayed = _run_each(partial(rows.replayed, history, period), history.trace, names, settings, progress)
        recorded, unexplained = rows.recorded(history, period), unexplained_share(history)
    note_skipped(past.skipped)
    about = (
        f"{counted(pods, 'pod')} on {counted(len(history.nodes.timelines), 'node')}, "
        f"{moment(history.start)} to {moment(history.end)} UTC, from {_named(files)}"
    )
    return Comparison(
        about,
        [recorded, *replayed],
        _subject(replayed, settings),
        recorded,
        origin=history.origin,
        unexplained=unexplained,
        cautions=why_little_is_shown(history, recorded.longest_wait),
        assumptions=said,
    )


def _subject(cards: list[Scorecard], settings: Settings) -> Scorecard:
    return next((card for card in cards if card.policy == settings.policy), cards[0])


def _named(paths: list[Path]) -> str:
    names = ["standard input" if str(path) == "-" else path.name or str(path) for path in paths]
    more = len(names) - _MOST_FILES_NAMED
    return ", ".join(names[:_MOST_FILES_NAMED]) + (f" and {more} more" if more > 0 else "")


def _cautions(trace: Trace, cards: list[Scorecard]) -> list[str]:
    cautions = []
    if errors := [each.request for each in trace.arrivals if isinstance(each.request, BadInput)]:
        cautions.append(f"{counted(len(errors), 'request')} cannot be read. The first: {errors[0]}")
    if not any(card.placed for card in cards) and len(errors) < len(trace.arrivals):
        refusals = sum((card.refusals for card in cards), Counter[str]())
        cautions.append("No policy placed anything" + "".join(f": {why}" for why, _ in refusals.most_common(1)) + ".")
    elif all(card.placed == 1 and card.longest_wait < 1 for card in cards):
        cautions.append("There was room for every request at once, so the policies differ only in where they put it.")
    return cautions


def _run_each(run: Score, trace: Trace, names: list[str], settings: Settings, progress: Progress) -> list[Scorecard]:
    each_settings = [settings.model_copy(update={"policy": name}) for name in names]
    steps = len(trace.arrivals) + len(trace.later)
    progress.begin("replaying", steps * len(names))
    # Elsewhere a fork is not safe, and sending the input to a fresh process costs much of what it would save.
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    if (workers := min(cores, len(names), _MOST_WORKERS)) < 2 or steps < _FEWEST_STEPS_TO_FORK:
        return [run(each, progress.advance) for each in each_settings]
    context = multiprocessing.get_context("fork")
    done = context.RawArray("q", len(names))

    def run_one(number: int) -> Scorecard:
        def step() -> None:
            done[number] += 1

        return run(each_settings[number], step)

    with ProcessPoolExecutor(workers, context, initializer=_become_worker, initargs=(run_one,)) as pool:
        futures = [pool.submit(_work, number) for number in range(len(names))]
        try:
            while (state := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                progress.move_to(sum(done))
                for future in state.done:
                    future.result()
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise Failure("a replay was killed, perhaps for lack of memory; try one --policy at a time") from None
        finally:
            for child in multiprocessing.active_children():
                child.kill()


_inherited: list[Callable[[int], Scorecard]] = []


def _become_worker(run_one: Callable[[int], Scorecard]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _inherited.append(run_one)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(number: int) -> Scorecard:
    return _inherited[0](number)
