from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.vllm_api.readings import Reading, parse_reading

TWO_RANKS = """\
# TYPE vllm:num_requests_waiting gauge
vllm:num_requests_waiting{engine="0"} 2.0
vllm:num_requests_waiting{engine="1"} 3.0
vllm:num_requests_waiting_by_reason{engine="0",reason="capacity"} 2.0
vllm:kv_cache_usage_perc{engine="0"} 0.25
vllm:kv_cache_usage_perc{engine="1"} 0.75
vllm:prompt_tokens_total{engine="0"} 100.0
vllm:prompt_tokens_cached_total{engine="0"} 64.0
vllm:generation_tokens_total{engine="1"} 11.0
vllm:cache_config_info{engine="0",kv_cache_size_tokens="800",enable_prefix_caching="False"} 1.0
vllm:cache_config_info{engine="1",kv_cache_size_tokens="800",enable_prefix_caching="False"} 1.0
"""


def test_data_parallel_ranks_are_read_together_and_each_alone():
    reading = parse_reading(TWO_RANKS)
    assert reading == Reading(0.5, 5, 111, 1600, False, 100, 64)
    each = {rank: (own.kv_usage, own.waiting) for rank, own in reading.ranks.items()}
    assert each == {0: (0.25, 2), 1: (0.75, 3)}


def test_the_names_of_older_releases_are_read():
    text = "vllm:gpu_cache_usage_perc 0.1\n"
    text += 'vllm:cache_config_info{num_gpu_blocks="9",block_size="16"} 1'
    assert parse_reading(text) == Reading(kv_usage=0.1, kv_tokens=144)


def test_what_is_not_a_number_is_not_a_reading():
    text = "<html>\nvllm:kv_cache_usage_perc NaN\nvllm:num_requests_waiting{ oops"
    assert parse_reading(text) == Reading()


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(TWO_RANKS)), st.integers(0, 20), st.text('{}",=\\ \n#e9-.', max_size=6))
def test_damaged_metrics_never_raise(start, removed, inserted):
    reading = parse_reading(TWO_RANKS[:start] + inserted + TWO_RANKS[start + removed :])
    assert 0 <= (reading.kv_usage or 0) <= 1
