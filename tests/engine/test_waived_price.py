"""A decision explains earnings that are below its price."""

import pytest

from tests.policies.test_adaptive import plain_nodes, replay, two_tiers
from tests.rig.objects import job, pod, terms


@pytest.mark.parametrize("make", [pod, job])
def test_work_that_is_placed_below_its_price_says_why(make):
    owed = make("owed", namespace="team")
    owed["metadata"]["annotations"] = terms(arrival=700.5, value=0.01, max_wait="0s")
    decisions = replay(plain_nodes(10), [*two_tiers(720, runtime=150), owed], tenants={"team": {"guaranteed": 0.01}})
    assert decisions["owed"].value < decisions["owed"].price
    for each in decisions.values():
        if each.outcome == "placed":
            assert ("was waived, as" in each.message) == (each.value < each.price), each.message
