"""One engine as the page, the metrics and `explain` see it."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from msgspec.structs import replace

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.explain.explanation import Explanation, Knowledge, explain_name
from scheduler_plugin.explain.outlook import MOST_LISTED, Listing, Outlook, look_ahead
from scheduler_plugin.service.status.recorder import Recorder
from scheduler_plugin.service.status.sliced import REST, Sliced
from scheduler_plugin.service.status.survey import Survey, Surveyor, pool_resources

STANDBY = "standby"
STARTING = "starting"

_REST_BETWEEN_SURVEYS, _REST_BETWEEN_OUTLOOKS = 30.0, 10.0
_FRESH = 0.5
_PATIENCE = 1.0  # for a fresh survey, before the last one will do
_OUTLOOK_PATIENCE = 5.0  # before an explanation goes out with no expected start
_OLDEST_OUTLOOK = 120.0  # that will do meanwhile
_PRICE_SAMPLES = 720
_MOST_SHOWN = 50

T = TypeVar("T")


class StatusView:
    """Nothing is surveyed while nobody looks."""

    def __init__(
        self,
        engine: Engine,
        recorder: Recorder,
        role: Callable[[], str],
        plan: Callable[[], dict[str, Any] | None],
        trouble: Callable[[], str] = str,
    ) -> None:
        self.engine, self.recorder, self.role, self.plan, self._trouble = engine, recorder, role, plan, trouble
        self._prices: deque[tuple[float, dict[str, float]]] = deque(maxlen=_PRICE_SAMPLES)
        self._surveys = Sliced(Surveyor(engine).steps, _REST_BETWEEN_SURVEYS, _FRESH)
        self._outlooks = Sliced(partial(look_ahead, engine), _REST_BETWEEN_OUTLOOKS)
        self._next_answer = 0.0
        self._answering = asyncio.Lock()

    def prices(self) -> dict[str, float]:
        known = {*pool_resources(self.engine.cluster), "storage"}
        return {name: price for name, price in self.engine.policy.prices().items() if name in known}

    def sample_prices(self) -> None:
        if prices := self.prices():
            self._prices.append((self.engine.now, prices))

    async def survey(self) -> Survey | None:
        """None until the cluster is known and the first survey has ended."""
        if self.role() == STARTING:
            return None
        await self._surveys.renew(_PATIENCE)
        return self._surveys.last

    async def state(self) -> dict[str, Any]:
        """What the page draws."""
        survey, settings, plan = await self.survey(), self.engine.settings, self.plan()
        if plan:
            heads = {name: plan[name][:_MOST_SHOWN] for name in ("moves", "evictions", "admissions")}
            plan = plan | heads | {"moveCount": len(plan["moves"])}
        outcomes: dict[str, int] = {}
        for (outcome, _), count in self.recorder.counts.items():
            outcomes[outcome] = outcomes.get(outcome, 0) + count
        return {
            "role": self.role(),
            "trouble": self._trouble(),
            "policy": settings.policy,
            "pool": settings.pool,
            "time": self.engine.now,
            "survey": survey and replace(survey, tenants=survey.tenants[:MOST_LISTED]),
            "tenantCount": len(survey.tenants) if survey else 0,
            "outcomes": outcomes,
            "prices": list(self._prices),
            "decisions": list(islice(reversed(self.recorder.recent), _MOST_SHOWN)),
            "plan": plan,
        }

    async def explain(self, name: str) -> Explanation:
        def answer(outlook: Outlook | None) -> Explanation:
            return explain_name(Knowledge.of(self.engine, outlook), name, *self.recorder.recall(name))

        found = await self._in_turn(partial(answer, None))
        if found.expected_start:
            is_new = await self._outlooks.renew(_OUTLOOK_PATIENCE, _PATIENCE)
            if (outlook := self._outlooks.last) and (is_new or self.engine.now - outlook.time < _OLDEST_OUTLOOK):
                found = await self._in_turn(partial(answer, outlook))
        role = self.role()
        return replace(found, sources=[role], is_standby=role in (STANDBY, STARTING))

    async def queue(self, tenant: str | None) -> Listing:
        if self.role() != STARTING:
            await self._outlooks.renew(None, _PATIENCE)
        outlook = self._outlooks.last or Outlook(self.engine.now)
        return replace(await self._in_turn(partial(outlook.listing, self.engine, tenant)), role=self.role())

    async def _in_turn(self, work: Callable[[], T]) -> T:
        async with self._answering:
            await asyncio.sleep(max(self._next_answer - time.monotonic(), 0.0))
            began = time.thread_time()
            found = work()
            self._next_answer = time.monotonic() + min(REST * (time.thread_time() - began), _PATIENCE)
        return found
