"""Run every policy and the rebalancer once, so that the image holds their compiled loops."""

import json
import subprocess
from pathlib import Path

from scheduler_plugin.algorithms import vacancy
from scheduler_plugin.policies.registry import POLICIES
from scheduler_plugin.simulation.example import warm_up

for policy in POLICIES:
    warm_up(policy)
vacancy.compile_loops()

command = ["coupled-scheduler", "plan", "rebalance", "--json", "--time-limit", "10m", "--cluster"]
printed = subprocess.check_output([*command, Path(__file__).with_name("misplaced.yaml")], text=True)
print(printed)
if not json.loads(printed.splitlines()[-1])["moves"]:
    raise SystemExit("the rebalancer moved nothing, so its search was not compiled")
