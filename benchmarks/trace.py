"""The production trace end to end: through real Kafka and the `run` process onto a real API server, then audited.

    python -m benchmarks.trace --trace TRACE.csv

Sends the first requests of the `swamped` scenario at once to its cluster. No pod ends. The audit reads only Kafka and
the API server: one final decision per request, each admitted pod bound once and with one Event, each claim on its
storage node, and no node over capacity.
"""

import argparse
from collections import Counter

from benchmarks import scenario, speed_rig
from tests.service.live import Live


def run(objects, requests):
    with (
        speed_rig.running_broker() as broker,
        speed_rig.running_cluster(objects, provisioner=True) as plane,
        Live(plane, broker, plane.directory) as live,
    ):
        speed_rig.fill_topic(live, requests)
        began = speed_rig.logged_at(live.start(), "ready")
        seconds = speed_rig.await_final_decisions(live, len(requests)) - began
        outcomes = Counter(decision["outcome"] for decision in live.audit(len(requests)))
        speed_rig.await_events(plane.client)
        events = speed_rig.scheduled_events(plane.client)
    if events != outcomes["placed"]:
        raise SystemExit(f"{outcomes['placed']} pods were placed, but there are {events} Scheduled Events")
    counts = {name.title(): outcomes[name] for name in ("placed", "rejected", "invalid")}
    return {"Nodes": len(objects) - 1, "Requests": len(requests), **counts, "Seconds": seconds, "Audit": "passed"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trace", type=scenario.trace_file, required=True, help="disaggregated_DLRM_trace.csv")
    parser.add_argument("--requests", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=3, help="the median and the range are shown")
    args = parser.parse_args()
    requests = speed_rig.trace_pods(args.trace, args.requests)
    objects = list(scenario.cluster(scenario.SCENARIOS["swamped"][0]))
    speed_rig.print_medians([[run(objects, requests)] for _ in range(args.repeats)])


if __name__ == "__main__":
    main()
