"""Entry point. Each command lives in the module of its name."""

import io
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from ewsjf_ray.cli import (
    batch,
    bench,
    calibrate,
    check,
    engines,
    explain,
    init,
    partition,
    plan,
    policy,
    profile,
    simulate,
    status,
    tune,
    usage,
)

app = typer.Typer(
    help="Benchmark, simulate, tune, plan and inspect EWSJF scheduling.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    init.init,
    check.check,
    status.status,
    usage.usage,
    explain.explain,
    batch.batch,
    bench.bench,
    simulate.simulate,
    profile.profile,
    calibrate.calibrate,
    partition.partition,
    tune.tune,
    plan.plan,
):
    app.command()(command)
app.add_typer(policy.app, name="policy")
app.add_typer(engines.app, name="engines")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ewsjf {version('ewsjf-ray')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app()
