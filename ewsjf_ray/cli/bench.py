"""`ewsjf bench`: replay a workload against a server."""

import asyncio
import json
from typing import Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.errors import FAILED, clear_errors, tell
from ewsjf_ray.cli.groups import HINTS, SLO, USERS, with_groups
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
from ewsjf_ray.config import Slo
from ewsjf_ray.loadgen.prompts import PromptForm
from ewsjf_ray.workloads.hints import Hints, Users

INTERRUPTED = 130
LONG_REPLAY_S = 600


@clear_errors()
@with_groups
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
    slo: Slo = SLO,
    users: Users | None = USERS,
    hints: Hints = HINTS,
    as_json: JsonOption = False,
) -> None:
    """Replay a workload against any OpenAI-compatible server.

    A trace is sent on time, whatever the replies do. A session waits for each reply.
    The API key comes from EWSJF_API_KEY. Ctrl-C reports on what has been sent.
    """
    from dataclasses import replace

    from ewsjf_ray.loadgen.call import Call
    from ewsjf_ray.loadgen.client import Options, Replay
    from ewsjf_ray.loadgen.report import Report
    from ewsjf_ray.loadgen.server import discover
    from ewsjf_ray.workloads.source import load_workload
    from ewsjf_ray.workloads.transforms import clip

    trace, notes = load_workload(workload, requests, rate, seed, None, users, hints)
    server = replace(asyncio.run(discover(url, model, max_model_len)), silence_timeout_s=timeout)
    context = server.context and server.context - prompts.added_tokens
    if context and trace.measured_s and clip(trace, context).notes:
        # A session is not clipped to the context: it ends there.
        trace, notes = load_workload(workload, requests, rate, seed, context, users)
    if context:
        clipped = clip(trace, context)
        trace, notes = clipped.trace, notes + clipped.notes
    else:
        notes.append("The server states no context length. To clip to one, give --max-model-len.")
    if (seconds := trace.measured_s or trace.requests[-1].arrived_at) > LONG_REPLAY_S:
        options = "--duration" if trace.measured_s else "--requests and --rate"
        notes.append(f"Sending will take {seconds / 60:,.0f} minutes; see {options}.")
    tell(notes)

    run = Replay(trace, server, Options(prompts, priority, ignore_eos))
    interrupted = False
    with progress_bar() as bar:
        task = bar.add_task("requests", total=None if trace.measured_s else len(trace.requests))
        failed = 0

        def advance(call: Call) -> None:
            nonlocal failed
            failed += call.failure is not None
            bar.update(task, advance=1, description=f"{failed:,} failed" if failed else None)

        try:
            asyncio.run(run.run(advance))
        except KeyboardInterrupt:
            interrupted = True

    report = Report.of(run, slo)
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
