"""The rig's stand-in for the kubelets, with run times taken from ordinary manifests."""

import math
import re

from tests.rig.kubelet import Kubelet

_DEFAULT_RUN = 30.0
_SLEEP = re.compile(r"\bsleep +(?:(inf)|(\d+(?:\.\d+)?)([smhd]?)\b)")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}
_KILLED = 137
_FOR_EVER = 10**8  # A timer cannot wait without end.


class SleepingKubelet(Kubelet):
    def reconcile(self, kind, pod):
        seconds, exit_code = fate(pod["spec"])
        script = {"rig/run-for": f"{min(seconds, _FOR_EVER):f}", "rig/exit": str(exit_code)}
        return super().reconcile(kind, pod | {"metadata": pod["metadata"] | {"annotations": script}})


def fate(spec):
    """How long a pod runs, and its exit code: as its `sleep` says, unless its deadline comes first."""
    seconds = math.inf if spec["restartPolicy"] == "Always" else max(map(_run_time, spec["containers"]))
    limit = spec.get("activeDeadlineSeconds", math.inf)
    return (limit, _KILLED) if limit < seconds else (seconds, 0)


def _run_time(container):
    sleeps = _SLEEP.findall(" ".join([*container.get("command", ()), *container.get("args", ())]))
    times = [math.inf if endless else float(number) * _SECONDS[unit] for endless, number, unit in sleeps]
    return sum(times) if times else _DEFAULT_RUN


if __name__ == "__main__":
    SleepingKubelet.main()
