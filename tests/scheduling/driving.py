"""Shorthand for driving a scheduler by hand."""

from typing import get_args

from ewsjf_ray.scheduling.backlog.ordering import OrderingName
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes

ORDERINGS = get_args(OrderingName)
ROOMY = Capacity(kv_tokens=100_000, long_prefill_token_threshold=512)
ONE_AT_A_TIME = Capacity(kv_tokens=100_000, max_num_seqs=1)


def scheduler_with(*capacities, ordering="ewsjf", spans=(), slo=None, **policy):
    """Engines are named "0", "1" and so on."""
    scheduler = Scheduler(Policy.model_validate(policy), ordering)
    scheduler.slo = Slo.model_validate(slo or {})
    scheduler.repartition(spans, 0.0)
    for number, capacity in enumerate(capacities):
        scheduler.add_engine(str(number), capacity)
    return scheduler


def request_of(at, prompt_tokens, **fields):
    sizes = {name: fields.pop(name) for name in Sizes.__struct_fields__ if name in fields}
    return Request(at, Sizes(prompt_tokens, **sizes), **fields)


def submit(scheduler, *lengths, at=0.0, **fields):
    requests = [request_of(at, length, **fields) for length in lengths]
    for request in requests:
        scheduler.submit(request, at)
    return requests


def with_traffic(scheduler, *lengths, at=0.0):
    """The latest arrivals stand for those to come."""
    for request in submit(scheduler, *lengths, at=at):
        scheduler.cancel(request, at)
    return scheduler


def start(scheduler, *lengths, at=0.0, **fields):
    """Admits these requests one by one, and gives each its first token. Returns their leases."""
    leases = []
    for length in lengths:
        submit(scheduler, length, at=at, **fields)
        (lease,) = scheduler.dispatch(at)
        scheduler.first_token(lease, at)
        leases.append(lease)
    return leases


def blocks(tokens, first=0):
    return tuple(range(first, first + tokens // 128))


def admitted(scheduler, now=0.0):
    return [lease.request.sizes.prompt_tokens for lease in scheduler.dispatch(now)]


def serve(scheduler, now=0.0, count=None, output_tokens=None):
    """Finishes each request as soon as it is admitted. Returns the leases in order."""
    served = []
    while (count is None or len(served) < count) and (leases := scheduler.dispatch(now)):
        served += leases
        for lease in leases:
            scheduler.release(lease, now, output_tokens)
    return served
