"""The default method: LP prices, rounding, repair, then rounds of annealing until the limit.

1. Prices are estimated, and the LP is solved on the options that they favour. If it is not done in its share of the
   time, the estimate serves. Either way the bound is the Lagrangian value of the prices.
2. Each job takes its largest LP share, and penalties on overloaded rows rise until everything fits.
3. Rounds of annealing start from the best solution, and grow in length.
4. A short branch and bound runs first and between rounds. It gives a greedy solution at once, and proves small
   problems optimal or infeasible.
"""

import math
import time
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Ints
from scheduler_plugin.algorithms.coupled.annealer import Annealer
from scheduler_plugin.algorithms.coupled.budget import Budget
from scheduler_plugin.algorithms.coupled.normal_form import NormalForm
from scheduler_plugin.algorithms.coupled.prices import argmin_by_job, estimate_prices, priced_costs
from scheduler_plugin.algorithms.coupled.relaxation import relax_normal_form
from scheduler_plugin.algorithms.problem import Problem, Solution

PRICING_SHARE = 0.3  # of the time limit
DESCENT_SHARE = 0.15  # of the time left after pricing
ANNEALING_SHARE = 0.92  # of the time left when a round starts; the rest is for its repair
FIRST_ROUND_STEPS_PER_JOB = 300
ROUND_GROWTH = 3
ENUMERATION_NODES = 200_000

# A round cools from twice to half of one of these shares of the gap per row. Waste starts cheap, so that jobs of
# unequal size can trade places, and ends at its true price.
TEMPERATURES = (0.04, 0.15, 0.5)
FIRST_FIRMNESS = 0.1
# Over a round, the logarithm of an overloaded row's penalty rises at this rate. That of the others falls at up to
# the tolerated share of it, so a row is overloaded for about that share of the time.
PRESSURE_RATE = 30.0
TOLERATED_SHARE = 0.1

REPAIR_PASSES = 400
REPAIR_RISE = 1.15
REPAIR_RATE = 70.0
REPAIR_STEPS_PER_ROW = 50
POLISH_PASSES = 6
POLISH_SLICES = 4
FORBIDDING = 1e9  # times the usual penalty


def solve(
    problem: Problem,
    *,
    time_limit: float = 5.0,
    seed: int = 0,
    start: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Solution:
    """The best solution within capacity that is found in time, with a proved bound.

    The answer is never worse than a `start` that fits. With `max_steps` and an infinite time limit, a seed always
    gives the same answer. The clock starts once the loops are compiled or loaded.

    Setting up and one greedy pass always run, so a very short limit is passed. Costs that differ by less than about
    1e-12 of the largest look alike to the LP.
    """
    if math.isnan(time_limit) or (time_limit == math.inf and max_steps is None):
        raise ValueError("give a finite time_limit, or max_steps")
    _compile()
    began = time.monotonic()
    form = NormalForm.of(problem)
    relaxation = relax_normal_form(form, began + PRICING_SHARE * time_limit)
    if relaxation.bound == math.inf or problem.jobs == 0:
        return _trivial_solution(form)
    shares = relaxation.shares
    rounded = argmin_by_job(form.problem, priced_costs(form.problem, relaxation.prices) if shares is None else -shares)
    annealer = Annealer(form.problem, relaxation.prices, seed)
    if start is not None:
        annealer.offer(form.translate(start, rounded))
    annealer.enumerate(ENUMERATION_NODES + len(form.problem.job))
    search = _Search(annealer, form.problem, Budget(began + time_limit, math.inf if max_steps is None else max_steps))
    search.descend()
    search.repair(rounded)
    search.improve(rounded)
    return form.solution(annealer.best, annealer.bound)


def repair(problem: Problem, choice: ArrayLike, *, time_limit: float = 5.0, seed: int = 0) -> Solution:
    """Move jobs off overloaded rows until `choice` fits, take the improvements close at hand, and stop."""
    _compile()
    began = time.monotonic()
    form = NormalForm.of(problem)
    if form.strands_a_job or problem.jobs == 0:
        return _trivial_solution(form)
    prices = estimate_prices(form.problem, began + PRICING_SHARE * time_limit)
    annealer = Annealer(form.problem, prices, seed)
    cheapest = argmin_by_job(form.problem, priced_costs(form.problem, prices))
    _Search(annealer, form.problem, Budget(began + time_limit)).repair(form.translate(choice, cheapest))
    if annealer.best is None:
        annealer.enumerate(ENUMERATION_NODES + len(form.problem.job))
    return form.solution(annealer.best, annealer.bound)


def _trivial_solution(form: NormalForm) -> Solution:
    return form.solution(None, math.inf) if form.problem.jobs else form.solution(np.zeros(0, np.int64), 0.0)


@cache
def _compile() -> None:
    problem = Problem.from_gap([[1.0]], [[1.0]], [1.0])
    annealer = Annealer(problem, estimate_prices(problem, math.inf), 0)
    annealer.enumerate(1)
    annealer.restart(np.zeros(1, np.int64), 1.0)
    annealer.run(1, 1.0, 1.0)


class _Search:
    """The phases of the search. Each stops early when the budget is spent or nothing better can exist."""

    def __init__(self, annealer: Annealer, problem: Problem, budget: Budget) -> None:
        self._annealer = annealer
        self._jobs, self._options = problem.jobs, len(problem.job)
        self._budget = budget
        # Between slices the loads are summed afresh, which takes time in proportion to the jobs.
        self._slice = max(min(20 * problem.jobs, 2000), problem.jobs // 2)

    def descend(self) -> None:
        """Improve the record with overload all but forbidden, so that even a short limit gains something."""
        best, used = self._annealer.best, self._budget.meter(2 * self._options, DESCENT_SHARE)
        if best is None or not self._goes_on():
            return
        temperature = TEMPERATURES[0] * self._annealer.usual_regret()
        self._annealer.restart(best, temperature)
        self._annealer.adapt(FORBIDDING, FORBIDDING)
        while used() < 1 and self._goes_on():
            self._run(self._slice, temperature, 1.0)
        self._relieve(temperature, 1.0)

    def repair(self, choice: Ints) -> None:
        if not self._goes_on():
            return
        temperature = TEMPERATURES[0] / 2 * min(self._annealer.usual_regret(), self._annealer.gap_per_row())
        self._annealer.restart(choice, temperature)
        self._relieve(temperature, FIRST_FIRMNESS)
        self._polish(temperature)

    def improve(self, fallback: Ints) -> None:
        """Anneal in ever longer rounds, each from the record, so that easy problems end early."""
        length = FIRST_ROUND_STEPS_PER_JOB * self._jobs
        heats = list(TEMPERATURES)
        while self._goes_on():
            if self._budget.steps_left() < ROUND_GROWTH * length:
                self._round(fallback, heats[0], math.inf)
                continue
            # The temperature that last gained goes first. The others get a turn only when it gains nothing.
            gainful = next((heat for heat in heats if self._round(fallback, heat, length)), heats[0])
            heats = [gainful, *(heat for heat in TEMPERATURES if heat != gainful)]
            if self._goes_on():
                self._annealer.enumerate(length)
            length *= ROUND_GROWTH

    def _round(self, fallback: Ints, heat: float, steps: float) -> bool:
        """Returns whether the record improved."""
        if not self._goes_on():
            return False
        annealer = self._annealer
        best, record = annealer.best, annealer.best_cost
        temperature = heat * (annealer.usual_regret() if best is None else annealer.gap_per_row())
        annealer.restart(fallback if best is None else best, temperature)
        self._anneal(temperature, steps)
        self._polish(temperature / 2)
        return annealer.best_cost < record

    def _anneal(self, temperature: float, steps: float) -> None:
        used, progress = self._budget.meter(steps, ANNEALING_SHARE), 0.0
        while progress < 1 and self._goes_on():
            self._run(self._slice, temperature * 2 ** (1 - 2 * progress), FIRST_FIRMNESS ** max(1 - progress / 0.9, 0))
            before, progress = progress, used()
            rise = math.exp(PRESSURE_RATE * min(progress - before, 0.02))
            self._annealer.adapt(rise, rise ** (-TOLERATED_SHARE * (1 - progress)))

    def _relieve(self, temperature: float, firmness: float) -> None:
        """Raise the penalties of overloaded rows, and work on their jobs alone, until everything fits.

        A slow rise finds cheaper ways out, so it is hastened only to be done within the budget.
        """
        used, progress = self._budget.meter(math.inf, 1.0), 0.0
        for _ in range(REPAIR_PASSES):
            overloads = self._annealer.overloads
            if not overloads or not self._goes_on():
                return
            steps = min(REPAIR_STEPS_PER_ROW * overloads + self._slice // 10, self._slice)
            self._run(steps, temperature, firmness, only_relieve=True)
            before, progress = progress, used()
            self._annealer.adapt(max(REPAIR_RISE, math.exp(REPAIR_RATE * min(progress - before, 0.05))), 1.0)

    def _polish(self, temperature: float) -> None:
        for _ in range(POLISH_PASSES):
            self._relieve(temperature, 1.0)
            if self._annealer.overloads:
                return
            for _ in range(POLISH_SLICES):
                if self._goes_on():
                    self._run(self._slice, temperature, 1.0)
        self._relieve(temperature, 1.0)

    def _run(self, steps: int, temperature: float, firmness: float, *, only_relieve: bool = False) -> None:
        self._annealer.run(steps, temperature, firmness, only_relieve=only_relieve)
        self._budget.spend(steps)

    def _goes_on(self) -> bool:
        return not self._annealer.settled and not self._budget.spent
