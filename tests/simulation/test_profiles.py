"""Step times, their fit, and profiles in files."""

import json
from dataclasses import asdict, replace

import pytest

from ewsjf_ray.simulation.fitting import Sample, Work, errors, fit_times
from ewsjf_ray.simulation.profiles import PROFILES, REFERENCE, load_profile, save_profile

A100, H100 = PROFILES["llama3.1-8b-a100"], PROFILES["llama3.1-8b-h100"]
STEPS = [Work(512, 512**2), Work(2048, 2048**2), Work(2048, 8 * 256**2, 4, 900), Work(32, 1024)]
STEPS += [Work(0, 0, 1, 100), Work(0, 0, 64, 6400), Work(0, 0, 8, 32_000), Work(128, 128**2)]
DECODE_TERMS = ["step_s", "decode_sequence_s", "context_token_s"]


def samples(times, steps):
    return [Sample(times.step(*work), [work]) for work in steps]


def test_a_small_step_costs_the_floor_and_a_large_one_its_tokens():
    times = A100.times
    assert times.step(32, 32**2, 0, 0) == pytest.approx(times.idle_step_s, rel=0.05)
    assert times.step(8192, 8192**2, 0, 0) == pytest.approx(times.prefill(0, 8192), rel=0.01)
    assert times.prefill(0, 300) + times.prefill(300, 900) == pytest.approx(times.prefill(0, 900))


def test_a_chunk_slows_a_full_batch_on_an_a100_and_one_long_decode_on_any_gpu():
    def context_s(times, chunk, sequences, tokens):
        return times.step(chunk, chunk**2, sequences, tokens) - times.step(
            chunk, chunk**2, sequences, 0
        )

    def slowdown(times, *batch):
        return context_s(times, 512, *batch) / context_s(times, 0, *batch)

    assert 1.3 < slowdown(A100.times, 64, 128_000) < 2.5
    assert slowdown(H100.times, 64, 128_000) == pytest.approx(1, abs=0.02)
    assert slowdown(H100.times, 1, 32_768) > 4


def test_scaled_times_scale_every_step():
    times = replace(A100.times, experts_s=0.02, experts_half_tokens=16)
    assert errors(times.scaled(3), samples(times, STEPS)) == pytest.approx([2] * len(STEPS))


def test_fitting_recovers_an_engine_far_from_where_it_starts():
    terms = [term for term, value in asdict(A100.times).items() if value and term.endswith("_s")]
    measured = samples(PROFILES["llama2-70b-a100"].times.scaled(20), STEPS)
    assert abs(errors(fit_times(measured, A100.times, terms), measured)).max() < 0.01


@pytest.mark.parametrize("seconds", [[], [0], [float("nan")]])
def test_fitting_refuses_samples_without_a_time(seconds):
    with pytest.raises(ValueError, match="time above 0"):
        fit_times([Sample(each, STEPS) for each in seconds], A100.times, DECODE_TERMS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_profile_loads(tmp_path, encoding):
    path = tmp_path / "profile.json"
    save_profile(H100, path)
    path.write_text(path.read_text(), encoding=encoding)
    assert load_profile(str(path)) == H100


def test_a_file_of_the_first_format_keeps_its_times_and_is_saved_in_the_second(tmp_path):
    stored = {"format_version": 1, "name": "mine", "step_s": 0.02, "prefill_token_s": 1e-4}
    stored |= {"prefill_token_squared_s": 1e-9, "decode_sequence_s": 2e-4, "context_token_s": 5e-7}
    stored |= {"kv_tokens": 9000, "max_model_len": 4096}
    path = tmp_path / "profile.json"
    path.write_text(json.dumps(stored))
    profile = load_profile(str(path))
    assert profile.times.step(100, 10**6, 10, 2000) == pytest.approx(0.034)
    assert profile.times.front_end(100) == 0
    save_profile(profile, path)
    assert json.loads(path.read_text()).items() >= (stored | {"format_version": 2}).items()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.019", "NaN", "step_s: .*finite"),
        ("0.019", "0", "step_s must be above 0"),
        ("8e-9", "-1", "prefill_token_squared_s must not be negative"),
        ('"step_s"', '"step_ms"', "step_ms: unknown key"),
        ('"format_version":2', '"format_version":3', "format_version"),
        ("55000", "4096", "max_model_len is above kv_tokens"),
        ("}", "", "not JSON .*line 1"),
    ],
)
def test_a_bad_profile_is_refused_with_its_cause(tmp_path, old, new, cause):
    (tmp_path / "profile.json").write_text(REFERENCE.model_dump_json().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        load_profile(str(tmp_path / "profile.json"))


def test_an_unknown_name_lists_the_built_in_profiles():
    with pytest.raises(ValueError, match="llama2-13b-a100"):
        load_profile("llama2-13b")
