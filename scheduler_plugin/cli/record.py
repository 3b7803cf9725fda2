"""`record`: collect a cluster's history for `compare`."""

from pathlib import Path
from typing import Annotated

import typer

from scheduler_plugin.cli.options import ConfigFile, Kubeconfig, settings_from
from scheduler_plugin.cli.output import Failure
from scheduler_plugin.model.errors import BadInput


def record(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The file to append to; - prints the lines.")],
    kubeconfig: Kubeconfig = None,
    config: ConfigFile = None,
) -> None:
    """Write a cluster's history for `compare`, until Ctrl-C. It only lists and watches."""
    import asyncio
    import signal

    from scheduler_plugin.history import recorder
    from scheduler_plugin.kube import Api, ApiError, CredentialsError
    from scheduler_plugin.service.logs import configure_logs

    if not out.parent.is_dir():
        raise BadInput(f"{out}: there is no directory {out.parent}")
    if out.is_dir():
        raise BadInput(f"{out}: it is a directory; give a file")
    settings = settings_from(config, kubeconfig=kubeconfig)
    configure_logs(settings.log)

    async def until_stopped() -> None:
        async with Api(settings.kubeconfig, attempts=2) as api:
            recording = asyncio.create_task(recorder.record(api, out))
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, recording.cancel)
            await asyncio.wait([recording])
            if not recording.cancelled():
                recording.result()

    try:
        asyncio.run(until_stopped())
    except (ApiError, CredentialsError) as error:
        is_forbidden = isinstance(error, ApiError) and error.status == 403
        advice = "; it needs to list and watch nodes and pods" if is_forbidden else ""
        raise Failure(f"cannot read the cluster: {error}{advice}") from None
    except OSError as error:
        raise Failure(f"cannot write {out}: {error.strerror}; what it holds can still be compared") from None
