"""What the demo tells of its gang is what happened."""

import re

import pytest

from scheduler_plugin.cli.demo_backfill import watch_backfills
from scheduler_plugin.cli.demo_report import show_demo
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.simulation.example import example_workload, with_tenants
from scheduler_plugin.simulation.replay import Replay


@pytest.mark.parametrize("seed", range(2))
def test_backfills_run_on_reserved_nodes_while_the_gang_waits_and_do_not_delay_it(seed):
    replay = Replay(example_workload(seed, 450), with_tenants(EngineSettings(policy="binpack")))
    gangs = watch_backfills(replay)
    starts = {each.request: each for each in replay.run() if each.outcome == "placed"}
    gang_starts = [each.time for name, each in starts.items() if name.startswith("research/train")]
    assert gangs
    for name, gang in gangs.items():
        assert len(starts[name].pods) == gang.size
        for each in gang.backfills:
            assert starts[each.pod.key].node in each.reserved_nodes
            assert gang.arrival <= each.time < starts[name].time
            # Gangs of one shape share a reservation, so another may be the one that starts.
            assert any(each.time < time <= each.gang_expected + 1 for time in gang_starts)


def test_the_users_own_order_and_tenants_win(capsys):
    show_demo(
        with_tenants(EngineSettings(policy="spread", queue={"order": "fifo"}, tenants={"search": {"maximum": 0}}))
    )
    printed = capsys.readouterr().out
    assert "in the fifo order" in printed
    assert re.search(r"search +1 +- +0% +\d+ +0% +-", printed)
