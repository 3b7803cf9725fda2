"""What has been asked for lately, and how fast."""

from operator import attrgetter

import numpy as np

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.policies.adaptive.sample import SIZE, Arrival, Sample
from scheduler_plugin.policies.adaptive.series import TimeSeries

_LATEST = 256
_SHORTEST_SILENCE = 1.0


class Traffic:
    def __init__(self) -> None:
        self.sample = Sample()
        self.count = 0
        self._began = 0.0
        self._counts = TimeSeries()
        self._times = np.zeros(0)
        self._longest_silence = _SHORTEST_SILENCE

    def add(self, time: float, arrivals: list[Arrival]) -> None:
        if not self.count:
            self._began = time
            self._counts.record(self._began, 0)
        self.sample.add(time, arrivals)
        self.count += len(arrivals)

    def recall(self, cluster: Cluster) -> list[float]:
        """After a restart, take our running pods for the traffic so far. Returns their starts, in order."""
        ours = sorted(
            (each for each in cluster.ledger.holdings.values() if not each.tentative and cluster.is_ours(each.pod)),
            key=attrgetter("since"),
        )
        if not ours:
            return []
        for each in ours[-SIZE:]:
            pod, value = each.pod, cluster.value(each.pod)
            scratch = [volume.template for volume in pod.volumes if volume.template]
            claims = [(cluster.claims.class_name(spec), spec.size) for spec in scratch]
            stake = value * pod.terms.io_weight if pod.volumes else 0.0
            self.sample.add(each.since, [((pod.rules, each.demand), claims, value, stake)])
        starts = [each.since for each in ours]
        # A few very old pods say little of how long this traffic has lasted.
        self.count, self._began = len(ours), max(starts[0], 2 * starts[len(starts) // 2] - starts[-1])
        self._counts.record(starts, np.arange(1, len(starts) + 1))
        return starts

    def review(self, now: float) -> None:
        """Bring the rates up to date with the sample."""
        self._counts.record(now, self.count)
        self._times = self.sample.columns()[0]
        self._longest_silence = max(_SHORTEST_SILENCE, 3 * float(np.diff(self._times[-_LATEST:]).max(initial=0)))

    def age(self, now: float) -> float:
        return max(now - self._began, 0.0)

    def has_stopped(self, now: float) -> bool:
        """Whether it has been silent for much longer than it lately ever was."""
        return self.count > 0 and now - self.sample.last_time > self._longest_silence

    def rate(self, now: float, horizon: float) -> float:
        """Arrivals per second to expect over the horizon: the lowest of three means, so that no burst sets it."""
        latest, span = self._times[-_LATEST:], now - float(self._times[0])
        rate = min(len(latest) / max(now - float(latest[0]), 1e-3), len(self._times) / max(span, 1e-3))
        window = min(self.age(now), horizon / 2)
        if window > max(span, 1e-3):
            rate = min(rate, (self.count - float(self._counts.at(now - window))) / window)
        return rate
