"""`demo --serve`: the example replayed at speed behind the status page."""

import asyncio
import itertools
import signal
from contextlib import suppress
from functools import partial
from typing import Any

from scheduler_plugin.cli.output import complain
from scheduler_plugin.planners.process import PlannerFailed, plan_elsewhere
from scheduler_plugin.planners.rebalance import plan_pass
from scheduler_plugin.planners.rebalance_plan import Situation
from scheduler_plugin.service.logs import configure_logs
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.service.status.listener import listening
from scheduler_plugin.service.status.page import page_routes
from scheduler_plugin.service.status.recorder import Recorder
from scheduler_plugin.service.status.view import StatusView
from scheduler_plugin.simulation.example import workload_to_watch
from scheduler_plugin.simulation.replay import Replay

_SPEED = 120
# So much is not waited for, so that the page opens on a busy cluster, and if it can with room reserved for a gang.
_LEAST_HEAD_START, _MOST_HEAD_START = 5 * 3600.0, 24 * 3600.0
_LONG_WAIT = 3600.0
_PRICE_INTERVAL = 120.0  # virtual seconds
_PLAN_INTERVAL = 10.0


class _Show:
    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings = settings
        recorder = Recorder()
        self._replay = Replay(workload_to_watch(seed), settings, observer=recorder.observe)
        self._decisions = self._replay.run()
        self._plan: dict[str, Any] | None = None
        self.view = StatusView(self._replay.engine, recorder, lambda: "demo", lambda: self._plan)
        self._sample_prices()
        while not self._is_worth_showing() and next(self._decisions, None):
            pass

    def _is_worth_showing(self) -> bool:
        now, claims = self._replay.now, self._replay.engine.reservations.claimed.values()
        has_gang = sum(each.ready_at > now + _LONG_WAIT for each in claims) > 1
        return now >= (_LEAST_HEAD_START if has_gang else _MOST_HEAD_START)

    async def play(self) -> None:
        planning = asyncio.create_task(self._keep_planning())
        try:
            shown = self._replay.now
            for _ in self._decisions:
                await asyncio.sleep((self._replay.now - shown) / _SPEED)
                shown = self._replay.now
        finally:
            planning.cancel()

    def _sample_prices(self) -> None:
        self.view.sample_prices()
        self._replay.engine.timers.after(_PRICE_INTERVAL, self._sample_prices)

    async def _keep_planning(self) -> None:
        settings = self._settings
        planner = partial(plan_pass, settings=settings.rebalance, situation=Situation(), seed=settings.seed)
        while True:
            try:
                plan = await plan_elsewhere(self._replay.engine.cluster, planner, settings.rebalance.time_limit)
                self._plan = plan.document()
            except PlannerFailed as error:
                complain(f"the rebalancer made no plan: {error}")
            await asyncio.sleep(_PLAN_INTERVAL)


def serve_demo(settings: Settings) -> None:
    configure_logs(settings.log)
    complain("Scheduling the first hours (the first run also compiles)")
    with suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(_serve(settings, _Show(settings, settings.seed)))


async def _serve(settings: Settings, show: _Show) -> None:
    if task := asyncio.current_task():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    status, routes = settings.status, page_routes(lambda: show.view)
    async with listening(routes, status.host, status.port, "--port", "port" not in status.model_fields_set) as url:
        print(f"The demo is at {url}", flush=True)
        complain(f"Its clock runs {_SPEED} times as fast as yours. Ctrl-C ends it.")
        for seed in itertools.count(settings.seed + 1):
            await show.play()
            show = _Show(settings, seed)
