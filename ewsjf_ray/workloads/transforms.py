"""Fitting a trace to an experiment: fewer requests, another rate, a context length."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ewsjf_ray.workloads.trace import Trace


class Clipped(NamedTuple):
    trace: Trace
    context: int
    prompts: int
    outputs: int

    @property
    def notes(self) -> list[str]:
        cuts = {"prompt": self.prompts, "output": self.outputs}
        parts = [counted(number, part) for part, number in cuts.items() if number]
        fit = f"to fit a context of {self.context:,} tokens."
        return [f"Clipped {' and '.join(parts)} {fit}"] if parts else []


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first(trace: Trace, requests: int) -> Trace:
    return replace(trace, requests=trace.requests[:requests])


def select(trace: Trace, indices: Sequence[int]) -> Trace:
    """Keeps these requests, in this order.

    If the turn before one of them is left out, the prefix that they share counts as cached.
    """
    moved_to = {old: new for new, old in enumerate(indices)}
    rows = []
    for new, old in enumerate(indices):
        if (row := trace.requests[old]).after:
            after = tuple(moved_to[each] for each in row.after if moved_to.get(each, new) < new)
            if not after and not row.cached_tokens:
                shared = set(trace.requests[row.after[0]].blocks).intersection(row.blocks)
                row = row._replace(cached_tokens=len(shared) * trace.block_tokens)
            row = row._replace(after=after)
        rows.append(row)
    return replace(trace, requests=rows)


def open_loop(trace: Trace) -> Trace:
    return replace(trace, requests=[row._replace(after=()) for row in trace.requests])


def at_once(trace: Trace) -> Trace:
    """Sends every request at time 0, except that a turn still waits for the last reply."""
    rows = [row._replace(arrived_at=0.0, pause_s=0.0) for row in trace.requests]
    return replace(trace, requests=rows)


def mean_rate(trace: Trace) -> float | None:
    """Requests a second. None if they all arrive at once."""
    rows = trace.requests
    span = rows[-1].arrived_at - rows[0].arrived_at if rows else 0.0
    return (len(rows) - 1) / span if span > 0 else None


def at_rate(trace: Trace, rate: float) -> Trace:
    """Stretches time evenly, so bursts keep their shape. The first request arrives at 0."""
    rows = trace.requests
    if len(rows) < 2:
        return trace
    if (recorded := mean_rate(trace)) is None:
        raise ValueError(
            f"all {len(rows):,} requests arrive at one instant, so there is no rate to rescale: "
            "take more requests, or leave the rate out"
        )
    start, stretch = rows[0].arrived_at, recorded / rate
    moved = [
        row._replace(arrived_at=(row.arrived_at - start) * stretch, pause_s=row.pause_s * stretch)
        for row in rows
    ]
    return replace(trace, requests=moved)


def clip(trace: Trace, context: int) -> Clipped:
    """Makes every prompt and its output fit `context`. No request is dropped.

    The prompt gives way first, losing its tail so that its prefix blocks stay true. An output is
    cut only where it would otherwise push its prompt below half of the context.
    """
    if context < 2:
        raise ValueError(f"a context of {context} tokens cannot hold a prompt and an output")
    rows, prompts, outputs = [], 0, 0
    for row in trace.requests:
        wanted = max(row.output_tokens, 1)
        if (each := -(-row.prompt_tokens // row.prompts)) + wanted > context:
            each = min(each, max(context - wanted, context // 2))
            prompt = min(row.prompt_tokens, each * row.prompts)
            output = min(row.output_tokens, context - each)
            prompts += prompt < row.prompt_tokens
            outputs += output < row.output_tokens
            blocks = row.blocks[: prompt // trace.block_tokens]
            row = row._replace(prompt_tokens=prompt, output_tokens=output, blocks=blocks)
        rows.append(row)
    return Clipped(replace(trace, requests=rows), context, prompts, outputs)
