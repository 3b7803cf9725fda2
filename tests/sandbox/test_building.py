"""The first `make sandbox`, with a script in the place of Go."""

import os
import shutil

import pytest

from tests.sandbox.checkout import ROOT, Checkout

# It compiles for ever, and does not end when it is asked to.
SLOW_GO = """
case "$1 $2" in
  "mod download") echo '"GoMod": "/dev/null"' ;;
  "build -v") mktemp -d > /dev/null; printf 'fmt\\nnet/http\\n' >&2; trap '' TERM; sleep 600 ;;
esac
"""


def checkout_with(directory, **scripts):
    for each in ("bin", "cache", "kafka"):
        (directory / each).mkdir()
    for name, script in scripts.items():
        (directory / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (directory / "bin" / name).chmod(0o755)
    path = f"{directory / 'bin'}:{os.environ['PATH']}"
    return Checkout(directory, PATH=path, RIG_CACHE=directory / "cache", RIG_KAFKA_DIR=directory / "kafka")


def test_a_build_shows_its_progress_and_can_be_stopped(tmp_path):
    with checkout_with(tmp_path, go=SLOW_GO, java="", openssl="") as checkout:
        terminal = checkout.open_terminal("make", "sandbox")
        terminal.await_text("compiling etcd, 2 packages so far", 60)
        terminal.press_ctrl_c()
        terminal.child.wait(30)
        checkout.assert_untouched()


def test_a_failed_build_says_why(tmp_path):
    with checkout_with(tmp_path, go="echo 'go: no space left' >&2; exit 1", java="", openssl="") as checkout:
        result = checkout.run("make sandbox")
        assert result.returncode
        assert "the build of Kubernetes failed" in result.stdout and "go: no space left" in result.stdout
        checkout.assert_untouched()


@pytest.mark.parametrize(("is_built", "wanted"), [(False, "OpenSSL (`openssl`), Go (`go`)"), (True, "(`openssl`)")])
def test_all_missing_tools_are_named_at_once_and_none_that_is_not_needed(tmp_path, is_built, wanted):
    with checkout_with(tmp_path, java="") as checkout:
        for tool in ("bash", "dirname", "cksum", "cut"):
            (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
        built = f"RIG_KUBERNETES_DIR='{tmp_path}'" * is_built
        result = checkout.run(f"{built} PATH='{tmp_path / 'bin'}' .venv/bin/python -m sandbox")
        assert result.returncode == 1 and result.stdout.endswith(f"{wanted}\n")


def test_a_mistake_in_the_settings_is_named_before_any_server_starts(tmp_path):
    with checkout_with(tmp_path, java="", openssl="") as checkout:
        (own := checkout.directory / "sandbox").unlink()
        shutil.copytree(ROOT / "sandbox", own)
        (own / "settings.yaml").write_text("maxWiat: 1h\n")
        result = checkout.run(f"RIG_KUBERNETES_DIR='{tmp_path}' make sandbox")
        assert result.returncode and "settings.yaml: maxWiat: not a setting" in result.stdout
        assert "Starting" not in result.stdout
