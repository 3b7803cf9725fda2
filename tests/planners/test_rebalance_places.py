"""The rebalancer's compiled scan must find what the search finds."""

import numpy as np
import pytest

from scheduler_plugin.placement.search import best_place
from scheduler_plugin.planners.rebalance.board import Board
from scheduler_plugin.planners.rebalance.table import Roster
from scheduler_plugin.planners.rebalance_settings import RebalanceSettings
from tests.placement.test_search import Case


def test_it_finds_a_place_as_near_as_the_search_does():
    compared = 0
    for seed in range(400):
        case = Case(seed)
        roster, expected = Roster(case.cluster), best_place(case.cluster, case.ask)
        assert roster.add(case.ask.pod)
        board = Board(roster, *roster.table(RebalanceSettings(downtime=0), 0.0, {}))
        place = board.find(0, np.ones(case.cluster.nodes.size, bool))
        # It takes each claim's best site alone, so with several it may miss places where they share a pool.
        if len(case.claims) < 2:
            assert (place is None) == (expected is None), seed
        if place is not None:
            assert board.reserve(0, place), seed
            assert board.placement(0).distance >= expected.distance - 1e-4, seed
            if len(case.claims) < 2:
                assert board.placement(0).distance == pytest.approx(expected.distance, abs=1e-4), seed
                compared += 1
    assert compared >= 100
