"""The rebalancer in a replay. Planning takes no virtual time, and no real time limit applies, so a seed repeats."""

import math
from collections import Counter

from scheduler_plugin.engine import events
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.planners.rebalance import plan_pass
from scheduler_plugin.planners.rebalance_plan import Plan, Situation
from scheduler_plugin.planners.snapshot import Snapshot, restore


class Rebalancer:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._settings = engine.settings.rebalance.model_copy(update={"time_limit": math.inf})
        engine.handle(events.RebalancingStarted(may_evict=True))
        self._moves = engine.moves
        self._fruitless: tuple[int, int, frozenset[str]] | None = None
        self.passes = 0

    @property
    def counts(self) -> Counter[str]:
        return self._moves.counts

    @property
    def is_busy(self) -> bool:
        return self._moves.is_busy or not self.passes

    def plan(self, situation: Situation) -> None:
        cluster, plan = self._engine.cluster, Plan(self._settings.method)
        self.passes += not situation.only_waiting
        # A long replay has thousands of passes, so those that are sure to find nothing are not run.
        state = cluster.openings, len(cluster.ledger.holdings), situation.resting
        is_wanted = situation.gangs or state != self._fruitless
        if situation.waiting or (is_wanted and any(pod.owner for pod in cluster.pods.values())):
            snapshot = Snapshot(cluster)
            plan = plan_pass(
                restore(snapshot.settings, snapshot.parts()), self._settings, situation, self._engine.settings.seed
            )
        self._fruitless = None if plan.steps or situation.only_waiting else state
        self._engine.handle(events.Planned(plan))
