"""Settings of the rebalancer."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from scheduler_plugin.model.config import Config, Duration

Method = Literal["search", "iterround", "greedy"]
Period = Annotated[Duration, Field(gt=0)]


def _bare_off(value: Any) -> Any:
    """YAML 1.1, which Helm writes, reads a bare `off` as false."""
    return "off" if value is False else value


class RebalanceSettings(Config):
    mode: Annotated[Literal["off", "plan", "apply"], BeforeValidator(_bare_off)] = "plan"
    method: Method = "search"
    interval: Period = 300.0
    time_limit: Period = 10.0
    # A move costs what the pod earns in `downtime` and the work that it loses, and must win that back in `payback`.
    downtime: Duration = 60.0
    payback: Period = 21_600.0
    max_moves: Annotated[int, Field(ge=0)] = 50
    max_moves_per_owner: Annotated[int, Field(ge=1)] = 10
    cooldown: Duration = 1800.0
    concurrent_moves: Annotated[int, Field(ge=1)] = 4
    backlog_size: Annotated[int, Field(ge=1)] = 100
    waiting_interval: Period = 30.0
    defragment: bool = False
    free_nodes: Annotated[int, Field(ge=0)] = 0
    preemption: bool = False
    preemption_factor: Annotated[float, Field(gt=1)] = 4.0

    @property
    def disruption(self) -> float:
        """The cost of a move's downtime, as a share of the pod's hourly value."""
        return self.downtime / self.payback
