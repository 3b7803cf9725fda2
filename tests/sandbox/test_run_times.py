import math

import pytest

from sandbox.kubelet import fate


@pytest.mark.parametrize(
    ("commands", "spec", "expected"),
    [
        ([["sleep", "90"]], {}, (90, 0)),
        ([["/bin/sh", "-c", "sleep 1.5m; echo done; sleep 2"], ["sleep", "10"]], {}, (92, 0)),
        ([["sleep", "infinity"]], {}, (math.inf, 0)),
        ([["sleep", "1h"]], {"activeDeadlineSeconds": 60}, (60, 137)),
        ([["sleep", "5"]], {"restartPolicy": "Always"}, (math.inf, 0)),
        ([["sleep", "$TIME"], ["echo", "asleep 500"], []], {}, (30, 0)),
    ],
)
def test_a_pod_lasts_as_its_manifest_says(commands, spec, expected):
    containers = [{"command": words[:1], "args": words[1:]} for words in commands]
    assert fate({"restartPolicy": "Never", "containers": containers} | spec) == expected
