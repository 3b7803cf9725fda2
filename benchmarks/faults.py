"""Two replicas on real Kafka and a real API server, under seeded faults, audited from the server and the topics.

python -m benchmarks.faults [--faults N] [--upgrade] [--requests 5000] [--seed 0] [--lease 10] [--keep DIRECTORY]
"""

import argparse
import contextlib
import random
import statistics
import sys
import tempfile
import time
from collections import Counter
from itertools import cycle, islice
from pathlib import Path

from tests.rig.control_plane import ControlPlane
from tests.rig.kafka import Broker
from tests.rig.kubelet import Kubelet
from tests.rig.provisioner import Provisioner
from tests.rig.released import NoRelease, extract_release
from tests.service.fault_run import AT_WRITES, OF_SURROUNDINGS, UPGRADES, FaultRun
from tests.service.live import Live

FAILOVER_TARGET = 20.0
# Cancels, repeats and bad records come on top of the requests.
RECORDS_PER_REQUEST = 1.25


def choose_faults(options):
    """One of each fault of the surroundings, then those at writes in a seeded order, and so on; all shuffled."""
    chance = random.Random(options.seed)
    upgrade = [chance.choice(UPGRADES)] if options.upgrade else []
    kinds = [*OF_SURROUNDINGS, *chance.sample(AT_WRITES, len(AT_WRITES))]
    faults = options.only or list(islice(cycle(kinds), max(options.faults - len(upgrade), 0)))
    return upgrade + chance.sample(faults, len(faults))


def parse_options():
    kinds = (*OF_SURROUNDINGS, *AT_WRITES)
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0],
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        epilog=f"Faults: {'; '.join(kinds)}.",
    )
    parser.add_argument("--faults", type=int, default=len(kinds), help="how many; by default one of each kind")
    parser.add_argument("--only", nargs="+", choices=kinds, metavar="FAULT", help="these faults instead")
    parser.add_argument("--upgrade", action="store_true", help="start with the last release, and kill it at a write")
    parser.add_argument("--requests", type=int, default=5000, help="in the stream; some faults add their own")
    parser.add_argument("--seed", type=int, default=0, help="of the traffic and the order of faults")
    parser.add_argument("--lease", type=int, default=10, help="the Lease's duration in seconds")
    parser.add_argument("--outage", type=float, default=130, help="how many seconds Kafka is down for")
    parser.add_argument("--keep", type=Path, help="a new directory for the logs")
    options = parser.parse_args()
    if options.faults < 1:
        parser.error("--faults must be at least 1")
    return options


def main():
    options = parse_options()
    faults, failovers, began = choose_faults(options), [], time.monotonic()
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        directory = (options.keep or Path(enter(tempfile.TemporaryDirectory()))).resolve()
        try:
            release = extract_release(directory / "release") if options.upgrade else None
        except NoRelease as error:
            return f"--upgrade: {error}"
        broker, cluster = enter(Broker(directory / "kafka")), enter(ControlPlane(directory / "control-plane"))
        for stand_in in (Kubelet, Provisioner):
            enter(stand_in.process(cluster))
        live = enter(Live(cluster, broker, directory, topic_partitions=3))
        # Requests outlast a failover, and a small slot is soon filled by a fault.
        settings = {"patience": 2 * options.lease, "lease": {"duration": options.lease}, "slotSize": 64}
        run = enter(FaultRun(live, options.seed, outage=options.outage, release=release, **settings))
        for number, fault in enumerate(faults, 1):
            known = len(run.problems)
            took = run.strike(fault, round(RECORDS_PER_REQUEST * options.requests / len(faults)))
            failovers += [] if took is None else [took]
            line = f"{number:3} {fault:32}{time.monotonic() - began:5.0f} s{run.sent:7} records"
            print(line + (f"   failover {took:4.1f} s" if took else ""), *run.problems[known:], sep="\n", flush=True)
        answers, problems = run.finish()
    took = time.monotonic() - began
    print(f"{len(faults)} faults, {run.replicas.restarts} restarts, {run.sent} records in {took:.0f} s:")
    print(dict(Counter(answer["outcome"] for answer in answers)))
    print(f"{run.bound_with_devices()} pods were bound with devices")
    if failovers:
        print(
            f"{len(failovers)} failovers: median {statistics.median(failovers):.1f} s, longest {max(failovers):.1f} s"
        )
    problems += [f"a failover took {took:.1f} s" for took in failovers if took >= FAILOVER_TARGET]
    print("\n".join(problems) or "none lost, none twice, nothing over capacity, nothing left behind")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
