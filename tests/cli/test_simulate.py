"""`simulate`, `compare` and `demo`, as a user runs them."""

import itertools
import json
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.files import Found
from scheduler_plugin.simulation.bound import upper_bound
from scheduler_plugin.simulation.replay import Replay
from scheduler_plugin.simulation.scorecard import score
from scheduler_plugin.simulation.workload import read_workload
from tests.rig.objects import node, pod, terms

EXAMPLES = Path(__file__).parents[2] / "manifests/examples"
FILES = ["--cluster", EXAMPLES / "cluster.yaml", "--requests", EXAMPLES / "requests.yaml"]


def command(*words, stdin=None):
    return subprocess.run(
        [sys.executable, "-m", "scheduler_plugin", *words], input=stdin, capture_output=True, text=True
    )


def test_the_example_requests_end_as_their_comments_say(tmp_path):
    result = command("simulate", *FILES, "--decisions", tmp_path / "out.jsonl")
    assert result.returncode == 0, result.stderr
    train, etl, too_large, report, *later = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    assert {key: train[key] for key in ("schemaVersion", "request", "outcome", "node", "volumes", "value")} == {
        "schemaVersion": 1,
        "request": "default/train",
        "outcome": "placed",
        "node": "gpu-b",
        "volumes": {"data": "store-b"},
        "value": 18.4,
    }
    assert sorted(each["node"] for each in etl["pods"]) == ["cpu-a", "cpu-a", "cpu-b", "cpu-b"]
    assert too_large["message"] == "0 of 5 nodes: 3 tainted, 2 short of memory"
    assert (report["outcome"], round(report["time"])) == ("placed", 21 * 60)
    assert [each["outcome"] for each in later] == ["placed"] * 5
    assert re.search(r"placed +8 \(88.9%\)", result.stdout)


def test_a_pending_pod_gets_the_room_of_the_last_pod_to_end():
    pods = [pod(name, "3", annotations=terms(runtime=60)) for name in ("first", "second")]
    replay, bound = (
        Replay(read_workload([Found(each, "") for each in (node("only", "4"), *pods)]), EngineSettings()),
        [],
    )
    replay.on_bound = lambda *_: bound.append(round(replay.now))
    assert (list(replay.run()), bound) == ([], [0, 60])


def test_a_bad_request_is_invalid_and_the_others_are_placed():
    requests = "\n".join(map(json.dumps, [pod("bad", cpu="lots"), pod("good", namespace="ml")]))
    result = command("simulate", *FILES[:3], "-", "--decisions", "-", stdin=requests)
    assert [json.loads(line)["outcome"] for line in result.stdout.splitlines()] == ["invalid", "placed"]
    assert "standard input, document 1: container 'main': resources.requests.cpu" in result.stderr
    assert result.returncode == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--policy", "best"], "policy 'best' is not one of adaptive, "),
        (["--cluster", "absent.yaml"], "absent.yaml: No such file"),
        (["--decisions", FILES[3]], "would overwrite the input"),
        (["--config", FILES[1]], "the settings are one mapping"),
    ],
)
def test_what_cannot_be_used_gives_one_line_and_status_2(words, message):
    result = command("simulate", *FILES, *words)
    assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (2, "", 1)
    assert message in result.stderr


def test_the_demo_shows_decisions_and_repeats_exactly():
    first, second = command("demo"), command("demo")
    assert (first.returncode, first.stdout) == (0, second.stdout)
    assert all(word in first.stdout for word in ("placed", "rejected", "invalid", "adaptive", "spread"))


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_above_the_best_schedule_and_below_admitting_everything(seed):
    rng = random.Random(seed)
    jobs = [(rng.randint(2, 7), rng.uniform(1, 9), rng.randint(0, 3000), rng.randint(3600, 9000)) for _ in range(10)]
    requests = [
        pod(f"p{n}", str(cpu), annotations=terms(value=value, arrival=start, runtime=runtime, max_wait=0))
        for n, (cpu, value, start, runtime) in enumerate(jobs)
    ]
    workload = read_workload([Found(node("only", "16"), "")], [Found(each, "") for each in requests])

    def worth(chosen):
        return sum(value * runtime / 3600 for _, value, _, runtime in chosen)

    # Every stay includes second 3500, so the best schedule is a knapsack.
    subsets = (each for size in range(11) for each in itertools.combinations(jobs, size))
    best = max(worth(chosen) for chosen in subsets if sum(job[0] for job in chosen) <= 16)
    bound = upper_bound(workload, EngineSettings())
    assert score(workload, EngineSettings(policy="binpack"), lambda: None).value <= best + 1e-6
    assert best <= bound + 1e-6 < min(best + max(worth([job]) for job in jobs), worth(jobs))
