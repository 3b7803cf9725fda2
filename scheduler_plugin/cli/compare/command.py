"""`compare`: several policies on the same requests, or on a cluster's own history."""

from pathlib import Path
from typing import Annotated

import typer

from scheduler_plugin.cli.options import ConfigFile, Seed, settings_from
from scheduler_plugin.model.errors import BadInput

_FOR_HISTORIES = ["adaptive", "binpack", "spread"]
_FOR_REQUESTS = ["adaptive", "coupled", "balance", "frugal", "binpack", "spread"]
_POLICY_HELP = (
    f"Repeat it, or give `all`. By default {', '.join(_FOR_REQUESTS)}; for a history {', '.join(_FOR_HISTORIES)}."
)


def compare(
    cluster: Annotated[
        list[Path], typer.Option(metavar="F", help="Nodes and pods, dumped or recorded: a file, a directory or -.")
    ],
    requests: Annotated[
        list[Path] | None,
        typer.Option(metavar="F", help="Pods and Jobs. Without them, the cluster's own are replayed."),
    ] = None,
    policy: Annotated[list[str] | None, typer.Option(metavar="P", help=_POLICY_HELP)] = None,
    seed: Seed = None,
    html: Annotated[Path | None, typer.Option(metavar="OUT", help="Also write the report as one page.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    config: ConfigFile = None,
) -> None:
    """Replay a cluster's history, or some requests, under several policies."""
    from scheduler_plugin.cli.compare import data, page, runs, table
    from scheduler_plugin.policies.registry import POLICIES, check_policy

    if html and not html.parent.is_dir():
        raise BadInput(f"{html}: there is no directory {html.parent}")
    if html and any(html.resolve() == path.resolve() for path in cluster + (requests or [])):
        raise BadInput(f"{html}: the report would overwrite the input")
    settings = settings_from(config, seed=seed)
    asked = policy or [settings.policy, *(_FOR_REQUESTS if requests else _FOR_HISTORIES)]
    names = [name for each in asked for name in (POLICIES if each == "all" else each.split(","))]
    names = [check_policy(name) for name in dict.fromkeys(names)]
    if requests:
        comparison = runs.on_requests(cluster, requests, names, settings)
    else:
        comparison = runs.on_history(cluster, names, settings, may_drop_policies=not policy)
    print(data.as_json(comparison) if as_json else table.as_text(comparison))
    if html:
        try:
            html.write_text(page.as_page(comparison), encoding="utf-8", errors="replace")
        except OSError as error:
            raise BadInput(f"{html}: {error.strerror}") from None
