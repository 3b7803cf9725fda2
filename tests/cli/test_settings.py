import json
import subprocess
import sys

import pytest

from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.service.settings import load_settings
from tests.rig.objects import node, pod


def test_flags_beat_the_environment_which_beats_the_file(tmp_path):
    file = tmp_path / "settings.yaml"
    file.write_text("policy: spread\nseed: 1\nslotLength: 20ms\nkafka: {group: ours, bootstrapServers: a:1}\n")
    environment = {
        "COUPLED_SCHEDULER_SEED": "2",
        "COUPLED_SCHEDULER_POLICY": "obrm",
        "COUPLED_SCHEDULER_KAFKA__BOOTSTRAP_SERVERS": "[::1]:2",
        "COUPLED_SCHEDULER_PERMISSIONS__NAMESPACES": '["ml", "etl"]',
        "COUPLED_SCHEDULER_SERVICE_HOST": "set by Kubernetes",
    }
    settings = load_settings(file, {"policy": "binpack", "seed": None}, environment)
    assert (settings.policy, settings.seed, settings.slot_length) == ("binpack", 2, 0.02)
    assert (settings.kafka.group, settings.kafka.bootstrap_servers) == ("ours", "[::1]:2")
    assert settings.permissions.namespaces == ("ml", "etl")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slotLenght: 1s", "settings.yaml: slotLenght: not a setting; did you mean slotLength"),
        ("slotLength: soon", "settings.yaml: slotLength: 'soon' is not a duration"),
        ("tenants: {ml: {maximum: 2}}", "settings.yaml: tenants.ml.maximum: Input should be less than or equal to 1"),
        ("kafka: {sasl: {username: u, pasword: hunter2}}", "kafka.sasl.pasword: not a setting; did you mean password"),
        ("kafka.bootstrapServers: a:1", r"written with dots; nest it, as kafka: \{bootstrapServers: ...\}$"),
        ("bootstrapServers: a:1", "not a setting here; it belongs under kafka$"),
        ("config: {policy: spread}", "a key of the chart's values"),
        ("bootstrapServer: a:1", "did you mean kafka.bootstrapServers"),
        ("tenants: {ml: {garanteed: 0.1}}", "did you mean guaranteed"),
        ("permissions: {namespaces: ml}", "permissions.namespaces: it must be a list"),
        ("kafka:\n\tgroup: a", "line 2, column 1: broken YAML: a tab"),
        ("kafka:\n  group: a\n\trequestsTopic: b", "line 3, column 1: broken YAML: a tab"),
        (f"slotSize: {10**20}", "slotSize: it must be at most 9223372036854775807"),
        ("lease: {duration: 2s}", "lease.duration: Input should be greater than or equal to 3"),
        ("lease: {duration: 3500ms}", "lease.duration: .*fractional part"),
        ("lease: {duration: 30000d}", "lease.duration: Input should be less than"),
    ],
)
def test_a_bad_setting_names_its_file_and_key_and_no_secret(tmp_path, text, message):
    file = tmp_path / "settings.yaml"
    file.write_text(text)
    with pytest.raises(BadInput, match=message) as error:
        load_settings(file, {}, {})
    assert "hunter2" not in str(error.value)


def test_every_duration_may_have_a_unit_up_to_days():
    settings = load_settings(None, {"lease": {"duration": "1m"}, "duplicateWindow": "1d12h"}, {})
    assert (repr(settings.lease.duration), settings.duplicate_window) == ("60", 36 * 3600)


def test_a_wildcard_gets_a_plain_warning_and_allows_nothing(tmp_path):
    files = {"config": {"permissions": {"namespaces": ["*"]}, "log": {"format": "text"}}}
    files |= {"cluster": node("a"), "requests": pod("p")}
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    flags = [f"--{name}={tmp_path / name}" for name in files]
    command = [sys.executable, "-m", "scheduler_plugin", "simulate", "--policy=binpack", "--decisions=-", *flags]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(result.stdout)["reason"] == "NamespaceNotAllowed"
    assert "entry='*' setting='permissions.namespaces'" in result.stderr
    assert "\x1b" not in result.stderr


def test_text_logs_have_no_colour_when_they_are_redirected():
    code = (
        "import structlog; from scheduler_plugin.service import logs;"
        "logs.configure_logs(logs.LogSettings(format='text')); structlog.get_logger().warning('said', key=1)"
    )
    logged = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr
    assert logged.split()[-2:] == ["said", "key=1"]
