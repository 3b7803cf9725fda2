"""How long writes to Kafka and events from the watches wait for company."""

from scheduler_plugin.engine.engine import Engine

_FEW_STARTS, _MOST_PATIENCE = 50, 6.0


def patience(engine: Engine) -> float:
    """A multiple of the usual wait. Among many starts each is slow anyway, and larger batches cost less CPU."""
    return min(max(engine.reservations.starts / _FEW_STARTS, 1.0), _MOST_PATIENCE)
