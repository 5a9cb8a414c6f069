"""`ewsjf status`: the live page, in a terminal."""

import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from math import ceil, floor
from typing import Any

from rich.console import Console, RenderableType
from rich.table import Table

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.display import seconds, table
from ewsjf_ray.cli.errors import fail, plain
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, OneOfModelsOption, UrlOption

BAR_CELLS = 12
SLOWEST_ROWS = 3
GROUP_COUNTS = ("waiting", "in_flight", "completed", "failed", "limited")
WORD_COLUMNS = {
    *("Tenant", "Class", "Batch", "Slowest requests", "Mostly for"),
    *("Prompts", "Traffic", "Engine", "State", "Since", "Source", "Note"),
}


def _clock(at: float) -> str:
    return f"{datetime.fromtimestamp(at):%Y-%m-%d %H:%M}"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    return table(headings, rows, words=WORD_COLUMNS)


def _share(share: float | None) -> str:
    """Rounded down, so that only a perfect score reads 100%."""
    return "-" if share is None else f"{floor(1000 * share) / 10:.1f}%"


def _headline(state: dict[str, Any]) -> Iterator[str]:
    if slo := state.get("slo"):
        yield (
            f"SLO attainment: {_share(state['slo_attainment'])} in {slo['window_s']} s; "
            f"{slo['met']:,} met and {slo['missed']:,} missed since it was set"
        )
    if traffic := state.get("traffic"):
        yield (
            f"Last minute: {traffic['completed_per_s']:,.1f} requests/s, "
            f"{traffic['prompt_tokens_per_s']:,.0f} tokens/s in and "
            f"{traffic['output_tokens_per_s']:,.0f} out; "
            f"{traffic['failed']:,} failed, {traffic['limited']:,} over a tenant's limit"
        )


def _groups(kind: str, groups: list[dict[str, Any]]) -> Table:
    """`kind` is `tenant` or `class`."""
    return _table(
        [kind.title(), "Waiting", "Running", "Done", "Failed", "Limited", "Mean wait", "SLO met"],
        (
            (
                group[kind],
                *(f"{group[key]:,}" for key in GROUP_COUNTS),
                seconds(group["mean_wait_s"]),
                _share(group["slo_attainment"]),
            )
            for group in groups
        ),
    )


def _slowest(records: list[dict[str, Any]]) -> Table:
    def main_cause(waits: dict[str, float]) -> str:
        return max(waits, key=waits.__getitem__, default="-")

    return _table(
        ["Slowest requests", "Tenant", "TTFT", "Waited", "Mostly for"],
        (
            (
                record["id"],
                record["tenant"],
                seconds(record["ttft_s"]),
                seconds(record["wait_s"]),
                main_cause(record["waits"]),
            )
            for record in records[:SLOWEST_ROWS]
        ),
    )


def _batches(batches: list[dict[str, Any]]) -> Table:
    return _table(
        ["Batch", "Tenant", "State", "Done", "Failed", "Time left"],
        (
            (
                batch["id"],
                batch["tenant"],
                batch["status"] + ", late" * batch["late"],
                f"{batch['completed']:,} of {batch['total']:,}",
                f"{batch['failed']:,}",
                seconds(batch["eta_s"]),
            )
            for batch in batches
        ),
    )


def _problems(state: dict[str, Any]) -> Iterator[str]:
    if state["settings_error"]:
        yield f"The last change of settings was ignored. {state['settings_error']}"
    yield from state.get("ledger_errors", ())
    yield from state.get("state_errors", ())
    if error := (state.get("batches") or {}).get("error"):
        yield f"Batches: {error}"


def _engine_notes(state: dict[str, Any]) -> Iterator[RenderableType]:
    for engine in state.get("engines_down", ()):
        condition = engine.get("state", "down")
        yield plain(f"{engine['id']} at {engine['url']} is {condition}: {engine['cause']}", "red")
    if rollout := state.get("rollout"):
        progress = f"{rollout['updated']} of {rollout['total']} engines updated"
        cause = f". {rollout['cause']}" if rollout["cause"] else ""
        yield plain(f"Rollout: {rollout['state'].replace('_', ' ')}, {progress}{cause}")
    if scaling := state.get("autoscaling"):
        counts = f"{scaling['ready']} ready, {scaling['wanted']} wanted"
        yield plain(f"Autoscaling: {counts}: {scaling['reason']}")


def _latency(recent: dict[str, Any]) -> Table:
    limit = recent["short_tokens"]
    names = {"short": f"short (up to {limit} tokens)", "long": "long"}
    return _table(
        ["Prompts", f"Streams in {recent['window_s']:.0f} s", "TTFT p50", "TTFT p99"],
        (
            (names[name], f"{ttft['count']:,}", seconds(ttft["p50_s"]), seconds(ttft["p99_s"]))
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
                seconds(queue["oldest_wait_s"] or None),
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
                engine.get("state") or ("draining" if engine["draining"] else "ready"),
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
            f"{cache['warm_contexts']:,} contexts warm for {seconds(cache['horizon_s'])}, "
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
    for problem in _problems(state):
        yield plain(problem, "red")
    if headline := "\n".join(_headline(state)):
        yield plain(headline)
    for kind, key in (("tenant", "tenants"), ("class", "classes")):
        if groups := state.get(key):
            yield _groups(kind, groups)
    yield _latency(recent)
    if tpot := recent.get("tpot"):
        yield plain(f"Time per token: p50 {seconds(tpot['p50_s'])}, p99 {seconds(tpot['p99_s'])}")
    if slowest := state.get("slowest"):
        yield _slowest(slowest)
    if state["queues"]:
        yield _queues(state["queues"], recent["lengths"])
    yield _engines(state["engines"]) if state["engines"] else plain("No engine is ready.", "red")
    yield from _engine_notes(state)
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
        before, after = last.get("slo_attainment_before"), last.get("slo_attainment_after")
        if before is not None and after is not None:
            yield plain(f"SLO attainment in that round: {before:.1%} before, {after:.1%} after")
    if advice := tuning.get("flag_advice"):
        yield plain(advice["summary"])
    if outcomes := [f"{total:,} {name}" for name, total in state["outcomes"].items() if total]:
        yield plain(f"Since start: {', '.join(outcomes)}")


def status(
    url: UrlOption = DEFAULT_URL, model: OneOfModelsOption = None, as_json: JsonOption = False
) -> None:
    """Show a running application's attainment, tenants, latency, queues, engines and policies."""
    reply = Client(url, model).report("/ewsjf/status")
    try:
        state = reply.json()
        each = state["models"] if "models" in state else {state.get("model"): state}
        first, *others = (
            section for name, own in each.items() for section in _sections(name, state | own)
        )
        if batches := (state.get("batches") or {}).get("list"):
            others.append(_batches(batches))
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
