"""`ewsjf calibrate`: fit a simulator profile to a running server."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.errors import clear_errors, plain, tell
from ewsjf_ray.cli.options import DEFAULT_URL, ContextOption, ModelOption, PromptsOption, UrlOption
from ewsjf_ray.cli.progress import progress_bar
from ewsjf_ray.loadgen.prompts import PromptForm

POOR_FIT = 0.2


@clear_errors()
def calibrate(
    url: UrlOption = DEFAULT_URL,
    output: Annotated[Path, typer.Option(dir_okay=False, help="The file to write.")] = Path(
        "profile.json"
    ),
    model: ModelOption = None,
    max_model_len: ContextOption = None,
    max_num_batched_tokens: Annotated[
        int | None, typer.Option(min=1, help="Default: measured, to a power of two.")
    ] = None,
    max_num_seqs: Annotated[int, typer.Option(min=1, help="As the server was started.")] = 256,
    kv_tokens: Annotated[
        int | None, typer.Option(min=512, help="The KV cache. Default: from the server's metrics.")
    ] = None,
    async_scheduling: Annotated[
        bool, typer.Option(help="vLLM's default on GPUs. Its CPU build has none.")
    ] = True,
    prompts: PromptsOption = PromptForm.TOKENS,
    rounds: Annotated[int, typer.Option(min=1, help="How often each probe is timed.")] = 3,
) -> None:
    """Fit a simulator profile to one idle engine, by timing a few batches of requests."""
    from ewsjf_ray.loadgen import calibration
    from ewsjf_ray.loadgen.client import Options
    from ewsjf_ray.loadgen.limits import find_limits
    from ewsjf_ray.loadgen.server import discover
    from ewsjf_ray.simulation.profiles import save_profile

    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise ValueError(f"cannot write {output}: its folder is missing, or it is read-only")
    server = asyncio.run(discover(url, model, max_model_len))
    options = Options(prompts)
    limits, notes = asyncio.run(
        find_limits(server, options, kv_tokens, max_num_batched_tokens, max_num_seqs)
    )
    limits = limits.changed(async_scheduling=async_scheduling)
    tell(notes)
    with progress_bar() as bar:
        task = bar.add_task("probes", total=rounds * len(calibration.PROBES))
        profile, mean_error, worst_error = asyncio.run(
            calibration.calibrate(server, limits, options, rounds, lambda: bar.advance(task))
        )
    save_profile(profile, output)
    stored = profile.model_dump(exclude={"format_version"})
    lines = [f"{name}: {value}" for name, value in stored.items() if value]
    lines.append(
        f"Wrote {output}. It fits the probes to {mean_error:.1%} on average, "
        f"and {worst_error:.1%} at worst."
    )
    Console().print(plain("\n".join(lines)), soft_wrap=True)
    if mean_error > POOR_FIT:
        tell(["That is a poor fit. Check that this is one engine, and that nothing else uses it."])
