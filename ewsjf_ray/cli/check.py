"""`ewsjf check`: what `serve run` would start, and what would stop it. It starts nothing."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.errors import BAD_INPUT, clear_errors, plain
from ewsjf_ray.cli.findings import Verdict
from ewsjf_ray.cli.init import STARTER

STYLES = {Verdict.OK: "green", Verdict.WARNING: "yellow", Verdict.FAULT: "bold red"}


@clear_errors()
def check(config: Annotated[Path, typer.Argument(help="A Serve config.")] = Path(STARTER)) -> None:
    """Check a config, its port, the GPUs, vLLM, the model and external engines, without Ray."""
    from ewsjf_ray.cli.documents import read_mapping
    from ewsjf_ray.cli.preflight import findings

    console, has_fault = Console(), False
    for verdict, text in findings(read_mapping(config, for_serve=True)):
        has_fault |= verdict is Verdict.FAULT
        mark = plain(f"{verdict.value:7}", STYLES[verdict])
        console.print(mark.append_text(plain(text, "default")), soft_wrap=True)
    if has_fault:
        raise typer.Exit(BAD_INPUT)
