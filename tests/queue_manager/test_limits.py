from itertools import cycle, product

import pytest

from ewsjf_ray.config import LimitSettings
from ewsjf_ray.protocol.messages import Acquire
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.queue_manager.limits import QueueLimits
from ewsjf_ray.scheduling.sizes import Sizes


def flood(limits, models, tenants, priorities=(0, 1)):
    """Of short and long prompts. Returns how many got in."""
    kinds, taken = cycle(product(models, tenants, priorities, (10, 10_000))), 0
    for _, (model, tenant, priority, tokens) in zip(range(20_000), kinds, strict=False):
        try:
            limits.take(object(), Acquire(0, 0.0, model, tenant, priority, 1, Sizes(tokens)))
            taken += 1
        except RequestError:
            pass
    return taken


def test_one_tenants_flood_of_every_kind_leaves_room_for_another_tenant():
    limits = QueueLimits(LimitSettings(max_waiting=16_384))
    assert flood(limits, "a", ["loud"]) == pytest.approx(0.95 * 16_384, abs=2)
    assert flood(limits, "a", ["quiet"]) > 400


def test_a_new_tenant_in_each_call_leaves_room_for_another_model():
    limits = QueueLimits(LimitSettings(max_waiting=16_384))
    flood(limits, "a", map(str, range(20_000)), priorities=[1])
    assert flood(limits, "b", "s") > 350


def test_batch_work_leaves_half_of_the_room_whoever_sends_it():
    limits = QueueLimits(LimitSettings(max_waiting=16_384))
    assert flood(limits, "ab", map(str, range(20_000)), priorities=[2]) == 16_384 / 2
    assert flood(limits, "a", ["chat"], priorities=[0]) > 7000


def test_a_flood_of_one_model_by_many_tenants_leaves_room_for_another_model():
    limits = QueueLimits(LimitSettings(max_waiting=16_384))
    flood(limits, "a", "stuvwxyz")
    assert flood(limits, "b", "s") > 350
