from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.stats.recent import KEPT_REQUESTS, KEPT_SAMPLES, Recent
from ewsjf_ray.queue_manager.stats.record import Record


def ended(prompt_tokens, ttft=None, *, cached=0, **fields):
    return Record(
        outcome=Outcome.COMPLETED,
        streamed=True,
        prompt_tokens=prompt_tokens,
        expected_uncached_tokens=prompt_tokens - cached,
        ttft_s=ttft,
        **fields,
    )


def test_ttft_is_by_class_over_the_last_minute():
    recent = Recent()
    recent.observe(ended(10, ttft=99), now=0)
    for hundredths in range(1, 101):
        recent.observe(ended(512, ttft=hundredths / 100), now=50)
    recent.observe(ended(513, ttft=7), now=50)
    recent.observe(ended(513), now=50)
    recent.observe(ended(513, ttft=900, priority="batch"), now=50)
    assert recent.summary(now=70)["ttft"] == {
        "short": {"count": 100, "p50_s": 0.5, "p99_s": 0.99},
        "long": {"count": 1, "p50_s": 7, "p99_s": 7},
    }
    assert recent.summary(now=200)["ttft"]["short"] == {"count": 0, "p50_s": None, "p99_s": None}


def test_each_length_falls_in_a_bin_that_holds_its_uncached_part():
    for length in (1, 2, 3, 64, 1000, 1024, 131_072):
        recent = Recent()
        recent.observe(ended(length + 128, cached=128), now=0)
        recent.observe(Record(outcome=Outcome.INVALID_REQUEST), now=0)
        (only,) = recent.summary(now=0)["lengths"]
        assert only["min_len"] <= length < only["max_len"]
        assert only["count"] == 1


def test_what_is_kept_is_bounded_and_each_point_covers_its_own_interval():
    recent = Recent()
    for second in range(2 * KEPT_REQUESTS):
        recent.observe(ended(100, ttft=second), now=0)
        recent.sample(waiting=second, in_flight=1, now=second)
    summary = recent.summary(now=second + 1)
    assert summary["lengths"][0]["count"] == KEPT_REQUESTS
    assert len(summary["timeline"]) == KEPT_SAMPLES
    assert summary["timeline"][-1] == {
        "age_s": 1,
        "waiting": second,
        "in_flight": 1,
        "short_ttft_s": second,
        "long_ttft_s": None,
    }
