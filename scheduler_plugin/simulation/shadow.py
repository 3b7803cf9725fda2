"""A dry run's cluster: the real one, plus the pods that it imagines until the real ones show or time is up."""

from collections.abc import Callable
from functools import partial

from scheduler_plugin.engine.actions import Action
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.job import Job
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.storage import Volume
from scheduler_plugin.simulation.embedded import UID_PREFIX, EmbeddedCluster

_LIFETIME = 600.0
_SWEEP_EVERY = 5.0


class Shadow(EmbeddedCluster):
    def __init__(
        self,
        engine: Engine,
        on_decision: Callable[[Decision], None],
        on_bound: Callable[[Pod], None],
        on_other: Callable[[Action], None] = lambda _: None,
    ) -> None:
        def bound(pod: Pod) -> None:
            on_bound(pod)
            if pod.source:
                engine.timers.after(_LIFETIME, partial(self._dismiss, pod.request_name))

        super().__init__(engine, on_decision, bound, on_other)
        self._sweep()

    def saw(self, pod: Pod) -> None:
        """The watch has shown a real pod."""
        if pod.node and pod.source:
            self._dismiss(pod.request_name)

    def _dismiss(self, request: str) -> None:
        self.jobs.pop(request, None)
        if (job := self._cluster.jobs.get(request)) and job.uid.startswith(UID_PREFIX):
            self._engine.forget(Job, request)
        for pod in list(self._cluster.created_for.get(request, {}).values()):
            if pod.uid.startswith(UID_PREFIX):
                self._remove(pod)

    def _sweep(self) -> None:
        """An imagined volume is left over when the watch puts the real claim in its claim's place."""
        claims = self._cluster.claims
        for volume in [each for name, each in claims.volumes.items() if name.startswith(f"pvc-{UID_PREFIX}")]:
            claim = claims.claims.get(volume.claim_key)
            if claim is None or claim.spec.volume_name != volume.key:
                self._engine.forget(Volume, volume.key)
        self._claims.collect()
        self._engine.timers.after(_SWEEP_EVERY, self._sweep)
