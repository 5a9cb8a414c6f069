"""Fits a profile to a running server, from the outside.

Each probe is a batch of equal requests sent at once. The engine model says how much work of each
kind such a batch takes, the server says how long, and least squares prices each kind.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ewsjf_ray.loadgen.client import Options, replay
from ewsjf_ray.loadgen.prompts import TEMPLATE_TOKENS
from ewsjf_ray.loadgen.server import Server
from ewsjf_ray.simulation.engine import EngineModel, Flags, Sequence
from ewsjf_ray.simulation.fitting import COEFFICIENTS, Fit, Sample, fit_profile
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.workloads.trace import Trace, TraceRequest


class Probe(NamedTuple):
    requests: int
    prompt_tokens: int
    output_tokens: int


SETTLE_S = 0.1
WARM_UP = Probe(4, 512, 8)
TINY = Probe(1, 1, 16)
"""Its first token takes one step, as each later one does, plus the delay of network and API."""
PROBES = (
    TINY,
    *(Probe(1, length, 1) for length in (256, 512, 1024, 2048, 4096)),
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
) -> Fit:
    """`limits` gives all but the coefficients. The server must be otherwise idle."""
    probes = [_shrunk(probe, limits) for probe in PROBES]
    await _time(server, _shrunk(WARM_UP, limits), options)  # The first calls compile and allocate.
    measured: list[list[tuple[float, float]]] = [[] for _ in probes]
    for _ in range(rounds):
        for probe, times in zip(probes, measured, strict=True):
            times.append(await _time(server, probe, options))
            on_probe()
    spans = np.median(measured, axis=1)
    first_token_s, decode_s = spans[PROBES.index(TINY)]
    delay = first_token_s - decode_s / (TINY.output_tokens - 1)
    spans[:, 0] -= np.clip(delay, 0, spans[:, 0] / 2)
    samples = [
        Sample(seconds, *work)
        for probe, times in zip(probes, spans, strict=True)
        for seconds, work in zip(times, _work(probe, limits), strict=True)
        if work.any()
    ]
    return fit_profile(samples, limits)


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


def _work(probe: Probe, limits: Profile) -> np.ndarray:
    """For each of `_time`'s two spans, the amount of work that each coefficient prices."""
    work = np.zeros((2, len(COEFFICIENTS)))
    for column, priced in enumerate(COEFFICIENTS):
        unit = limits.model_copy(update={name: float(name == priced) for name in COEFFICIENTS})
        engine = EngineModel(unit, Flags())
        first, *others = (Sequence(*probe[1:]) for _ in range(probe.requests))
        engine.add(first)
        prefilled = finished = 0
        while finished < probe.requests:
            step = engine.step()
            # An idle engine starts on the first before the others have reached it.
            while others:
                engine.add(others.pop())
            work[int(prefilled == probe.requests), column] += step.seconds
            prefilled += len(step.first_tokens)
            finished += len(step.finished)
    return work
