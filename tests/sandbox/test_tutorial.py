"""Every command of docs/tutorial.md, in order, with what the page says that it prints."""

import re
import subprocess
import time

import pytest

from tests.rig.tools import tool_dir
from tests.sandbox.checkout import ROOT, Checkout
from tests.status.support import fetch_json

TUTORIAL = (ROOT / "docs/tutorial.md").read_text()
# These change nothing, and a reader would run them again if they came too soon.
LOOKS = ("kubectl get", "coupled-scheduler queue", "coupled-scheduler explain")
VARIES = {
    "<port>": r"(?<=127\.0\.0\.1:)\d+",
    "<time>": r"\b\d\d:\d\d\b|\b[\d.]+ (s|min|h)\b|\b(\d+[ms])+\b",
    "<figure>": r"\d+(\.\d+)?%|\d+[.,]\d+",
    "<suffix>": r"(?<=[a-z]-)([b-df-hj-np-tv-z24-9]{5}|\d{2,3})\b",
}


def steps():
    for block in re.findall(r"```console\n(.*?)```", TUTORIAL, re.S):
        for step in re.split(r"^\$ ", block, flags=re.M)[1:]:
            yield step.partition("\n")[::2]


def plain(text):
    for mask, pattern in VARIES.items():
        text = re.sub(pattern, mask, text)
    return " ".join(re.sub("─+", "", text).split())


def is_as_shown(shown, printed):
    """`...` stands for anything."""
    parts = [re.escape(part.strip()) for part in plain(shown).split("...")]
    return re.fullmatch(".*".join(parts), plain(printed)) is not None


def test_only_what_varies_is_overlooked():
    shown = "train-x7k2p  4 pods  waited 3.5 s\n...\nNoRoom"
    assert is_as_shown(shown, "train-bq9zz 4 pods waited 12 min and more NoRoom")
    assert not is_as_shown(shown, "train-bq9zz 3 pods waited 12 min NoRoom")
    assert not is_as_shown(shown, "train-bq9zz 4 pods waited 12 min NoRoom, and an error")


def test_no_command_stands_outside_the_blocks_that_are_run():
    assert set(re.findall(r"^```(.*)\n(?s:.*?)^```", TUTORIAL, re.M)) == {"console"}


@pytest.mark.rig
def test_the_tutorial(tmp_path):
    with Checkout(tmp_path, RIG_KAFKA_DIR=tool_dir("kafka"), RIG_KUBERNETES_DIR=tool_dir("kubernetes")) as checkout:
        (report := checkout.directory / "report.html").unlink(missing_ok=True)  # a link to the developer's own
        sourced = ""
        for command, shown in steps():
            if command == "make sandbox":
                terminal, sourced = checkout.open_terminal(*command.split()), ""
                terminal.await_text("Ctrl-C stops it")
                assert is_as_shown(shown, terminal.text), terminal.text
                offered = re.findall(r"^  ((?:\.|kubectl|coupled-scheduler) .*?)\r", terminal.text, re.M)
                assert len(offered) > 3 and all(f"$ {line}" in TUTORIAL for line in offered)
                assert fetch_json(re.search(r"http://\S+", terminal.text)[0] + "/api/state")["role"] == "leader"
            else:
                follow(checkout, sourced, command, shown)
                sourced += f"{command}\n" * command.startswith(". ")
        assert hosts_of(checkout.processes()) <= {"127.0.0.1", "[::ffff:127.0.0.1]"}
        terminal.press_ctrl_c()
        terminal.child.wait(30)
        assert "The sandbox has stopped" in terminal.text
        report.unlink()
        checkout.assert_untouched()


def follow(checkout, sourced, command, shown):
    deadline = time.monotonic() + 60 * command.startswith(LOOKS)
    while not is_as_shown(shown, (result := checkout.run(sourced + command)).stdout) or result.returncode:
        assert time.monotonic() < deadline, f"$ {command}\n{result.stdout}"
        time.sleep(1)


def hosts_of(pids):
    """On which they listen, and to which they are connected."""
    listed = subprocess.check_output(["ss", "--no-header", "-tuanp"], text=True).splitlines()
    ends = [end for line in listed if any(f"pid={pid}," in line for pid in pids) for end in line.split()[4:6]]
    assert ends
    return {end.rpartition(":")[0] for end in ends if not end.endswith(":*")}
