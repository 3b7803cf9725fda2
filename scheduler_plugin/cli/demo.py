"""`demo`: the engine on an embedded cluster and stream."""

from typing import Annotated

import typer

from scheduler_plugin.cli.options import PolicyName, Seed, settings_from
from scheduler_plugin.model.errors import BadInput


def demo(
    policy: PolicyName = None,
    seed: Seed = None,
    serve: Annotated[bool, typer.Option("--serve", help="Show it live on a web page, until interrupted.")] = False,
    port: Annotated[
        int | None, typer.Option(metavar="N", help="The page's port: 8470 by default, 0 for a free one.")
    ] = None,
) -> None:
    """Schedule a day of made-up jobs on a small embedded cluster. Needs nothing else."""
    from scheduler_plugin.simulation.example import with_tenants

    if port is not None and not serve:
        raise BadInput("--port goes with --serve")
    settings = with_tenants(settings_from(None, policy=policy, seed=seed, status={"port": port}))
    if serve:
        from scheduler_plugin.cli.demo_page import serve_demo

        serve_demo(settings)
    else:
        from scheduler_plugin.cli.demo_report import show_demo

        show_demo(settings)
