"""Entry point. Each command lives in the module of its name."""

import typer

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _overview() -> None:
    """Benchmark, simulate, tune and inspect EWSJF scheduling."""


def main() -> None:
    app()
