"""What each paper's algorithm adds to its policy: the same audited runs with it, and with a plain rule in its place.

    python -m benchmarks.ablation [--policies balance frugal] [--seeds 101 102] [--only CLUSTER ...]

Each figure is the policy's own goal with the algorithm over that without. Each cluster's goes to standard error.
Where the goal is value, the last column is the policy's, with its algorithm, over `adaptive`'s.
"""

import argparse
import sys
from collections import namedtuple
from functools import cache
from itertools import product
from statistics import fmean
from unittest.mock import patch

import numpy as np

from benchmarks import workloads
from benchmarks.load_and_cost import RECIPES, half_full, measure, replay
from scheduler_plugin.algorithms.obrm import UNMATCHED

WORKLOADS = ("mixed", "light", "bursts", "cheap-first", "floods")
Ablation = namedtuple("Ablation", "part goal stand_in target")


def no_floor(market, *_):
    return np.zeros(market.used.shape)


def no_price(_, loads):
    return np.zeros(np.shape(loads))


def in_order_of_arrival(weights):
    """Each pod in turn takes its heaviest edge to a node that no other has taken."""
    matched, is_free = np.full(len(weights), UNMATCHED), np.ones(weights.shape[1])
    for job, edges in enumerate(weights):
        if (edges * is_free).any():
            matched[job] = (edges * is_free).argmax()
            is_free[matched[job]] = 0
    return matched


def first_of_the_shortlist(_, sizes, __):
    return -np.arange(len(sizes))


def cheapest_for_this_pod(opened, _, price, load, cost):
    """No opening grows, and the shares only rank the nodes."""
    return opened / (1 + np.argsort(np.argsort(price * load + cost, kind="stable"))), opened, 0.0


ABLATIONS = {
    "adaptive": Ablation("Exponential prices, as a floor", "value", no_floor, "adaptive.calibration.guard_prices"),
    "coupled": Ablation("Exponential prices", "value", no_price, "coupled.PriceCurve.prices"),
    "obrm": Ablation("Greedy matching", "value", in_order_of_arrival, "obrm.greedy_matching"),
    "balance": Ablation("Packing solver", "peak", first_of_the_shortlist, "balance.share_job"),
    "frugal": Ablation("Facility location", "cost", cheapest_for_this_pod, "frugal.share_client"),
}


@cache
def case(name, seed):
    return half_full(RECIPES[name], seed) if name in RECIPES else workloads.generate(name, seed)


@cache
def whole(policy, name, seed):
    objects, requests = case(name, seed)
    return measure(objects, requests, replay(objects, requests, policy))


def beside_adaptive(policy, names, seeds):
    return fmean(whole(policy, *run)["value"] / whole("adaptive", *run)["value"] for run in product(names, seeds))


def ratio(policy, name, seed):
    ablation, (objects, requests) = ABLATIONS[policy], case(name, seed)
    with_it = whole(policy, name, seed)
    with patch(f"scheduler_plugin.policies.{ablation.target}", ablation.stand_in):
        without = measure(objects, requests, replay(objects, requests, policy))
    return with_it[ablation.goal] / without[ablation.goal]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--policies", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102])
    parser.add_argument("--only", nargs="+", choices=[*RECIPES, *workloads.WORKLOADS], metavar="CLUSTER")
    args = parser.parse_args()
    print("| Policy | The paper's part | Goal | Mean | Lowest | Highest | Beside adaptive |\n" + "|---" * 7 + "|")
    for policy in args.policies:
        ablation, ratios = ABLATIONS[policy], {}
        for name in args.only or (WORKLOADS if ablation.goal == "value" else RECIPES):
            ratios[name] = fmean(runs := [ratio(policy, name, seed) for seed in args.seeds])
            print(policy, name, *(f"{each:.3f}" for each in runs), file=sys.stderr, flush=True)
        ends = [f"{ratios[name]:.3f} ({name})" for name in (min(ratios, key=ratios.get), max(ratios, key=ratios.get))]
        cells = [policy, ablation.part, ablation.goal, f"{fmean(ratios.values()):.3f}", *ends]
        cells.append(f"{beside_adaptive(policy, ratios, args.seeds):.3f}" if ablation.goal == "value" else "")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
