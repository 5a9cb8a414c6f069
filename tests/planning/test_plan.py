"""`ewsjf plan`."""

import json

import pytest
import yaml
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.config import load_settings
from ewsjf_ray.engines.layout import settle_all
from ewsjf_ray.planning.fleet import lowest_that_passes
from ewsjf_ray.simulation.profiles import PROFILES, save_profile

SLO = ("--slo-ttft=0.4", "--slo-ttft-per-1k-tokens=500ms", "--slo-tpot=0.15")
LLAMA_70B = "meta-llama/Llama-3.1-70B-Instruct"


@pytest.fixture
def plan(tmp_path):
    def plan(*words, requests=12):
        words = ["plan", "mixed", f"--requests={requests}", "--output", tmp_path / "plan", *words]
        return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)

    return plan


def settled_engine(report, gpus):
    with open(report["config"]) as file:
        (application,) = yaml.safe_load(file)["applications"]
    return settle_all(load_settings(application["args"]), [gpus], quiet=True).engine


def test_the_search_finds_the_lowest_count_from_any_guess():
    for lowest in range(1, 12):
        for guess in range(12):
            found = lowest_that_passes(lowest.__le__, guess, most=10)
            assert found == (lowest if lowest <= 10 else None)


def test_a_plan_gives_the_fewest_engines_a_range_and_a_config(plan, tmp_path):
    report = json.loads(plan(*SLO, "--rate=20", "--trials=4", "--json", requests=100).stdout)
    ours, stock, *_ = report["results"]
    engines, (low, high) = report["engines"], report["engines_range"]
    assert report["simulated"] and report["slo_attainment"] >= 0.99
    assert low <= engines <= high and 1 < engines <= stock["engines"]
    assert ours["attainment_by_engines"]["1"] < 0.99
    assert settled_engine(report, gpus=64).replicas == engines
    assert (tmp_path / "plan/attainment.png").read_bytes().startswith(b"\x89PNG")

    again = plan(*SLO)
    assert again.exit_code == 2 and "was left as it is" in again.stderr


@pytest.mark.parametrize(("h200_price", "chosen"), [(2, "h200"), (30, "a100")])
def test_prices_choose_between_gpus_that_hold_the_model(plan, h200_price, chosen):
    hardware = ["--model", LLAMA_70B, "--gpu=a100", "--gpu=h200"]
    sizes = ["--tensor-parallel-size=1", "--tensor-parallel-size=4"]
    prices = [f"--price=h200={h200_price}", "--price=2.9"]
    result = plan("--slo-ttft=5", *hardware, *sizes, *prices, "--json")
    report = json.loads(result.stdout)
    assert report["gpu"] == chosen and "does not fit 1 x a100" in result.stderr
    assert report["hourly_cost"] == min(each["hourly_cost"] or 1e9 for each in report["hardware"])
    assert settled_engine(report, gpus=64).gpus == 4


def test_a_profile_file_brings_its_model_and_its_gpus(plan, tmp_path):
    save_profile(PROFILES["llama2-70b-a100"].changed(name="ours"), tmp_path / "70b.json")
    report = json.loads(plan("--slo-ttft=9", "--profile", tmp_path / "70b.json", "--json").stdout)
    engine = settled_engine(report, gpus=8)
    assert (engine.model, engine.gpus) == ("meta-llama/Llama-2-70b-chat-hf", 4)


def test_a_plan_says_when_a_rival_needs_no_more(plan):
    assert "EWSJF saves no hardware here" in plan("--slo-ttft=60").stdout


def test_a_plan_says_when_no_count_can_meet_the_slo(plan, tmp_path):
    result = plan("--slo-ttft=1ms", "--max-engines=4")
    assert result.exit_code == 1
    assert "No number of engines up to 4 meets" in result.stdout and "Simulated" in result.stdout
    assert not (tmp_path / "plan/serve_config.yaml").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--gpu=h100"], "give both --model and --gpu"),
        (["--price=a100=cheap"], "--price takes a number"),
        (["--price=h100=2"], "there is none for a100"),
        (["--model", LLAMA_70B, "--gpu=l40s", "--tensor-parallel-size=1"], "does not fit"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(plan, tmp_path, words, cause):
    result = plan(*SLO, *words)
    assert result.exit_code == 2 and cause in result.stderr
    assert not (tmp_path / "plan").exists()
