"""`compare` as a user runs it, on the examples."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from benchmarks import made_up_history
from scheduler_plugin.cli import progress
from scheduler_plugin.cli.compare import command, runs
from scheduler_plugin.cli.compare.wording import cautions, verdict
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.service.settings import Settings
from tests.history.support import history_of, node, pod, report, saved
from tests.rig import objects

EXAMPLES = Path(__file__).parents[2] / "manifests/examples"
HISTORY = EXAMPLES / "history.json"
STORED = Path(__file__).parents[1] / "project/stored/recording-1.jsonl"


def compare(*words, stdin=None):
    program = [sys.executable, "-m", "scheduler_plugin", "compare", *words]
    return subprocess.run(program, input=stdin, capture_output=True, text=True)


def test_the_example_requests_differ_as_their_comments_say(tmp_path, capsys):
    files = [EXAMPLES / "cluster.yaml"], [EXAMPLES / "requests.yaml"]
    command.compare(*files, ["adaptive,binpack,spread"], html=tmp_path / "report.html", as_json=True)
    found = json.loads(capsys.readouterr().out)
    adaptive, binpack, spread = found["rows"]
    # 18.4 for 3 h, four of 2.85 for 20 min, 8 for 10 min, two of 1 for 2 h, 10 for 1.5 h, and 5.52 and 11.04 for 2 h.
    assert adaptive["value"] == pytest.approx(112.4533) and adaptive["value"] < found["bound"]
    assert (spread["placed"], adaptive["value"] - spread["value"]) == pytest.approx((7 / 9, 10 * 1.5))
    assert adaptive["value"] - binpack["value"] == pytest.approx(12 * 2 * 0.8 * (0.5 - 0.1))
    assert found["verdict"].startswith("On these requests, adaptive earns 15% more than spread")
    assert "<h1>On these requests" in (tmp_path / "report.html").read_text()


def test_the_example_history_is_what_its_program_makes():
    assert HISTORY.read_text() == made_up_history.as_list(made_up_history.objects(8, 300, 0))


def test_a_history_from_standard_input_gives_a_verdict_a_table_and_what_was_assumed():
    result = compare("--cluster", "-", stdin=HISTORY.read_text())
    verdict, table, assumed = result.stdout.split("\n\n")
    assert verdict.startswith("On this history, coupled-scheduler (adaptive) would have cut a workload's mean wait")
    assert [line.split()[0] for line in table.splitlines()] == ["policy", "recorded", "adaptive", "binpack", "spread"]
    assert "300 pods on 8 nodes" in assumed and "still running" in assumed
    assert (result.returncode, result.stderr) == (0, "")


def test_the_report_never_overwrites_the_input(tmp_path):
    (dump,) = saved(tmp_path, [node(), pod("one", 0, 0, 9)])
    with pytest.raises(BadInput, match="would overwrite the input"):
        command.compare([dump], html=dump)


def test_requests_that_no_policy_places_are_explained(tmp_path):
    files = saved(tmp_path, [node()], [objects.pod("huge", cpu="99"), objects.pod("bad", cpu="lots")])
    comparison = runs.on_requests(files[:1], files[1:], ["binpack", "spread"], Settings())
    unreadable, refused = cautions(comparison)
    assert "1 request cannot be read" in unreadable and "'lots' is not a quantity" in unreadable
    assert refused.startswith("No policy placed anything: 0 of 1 nodes: 1 short of cpu")
    assert "earns the same as spread" in verdict(comparison)


def test_a_large_history_is_replayed_under_one_policy_unless_others_are_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_MOST_PODS_FOR_ALL", 1)
    files = saved(tmp_path, [node(), pod("one", 0, 0, 9), pod("two", 0, 0, 9)])
    by_default, asked = (runs.on_history(files, ["binpack", "spread"], Settings(), each) for each in (True, False))
    assert (len(by_default.cards), len(asked.cards)) == (2, 3)
    assert "replayed under binpack alone" in by_default.assumptions[-1]


def test_progress_is_drawn_on_a_terminal_and_erased(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_FOR", 0)
    monkeypatch.setattr(progress, "_REDRAW_EVERY", 0)
    screen, terminal = pty.openpty()
    with os.fdopen(terminal, "w") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        report(tmp_path, [node(), pod("one", 0, 0, 9), pod("two", 5, 5, 9)])
    shown = b""
    with os.fdopen(screen, "rb", buffering=0) as stream, suppress(OSError):
        while chunk := stream.read(4096):
            shown += chunk
    drawn = shown.decode().split("\r")
    assert [each.split()[-1] for each in drawn if each.startswith("replaying")] == ["0%", "50%", "100%"]
    assert drawn[-2].isspace() and drawn[-1] == ""


def test_a_released_recording_opens(tmp_path):
    history = history_of(tmp_path, STORED.read_bytes())
    lives = [life for each in history.workloads for life in each.members]
    assert sorted(life.pod.name for life in lives if life.ended < float("inf")) == ["first", "second", "third"]
    assert (history.past.broken_lines, len(history.past.gaps)) == (1, 1)
