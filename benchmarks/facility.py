"""The online facility location algorithms against the optimum, their bounds and a greedy baseline.

python -m benchmarks.facility DATA_DIR [--seeds 5] [--mip-seconds 2]
python -m benchmarks.facility DATA_DIR --offline 5        `locate` instead, with so many seconds for each instance
"""

import argparse
import time
from collections import Counter, defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.cflp_data import read_instances
from scheduler_plugin.algorithms.packing import (
    FacilityProblem,
    FractionalLocation,
    FractionalSumLocation,
    MixedSolver,
    OnlineLocation,
    SparseRow,
    SumLocation,
    locate,
    location_bound,
    mixed_bound,
)


def solve_exactly(problem, sum_objective=False, integral=True, **options):
    """SciPy's result for the integer program: cost at congestion 1, or cost plus congestion."""
    clients, facilities = problem.load.shape
    usable = np.isfinite(problem.load + problem.cost)
    load, cost = (np.where(usable, table, 0).ravel() for table in (problem.load, problem.cost))
    facility_of = sparse.kron(np.ones((clients, 1)), sparse.eye(facilities))
    rows = sparse.bmat(
        [
            [None, sparse.kron(sparse.eye(clients), np.ones((1, facilities))), None],
            [-facility_of, sparse.eye(load.size), None],
            [
                -sparse.eye(facilities) * (not sum_objective),
                facility_of.T @ sparse.diags(load),
                -np.ones((facilities, 1)) * sum_objective,
            ],
        ]
    )
    others = load.size + facilities
    return milp(
        np.r_[problem.opening_cost, cost, 1],
        constraints=LinearConstraint(
            rows, np.r_[np.ones(clients), np.full(others, -np.inf)], np.r_[np.ones(clients), np.zeros(others)]
        ),
        integrality=np.r_[np.full(others, integral), 0],
        bounds=Bounds(0, np.r_[np.ones(facilities), usable.ravel(), np.inf]),
        options=options,
    )


def greedy(problem, sum_objective=False):
    """Cost and congestion when each client adds least to the objective, within capacity wherever it can."""
    unpaid, load, total = problem.opening_cost.copy(), np.zeros(len(problem.opening_cost)), 0.0
    for size, cost in zip(problem.load, problem.cost, strict=True):
        after = load + size
        if sum_objective:
            choice = (unpaid + cost + np.maximum(after, load.max())).argmin()
        else:
            choice = np.lexsort((unpaid + cost, np.maximum(after, 1)))[0]
        total += unpaid[choice] + cost[choice]
        unpaid[choice], load[choice] = 0, after[choice]
    return total, load.max()


def serve(algorithm, problem):
    for load, cost in zip(problem.load, problem.cost, strict=True):
        algorithm.add(load, cost)
    return algorithm


def cost_rows(problem, optimum, seed):
    """Per method: cost over the optimum at congestion 1, its bound, congestion, and its bound."""
    clients, opening = len(problem.load), problem.opening_cost
    for label, budget, count in (("optimum and n given", optimum, clients), ("neither given", 0.0, None)):
        run = serve(FractionalLocation(opening, budget=budget), problem)
        yield f"fractional, {label}", run.cost / optimum, run.cost_bound, run.congestion, run.congestion_bound
        run = serve(OnlineLocation(opening, clients=count, budget=budget, seed=seed), problem)
        yield f"rounded, {label}", run.cost / optimum, run.boost * run.fractional.cost_bound, run.congestion, np.nan
    cost, congestion = greedy(problem)
    yield "greedy", cost / optimum, np.nan, congestion, np.nan


def sum_rows(problem, least, weight, seed):
    """The same for cost + weight x congestion, whose optimum is at least `least`."""
    clients, opening = len(problem.load), problem.opening_cost

    def row(name, cost, congestion, bound):
        return f"sum: {name}", (cost + congestion) / least, bound, congestion / weight, np.nan

    run = serve(FractionalSumLocation(opening, clients), problem)
    yield row("Assign, fractional", run.cost, run.congestion, run.ratio_bound)
    run = serve(SumLocation(opening, clients, seed=seed), problem)
    yield row("Assign, rounded", run.cost, run.congestion, run.boost * run.fractional.ratio_bound)
    run = serve(OnlineLocation(opening, clients=clients, sum_objective=True, seed=seed), problem)
    yield row("Theorem 1.5, rounded", run.cost, run.congestion, run.boost * run.fractional.cost_bound)
    yield row("greedy", *greedy(problem, sum_objective=True), np.nan)


def congestion_rows(problem, optimum):
    """The general solver, with a packing row per facility and one that holds assignment cost to the optimum."""
    clients, facilities = problem.load.shape
    pair = np.arange(clients * facilities).reshape(clients, facilities)
    packing = [SparseRow(pair[:, i], problem.load[:, i]) for i in range(facilities)]
    packing.append(SparseRow(pair.ravel(), problem.cost.ravel(), optimum))
    covering = [SparseRow(row) for row in pair]
    least = mixed_bound(pair.size, packing, covering)
    solver = MixedSolver(pair.size, packing)
    for row in covering:
        solver.cover(row)
    yield "general solver", solver.congestion / least, solver.ratio_bound, solver.load[:-1].max(), np.nan
    load, spent = np.zeros(facilities), 0.0
    for size, cost in zip(problem.load, problem.cost / optimum, strict=True):
        choice = np.lexsort((cost, np.maximum(np.maximum(load + size, spent + cost), max(load.max(), spent))))[0]
        load[choice] += size[choice]
        spent += cost[choice]
    yield "general: greedy", max(load.max(), spent) / least, np.nan, load.max(), np.nan


def offline(instances, seconds):
    """Each answer is checked against the instance's own numbers."""
    gaps, statuses, slowest = defaultdict(list), defaultdict(Counter), Counter()
    locate(FacilityProblem([1.0], [[1.0]], [[1.0]]))
    for each in instances:
        problem = FacilityProblem.from_demands(each.opening_cost, each.capacity, each.demand, each.cost)
        began = time.monotonic()
        found = locate(problem, time_limit=seconds)
        slowest[each.family] = max(slowest[each.family], time.monotonic() - began)
        statuses[each.family][str(found.status)] += 1
        if (choice := found.choice) is not None:
            assert (np.bincount(choice, each.demand, len(each.capacity)) <= each.capacity).all(), each.name
            cost = each.opening_cost[np.unique(choice)].sum() + each.cost[np.arange(len(choice)), choice].sum()
            assert found.bound <= each.single_optimum + 0.02, each.name
            gaps[each.family].append(cost / each.single_optimum - 1)
        assert found.status != "infeasible" or each.single_optimum is None, each.name
    print("| Set | Answers | Mean gap | Worst gap | Longest, s |\n|---|---|---|---|---|")
    for family, own in gaps.items():
        answers = ", ".join(f"{count} {status}" for status, count in statuses[family].most_common())
        print(f"| {family} | {answers} | {np.mean(own):.4%} | {max(own):.4%} | {slowest[family]:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--seeds", type=int, default=5, help="arrival orders and roundings per instance")
    parser.add_argument("--mip-seconds", type=float, default=2, help="time to bound each sum objective")
    parser.add_argument("--offline", type=float, metavar="SECONDS")
    args = parser.parse_args()
    if args.offline:
        offline(read_instances(args.data), args.offline)
        return
    results, gaps = defaultdict(list), []
    instances = [each for each in read_instances(args.data) if each.single_optimum is not None]
    for each in instances:
        optimum = each.single_optimum
        given = FacilityProblem.from_demands(each.opening_cost, each.capacity, each.demand, each.cost)
        # Unweighted, congestion would vanish beside these costs. Here congestion 1 weighs as much as the optimum.
        weighted = FacilityProblem(given.opening_cost, given.load * optimum, given.cost)
        exact = solve_exactly(weighted, sum_objective=True, time_limit=args.mip_seconds, mip_rel_gap=0.005)
        least = max(exact.mip_dual_bound or 0, location_bound(weighted, sum_objective=True))
        gaps.append(min(exact.fun or np.inf, 2 * optimum) / least - 1)
        for seed in range(args.seeds):
            order = np.random.default_rng(seed).permutation(len(each.demand))
            plain, summed = (FacilityProblem(p.opening_cost, p.load[order], p.cost[order]) for p in (given, weighted))
            rows = [*cost_rows(plain, optimum, seed), *sum_rows(summed, least, optimum, seed)]
            for name, *figures in rows + ([] if seed else [*congestion_rows(plain, optimum)]):
                results[each.family, name].append(figures)
    print("| Set | Method | Mean ratio | Worst ratio | Least bound | Mean congestion | Worst | Least bound |")
    print("|---" * 8 + "|")
    for (family, name), rows in results.items():
        ratio, bound, congestion, limit = np.array(rows).T
        cells = [f"{ratio.mean():.2f}", f"{ratio.max():.2f}", f"{bound.min():,.0f}"]
        cells += [f"{congestion.mean():.2f}", f"{congestion.max():.2f}", f"{limit.min():,.0f}"]
        print(f"| {family} | {name} | {' | '.join(cells)} |".replace("nan", "-"))
    print(f"\n{len(instances)} instances, {time.process_time():.0f} s of CPU.", end=" ")
    print(
        f"The sum objective's bound is within {np.median(gaps):.1%} of its optimum (median), {max(gaps):.1%} at worst."
    )


if __name__ == "__main__":
    main()
