"""The API server stores a claim's opaque parameters byte for byte, and one user's must not stop the scheduler."""

import json

import msgspec
import pytest

from scheduler_plugin.kube.errors import ApiError
from scheduler_plugin.kube.protobuf import with_finalizers
from scheduler_plugin.model.stored_json import DEEPEST, read_json
from tests.devices.support import DRIVER, GPUS, claiming, gpu_node
from tests.rig.devices import claim_template, exactly
from tests.rig.tools import wait_for
from tests.service.live import Live

_ODD = {
    "deep": b"[" * 4900 + b"]" * 4900,
    "nearly-too-deep": b"[" * 900 + b"]" * 900,
    "surrogate": rb'"\ud800"',
    "bytes": b'"\xff"',
}


def test_only_what_cannot_be_read_is_changed():
    plain = rb'"[\"{", "\\ud800", "\uD83D\uDE00"'
    found = read_json(msgspec.json.decode, b"[" + b",".join([plain, *_ODD.values(), rb'"\udc00\ud800"', plain]) + b"]")
    cut = json.loads("[" * (DEEPEST - 1) + "null" + "]" * (DEEPEST - 1))
    kept = ['["{', "\\ud800", "\U0001f600"]
    assert found == [*kept, cut, cut, "\ufffd", "\ufffd", "\ufffd\ufffd", *kept]


@pytest.mark.parametrize("text", [b'{"a": "b', b"[" * 5000, b""], ids=["in a text", "deep", "empty"])
def test_what_is_cut_short_is_still_an_error(text):
    with pytest.raises(msgspec.DecodeError):
        read_json(msgspec.json.decode, text)


def test_a_real_server_that_has_them_is_followed_and_their_claims_are_allocated(cluster, kafka, tmp_path):
    client, texts = cluster.client, _ODD | {"spaces": b"[1, 2]", "html": b'"<&>"'}

    def create(prefix):
        for name, text in texts.items():
            config = [{"opaque": {"driver": DRIVER, "parameters": {"odd": "HERE"}}}]
            plain = json.dumps(claim_template(f"{prefix}-{name}", exactly("gpu"), config=config)).encode()
            path, body = client.path("ResourceClaimTemplate", namespace="default"), plain.replace(b'"HERE"', text)
            assert client._exchange("POST", path, msgspec.Raw(body), "application/json")[0].status == 201
            client.create(claiming(f"{prefix}-{name}", f"{prefix}-{name}"))

    def said(name):
        return str(client.get("Pod", name)["status"].get("conditions"))

    try:
        with Live(cluster, kafka, tmp_path) as live:
            client.create_many([GPUS, *gpu_node("a", 8)])
            create("listed")
            live.start(policy="binpack")
            create("watched")
            for name in [f"{prefix}-{name}" for prefix in ("listed", "watched") for name in texts]:
                if name.endswith("deep"):
                    wait_for(lambda name=name: "nested more than" in said(name), 30, "the pod to be told why")
                else:
                    live.await_bound(name)
    finally:
        cluster.stop()  # The rig's own client cannot list these to remove them.
        cluster.start()


def test_finalizers_are_replaced_in_protobuf_and_all_else_is_kept():
    def claim(metadata):
        whole = b"\x12\x03abc\x0a" + bytes([len(metadata)]) + metadata
        return b"k8s\0\x0a\x01t\x12" + bytes([len(whole)]) + whole

    others = b"\x0a\x01n\x38\x81\x01"
    stored = claim(b"\x32\x018" + others + b"\x72\x01x\x72\x01y")
    assert with_finalizers(stored, "7", ["y"]) == claim(others + b"\x32\x017\x72\x01y")
    for bad in (b"{}", b"k8s\0", stored[:-1]):
        with pytest.raises(ApiError, match="not an object in protobuf"):
            with_finalizers(bad, "7", [])
