"""The bounds that the policies are held against, beside brute force on tiny clusters."""

import itertools
import random

import pytest

from benchmarks import audit, whole_slot
from benchmarks.audit import Job, Node
from benchmarks.distance_ceiling import bound

HOUR = 3600
NONE, GPU = frozenset(), frozenset({"gpu"})


def node(name, rack, cpu=0, storage=0, zone=0, taints=NONE):
    return Node(name, rack, zone, taints, {"cpu": cpu, "storage": storage})


def job(name, cpu=1, disk=1, value=1000, io_weight=1.0, arrival=0, hours=1, tolerates=NONE):
    return Job(str(name), {"cpu": cpu}, disk, tolerates, value, io_weight, arrival, hours * HOUR)


def tiny(seed, at_once=False):
    rng = random.Random(seed)
    nodes = [
        node(f"n{n}", rack, rng.choice(cpu), rng.choice(disk), rack // 2, rng.choice((NONE, NONE, GPU)))
        for n, (cpu, disk) in enumerate([((3, 4), (0, 0, 2)), ((0, 2), (3, 4)), ((0, 2, 4), (0, 3))])
        for rack in [rng.randrange(3)]
    ]
    jobs = [
        job(
            n,
            cpu=rng.randint(1, 3),
            disk=rng.randint(at_once, 3),
            value=rng.choice((1000, 3000)),
            io_weight=rng.choice((0.2, 0.9)),
            arrival=0 if at_once else n * HOUR / 2,
            hours=rng.randint(1, 4),
            tolerates=rng.choice((NONE, GPU, GPU)),
        )
        for n in range(4)
    ]
    return nodes, jobs


def optimum(nodes, jobs, owed=0):
    """The most that the audit grants any schedule that places the first `owed` jobs."""

    def best(decisions):
        try:
            value = audit.audit(nodes, jobs[: len(decisions)], decisions)["value"] if decisions else 0
        except SystemExit:
            return -1
        if len(decisions) == len(jobs):
            return value
        each = jobs[len(decisions)]
        choices = [
            {"outcome": "placed", "node": host.name, "volumes": {"data": site.name}}
            for host, site in itertools.product(nodes, nodes if each.disk else nodes[:1])
        ] + [{"outcome": "rejected"}] * (len(decisions) >= owed)
        return max(best([*decisions, {"request": each.name, "time": each.arrival, **choice}]) for choice in choices)

    return best([])


def test_no_schedule_passes_the_ceiling_and_many_reach_it():
    pairs = [(optimum(*tiny(seed)), bound(*tiny(seed), instants=8).value) for seed in range(100)]
    assert [(best, most) for best, most in pairs if best > most + 0.5] == []
    assert sum(0 < best > most - 0.5 for best, most in pairs) >= 20


def test_near_room_is_counted_and_goes_to_the_job_that_gains_most():
    nodes = [node("near", 0, cpu=1), node("store", 0, storage=2), node("away", 1, cpu=1)]
    jobs = [job("light", io_weight=0.2), job("heavy", io_weight=0.8)]
    assert audit.ceiling(nodes, jobs) == 2000
    assert bound(nodes, jobs).value == pytest.approx(900 + 920) == optimum(nodes, jobs)


def test_a_job_gets_no_room_from_nodes_too_small_for_it():
    nodes = [node("large", 0, cpu=2), node("small", 0, cpu=1), node("other", 0, cpu=1)]
    assert bound(nodes, [job(n, cpu=2, disk=0) for n in range(2)]).value == pytest.approx(1000)


def test_refusing_nothing_early_costs_the_room_of_later_work():
    nodes = [node("n", 0, cpu=4)]
    jobs = [job(n, disk=0, value=1000 if n < 4 else 5000, arrival=10 * n) for n in range(8)]
    free, owing = bound(nodes, jobs), bound(nodes, jobs, open_until=0.7)
    assert (free.value, free.chosen) == (pytest.approx(20_000), set("4567"))
    assert owing.value == pytest.approx(12_000) == optimum(nodes, jobs, owed=2)


@pytest.mark.parametrize("seed", range(12))
def test_the_mip_finds_the_best_of_a_slot_and_the_matching_no_more(seed):
    slot = whole_slot.Slot(*tiny(seed, at_once=True))
    places, most = whole_slot.solved(slot, seconds=30)
    assert slot.value(places) == optimum(slot.nodes, slot.jobs) == pytest.approx(most, rel=2e-3)
    assert bool(slot.value(places)) <= slot.value(whole_slot.matched(slot)) <= slot.value(places)
