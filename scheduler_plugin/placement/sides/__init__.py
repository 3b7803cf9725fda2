"""The sides: what a pod needs besides room on its node. Each module has one, as `SIDE`; `base.py` says what it is."""

from importlib import import_module

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.placement.sides.base import Side

_MODULES = ("storage.side", "devices.side")

SIDES: list[type[Side]] = [import_module(f"{__name__}.{name}").SIDE for name in _MODULES]


def sides_of(cluster: Cluster) -> list[Side]:
    """Each side, made once for this cluster."""
    if not cluster.sides:
        cluster.sides += [side(cluster) for side in SIDES]
    return cluster.sides
