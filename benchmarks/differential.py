"""Whether a pod may go on a node: the real kube-scheduler against this one, over seeded random clusters.

python -m benchmarks.differential [rules]       resources, affinity, volumes and the like
python -m benchmarks.differential devices       claims for devices
python -m benchmarks.differential allocations   `run` places such pods, and an independent checker reads what it wrote

Needs the servers of `tests/rig/build.sh`. Exits with 1 on a wrong allocation or an undocumented disagreement.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.differential import coverage
from tests.differential.compare import Tally
from tests.differential.devices import compare as device_compare
from tests.differential.devices import coverage as device_coverage
from tests.differential.devices.referee import verdicts
from tests.differential.devices.run import allocate_and_free
from tests.differential.devices.world import DeviceWorld
from tests.differential.referee import feasible_nodes
from tests.differential.world import World
from tests.rig.control_plane import ControlPlane
from tests.rig.kafka import Broker
from tests.service.live import Live


def compare_verdicts(plane, worlds, tally, referee, rules):
    decided = Counter()
    for world in worlds:
        plane.reset()
        objects = world.create(plane)
        tally.add(world, objects, referee(plane, world))
        decided.update(coverage.decided(objects, world.asked, rules))
        print(f"seed {world.seed}: {len(tally.disagreements)} disagreements so far", file=sys.stderr)
    print(f"{tally.answers.total()} verdicts: {tally.answers[True]} yes, {tally.answers[False]} no")
    for reason, count in tally.documented.items():
        print(f"{count} documented differences: {reason}")
    print(f"{len(tally.disagreements)} other disagreements", *tally.disagreements, sep="\n")
    print("\n| Rule | Verdicts decided |\n|---|---:|")
    for rule, count in decided.items():
        print(f"| {rule} | {count} |")
    return tally.disagreements


def rules(plane, seeds):
    return compare_verdicts(plane, map(World, seeds), Tally(), lambda plane, _: feasible_nodes(plane), coverage.RULES)


def devices(plane, seeds):
    return compare_verdicts(plane, map(DeviceWorld, seeds), device_compare.Tally(), verdicts, device_coverage.RULES)


def allocations(plane, seeds):
    results, faults = [], []
    with tempfile.TemporaryDirectory() as directory, Broker(Path(directory) / "kafka") as broker:
        for seed in seeds:
            plane.reset()
            with Live(plane, broker, tempfile.mkdtemp(dir=directory)) as live:
                written, found = allocate_and_free(live, DeviceWorld(seed, scheduler="coupled-scheduler"))
            results += written
            faults += [f"seed {seed}: {each}" for each in found]
            print(f"seed {seed}: {len(faults)} faults so far", file=sys.stderr)
    fields = Counter(field for each in results for field in each)
    print(f"{len(results)} devices allocated and freed; with each field: {dict(fields)}")
    print(f"{len(faults)} faults", *faults, sep="\n")
    return faults


def main():
    parts = {each.__name__: each for each in (rules, devices, allocations)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="rules")
    parser.add_argument("--clusters", type=int, default=16)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    with ControlPlane() as plane:
        wrong = parts[arguments.part](plane, range(arguments.first_seed, arguments.first_seed + arguments.clusters))
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
