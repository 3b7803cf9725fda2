"""However and whenever `make sandbox` ends, it leaves no process and no file."""

import getpass
import os
import signal
from pathlib import Path

import pytest

from tests.rig.tools import tool_dir, wait_for
from tests.sandbox.checkout import Checkout

pytestmark = pytest.mark.rig

ENDINGS = {
    "ctrl-c twice": lambda terminal: (terminal.press_ctrl_c(), terminal.press_ctrl_c()),
    "sigterm": lambda terminal: terminal.child.terminate(),
    "closed terminal": lambda terminal: terminal.close(),
    "make killed": lambda terminal: terminal.child.kill(),
}


@pytest.fixture
def checkout(tmp_path):
    with Checkout(tmp_path, RIG_KAFKA_DIR=tool_dir("kafka"), RIG_KUBERNETES_DIR=tool_dir("kubernetes")) as made:
        yield made


def await_process(checkout, word):
    return wait_for(lambda: [pid for pid, line in checkout.processes().items() if word in line], 120, word)[0]


@pytest.mark.parametrize("ending", ENDINGS)
def test_it_can_be_stopped_while_its_servers_start(checkout, ending):
    terminal = checkout.open_terminal("make", "sandbox")
    await_process(checkout, "kube-apiserver")
    java = await_process(checkout, "java")
    ENDINGS[ending](terminal)
    terminal.child.wait(30)
    if ending == "make killed":
        wait_for(lambda: not checkout.processes())
    checkout.assert_untouched()
    assert not Path(f"/tmp/hsperfdata_{getpass.getuser()}/{java}").exists()
    assert "Traceback" not in terminal.text


def test_a_second_sandbox_leaves_the_first_alone_and_a_killed_one_is_cleared_up_by_the_next(checkout):
    first = checkout.open_terminal(".venv/bin/python", "-m", "sandbox")
    etcd = await_process(checkout, "etcd")
    second = checkout.run("make sandbox")
    assert second.returncode and "a sandbox is already running" in second.stdout
    assert etcd in checkout.processes() and (checkout.directory / ".sandbox/etcd.log").exists()
    first.child.kill()
    wait_for(lambda: not checkout.processes())

    (stale := checkout.directory / ".sandbox/stale").touch()
    third = checkout.open_terminal("make", "sandbox")
    third.await_text("Starting Kafka")
    assert not stale.exists()
    os.kill(await_process(checkout, "kube-apiserver"), signal.SIGKILL)
    assert third.child.wait(60)
    assert "the sandbox did not start" in third.text and "kube-apiserver ended with status -9" in third.text
    checkout.assert_untouched()
