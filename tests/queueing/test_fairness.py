"""The fair order on arrays, against handing out one share at a time."""

import random
from collections import Counter

import numpy as np
import pytest

from scheduler_plugin.cluster.settings import ClusterSettings
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.queueing.fairness import Fairness
from scheduler_plugin.queueing.timers import Timers
from tests.status.support import finish

PARENTS = {"a": "top", "b": "top", "c": "b", "top": None, "d": None}


def one_at_a_time(paths, shares, weights, start):
    """At each level of the tree, the one that stands lowest goes. A parent's own pods stand beside its children."""
    given, left, order = Counter(), list(range(len(paths))), []

    def key(index, depth):
        path = paths[index]
        return depth, path[min(depth, len(path) - 1)]

    def first(among, depth):
        if all(len(paths[index]) <= depth for index in among):
            return among[0]
        turns = []
        for branch in {key(index, depth) for index in among}:
            name, below = branch[1], [index for index in among if key(index, depth) == branch]
            turns.append((start[name] + given[branch] / weights[name], first(below, depth + 1)))
        return min(turns)[1]

    while left:
        order.append(index := first(left, 0))
        left.remove(index)
        for depth in range(4):
            given[key(index, depth)] += shares[index]
    return order


@pytest.mark.parametrize("seed", range(20))
def test_turns_are_those_of_handing_out_one_share_at_a_time(seed):
    dice, names = random.Random(seed), list(PARENTS)
    weights, start = {name: dice.choice([1, 2, 4]) for name in names}, {name: dice.randrange(4) / 8 for name in names}
    tenants = {name: {"weight": weights[name], "parent": parent} for name, parent in PARENTS.items()}
    cluster = Cluster(ClusterSettings(tenants=tenants))
    fairness = Fairness(cluster, Timers())
    fairness.standing = start.get
    codes, shares = [dice.randrange(len(names)) for _ in range(30)], [dice.randint(1, 8) / 64 for _ in range(30)]
    paths = [cluster.tenants.lineage(names[code])[::-1] for code in codes]
    order = finish(fairness.interleave(names, np.array(codes), np.array(shares)))
    assert order.tolist() == one_at_a_time(paths, shares, weights, start)
