"""`simulate` on device objects as people write them."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from scheduler_plugin.cli.main import app
from scheduler_plugin.model.errors import BadInput
from tests.devices.support import claiming

CLUSTER = Path(__file__).with_name("cluster.yaml").read_text()


def _simulate(tmp_path, cluster):
    (tmp_path / "cluster.yaml").write_text(cluster)
    (tmp_path / "requests.json").write_text(json.dumps([claiming(name, "half") for name in ("second", "third")]))
    files = ["--cluster", str(tmp_path / "cluster.yaml"), "--requests", str(tmp_path / "requests.json")]
    return CliRunner().invoke(app, ["simulate", *files, "--policy", "binpack", "--decisions", "-"])


def test_shares_are_given_out_and_come_back(tmp_path):
    decisions = [json.loads(line) for line in _simulate(tmp_path, CLUSTER).stdout.splitlines()]
    placed = [each for each in decisions if each["outcome"] == "placed" and each["request"] != "default/pending"]
    assert [(each["node"], each["time"] > 60) for each in placed] == [("b", False), ("b", True)]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("  nodeName: b\n", "", "document 4: spec: one of nodeName"),
        ("value: 4,", "value: four,", "spec.devices[0].capacity['cores']: 'four' is not a quantity"),
        ("{int: 0}", "{integer: 0}", "spec.devices[0].attributes['index'] needs one of int,"),
        ("kind: ResourceSlice", "kind: resourceslice", "did you mean ResourceSlice"),
        (
            "selectors:\n              -",
            "selector:\n              -",
            "'selector' in spec.spec.devices.requests[0].exactly; did you mean selectors?",
        ),
    ],
)
def test_a_bad_object_is_named_with_its_place(tmp_path, old, new, said):
    result = _simulate(tmp_path, CLUSTER.replace(old, new))
    assert isinstance(result.exception, BadInput) and said in str(result.exception)
