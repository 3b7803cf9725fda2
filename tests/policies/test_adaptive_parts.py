"""The adaptive policy's estimates and scans, each against a plain calculation."""

import dataclasses
import math
import random

import numpy as np
import pytest

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.kinds import KINDS
from scheduler_plugin.placement import gate
from scheduler_plugin.placement.ask import Ask
from scheduler_plugin.placement.search import best_place
from scheduler_plugin.policies.adaptive import Adaptive
from scheduler_plugin.policies.adaptive.forecast import forecast_prices
from scheduler_plugin.policies.adaptive.guard import guard_prices
from scheduler_plugin.policies.adaptive.lifetimes import Lifetimes
from scheduler_plugin.policies.adaptive.market import Market
from scheduler_plugin.policies.adaptive.sample import SIZE, Sample
from scheduler_plugin.policies.adaptive.series import TimeSeries
from scheduler_plugin.policies.base import PolicySettings
from tests.rig.objects import RACK, ZONE, node, pod, scratch, storage_class, storage_node, terms


def read(manifest):
    return KINDS[manifest["kind"]].read(manifest)


def cluster_of(manifests):
    cluster = Cluster()
    for manifest in manifests:
        cluster.observe(read(manifest))
    return cluster


def market_of(values, running=0, cores=100):
    """One-core pods of these values, and one node."""
    cluster, one = cluster_of([node("n", str(cores), resources={"pods": "9999999"})]), read(pod("p", "1", "0"))
    for number in range(running):
        cluster.hold(str(number), one, "n", 0.0)
    demand = cluster.ledger.demand(one.requests)
    sample = Sample()
    for value in values:
        sample.add(0.0, [((one.rules, demand), (), value, 0.0)])
    market = Market(cluster, sample)
    return market, (market.node_class[cluster.nodes.rows["n"]], cluster.ledger.columns["cpu"])


@pytest.mark.parametrize(("coming", "price"), [(90, 0), (120, 1), (250, 3), (900, 10)])
def test_the_forecast_price_is_the_value_of_the_last_pod_that_gets_room(coming, price):
    market, cpu = market_of([1] * 50 + [3] * 30 + [10] * 20)
    assert 1000 * forecast_prices(market, [(coming, 0.0)])[0][cpu] == pytest.approx(price)


def test_the_forecast_counts_the_room_that_will_be_freed():
    market, cpu = market_of([1, 10], running=90)
    prices = [1000 * forecast_prices(market, [(40, turnover)])[0][cpu] for turnover in (0, 0.2, 0.5)]
    assert prices == pytest.approx([10, 1, 0])


def test_the_guard_starts_at_half_load_but_at_once_after_a_shift():
    def price(values, running):
        market, cpu = market_of(values, running)
        return guard_prices(market, np.ones(len(market.capacity), bool))[cpu] * market.size[0]

    steady, shifted = [1, 19] * 500, [1, 19] * 500 + [1] * 128
    assert price(steady, 40) == 0
    assert price(steady, 75) == pytest.approx(math.sqrt(11) - 1)
    assert price(steady, 100) == pytest.approx(10)
    assert price(shifted, 40) > 1


def test_the_guard_keeps_a_smaller_share_of_a_large_class():
    def price(running):
        market, cpu = market_of([1, 19] * 500, running, cores=2500)
        return guard_prices(market, np.ones(len(market.capacity), bool))[cpu] * market.size[0]

    assert price(1990) == 0
    assert price(2250) == pytest.approx(math.sqrt(11) - 1, rel=1e-3)
    assert price(2500) == pytest.approx(10)


@pytest.mark.parametrize("watched_from", [0, 900])
def test_lifetimes_are_learnt_from_ends_and_ages_even_when_watched_late(watched_from):
    rng, lifetimes, now = np.random.default_rng(0), Lifetimes(watched_from), 1000.0
    starts = rng.uniform(0, now, 30_000)
    ends = starts + rng.exponential(200, len(starts))
    for end, start in sorted(zip(ends, starts, strict=True)):
        if watched_from < end <= now:
            lifetimes.ended(start, end)
    survival = lifetimes.survival(starts[ends > now], now, now)
    assert survival.stay(300) == pytest.approx(200 * (1 - math.exp(-1.5)), rel=0.05)
    assert survival.turnover(100) == pytest.approx(1 - math.exp(-0.5), rel=0.1)


def test_history_stays_small_and_keeps_its_shape():
    history = TimeSeries()
    for time in range(5000):
        history.record(time, time**2)
    times = np.array([0, 2500, 4000, 4990])
    assert history.at(times) == pytest.approx(times**2, rel=0.02)
    assert len(history._times) <= 512


@pytest.mark.parametrize("reach", ["node", "rack", "zone", "cluster"])
@pytest.mark.parametrize("seed", range(4))
def test_the_fast_scan_finds_as_near_a_place_as_the_general_search(reach, seed):
    """With no premium and no cost of packing, distance alone decides."""
    rng, manifests = random.Random(seed), [storage_class("net", reach=reach)]
    for number in range(24):
        rack = rng.randrange(8)
        labels, size = {RACK: f"r{rack}", ZONE: f"z{rack // 3}"}, f"{rng.randint(5, 60)}Gi"
        own = terms(storage_capacity=size) if number % 5 == 0 else None
        is_store = number % 7 == 1
        manifests.append(
            storage_node(f"n{number}", size, labels)
            if is_store
            else node(f"n{number}", "6", labels=labels, annotations=own)
        )
    cluster = cluster_of(manifests)
    policy, outcomes = Adaptive(cluster, PolicySettings()), set()
    answer = Adaptive._answer

    def unpriced(tariff, *rest):
        rates = tariff.rates._replace(stranding=0.0, looseness=0.0, premium=0.0)
        return answer(policy, dataclasses.replace(tariff, rates=rates), *rest)

    policy._answer = unpriced
    for number in range(50):
        volumes = [scratch(f"{rng.randint(2, 14)}Gi", "net")]
        ask = Ask(cluster, read(pod(f"p{number}", str(rng.randint(1, 4)), volumes=volumes)), must_place=True)
        expected, proposals = best_place(cluster, ask), list(policy.propose([ask], 0.0))
        assert len(proposals) == (expected is not None)
        if expected:
            assert gate.admit(cluster, str(number), proposals[0], 0.0).distance == pytest.approx(expected.distance)
        outcomes.add(expected is None)
    assert outcomes == {True, False}


def test_the_sample_equals_a_plain_list_of_the_latest_arrivals():
    rng, sample, plain = np.random.default_rng(0), Sample(), []
    for burst in (1, 300, 3 * SIZE + 5, 700, SIZE):
        for _ in range(burst):
            era = len(plain) // 1500
            claims = [(f"class-{era + rng.integers(2)}", int(rng.integers(1, 9))) for _ in range(rng.integers(3))]
            plain.append((float(len(plain)), (era, int(rng.integers(20))), claims, rng.random(), rng.random()))
            sample.add(plain[-1][0], [plain[-1][1:]])
        times, shapes, claims, values, stakes = zip(*plain[-SIZE:], strict=True)
        distinct, codes = sample.shapes()
        assert distinct == list(dict.fromkeys(shapes))
        assert tuple(distinct[code] for code in codes) == shapes
        assert [tuple(column) for column in sample.columns()] == [times, values, stakes]
        assert {name: sizes.tolist() for name, sizes in sample.stored(99).items()} == {
            name: [sum(size for other, size in each if other == name) for each in claims]
            for name in {name for each in claims for name, _ in each}
        }
