"""What a request costs a typical engine, and how soon it must be answered."""

from math import ceil, inf

from ewsjf_ray.scheduling.harm import delay_harm
from ewsjf_ray.scheduling.objective import Objective
from ewsjf_ray.scheduling.request import Priority, Request
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.scheduling.traffic import Arrival

STEPS_BEFORE_FIRST = 1.5
"""On a busy engine a new request waits for the step that runs and the one that is planned."""
SHORTEST_S = 1e-4
"""A gateway may give a limit of 0, and limits are divided by."""


def set_length(request: Request, length: int, times: StepTimes) -> None:
    """Sets the tokens that it has left to compute, and their price: the paper's C_prefill."""
    prompts = request.sizes.prompts
    stop = request.sizes.prompt_tokens / prompts
    request.length = length
    request.price = times.idle_step_s + prompts * times.prefill(stop - length / prompts, stop)


def set_objective(request: Request, asked: Objective, slowdown: float, times: StepTimes) -> None:
    """With no limit on its first token, it gets `slowdown` times its time on an idle engine."""
    ttft_s, request.tpot_limit = asked
    request.has_deadline = ttft_s < inf
    if not request.has_deadline and request.priority is not Priority.BATCH:
        ttft_s = slowdown * (request.price + times.front_end(request.sizes.prompt_tokens))
    request.ttft_limit = max(ttft_s, SHORTEST_S)


def engine_seconds(request: Request, output_tokens: float, times: StepTimes) -> float:
    """What a request and its reply will add to an engine's steps."""
    sizes = request.sizes
    token_s = times.reply_token(sizes.prompt_tokens / sizes.prompts + output_tokens / 2)
    return request.price - times.idle_step_s + sizes.sequences * output_tokens * token_s


def as_arrival(request: Request, chunk: int, times: StepTimes, now: float) -> Arrival:
    steps = STEPS_BEFORE_FIRST + ceil(request.length / chunk)
    spare_s = request.ttft_limit - (request.price - times.idle_step_s)
    return Arrival(
        at=now,
        length=request.length,
        longest_step_s=max(spare_s / steps, times.idle_step_s, SHORTEST_S),
        has_deadline=request.has_deadline,
        delay_harm=delay_harm(request),
    )
