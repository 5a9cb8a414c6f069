"""`ewsjf check`: what `serve run` would start, and what would stop it. It starts nothing."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.errors import BAD_INPUT, clear_errors, plain
from ewsjf_ray.cli.init import STARTER

MARKS = {True: ("ok     ", "green"), None: ("warn   ", "yellow"), False: ("FAULT  ", "bold red")}


@clear_errors()
def check(config: Annotated[Path, typer.Argument(help="A Serve config.")] = Path(STARTER)) -> None:
    """Check a config, its port, the GPUs, vLLM, the model and external engines, without Ray."""
    from ewsjf_ray.cli.documents import read_mapping
    from ewsjf_ray.cli.preflight import findings

    console, faults = Console(), 0
    for is_sound, text in findings(read_mapping(config, for_serve=True)):
        faults += is_sound is False
        mark = plain(*MARKS[is_sound])
        console.print(mark.append_text(plain(text, "default")), soft_wrap=True)
    if faults:
        raise typer.Exit(BAD_INPUT)
