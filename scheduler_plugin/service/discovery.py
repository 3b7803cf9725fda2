"""Following a kind that the cluster may lack, gain or lose while the scheduler runs."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable

import structlog

from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.kube import Api, ApiError, Sink, Watch, is_served
from scheduler_plugin.model.devices.slices import TaintRule, Unlisted
from scheduler_plugin.model.kinds import Kind
from scheduler_plugin.model.workloads.dialect import Dialect

_LOOK_EVERY = 5.0

log = structlog.get_logger(__name__)


class OptionalWatch(ABC):
    """Whatever goes wrong with it holds up only the pods that need the kind, which are told why."""

    def __init__(self, api: Api, kind: Kind, sink: Sink, engine: Callable[[], Engine]) -> None:
        self.kind = kind
        self.is_failing = False  # the cluster has the kind, and it cannot be listed
        self.settled = asyncio.Event()  # it has been listed, or that has failed once
        self.watch: Watch | None = None  # from its first list until it gives up
        self._api, self._sink, self._engine = api, sink, engine

    async def run(self) -> None:
        kind = self.kind
        while True:
            try:
                # A list would not tell: rights are checked first, even for a kind that does not exist.
                if await is_served(self._api, kind.api_version, kind.plural):
                    await self._follow()
                else:
                    self._sink.list_ended(self._sink.known())
                    self._fail(f"the cluster does not serve {kind.plural} in {kind.api_version}", is_served=False)
            except ApiError as error:
                if error.status == 403:
                    self._fail(f"the scheduler's account may not list and watch {kind.resource}", is_served=True)
                elif error.status != 404:
                    self._fail(f"{kind.resource} cannot be listed ({error.status} {error.reason})", is_served=True)
            self.settled.set()
            await asyncio.sleep(_LOOK_EVERY)

    async def catch_up(self) -> None:
        """As a watch does, unless the kind is not being followed or ceases to be."""
        if watch := self.watch:
            caught_up = asyncio.ensure_future(watch.catch_up())
            try:
                while self.watch is watch and not caught_up.done():
                    await asyncio.wait([caught_up], timeout=0.5)
            finally:
                caught_up.cancel()

    async def _follow(self) -> None:
        def listed() -> None:
            self.is_failing, self.watch = False, watch
            self._listed()
            self.settled.set()

        watch = Watch(self._api, self.kind.path, self._sink, on_listed=listed, gives_up=True)
        try:
            await watch.run()
        finally:
            self.watch = None

    def _fail(self, fault: str, is_served: bool) -> None:
        self._note(fault, is_served)
        self.is_failing = is_served

    @abstractmethod
    def _listed(self) -> None: ...

    @abstractmethod
    def _note(self, fault: str, is_served: bool) -> None: ...


class GangWatch(OptionalWatch):
    def _listed(self) -> None:
        self._engine().forget(Dialect, self.kind.dialect)
        log.info("reading gangs", dialect=self.kind.dialect, resource=self.kind.resource)

    def _note(self, fault: str, is_served: bool) -> None:
        if is_served and not self.is_failing:
            log.error("cannot read a kind, so its pods wait", dialect=self.kind.dialect, cause=fault)
        self._engine().observe(Dialect(self.kind.dialect, fault=fault, is_served=is_served))


class DeviceWatch(OptionalWatch):
    """No device is allocated until every kind is listed."""

    def __init__(self, api: Api, kind: Kind, sink: Sink, engine: Callable[[], Engine]) -> None:
        super().__init__(api, kind, sink, engine)
        self._note(f"{kind.resource} have not been listed yet", is_served=False)

    def _listed(self) -> None:
        self._engine().forget(Unlisted, self.kind.name)

    def _note(self, fault: str, is_served: bool) -> None:
        if is_served and not self.is_failing:
            log.warning("cannot read a kind, so no device is allocated", cause=fault)
        self._engine().observe(Unlisted(self.kind.name, fault))

    def _fail(self, fault: str, is_served: bool) -> None:
        # Taint rules came to this version of the API later than the rest.
        if self.kind.record is TaintRule and not is_served:
            self._listed()
        else:
            super()._fail(fault, is_served)
