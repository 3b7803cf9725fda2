"""Settings that say how the cluster is read."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from scheduler_plugin.cluster.tenant_settings import Share, TenantSettings
from scheduler_plugin.model import keys
from scheduler_plugin.model.config import Config
from scheduler_plugin.model.workloads.dialect import DialectName


class Distances(Config):
    rack: Share = 0.1
    zone: Share = 0.5
    cluster: Share = 1.0

    @model_validator(mode="after")
    def _grow(self) -> Self:
        if not self.rack <= self.zone <= self.cluster:
            raise ValueError("distances must not shrink from rack to zone to cluster")
        return self


class ClusterSettings(TenantSettings):
    scheduler_name: str = keys.SCHEDULER_NAME
    extra_scheduler_names: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    ignored_dialects: tuple[DialectName, ...] = ()
    pool: str = ""
    rack_label: str = keys.RACK
    zone_label: str = keys.ZONE
    distances: Distances = Distances()
    topology_levels: tuple[Annotated[str, Field(min_length=1)], ...] | None = None  # node labels, widest first
    prices: dict[str, Annotated[float, Field(ge=0, le=1e15)]] = Field(default_factory=dict)  # per hour, by resource

    def answers_to(self, scheduler: str) -> bool:
        return scheduler == self.scheduler_name or scheduler in self.extra_scheduler_names

    @property
    def requests_may_administer(self) -> bool:
        """Whether a request from the topic may use a claim with admin access."""
        return True

    @property
    def levels(self) -> tuple[str, ...]:
        return (self.zone_label, self.rack_label) if self.topology_levels is None else self.topology_levels
