"""The vLLM flags that an engine gets when the operator sets none."""

import json

import pytest

from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation.default_flags import default_flags
from ewsjf_ray.simulation.profiles import PROFILES, REFERENCE, profile_for
from ewsjf_ray.vllm_api.defaults import with_defaults, without_refused_defaults
from ewsjf_ray.vllm_api.flags import command_line, normalize, scheduling_flags

BUDGET, THRESHOLD = "max-num-batched-tokens", "long-prefill-token-threshold"
RETENTION = "prefix-cache-retention-interval"
TIGHT = Slo(ttft=0.01)


def chunk(profile, slo=None):
    return default_flags(profile, slo).long_prefill_token_threshold


@pytest.mark.parametrize("slo", [None, TIGHT])
@pytest.mark.parametrize("name", PROFILES)
def test_a_step_has_room_beside_a_chunk_and_a_chunk_is_well_past_cuda_graphs(name, slo):
    flags = default_flags(PROFILES[name], slo)
    assert flags.max_num_batched_tokens >= 2 * flags.long_prefill_token_threshold >= 2048


def test_the_tightest_class_shortens_the_chunks():
    fast = PROFILES["llama3.1-8b-h100"]
    loose, with_chat = Slo(ttft=10), Slo(ttft=10, classes={"interactive": {"tpot": 0.03}})
    assert chunk(fast, with_chat) < chunk(fast, loose) == chunk(fast)


def test_a_tight_first_token_lengthens_the_chunks_and_a_tight_time_per_token_shortens_them():
    large, fast = PROFILES["llama2-13b-a100"], PROFILES["llama3.1-8b-h100"]
    assert chunk(large, Slo(ttft=1)) > chunk(large, Slo(ttft=30))
    assert chunk(fast, Slo(tpot=0.03)) < chunk(fast, Slo(tpot=1))


def test_chunks_are_larger_where_each_mixed_step_slows_the_replies():
    profile = PROFILES["llama2-70b-a100"]
    assert chunk(profile) > chunk(profile.changed(mixed_context_token_s=0))


def test_a_mixture_of_experts_gets_larger_chunks_than_a_dense_model(test_data):
    experts, dense = (
        profile_for(str(test_data / "models" / name), "h200")
        for name in ("Qwen3-30B-A3B", "Qwen3-32B")
    )
    assert chunk(experts) > chunk(dense) and chunk(experts, TIGHT) > chunk(dense, TIGHT)


@pytest.mark.parametrize(("model", "least"), [("gemma-4-26B-A4B", 2496), ("Qwen3.5-27B", 1568)])
def test_no_slo_cuts_a_chunk_below_a_video_or_two_mamba_blocks(test_data, model, least):
    assert chunk(profile_for(str(test_data / "models" / model), "h100"), TIGHT) >= least


@pytest.mark.parametrize(
    ("model", "interval"),
    [
        ("gpt-oss-20b", 2048),
        ("gemma-4-26B-A4B", 8192),
        ("Qwen3.5-27B", "None"),
        ("Qwen3-8B", None),
        ("DeepSeek-V3", None),
    ],
)
def test_a_model_that_would_forget_a_document_keeps_states_along_it(test_data, model, interval):
    folder = str(test_data / "models" / model)
    assert with_defaults({}, REFERENCE, model=folder).get(RETENTION) == interval
    assert with_defaults({RETENTION: 0}, REFERENCE, model=folder)[RETENTION] == 0


@pytest.mark.parametrize(
    ("given", "budget", "threshold"),
    [
        ({}, 2048, 1024),
        ({BUDGET: 1000, THRESHOLD: 0}, 1000, 0),
        ({BUDGET: "1K"}, "1K", 512),
        ({THRESHOLD: 3000}, 6000, 3000),
        ({THRESHOLD: None}, 2048, None),
        ({"max-model-len": 600}, 2048, 600),
        ({"max-num-seqs": 5000}, 5000, 1024),
        ({"enable-chunked-prefill": False}, None, None),
    ],
)
def test_the_operators_flags_win_and_ours_stay_valid_beside_them(given, budget, threshold):
    flags = with_defaults(given, REFERENCE)
    assert (flags.get(BUDGET), flags.get(THRESHOLD)) == (budget, threshold)
    assert flags["enable-prompt-tokens-details"] is True


def test_the_threshold_stays_within_a_short_models_context(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"max_position_embeddings": 1024}))
    assert with_defaults({}, REFERENCE, model=str(tmp_path))[THRESHOLD] == 1024


def test_only_a_flag_of_ours_that_vllm_names_is_given_up():
    flags = {BUDGET: 4096, THRESHOLD: 2048, RETENTION: 2048, "seed": 1}
    error = "ValueError: prefix_cache_retention_interval is set but this model has no window"
    assert flags.keys() - without_refused_defaults(flags, [error]) == {RETENTION}
    theirs = flags | {RETENTION: 100}
    assert without_refused_defaults(theirs, [error]) == theirs


@pytest.mark.parametrize(
    ("vllm_args", "words"),
    [
        ({"-cc.pass_config.fuse": True}, ["--compilation-config.pass_config.fuse", "true"]),
        ({"-ep": True, "-O3": True, "-dpl": 2}, ["--enable-expert-parallel", "-O3", "-dpl", "2"]),
    ],
)
def test_short_flags_reach_vllm_in_a_form_that_it_reads(vllm_args, words):
    assert command_line(normalize(vllm_args)) == words


def test_an_engine_runs_no_more_sequences_than_it_keeps_active():
    assert scheduling_flags({"max-num-seqs": 256, "max-num-active-seqs": 8}).max_num_seqs == 8
