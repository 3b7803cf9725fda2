"""The cluster that a plan is made for: read from files, or listed from the API server."""

import asyncio
from pathlib import Path

from scheduler_plugin.cli.output import Failure, note_skipped
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.files import read_files
from scheduler_plugin.model.kinds import KINDS, Kind, Record
from scheduler_plugin.model.salvage import salvage_pod
from scheduler_plugin.model.wire import Encoded
from scheduler_plugin.service.logs import configure_logs
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.simulation.workload import read_workload


def load_cluster(files: list[Path] | None, settings: Settings) -> Cluster:
    if files:
        workload = read_workload(read_files(files))
        note_skipped(workload.skipped)
    else:
        configure_logs(settings.log)
    cluster = Cluster(settings)
    for record in workload.records if files else asyncio.run(_list_everything(settings.kubeconfig)):
        cluster.observe(record)
    return cluster


async def _list_everything(kubeconfig: Path | None) -> list[Record]:
    from scheduler_plugin.kube import Api, ApiError, CredentialsError, list_all
    from scheduler_plugin.kube.devices import list_devices

    try:
        async with Api(kubeconfig, attempts=2) as api:
            listed, unlisted = await list_devices(api)
            listed += [(kind, raw) for kind in KINDS.values() for raw in await list_all(api, kind.path)]
            return [*unlisted, *[_read(kind, raw) for kind, raw in listed]]
    except (ApiError, CredentialsError) as error:
        raise Failure(f"cannot read the cluster: {error}") from None


def _read(kind: Kind, raw: Encoded) -> Record:
    try:
        return kind.read(raw)
    except BadInput as error:
        if kind.name != "Pod":
            raise
        return salvage_pod(raw, error)
