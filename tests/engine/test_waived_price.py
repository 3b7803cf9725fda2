"""A decision explains earnings that are below its price."""

from tests.policies.test_adaptive import plain_nodes, replay, two_tiers
from tests.rig.objects import pod, terms


def test_a_pod_that_is_placed_below_its_price_says_why():
    owed = pod("owed", "1", "0", "team", annotations=terms(arrival=700.5, value=0.01, max_wait="0s"))
    decisions = replay(plain_nodes(10), [*two_tiers(720, runtime=150), owed], tenants={"team": {"guaranteed": 0.01}})
    placed = [each for each in decisions.values() if each.outcome == "placed"]
    assert decisions["owed"].value < decisions["owed"].price
    assert ["was waived" in each.message for each in placed] == [each.value < each.price for each in placed]
