"""The cluster that a plan is made for: read from files, or listed from the API server."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from scheduler_plugin.cli.output import Failure, note_skipped
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.files import Found, read_files
from scheduler_plugin.model.kinds import GANG_KINDS, KINDS, Kind, Record
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.quantity import unix_time
from scheduler_plugin.model.salvage import salvage_pod
from scheduler_plugin.model.wire import Encoded, Object, Wire, decode
from scheduler_plugin.model.workloads.dialect import Dialect
from scheduler_plugin.planners.jobs import Tolerance, read_tolerances
from scheduler_plugin.service.logs import configure_logs
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.simulation.workload import read_workload

if TYPE_CHECKING:
    from scheduler_plugin.kube import Api


class _Status(Wire, frozen=True):
    start_time: str | None = None


class _Started(Object, frozen=True):
    status: _Status = _Status()


@dataclass
class Loaded:
    cluster: Cluster
    now: float  # for files, the last time at which one of their pods started
    jobs: dict[str, Tolerance]


def load_cluster(files: list[Path] | None, settings: Settings) -> Cluster:
    return load(files, settings).cluster


def load(files: list[Path] | None, settings: Settings) -> Loaded:
    loaded = Loaded(Cluster(settings), time.time(), {})
    if not files:
        configure_logs(settings.log)
    for record in _read_files(files, loaded) if files else asyncio.run(_list_everything(settings, loaded)):
        loaded.cluster.observe(record)
    return loaded


def _read_files(files: list[Path], loaded: Loaded) -> list[Record]:
    starts: dict[str, float] = {}  # A replay's records have none, as its clock is its own.

    def noted() -> Iterator[Found]:
        for found in read_files(files):
            yield found
            try:
                if found.kind is KINDS["Job"]:
                    loaded.jobs |= read_tolerances([found.document])
                elif found.kind is KINDS["Pod"]:
                    pod = decode(found.document, _Started)
                    starts[pod.metadata.key] = unix_time(pod.status.start_time or pod.metadata.creation_timestamp)
            except BadInput as error:
                raise error.at(found.place) from None

    workload = read_workload(noted())
    note_skipped(workload.skipped)
    loaded.now = max(starts.values(), default=0.0)
    return [
        replace(record, started=starts[record.key]) if isinstance(record, Pod) and starts.get(record.key) else record
        for record in workload.records
    ]


async def _list_everything(settings: Settings, loaded: Loaded) -> list[Record]:
    from scheduler_plugin.kube import Api, ApiError, CredentialsError, list_all
    from scheduler_plugin.kube.devices import list_devices

    try:
        async with Api(settings.kubeconfig, attempts=2) as api:
            kinds = [kind for kind in GANG_KINDS.values() if kind.dialect not in settings.ignored_dialects]
            groups = [record for kind in kinds for record in await _list_groups(api, kind)]
            listed, unlisted = await list_devices(api)
            listed += [(kind, raw) for kind in KINDS.values() for raw in await list_all(api, kind.path)]
    except (ApiError, CredentialsError) as error:
        raise Failure(f"cannot read the cluster: {error}") from None
    loaded.jobs = read_tolerances(raw for kind, raw in listed if kind.name == "Job")
    return [*groups, *unlisted, *[_read(kind, raw) for kind, raw in listed]]


async def _list_groups(api: "Api", kind: Kind) -> list[Record]:
    """What cannot be listed or read holds up only its own pods."""
    from scheduler_plugin.kube import ApiError, is_served, list_all

    try:
        listed = await list_all(api, kind.path) if await is_served(api, kind.api_version, kind.plural) else []
    except ApiError as error:
        if not error.status:
            raise
        return [Dialect(kind.dialect, fault=f"{kind.resource} cannot be listed: {error}", is_served=True)]
    groups = []
    for raw in listed:
        with suppress(BadInput):
            groups.append(kind.read(raw))
    return groups


def _read(kind: Kind, raw: Encoded) -> Record:
    try:
        return kind.read(raw)
    except BadInput as error:
        if kind.name != "Pod":
            raise
        return salvage_pod(raw, error)
