"""`ewsjf explain`: where one request's time went, in plain words."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, Any
from urllib.parse import quote

import typer
from rich.console import Console

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.display import seconds
from ewsjf_ray.cli.errors import fail, plain
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, UrlOption
from ewsjf_ray.workloads.transforms import counted

CAUSES = {
    "proxy": "it was in a proxy in front of the Router",
    "sizing": "its body was being uploaded and sized",
    "turn": "other requests were ahead of it",
    "room": "no engine had room for it, in memory or in its steps",
    "harm": "starting it would have made other requests miss their SLO",
    "prefix": "another request was computing its prefix, which it could then reuse",
    "cold": "starting it would have evicted other sessions' warm contexts",
    "adapter": "no LoRA slot was free for its adapter",
    "engine": "no engine that could run it was taking requests",
    "retry": "an engine failed it or was full, and it was sent again",
    "manager": "it had not reached the queue: no engine was ready, or the manager restarted",
}
_ENDINGS = {
    "completed": "It completed",
    "client_left": "Its client left",
    "client_too_slow": "Its client stopped reading or sending, and was dropped",
    "engine_refused": "The engine refused it as invalid",
    "engine_error": "The engine answered with an error",
    "engine_lost": "Its engine was lost",
    "waited_too_long": "It was refused for having waited too long",
    "deadline_passed": "It was refused as its gateway's deadline had passed",
    "queue_full": "It was refused as the queue was full",
    "queue_bytes_full": "It was refused as the queue held too many bytes",
    "no_engine": "It was refused as no engine was ready",
    "rate_limit_exceeded": "It was refused by its tenant's limit for each minute",
    "too_many_open_requests": "It was refused as its tenant had too many requests open",
    "exceeds_tenant_limit": "It was refused as larger than its tenant's tokens for a whole minute",
    "model_not_allowed": "It was refused as its tenant may not use this model",
}

RecordJson = dict[str, Any]


def explain(
    request_id: Annotated[str, typer.Argument(help="The X-Request-Id header of its response.")],
    url: UrlOption = DEFAULT_URL,
    as_json: JsonOption = False,
) -> None:
    """Say where a recent request's time went, and why it waited."""
    escaped = quote(request_id, safe="", errors="replace")
    reply = Client(url).report(f"/ewsjf/requests/{escaped}")
    try:
        record = reply.json()
        lines = [*_what_it_was(record), "", *_where_time_went(record), "", *_how_it_ended(record)]
    except (ValueError, KeyError, TypeError, AttributeError):
        fail(f"{url} did not answer with the record of a Router of this version")
    if as_json:
        return print(json.dumps(record, indent=2))
    Console().print(plain("\n".join(lines)), soft_wrap=True)


def _what_it_was(record: RecordJson) -> Iterator[str]:
    arrived = datetime.fromtimestamp(record["time"]).astimezone()
    model = f" for {record['model']}" if record["model"] else ""
    yield (
        f"Request {record['id']} came at {arrived:%Y-%m-%d %H:%M:%S %Z}{model}, "
        f"from tenant {record['tenant']} in class {record['class']}."
    )
    if record["prompt_tokens"] is not None:
        about, cached = "about " * record["estimated"], record["cached_prompt_tokens"]
        of_those = f", of which {cached:,} were cached" if cached else ""
        yield f"Its prompt had {about}{counted(record['prompt_tokens'], 'token')}{of_those}."


def _where_time_went(record: RecordJson) -> Iterator[str]:
    wait_s, ttft_s, duration_s = record["wait_s"], record["ttft_s"], record["duration_s"]
    if record["engine"]:
        yield f"It waited {seconds(wait_s)} before it went to an engine."
    else:
        yield f"It spent {seconds(wait_s)} with us, and no engine is known to have had it."
    for cause, waited_s in sorted(record["waits"].items(), key=lambda item: -item[1]):
        meaning = f": {CAUSES[cause]}" if cause in CAUSES else ""
        yield f"  {seconds(waited_s):>8}  {cause}{meaning}"
    if not record["engine"]:
        return
    engine, tokens = record["engine"], record["output_tokens"]
    if ttft_s is None or not record["streamed"]:
        wrote = f", and wrote {counted(tokens, 'token')}" if tokens else ""
        yield f"Engine {engine} then had it for {seconds(duration_s - wait_s)}{wrote}."
    else:
        pace = f", at {seconds(record['tpot_s'])} each" if record["tpot_s"] else ""
        prefill = seconds(max(ttft_s - wait_s, 0))
        yield f"Engine {engine} then took {prefill} to give its first token."
        yield f"It wrote {counted(tokens or 0, 'token')} in {seconds(duration_s - ttft_s)}{pace}."
    if retries := record["retries"]:
        yield f"It took {retries + 1} attempts."


def _how_it_ended(record: RecordJson) -> Iterator[str]:
    outcome = record["outcome"]
    yield f"{_ENDINGS.get(outcome, 'It ended')} after {seconds(record['duration_s'])} ({outcome})."
    if record["slo"]:
        limits = [
            f"{name} {seconds(record[measured])} against {seconds(record[limit])}"
            for name, measured, limit in (
                ("first token", "ttft_s", "slo_ttft_s"),
                ("time per token", "tpot_s", "slo_tpot_s"),
            )
            if record[measured] is not None and record[limit] is not None
        ]
        yield f"It {record['slo']} its SLO{': ' * bool(limits)}{', '.join(limits)}."
