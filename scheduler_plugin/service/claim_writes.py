"""Carrying out the writes to device claims, and fencing off those of an earlier leader."""

import asyncio

import structlog

from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.kube import Api, ApiError, Ref, claims, through_outage
from scheduler_plugin.model.devices.claims import FINALIZER, DeviceClaim
from scheduler_plugin.placement.writes import ClaimWrite, CreateClaim, ReleaseClaim, WriteOutcome

log = structlog.get_logger(__name__)


async def write_claim(api: Api, action: ClaimWrite) -> WriteOutcome:
    key = action.key if isinstance(action, CreateClaim) else action.claim.key
    may_yet_land = False

    async def attempt() -> DeviceClaim | None:
        nonlocal may_yet_land
        try:
            return await _write(api, action)
        except ApiError as error:
            may_yet_land |= error.transient and not error.is_denial
            raise

    try:
        stored = await through_outage(attempt)
    except ApiError as error:
        what = "release" if isinstance(action, ReleaseClaim) else "allocate"
        log.warning(f"cannot {what} a resource claim", claim=key, cause=str(error))
        return WriteOutcome(key, failure=f"cannot {what} resource claim {key}: {error}", is_certain=not may_yet_land)
    return WriteOutcome(key, int(stored.version) if stored else WriteOutcome.DELETED)


async def fence(api: Api, cluster: Cluster) -> bool:
    """Make sure that no allocation of an earlier leader lands from now on. Returns whether any might have.

    The finalizer is written first, so only a claim with that and no allocation can have one on its way.
    """
    devices = cluster.devices
    keys = {key for uid in devices.waiting for key in devices.claims.keys_of(cluster.pods[uid])}
    found = [claim for key in keys if (claim := devices.claims.claims.get(key))]
    begun = [claim for claim in found if FINALIZER in claim.finalizers and not claim.allocation]
    await asyncio.gather(*(_fence(api, claim) for claim in begun))
    return bool(begun)


async def _fence(api: Api, claim: DeviceClaim) -> None:
    try:
        await through_outage(lambda: claims.drop_finalizer(api, claim))
    except ApiError as error:
        if error.status not in (404, 409):
            log.warning("cannot drop the finalizer of a resource claim", claim=claim.key, cause=str(error))


async def _write(api: Api, action: ClaimWrite) -> DeviceClaim | None:
    if isinstance(action, CreateClaim):
        claim = await claims.create(api, action.key, Ref.of(action.pod), action.manifest, action.mappings)
        return await claims.reserve(api, claim, [Ref.of(action.pod)], action.allocation)
    pods = [Ref.of(pod) for pod in action.pods]
    if isinstance(action, ReleaseClaim):
        return await claims.release(api, action.claim, pods)
    return await claims.reserve(api, action.claim, pods, action.allocation)
