"""A node that a short run has left is kept for its follow-up, but only with evidence, briefly, and from long work."""

import pytest

from scheduler_plugin.queueing.follow_ups import KEPT_FOR
from tests.queueing.test_order import HOUR, asks, starts
from tests.rig.objects import node

RUN, PERIOD, TRIES = 60, 160, 12
LONG_ARRIVES = 8 * PERIOD + 10  # while a try runs
LONG_COULD_START = 8 * PERIOD + RUN


def tries(period=PERIOD, cpu="8"):
    return [asks(f"try-{n}", cpu, at=n * period, runs=RUN, namespace="lab") for n in range(TRIES)]


def long_run(at=LONG_ARRIVES, **said):
    return asks("train", at=at, runs=40 * HOUR, **{"namespace": "other"} | said)


def test_tries_that_follow_each_other_keep_their_node_until_they_stop():
    began = starts([node("only")], [*tries(), long_run()], starvationWait="10h")
    assert [began[f"try-{n}"] for n in range(TRIES)] == pytest.approx([n * PERIOD for n in range(TRIES)], abs=1)
    assert began["train"] == pytest.approx((TRIES - 1) * PERIOD + RUN + KEPT_FOR, abs=1)


def test_tries_that_never_stop_delay_long_work_no_longer_than_it_is_expected_to_run():
    endless = [asks(f"try-{n}", at=n * PERIOD, runs=RUN, namespace="lab") for n in range(100)]
    began = starts([node("only")], [*endless, long_run()])
    assert began["train"] == pytest.approx(LONG_ARRIVES + 3 * HOUR, abs=PERIOD)


@pytest.mark.parametrize(
    ("long", "settings"),
    [
        pytest.param({"priority": 1}, {}, id="a higher priority"),
        pytest.param({"wait": "2h"}, {}, id="little time to wait"),
        pytest.param({"activeDeadlineSeconds": 1800}, {}, id="a short limit"),
        pytest.param(
            {}, {"tenants": {"other": {"guaranteed": 1.0, "lend": True}}, "preemption": True}, id="guaranteed"
        ),
        pytest.param({}, {"queue": {"order": "fifo"}}, id="fifo"),
        pytest.param({}, {"queue": {"order": "fair"}}, id="fair"),
    ],
)
def test_who_is_not_kept_out(long, settings):
    began = starts([node("only")], [*tries(), long_run(**long)], starvationWait="10h", **settings)
    assert began["train"] <= LONG_COULD_START + 1


def test_nothing_is_kept_for_runs_that_were_not_followed_soon():
    period = RUN + KEPT_FOR + 30
    began = starts([node("only")], [*tries(period), long_run(at=8 * period + 10)], starvationWait="10h")
    assert began["train"] == pytest.approx(8 * period + RUN, abs=1)


def test_nothing_is_kept_for_a_small_pod():
    began = starts([node("only")], [*tries(cpu="2"), long_run()], starvationWait="10h")
    assert began["train"] == pytest.approx(LONG_COULD_START, abs=1)
