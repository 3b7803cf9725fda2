"""The `coupled-scheduler` command. Each command imports what it needs when it runs, so that all start quickly."""

import io
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from scheduler_plugin.cli import demo, doctor, explain, queue, record, run, simulate, submit
from scheduler_plugin.cli.compare.command import compare
from scheduler_plugin.cli.output import BAD_INPUT, Failure, complain
from scheduler_plugin.cli.plan.group import plan
from scheduler_plugin.cli.solve.command import solve
from scheduler_plugin.model.errors import BadInput

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run.run,
    demo.demo,
    submit.submit,
    submit.cancel,
    simulate.simulate,
    compare,
    record.record,
    explain.explain,
    queue.queue,
    doctor.doctor,
    solve,
):
    app.command()(command)
app.add_typer(plan, name="plan")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(version("coupled-scheduler"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A Kubernetes scheduler that takes requests from Kafka and places compute and storage together."""


def main() -> None:
    # The arrays are too small to gain from threads, and idle ones spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names, in a locale that lacks their letters
    try:
        app()
    except BadInput as error:
        complain(f"error: {error}")
        sys.exit(BAD_INPUT)
    except Failure as error:
        complain(f"error: {error}")
        sys.exit(1)
