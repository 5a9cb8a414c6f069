"""Settings are refused by name, and all of them are documented."""

import re
from pathlib import Path

import pytest
from pydantic import BaseModel

from ewsjf_ray import config
from ewsjf_ray.plugin.ewsjf_vllm_guard import KEY_ENV
from ewsjf_ray.scheduling import policy

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/settings.md").read_text()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ({"engin": {}}, "engin: unknown key"),
        ({"engine": {"backend": "tgi"}}, "engine.backend"),
        ({"engine": {"backend": "external"}}, "at least one entry in urls"),
        ({"engine": {"replicas": 0}}, "engine.replicas"),
        ({"router": {"replicas": 0}}, "router.replicas"),
        ({"tuning": {"every": "soon"}}, "tuning.every: 'soon' is not a duration"),
        ({"limits": {"max_wait": float("nan")}}, "limits.max_wait"),
        ({"scheduler": {"guard": {"share": 0}}}, "scheduler.guard.share"),
        ({"slo": {"tpot": "fast"}}, "slo.tpot: 'fast' is not a duration"),
        ({"slo": {"ttft": 0}}, "slo.ttft"),
        ({"slo": {"ttft": True}}, "slo.ttft: must be a duration"),
        ({"slo": {"ttft_per_1k_tokens": 0}}, "ttft_per_1k_tokens of 0"),
        ({"slo": {"ttft": "5s"}, "limits": {"max_wait": "1s"}}, "5 s, but limits.max_wait"),
        ({"access": {"keys": [{"tenant": "a"}]}}, "exactly one of env and sha256"),
    ],
)
def test_a_wrong_setting_is_named(args, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        config.load_settings(args)


def test_a_key_pasted_into_the_config_is_not_repeated():
    with pytest.raises(ValueError) as raised:
        config.load_settings({"access": {"keys": [{"key": "sk-secret"}]}})
    assert "sk-secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "seconds"), [("10m", 600), ("1.5h", 5400), (30, 30), (None, None)]
)
def test_durations(text, seconds):
    assert config.load_settings({"tuning": {"every": text}}).tuning.every == seconds


def test_the_documented_variables_are_those_that_the_code_reads():
    source = "".join(path.read_text() for path in ROOT.glob("ewsjf_ray/**/*.py"))
    read = set(re.findall(r'"(EWSJF_\w+)"', source)) - {KEY_ENV}
    assert set(re.findall(r"EWSJF_\w+", PAGE)) == read


def test_every_setting_is_documented():
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", PAGE))))
    models = [*vars(config).values(), *vars(policy).values()]
    models = [model for model in models if isinstance(model, type) and issubclass(model, BaseModel)]
    assert {name for model in models for name in model.model_fields} <= documented
