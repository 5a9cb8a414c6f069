import json

import pytest

from benchmarks.fit_profiles import derive
from ewsjf_ray.simulation.fitting import COEFFICIENTS, Sample, fit_profile
from ewsjf_ray.simulation.profiles import PROFILES, REFERENCE, load_profile, save_profile

STEPS = [(512, 512**2, 0, 0), (2048, 2048**2, 0, 0), (2048, 8 * 256**2, 4, 900)]
STEPS += [(0, 0, 1, 100), (0, 0, 64, 6400), (0, 0, 8, 32_000)]


def samples(profile, steps):
    return [Sample(profile.step_seconds(*work), 1, *work) for work in steps]


def test_the_built_in_profiles_follow_from_the_public_timings(test_data):
    fits = derive(test_data / "timings")
    assert [fit.profile.name for fit in fits] == list(PROFILES)
    for profile, mean_error, worst_error in fits:
        for name in COEFFICIENTS:
            shipped = getattr(PROFILES[profile.name], name)
            assert getattr(profile, name) == pytest.approx(shipped, rel=1e-3)
        assert mean_error < 0.08
        assert worst_error < 0.5


def test_fitting_recovers_known_coefficients():
    true = PROFILES["llama2-70b-a100"]
    fit = fit_profile(samples(true, STEPS), REFERENCE)
    for name in COEFFICIENTS:
        assert getattr(fit.profile, name) == pytest.approx(getattr(true, name), rel=1e-3)
    assert fit.profile.kv_tokens == REFERENCE.kv_tokens
    assert fit.worst_error < 1e-3


def test_a_coefficient_that_no_sample_exercises_keeps_its_prior():
    fit = fit_profile(samples(PROFILES["llama2-70b-a100"], STEPS[3:]), REFERENCE)
    assert fit.profile.prefill_token_s == REFERENCE.prefill_token_s
    assert fit.profile.step_s == pytest.approx(0.04219)


@pytest.mark.parametrize("bad", [[], [Sample(0)], [Sample(float("nan"))]])
def test_fitting_refuses_samples_without_a_time(bad):
    with pytest.raises(ValueError, match="time above 0"):
        fit_profile(bad, REFERENCE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_profile_loads(tmp_path, encoding):
    path = tmp_path / "profile.json"
    save_profile(REFERENCE, path)
    path.write_text(path.read_text(), encoding=encoding)
    assert load_profile(str(path)) == REFERENCE


def test_the_first_stored_format_stays_readable(tmp_path):
    stored = {"format_version": 1, "name": "mine", "step_s": 0.02, "prefill_token_s": 1e-4}
    stored |= {"prefill_token_squared_s": 1e-9, "decode_sequence_s": 2e-4, "context_token_s": 5e-7}
    stored |= {"kv_tokens": 9000, "max_model_len": 4096}
    stored |= {"max_num_batched_tokens": 512, "max_num_seqs": 64}
    (tmp_path / "profile.json").write_text(json.dumps(stored))
    assert load_profile(str(tmp_path / "profile.json")).model_dump().items() >= stored.items()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.019", "NaN", "step_s: .*finite"),
        ('"step_s"', '"step_ms"', "step_ms: unknown key"),
        ('"format_version":1', '"format_version":2', "format_version"),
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
