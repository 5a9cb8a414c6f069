"""Fits a profile to a running server, from the outside.

Each probe is a batch of equal requests sent at once. The engine model says which steps such a batch
takes, the server says how long, and least squares finds the step times that agree with both.
"""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ewsjf_ray.loadgen.client import Options, replay
from ewsjf_ray.loadgen.prompts import TEMPLATE_TOKENS
from ewsjf_ray.loadgen.server import Server
from ewsjf_ray.simulation.engine import EngineModel, Flags, Sequence
from ewsjf_ray.simulation.fitting import Sample, Work, errors, fit_times
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.workloads.trace import Trace, TraceRequest


class Probe(NamedTuple):
    requests: int
    prompt_tokens: int
    output_tokens: int


class Calibration(NamedTuple):
    profile: Profile
    mean_error: float
    """Relative to the measured time."""
    worst_error: float


FITTED_TERMS = (
    "step_s",
    "weights_s",
    "dense_token_s",
    "prefill_token_s",
    "prefill_token_squared_s",
    "decode_sequence_s",
    "context_token_s",
)
"""The probes hold too few mixed steps to tell the other terms, which are left at 0."""
MIXED_STEPS_ERROR = 0.05
"""About what leaving those out adds to the error on measured steps."""
SETTLE_S = 0.1
WARM_UP = Probe(4, 512, 8)
TINY = Probe(1, 1, 16)
"""Its first token takes one step, as each later one does, plus the delay of network and API."""
PROBES = (
    TINY,
    *(Probe(1, length, 1) for length in (64, 256, 512, 1024, 2048, 4096)),
    *(Probe(requests, 128, 32) for requests in (1, 4, 16, 48)),
    Probe(1, 3072, 32),
    Probe(6, 1536, 32),
)


async def calibrate(
    server: Server,
    limits: Profile,
    options: Options,
    rounds: int = 3,
    on_probe: Callable[[], None] = lambda: None,
) -> Calibration:
    """`limits` gives all but the step times. The server must be otherwise idle."""
    probes = [_shrunk(probe, limits) for probe in PROBES]
    await _time(server, _shrunk(WARM_UP, limits), options)  # The first calls compile and allocate.
    measured: list[list[tuple[float, float]]] = [[] for _ in probes]
    for _ in range(rounds):
        for probe, times in zip(probes, measured, strict=True):
            times.append(await _time(server, probe, options))
            on_probe()
    spans = np.median(measured, axis=1)
    first_token_s, decode_s = spans[PROBES.index(TINY)]
    front_end_s = max(float(first_token_s - decode_s / (TINY.output_tokens - 1)), 0)
    spans[:, 0] -= np.minimum(front_end_s, spans[:, 0] / 2)
    samples = [
        Sample(seconds, steps)
        for probe, times in zip(probes, spans, strict=True)
        for seconds, steps in zip(times, _steps(probe, limits), strict=True)
        if steps
    ]
    typical = PROFILES["llama2-13b-a100"].times
    start = replace(
        typical.scaled(0),
        front_end_s=round(front_end_s, 5),
        **{term: getattr(typical, term) for term in FITTED_TERMS},
    )
    fitted = fit_times(samples, start, FITTED_TERMS)
    misses = np.abs(errors(fitted, samples))
    mean_error, worst_error = float(misses.mean()), float(misses.max())
    # The limits' model and GPU are placeholders, and a server tells neither.
    error = round(mean_error + MIXED_STEPS_ERROR, 3)
    profile = limits.changed(times=fitted, error=error, model=None, gpu=None)
    return Calibration(profile, mean_error, worst_error)


def _shrunk(probe: Probe, limits: Profile) -> Probe:
    prompt = min(probe.prompt_tokens, limits.max_model_len - probe.output_tokens - TEMPLATE_TOKENS)
    fitting = limits.kv_tokens // (2 * (prompt + probe.output_tokens))
    requests = max(min(probe.requests, fitting, limits.max_num_seqs), 1)
    return Probe(requests, prompt, probe.output_tokens)


async def _time(server: Server, probe: Probe, options: Options) -> tuple[float, float]:
    """Seconds until every request has a first token, and from then to the end."""
    request = TraceRequest(0.0, probe.prompt_tokens, probe.output_tokens)
    # An asynchronous engine runs one more step after a reply's last token.
    await asyncio.sleep(SETTLE_S)
    run = await replay(Trace([request] * probe.requests), server, options)
    for call in run.calls:
        call.raise_on_failure()
        if call.counted("completion_tokens", probe.output_tokens) != probe.output_tokens:
            raise ConnectionError("the server ends outputs early, despite `ignore_eos`")
    timings = run.timings()
    prefilled_at = timings.first_token_at.max()
    return prefilled_at - run.calls[0].sent_at, timings.finished_at.max() - prefilled_at


def _steps(probe: Probe, limits: Profile) -> tuple[list[Work], list[Work]]:
    """The steps in each of `_time`'s two spans."""
    engine = EngineModel(limits, Flags())
    first, *others = (
        Sequence(probe.prompt_tokens, probe.output_tokens) for _ in range(probe.requests)
    )
    engine.add(first)
    prefilling: list[Work] = []
    decoding: list[Work] = []
    prefilled = finished = 0
    while finished < probe.requests:
        step = engine.step()
        # An idle engine starts on the first before the others have reached it.
        while others:
            engine.add(others.pop())
        (decoding if prefilled == probe.requests else prefilling).append(Work(*step.work))
        prefilled += len(step.first_tokens)
        finished += len(step.finished)
    return prefilling, decoding
