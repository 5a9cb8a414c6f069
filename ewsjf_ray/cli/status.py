"""`ewsjf status`: the live page, in a terminal."""

import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from math import ceil
from typing import Any

from rich.console import Console, RenderableType
from rich.table import Table

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.errors import fail, plain
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, OneOfModelsOption, UrlOption

BAR_CELLS = 12
WORD_COLUMNS = {"Prompts", "Traffic", "Engine", "State", "Since", "Source", "Note"}


def _seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.1f} s"


def _clock(at: float) -> str:
    return f"{datetime.fromtimestamp(at):%Y-%m-%d %H:%M}"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        justify: Any = "left" if heading in WORD_COLUMNS else "right"
        table.add_column(heading, justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(plain(cell) for cell in row))
    return table


def _latency(recent: dict[str, Any]) -> Table:
    limit = recent["short_tokens"]
    names = {"short": f"short (up to {limit} tokens)", "long": "long"}
    return _table(
        ["Prompts", f"Streams in {recent['window_s']:.0f} s", "TTFT p50", "TTFT p99"],
        (
            (names[name], f"{ttft['count']:,}", _seconds(ttft["p50_s"]), _seconds(ttft["p99_s"]))
            for name, ttft in recent["ttft"].items()
        ),
    )


def _requests_within(queue: dict[str, Any], bins: list[dict[str, Any]]) -> float:
    """An estimate: a bin that straddles the queue's edge is shared out by width."""
    total = 0.0
    for bin_ in bins:
        low, high = bin_["min_len"], bin_["max_len"]
        overlap = min(high, queue["max_len"]) - max(low, queue["min_len"])
        total += bin_["count"] * max(overlap, 0) / (high - low)
    return total


def _queues(queues: list[dict[str, Any]], bins: list[dict[str, Any]]) -> Table:
    traffic = [_requests_within(queue, bins) for queue in queues]
    busiest = max(traffic) or 1
    return _table(
        ["Queue", "Tokens", "Traffic", "Waiting", "Oldest", "Score"],
        (
            (
                f"{'bubble ' if queue['bubble'] else ''}{queue['index']}",
                f"{queue['min_len']:,}-{queue['max_len'] - 1:,}",
                "#" * ceil(BAR_CELLS * (requests / busiest)),
                f"{queue['waiting']:,}",
                _seconds(queue["oldest_wait_s"] or None),
                f"{queue['score']:.3g}" if queue["waiting"] else "-",
            )
            for queue, requests in zip(queues, traffic, strict=True)
        ),
    )


def _engines(engines: list[dict[str, Any]]) -> Table:
    return _table(
        ["Engine", "State", "Sequences", "In prefill", "KV cache"],
        (
            (
                engine["id"],
                "draining" if engine["draining"] else "ready",
                f"{engine['sequences']} of {engine['max_num_seqs']}",
                f"{engine['prefill_tokens']:,}",
                f"{engine['kv_tokens'] / engine['kv_capacity']:.0%}",
            )
            for engine in engines
        ),
    )


def _cache(cache: dict[str, Any]) -> str:
    kept = "no context is held warm"
    if cache["horizon_s"]:
        kept = (
            f"{cache['warm_contexts']:,} contexts warm for {_seconds(cache['horizon_s'])}, "
            f"{cache['waiting_contexts']:,} waiting, {cache['rotations']:,} rotated in"
        )
    if cache["real_hit_share"] is None:
        return f"Cache: {kept}"
    hits = f"{cache['real_hit_share']:.0%} hits, {cache['expected_hit_share']:.0%} expected"
    return f"Cache: {kept}; {hits}"


def _sections(name: str | None, state: dict[str, Any]) -> Iterator[RenderableType]:
    tuning, recent = state["tuning"], state["recent"]
    pinned = ", pinned" if tuning["pinned"] else ""
    models = ", ".join(state["backend_models"]) or name or "No model"
    yield plain(
        f"{models}: {state['waiting']:,} waiting, "
        f"{state['in_flight']:,} on engines, "
        f"policy v{state['policy_version']} ({state['ordering']}{pinned})",
        "bold",
    )
    if state["settings_error"]:
        yield plain(f"The last change of settings was ignored. {state['settings_error']}", "red")
    yield _latency(recent)
    if tpot := recent.get("tpot"):
        yield plain(f"Time per token: p50 {_seconds(tpot['p50_s'])}, p99 {_seconds(tpot['p99_s'])}")
    if slo := state.get("slo"):
        met = "-" if state["slo_attainment"] is None else f"{state['slo_attainment']:.1%}"
        yield plain(
            f"SLO attainment: {met} in {slo['window_s']} s; "
            f"{slo['met']:,} met and {slo['missed']:,} missed since it was set"
        )
    if state["queues"]:
        yield _queues(state["queues"], recent["lengths"])
    yield _engines(state["engines"]) if state["engines"] else plain("No engine is ready.", "red")
    for engine in state.get("engines_down", ()):
        yield plain(f"{engine['id']} at {engine['url']} is down: {engine['cause']}", "red")
    if cache := state.get("cache"):
        yield plain(_cache(cache))
    yield _table(
        ["Policy", "Since", "Source", "Note"],
        (
            (f"v{entry['version']}", _clock(entry["at"]), entry["source"], entry["note"])
            for entry in tuning["history"]
        ),
    )
    if last := tuning["last_round"]:
        yield plain(f"Last tuning round, {_clock(last['at'])}: {last['reason']}")
    if outcomes := [f"{total:,} {name}" for name, total in state["outcomes"].items() if total]:
        yield plain(f"Since start: {', '.join(outcomes)}")


def status(
    url: UrlOption = DEFAULT_URL, model: OneOfModelsOption = None, as_json: JsonOption = False
) -> None:
    """Show a running application's backlog, latency, queues, engines and policies."""
    reply = Client(url, model).get("/ewsjf/status")
    try:
        state = reply.json()
        each = state["models"] if "models" in state else {state.get("model"): state}
        first, *others = (
            section for name, own in each.items() for section in _sections(name, state | own)
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        fail(f"{url} did not answer with the status of a Router of this version")
    if as_json:
        print(json.dumps(state, indent=2))
        return
    console = Console()
    console.print(first)
    for section in others:
        console.print()
        console.print(section)
