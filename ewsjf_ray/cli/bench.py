"""`ewsjf bench`: replay a workload against a server."""

import asyncio
import json
from typing import Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.errors import FAILED, clear_errors, tell
from ewsjf_ray.cli.options import (
    DEFAULT_URL,
    ContextOption,
    JsonOption,
    ModelOption,
    PromptsOption,
    RateOption,
    RequestsOption,
    SeedOption,
    UrlOption,
    WorkloadArgument,
)
from ewsjf_ray.cli.progress import progress_bar
from ewsjf_ray.loadgen.prompts import PromptForm

INTERRUPTED = 130
LONG_REPLAY_S = 600


@clear_errors()
def bench(
    workload: WorkloadArgument = "mixed",
    url: UrlOption = DEFAULT_URL,
    requests: RequestsOption = None,
    rate: RateOption = None,
    seed: SeedOption = 0,
    model: ModelOption = None,
    max_model_len: ContextOption = None,
    prompts: PromptsOption = PromptForm.TOKENS,
    priority: Annotated[
        bool, typer.Option("--priority", help="Send each prompt's length as vLLM's priority.")
    ] = False,
    ignore_eos: Annotated[
        bool, typer.Option(help="Make outputs exact. Turn off for a server that refuses it.")
    ] = True,
    timeout: Annotated[
        int, typer.Option(min=1, help="Seconds of silence after which a request has failed.")
    ] = 900,
    as_json: JsonOption = False,
) -> None:
    """Replay a workload, open loop, against any OpenAI-compatible server.

    The API key comes from EWSJF_API_KEY. Ctrl-C reports on what has been sent.
    """
    from dataclasses import replace

    from ewsjf_ray.loadgen.call import Call
    from ewsjf_ray.loadgen.client import Options, Replay
    from ewsjf_ray.loadgen.report import Report
    from ewsjf_ray.loadgen.server import discover
    from ewsjf_ray.workloads.source import load_workload
    from ewsjf_ray.workloads.transforms import clip

    trace, notes = load_workload(workload, requests, rate, seed)
    server = replace(asyncio.run(discover(url, model, max_model_len)), silence_timeout_s=timeout)
    if server.context:
        clipped = clip(trace, server.context - prompts.added_tokens)
        trace, notes = clipped.trace, notes + clipped.notes
    else:
        notes.append("The server states no context length. To clip to one, give --max-model-len.")
    if (seconds := trace.requests[-1].arrived_at) > LONG_REPLAY_S:
        notes.append(f"Sending will take {seconds / 60:,.0f} minutes; see --requests and --rate.")
    tell(notes)

    run = Replay(trace, server, Options(prompts, priority, ignore_eos))
    interrupted = False
    with progress_bar() as bar:
        task = bar.add_task("requests", total=len(trace.requests))
        failed = 0

        def advance(call: Call) -> None:
            nonlocal failed
            failed += call.failure is not None
            bar.update(task, advance=1, description=f"{failed:,} failed" if failed else None)

        try:
            asyncio.run(run.run(advance))
        except KeyboardInterrupt:
            interrupted = True

    report = Report.of(run)
    if as_json:
        print(json.dumps({**report.as_dict(), "notes": notes}, indent=2))
    else:
        Console().print(report)
    tell(f"{error.count:,} x {error.kind}: {error.example}".strip(": ") for error in report.errors)
    tell(report.warnings)
    if interrupted:
        raise typer.Exit(INTERRUPTED)
    if not report.summary.completed:
        tell(["Nothing completed. If the server refuses the form, see --prompts, --no-ignore-eos."])
        raise typer.Exit(FAILED)
