"""Histories of clusters whose GPUs come from a DRA driver."""

import json

import pytest
from pytest import approx

from tests.devices.support import GPU, GPUS, asking, claiming, gpu_node
from tests.history.support import as_recorded, assumed, lines, lived, pod, report, stamped
from tests.rig.devices import claim_template, exactly

CONFIG = [{"opaque": {"driver": "gpu.example.com", "parameters": {"token": "hunter2"}}}]
PAIR = claim_template("pair", exactly("gpu", count=2), config=CONFIG)
PODS = [lived(claiming("first", "pair"), 0, 0, 300), lived(asking("second"), 100, 300, 599)]


@pytest.mark.parametrize("kept", [list, as_recorded])
def test_claims_that_went_with_their_pods_are_counted_from_their_templates(tmp_path, kept):
    found = report(tmp_path, kept([GPUS, PAIR, *gpu_node("a"), *PODS]))
    assert found["recorded"]["use"][GPU] == approx((2 * 300 + 299) / 1200)
    assert (found["binpack"]["maxWait"], found["unexplained"]) == (approx(200, abs=0.2), 0)
    assert found["binpack"]["sizes"]["large"]["count"] == 1 and assumed(found, "1 pod with DRA claims")


def test_devices_that_a_restarted_driver_published_again_count_once(tmp_path):
    node, old = gpu_node("a")
    new = old | {"metadata": {"name": "again"}}
    items = [stamped(each, 0) for each in (GPUS, PAIR, node, old)] + [stamped(old, 50, gone=True), stamped(new, 51)]
    found = report(tmp_path, lines(items + [stamped(each, 599) for each in PODS]))
    assert found["binpack"]["maxWait"] == approx(200, abs=0.2)


def test_without_the_dra_objects_such_pods_are_not_replayed_as_if_they_needed_no_device(tmp_path):
    found = report(tmp_path, [gpu_node("a")[0], lived(claiming("first", "pair"), 0, 500, 600), pod("plain", 0, 0, 9)])
    assert found["recorded"]["meanWait"] == 0 and assumed(found, "DRA claims that are shared or not in the files")
    assert found["cautions"][0].startswith("Only 1 of 2 pods could be replayed")


def test_a_recording_keeps_no_drivers_configuration():
    assert "hunter2" not in json.dumps(as_recorded([PAIR, GPUS | {"spec": {"config": CONFIG}}]))
