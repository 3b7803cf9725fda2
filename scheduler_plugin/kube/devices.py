"""Listing the device objects once, for commands that do not watch."""

import msgspec

from scheduler_plugin.kube.api import Api
from scheduler_plugin.kube.errors import ApiError
from scheduler_plugin.kube.watch import is_served, list_all
from scheduler_plugin.model.devices.slices import TaintRule, Unlisted
from scheduler_plugin.model.kinds import DEVICE_KINDS, Kind


async def list_devices(api: Api) -> tuple[list[tuple[Kind, msgspec.Raw]], list[Unlisted]]:
    """The objects, and the kinds that the cluster lacks or the account may not list."""
    found, unlisted = [], []
    for kind in DEVICE_KINDS.values():
        try:
            if await is_served(api, kind.api_version, kind.plural):
                found += [(kind, raw) for raw in await list_all(api, kind.path)]
            elif kind.record is not TaintRule:
                unlisted.append(Unlisted(kind.name, f"the cluster does not serve {kind.plural} in {kind.api_version}"))
        except ApiError as error:
            if error.status != 403:
                raise
            unlisted.append(Unlisted(kind.name, f"this account may not list {kind.resource}"))
    return found, unlisted
