"""Choosing places for many pods at once: MinCP for those that run, and MaxCP for those that wait.

They are one program here, because the value that a waiting pod fails to earn is a cost like any other.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats, Ints
from scheduler_plugin.algorithms.coupled import Problem, iter_round, repair, solve
from scheduler_plugin.planners.rebalance.places import sample_places
from scheduler_plugin.planners.rebalance.program import Program, priced_gains, room_without
from scheduler_plugin.planners.rebalance.schedule import Schedule
from scheduler_plugin.planners.rebalance.table import NOWHERE, Table
from scheduler_plugin.planners.rebalance_settings import Method

_MOST_OPTIONS = 300_000
_FEWEST_PLACES, _MOST_PLACES = 2, 20
_CANDIDATES_PER_MOVE = 4
_STEPS_PER_OPTION = 20
_MOST_ROUNDS = 6
_PRICING_SHARE, _SOLVING_SHARE, _ROUNDING_SHARE = 0.2, 0.7, 0.7  # each of the time that is left


class Clock:
    """The time left for a pass. With no limit, the solver stops after a number of steps, so a seed repeats."""

    def __init__(self, time_limit: float) -> None:
        self._deadline = time.monotonic() + time_limit

    @property
    def left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    @contextmanager
    def stopped(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._deadline += time.monotonic() - began

    def compile_loops(self, table: Table, room: Ints) -> None:
        """The time that compiling takes does not count."""
        with self.stopped():
            nobody, free, schedule = np.zeros(0, np.int64), np.zeros(len(room)), Schedule(table, room)
            schedule.add_greedily(nobody)
            schedule.add_targets(*sample_places(table, nobody, room, free, 1, 1, free), is_last=True)
            schedule.prune()
            priced_gains(table, nobody, room, free)
            solve(Problem.from_gap([[1.0]], [[1.0]], [1.0]), time_limit=math.inf, max_steps=0)


class Search:
    """`promise` is the most that each pod of the table could gain. `method` ends up as the one that gave the answer."""

    def __init__(self, table: Table, promise: Floats, method: Method, clock: Clock, seed: int) -> None:
        self._table, self._promise, self._clock, self._rng = table, promise, clock, np.random.default_rng(seed)
        self.method = method
        self.prices: Floats | None = None

    def run(self, pods: Ints, room: Ints) -> Schedule:
        hopeful = pods[self._promise[pods] > 0]
        hopeful = hopeful[np.argsort(-self._promise[hopeful], kind="stable")]
        greedy = self._fill(Schedule(self._table, room), hopeful)
        if not len(hopeful):
            return greedy
        schedule, start = Schedule(self._table, room), greedy
        # Moves can block one another in a ring. The pods that are left are then solved for again.
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            targets = self._targets(schedule.unmoved(pods), schedule.unmoved(hopeful), schedule.room, start)
            if targets is None or schedule.add_targets(*targets, is_last=not rounds_left):
                break
            start = Schedule(self._table, schedule.room)
        if targets is None and start is greedy:
            self.method = "greedy"
            return greedy
        self._fill(schedule, hopeful).prune()
        self._fill(schedule, hopeful)
        # Putting the moves in order can cost more than the search won.
        return greedy if self.method == "search" and greedy.gain >= schedule.gain else schedule

    def _targets(self, pods: Ints, hopeful: Ints, room: Ints, start: Schedule) -> tuple[Ints, Ints] | None:
        if not (len(hopeful) and self._clock.left):
            return None
        program = self._program(pods, hopeful, room, start)
        if self.prices is None:
            self.prices = program.pooled_prices(_PRICING_SHARE * self._clock.left)
        choice = self._solve(program, len(start.pods))
        return None if choice is None else program.moves(choice)

    def _fill(self, schedule: Schedule, hopeful: Ints) -> Schedule:
        while schedule.add_greedily(schedule.unmoved(hopeful)) and self._clock.left:
            pass
        return schedule

    def _program(self, pods: Ints, hopeful: Ints, room: Ints, start: Schedule) -> Program:
        """Near places for the pods that promise most, and a way out for the pods that sit there."""
        table, free = self._table, np.zeros(len(room))
        noise = self._rng.random(8 * len(table.rack) + 1009)
        is_running = table.home[hopeful[0], 0] != NOWHERE
        if is_running:
            hopeful = hopeful[: _CANDIDATES_PER_MOVE * max(int(room[table.budget_row]), _MOST_PLACES)]
        each = min(max(_MOST_OPTIONS // len(hopeful) - 5, _FEWEST_PLACES), _MOST_PLACES)
        near = sample_places(table, hopeful, room_without(table, pods, room), free, each, each // 8, noise)
        in_the_way = pods[np.isin(table.home[pods, 0], near[1][:, 0])]
        others = np.union1d(hopeful, in_the_way)
        each = min(max(_MOST_OPTIONS // (4 * len(others)), 1), _MOST_PLACES // 4)
        open_now = sample_places(table, others, room, free, each, (each + 1) // 2, noise[::-1].copy())
        parts = (start.pods, start.places), near, open_now
        return Program(table, room, *(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _solve(self, program: Program, first_moves: int) -> Ints | None:
        problem, clock, seed = program.problem, self._clock, int(self._rng.integers(2**31))
        if self.method == "greedy" or not clock.left:
            return None
        if self.method == "search":
            return solve(
                problem,
                time_limit=_SOLVING_SHARE * clock.left,
                seed=seed,
                start=program.choice_of_first(first_moves),
                max_steps=_STEPS_PER_OPTION * max(len(problem.job), 1000),
            ).choice
        rounded = iter_round(problem, time_limit=_ROUNDING_SHARE * clock.left).choice
        if rounded is None:
            return None
        return repair(problem, rounded, time_limit=_SOLVING_SHARE * clock.left, seed=seed).choice
