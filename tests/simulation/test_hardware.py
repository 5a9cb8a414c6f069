"""Profiles worked out from a `config.json`, against published sizes and measured runs."""

import json

import pytest
from typer.testing import CliRunner

from benchmarks import fit_profiles
from benchmarks.validation import h100, rtx
from benchmarks.validation.comparison import mean_error
from ewsjf_ray.cli.main import app
from ewsjf_ray.config import EngineSettings
from ewsjf_ray.simulation.hardware.derive import EngineOptions, read_shape
from ewsjf_ray.simulation.hardware.gpus import GPUS
from ewsjf_ray.simulation.hardware.model_config import BUILT_IN_CONFIGS
from ewsjf_ray.simulation.profiles import (
    LLAMA_3_8B,
    LLAMA_3_70B,
    PROFILES,
    load_profile,
    prior_profile,
    profile_for,
)


def ewsjf_profile(*arguments):
    return CliRunner().invoke(app, ["profile", *map(str, arguments)])


def model_with(folder, **changes):
    (folder / "config.json").write_text(json.dumps(BUILT_IN_CONFIGS[LLAMA_3_8B] | changes))
    return str(folder)


@pytest.mark.parametrize(
    ("name", "gigabytes", "features"),
    [
        ("Meta-Llama-3.1-8B", 16.1, ()),
        ("Meta-Llama-3.1-70B", 141, ()),
        ("Qwen3-8B", 16.4, ()),
        ("Qwen3-32B", 65.5, ()),
        ("Qwen3-32B-FP8", 34.3, ("quantized",)),
        ("Qwen3-30B-A3B", 61.1, ("experts",)),
        ("Qwen3.5-27B", 55, ("hybrid",)),
        ("gemma-4-26B-A4B", 51.6, ("experts", "sliding_window")),
        ("gpt-oss-20b", 13.8, ("experts", "sliding_window", "quantized")),
        ("DeepSeek-V3", 673, ("experts", "latent_attention", "quantized")),
    ],
)
def test_each_kind_of_model_has_its_size_and_a_profile(test_data, name, gigabytes, features):
    model = str(test_data / "models" / name)
    assert read_shape(model).size_bytes == pytest.approx(gigabytes * 1e9, rel=0.02)
    profile = profile_for(model, "h200", 8)
    assert (profile.features, profile.tensor_parallel_size) == (features, 8)
    assert 0.001 < profile.times.idle_step_s < 0.02


def test_a_mixture_of_experts_is_quick_alone_and_pays_more_for_small_chunks(test_data):
    mixture, dense = (
        profile_for(str(test_data / "models" / name), "h100").times
        for name in ("Qwen3-30B-A3B", "Qwen3-8B")
    )
    assert mixture.idle_step_s < dense.idle_step_s
    assert mixture.step(256, 256**2, 0, 0) > 2 * dense.step(256, 256**2, 0, 0)


def test_what_the_default_flags_need_is_known_with_or_without_a_gpu(test_data):
    hybrid, gemma = (str(test_data / "models" / m) for m in ("Qwen3.5-27B", "gemma-4-26B-A4B"))
    for gpus in (0, 1):
        assert prior_profile(EngineSettings(model=hybrid, gpus=gpus)).mamba_block_tokens == 784
        assert prior_profile(EngineSettings(model=gemma, gpus=gpus)).image_tokens == 2496


def test_an_engine_starts_from_its_own_model_and_gpu_unless_a_profile_is_chosen(tmp_path):
    settings = EngineSettings(model=LLAMA_3_70B, vllm_args={"tensor_parallel_size": 4})
    on_h100 = prior_profile(settings, "NVIDIA H100 80GB HBM3")
    assert on_h100.times == PROFILES["llama3.1-70b-h100-tp4"].times
    assert prior_profile(settings, "NVIDIA B200").model == LLAMA_3_70B
    tight = EngineSettings(model=LLAMA_3_70B, vllm_args={"tp": 2, "gpu-memory-utilization": 0.97})
    assert prior_profile(tight, "h100").gpu == "h100"
    chosen = EngineSettings(model=LLAMA_3_70B, profile="llama3.1-8b-h100")
    assert prior_profile(chosen, "a100") == PROFILES["llama3.1-8b-h100"]
    unknown = EngineSettings(model=model_with(tmp_path, mamba_d_state=16))
    assert prior_profile(unknown, "h100") == PROFILES[unknown.profile]


def test_fp8_makes_room():
    plain = profile_for(LLAMA_3_8B, "l40s")
    cache = profile_for(LLAMA_3_8B, "l40s", 1, EngineOptions(kv_cache_dtype="fp8"))
    weights = profile_for(LLAMA_3_8B, "l40s", 1, EngineOptions(quantization="fp8"))
    assert cache.kv_tokens == pytest.approx(2 * plain.kv_tokens, abs=32)
    assert weights.kv_tokens > plain.kv_tokens
    assert weights.times.idle_step_s < 0.7 * plain.times.idle_step_s


def test_the_command_writes_a_profile_that_knows_its_model_and_gpus(tmp_path):
    path = tmp_path / "profile.json"
    result = ewsjf_profile(
        LLAMA_3_70B, "--gpu", "H100", "--tensor-parallel-size", 4, "--output", path
    )
    assert result.exit_code == 0
    assert "20% off" in result.stdout
    profile = load_profile(str(path))
    assert (profile.model, profile.gpu, profile.tensor_parallel_size) == (LLAMA_3_70B, "h100", 4)


@pytest.mark.parametrize(
    ("changes", "arguments", "cause"),
    [
        ({"num_hidden_layers": 200}, (), "It fits with --tensor-parallel-size 2"),
        ({}, ("--max-model-len", 10**6), "room for only 4"),
        ({"num_attention_heads": 12}, ("--tensor-parallel-size", 8), "do not divide among 8"),
        ({}, ("--tensor-parallel-size", 3), "1, 2, 4 or 8"),
        ({}, ("--gpu", "t4"), "a100, h100, h200, l40s"),
        ({}, ("--gpu-memory-utilization", "nan"), "above 0"),
        ({"ssm_state_size": 128}, (), "Mamba layers"),
        ({"architectures": ["BertModel"]}, (), "BertModel is not a model that generates"),
        ({"layer_types": ["conv"] * 32}, (), "of the type conv"),
        ({"quantization_config": {"quant_method": "hqq"}}, (), "quantized by hqq"),
        ({"num_experts_per_tok": 2}, (), "how many experts"),
        ({"hidden_size": None}, (), "has no hidden_size"),
        ({"hidden_size": "wide"}, (), "'wide', which is not a count"),
        ({"text_config": [1]}, (), "text_config in its config.json is not an object"),
    ],
)
def test_the_command_refuses_by_name(tmp_path, changes, arguments, cause):
    result = ewsjf_profile(model_with(tmp_path, **changes), "--gpu", "h100", *arguments)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_folder_without_a_config_is_refused(tmp_path):
    for folder, cause in ((tmp_path, "config.json: No such file"), (tmp_path / "no", "no such")):
        with pytest.raises(ValueError, match=cause):
            profile_for(str(folder), "h100")


@pytest.mark.slow
@pytest.mark.parametrize("gpu", GPUS.values(), ids=GPUS)
def test_a_gpus_figures_follow_from_its_kernel_times(test_data, gpu):
    for name, (kernel, _) in fit_profiles.fit_gpu(test_data / "gpu/operators", gpu).items():
        is_link = name.startswith("all_reduce")
        shipped = gpu.all_reduce[int(name[-1])] if is_link else getattr(gpu, name)
        assert shipped == pytest.approx(kernel[: len(shipped)], rel=0.02)


@pytest.mark.slow
def test_the_simulator_stays_close_to_runs_on_real_gpus(test_data):
    runs = h100.compare(test_data / "gpu/runs/H100_Llama-3.1-8B", 2000) + rtx.compare(test_data)
    for series, figure, bound in [
        (h100.BELOW_SATURATION, "time per token", 0.06),
        (h100.BELOW_SATURATION, "median TTFT", 0.12),
        (h100.SATURATED, "requests a second", 0.08),
        (rtx.SERIES, "time per token", 0.05),
        (rtx.SERIES, "mean TTFT", 0.1),
    ]:
        assert mean_error(r for r in runs if (r.series, r.figure) == (series, figure)) < bound
