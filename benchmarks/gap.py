"""The default method, and HiGHS's MIP solver at the same limit, on the C, D and E assignment instances.

python -m benchmarks.gap DATA [--time-limit 5] [--no-mip] [--only d20100 ...]

DATA holds the instances and `best-known.csv`, with the columns `instance`, `best_known`, `file`, `agents` and `jobs`;
docs/algorithms/offline.md says where to get them. Prints a Markdown table, and exits with 1 if the default method
misses its target.
"""

import argparse
import csv
import math
import statistics
import sys
import time
from pathlib import Path

import highspy
import numpy as np

from scheduler_plugin.algorithms.coupled import Problem, solve
from scheduler_plugin.cli.solve.gap_file import read_gap

TARGET_MEAN, TARGET_WORST = 0.5, 1.5


def checked_cost(costs, sizes, capacity, agent):
    """The cost of an assignment, worked out from the tables alone; infinite if there is none or it does not fit."""
    if agent is None:
        return math.inf
    jobs = np.arange(costs.shape[1])
    fits = np.all(np.bincount(agent, sizes[agent, jobs], len(capacity)) <= capacity)
    return costs[agent, jobs].sum() if fits else math.inf


def by_default_method(costs, sizes, capacity, arguments):
    problem = Problem.from_gap(costs, sizes, capacity)
    choice = solve(problem, time_limit=arguments.time_limit, seed=arguments.seed).choice
    return None if choice is None else choice - problem.first[:-1]


def by_mip(costs, sizes, capacity, arguments):
    agents, jobs = costs.shape
    count = costs.size
    highs = highspy.Highs()
    for option, value in (("output_flag", False), ("threads", 1), ("time_limit", arguments.time_limit)):
        highs.setOptionValue(option, value)
    none = np.zeros(0, np.int32)
    lower, upper = np.r_[np.zeros(agents), np.ones(jobs)], np.r_[capacity, np.ones(jobs)]
    highs.addRows(agents + jobs, lower, upper, 0, none, none, np.zeros(0))
    columns = np.arange(count, dtype=np.int32)
    rows = np.c_[columns // jobs, agents + columns % jobs].ravel()
    entries = np.c_[sizes.ravel(), np.ones(count)].ravel()
    highs.addCols(count, costs.ravel(), np.zeros(count), np.ones(count), 2 * count, 2 * columns, rows, entries)
    highs.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
    highs.run()
    solution = highs.getSolution()
    return np.reshape(solution.col_value, costs.shape).argmax(axis=0) if solution.value_valid else None


def measure(method, instance, arguments):
    """The gap to the best known cost, in percent, and the seconds taken."""
    tables = read_gap((arguments.data / instance["file"]).read_text(), 1)
    began = time.monotonic()
    agent = method(*tables, arguments)
    seconds = time.monotonic() - began
    return 100 * (checked_cost(*tables, agent) / float(instance["best_known"]) - 1), seconds


def percent(gap):
    return f"{gap:.2f}%" if math.isfinite(gap) else "no solution"


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--time-limit", type=float, default=5.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-mip", action="store_true", help="leave out HiGHS's MIP solver")
    parser.add_argument("--only", nargs="+", metavar="INSTANCE")
    arguments = parser.parse_args()
    with (arguments.data / "best-known.csv").open(newline="") as file:
        known = list(csv.DictReader(file))
    instances = [
        row for row in known if (row["instance"] in arguments.only if arguments.only else row["instance"][0] in "cde")
    ]
    if not instances:
        parser.error("no such instance in best-known.csv")
    methods = {"Default": by_default_method} | ({} if arguments.no_mip else {"HiGHS MIP": by_mip})
    solve(Problem.from_gap([[1]], [[1]], [1]))  # compiles, so that the first instance's time is its own

    print_row("Instance", "Agents x jobs", "Best known", *methods)
    print_row("---", *["---:"] * (2 + len(methods)))
    results = []
    for instance in instances:
        results.append([measure(method, instance, arguments) for method in methods.values()])
        shape = f"{instance['agents']} x {instance['jobs']}"
        print_row(instance["instance"], shape, instance["best_known"], *(percent(gap) for gap, _ in results[-1]))
    gaps, seconds = np.array(results).T
    solved = [column[np.isfinite(column)].tolist() or [math.inf] for column in gaps]
    print_row("**Feasible**", "", "", *(f"{np.isfinite(column).sum()} of {len(column)}" for column in gaps))
    print_row("**Mean gap**", "", "", *(percent(statistics.fmean(column)) for column in solved))
    print_row("**Worst gap**", "", "", *(percent(max(column)) for column in solved))
    print_row("**Longest run**", "", "", *(f"{column.max():.2f} s" for column in seconds))
    return 0 if gaps[0].mean() <= TARGET_MEAN and gaps[0].max() <= TARGET_WORST else 1


if __name__ == "__main__":
    sys.exit(main())
