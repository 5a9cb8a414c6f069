"""Tenant limits, on a fake clock."""

import random

import pytest

from ewsjf_ray.config import AccessSettings, load_settings
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.quotas import Quotas
from ewsjf_ray.scheduling.request import Priority, Request
from ewsjf_ray.scheduling.sizes import Sizes


def limited(**limits):
    quotas = Quotas()
    quotas.configure(AccessSettings(tenant_limits={"*": limits}), now=0)
    return quotas


def charge(quotas, now, prompt=100, reply=None, **fields):
    request = Request(now, Sizes(prompt, reply), **fields)
    return quotas.charge(request, ["llama"], now, forced=False)


def refusal(*args, **fields):
    with pytest.raises(RequestError) as refused:
        charge(*args, **fields)
    return refused.value


@pytest.mark.parametrize("seed", range(5))
def test_a_greedy_tenant_gets_its_limit_and_each_retry_after_is_true(seed):
    chance, quotas = random.Random(seed), limited(tokens_per_minute=6000, requests_per_minute=500)
    now = used = 0
    while now < 3600:
        prompt, most = chance.randint(1, 2000), chance.choice([None, 50, 1000])
        try:
            taken = charge(quotas, now, prompt, most)
        except RequestError as error:
            wait_s = int(dict(error.headers)["retry-after-ms"]) / 1000
            assert wait_s <= error.retry_after < wait_s + 1
            if wait_s > 0.002:
                refusal(quotas, now + wait_s - 0.002, prompt, most)
            now += wait_s + 1e-6
            taken = charge(quotas, now, prompt, most)
        tokens = prompt + chance.randint(0, most or 1000)
        taken.settle(tokens, now)
        used += tokens
    assert used == pytest.approx(61 * 6000, abs=6000)


def test_the_headers_are_openais_and_an_unused_reservation_comes_back():
    taken = charge(limited(tokens_per_minute=1200, requests_per_minute=600), 0, 100, 500)
    assert dict(taken.headers(now=0)) == {
        "x-ratelimit-limit-requests": "600",
        "x-ratelimit-remaining-requests": "599",
        "x-ratelimit-reset-requests": "100ms",
        "x-ratelimit-limit-tokens": "1200",
        "x-ratelimit-remaining-tokens": "600",
        "x-ratelimit-reset-tokens": "30s",
    }
    taken.settle(110, now=0)
    assert dict(taken.headers(now=0))["x-ratelimit-remaining-tokens"] == "1090"


def test_a_reply_without_a_token_limit_leaves_a_debt():
    quotas = limited(tokens_per_minute=1000)
    charge(quotas, 0).settle(2500, now=0)
    error = refusal(quotas, 0)
    assert (error.retry_after, dict(error.headers)["x-ratelimit-reset-tokens"]) == (96, "2m30s")


@pytest.mark.parametrize(("prompt", "reply"), [(1001, None), (10, 991)])
def test_a_request_that_can_never_fit_is_not_told_to_come_back(prompt, reply):
    error = refusal(limited(tokens_per_minute=1000), 0, prompt, reply)
    assert (error.outcome, error.retry_after) == (Outcome.OVER_TENANT_LIMIT, None)
    assert "can never fit" in error.message


@pytest.mark.parametrize(
    "limit", [{"open_requests": 10}, {"requests_per_minute": 10}, {"tokens_per_minute": 1000}]
)
def test_batch_work_leaves_half_of_a_limit_to_its_tenants_other_calls(limit):
    quotas = limited(**limit)
    for priority in (Priority.BATCH, Priority.NORMAL):
        for _ in range(5):
            charge(quotas, 0, priority=priority)
        assert refusal(quotas, 0, priority=priority).outcome.status == 429
    assert charge(quotas, 0, tenant="another")


@pytest.mark.parametrize(
    ("models", "adapter", "is_allowed"),
    [(["llama"], "sql", True), (["sql"], "sql", True), (["sql"], None, False), ([], None, False)],
)
def test_a_model_brings_its_adapters_but_not_the_reverse(models, adapter, is_allowed):
    quotas = limited(models=models)
    if is_allowed:
        assert charge(quotas, 0, adapter=adapter)
    else:
        assert refusal(quotas, 0, adapter=adapter).outcome is Outcome.MODEL_NOT_ALLOWED


def test_a_new_limit_counts_what_has_been_spent_and_what_is_open():
    quotas = limited(tokens_per_minute=10_000)
    charge(quotas, 0, 900)
    for limit in ({"tokens_per_minute": 950}, {"open_requests": 1}):
        quotas.configure(AccessSettings(tenant_limits={"default": limit}), now=0)
        assert refusal(quotas, 0).outcome.status == 429


@pytest.mark.parametrize("value", [0, -1, True, 1.5, "many"])
def test_a_wrong_limit_is_refused_by_name(value):
    with pytest.raises(ValueError, match=r"access\.tenant_limits\.a\.open_requests"):
        load_settings({"access": {"tenant_limits": {"a": {"open_requests": value}}}})
