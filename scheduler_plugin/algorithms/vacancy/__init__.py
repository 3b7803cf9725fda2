"""MinCP where staying is free: the cheapest items to move, so that some new ones fit within one domain of bins.

MinCP's own LP splits a large new item over many small holes and moves nothing, so it bounds nothing. Here each bin
takes a whole pattern instead, as in the configuration LP of separable assignment.
"""

from scheduler_plugin.algorithms.vacancy.kinds import sort_into_kinds
from scheduler_plugin.algorithms.vacancy.problem import NONE, Vacancy, Vacated
from scheduler_plugin.algorithms.vacancy.search import compile_loops, most_that_fit, vacate

__all__ = ["NONE", "Vacancy", "Vacated", "compile_loops", "most_that_fit", "sort_into_kinds", "vacate"]
