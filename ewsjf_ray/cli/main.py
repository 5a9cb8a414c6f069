"""Entry point. Each command lives in the module of its name."""

import typer

from ewsjf_ray.cli import bench, calibrate, init, partition, plan, policy, simulate, status, tune

app = typer.Typer(
    help="Benchmark, simulate, tune, plan and inspect EWSJF scheduling.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    init.init,
    status.status,
    bench.bench,
    simulate.simulate,
    calibrate.calibrate,
    partition.partition,
    tune.tune,
    plan.plan,
):
    app.command()(command)
app.add_typer(policy.app, name="policy")


def main() -> None:
    app()
