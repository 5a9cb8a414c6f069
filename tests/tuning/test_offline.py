"""A round on a trace file, with no application, and with its results behind an fsspec URI."""

import json
import sys

import yaml

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.results import earlier_best
from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.recording import trace_lines
from tests.learning.monitored import POOR, completion_bursts


def test_a_trace_is_tuned_with_no_server(ray_cluster, tmp_path):
    (tmp_path / "trace.jsonl").write_bytes(b"".join(trace_lines(mixed(600, 20))))
    (tmp_path / "poor.json").write_text(POOR.model_dump_json())
    done = ray_cluster.run(
        *(sys.executable, "-m", "ewsjf_ray.cli.tune", tmp_path / "trace.jsonl", "--trials", 3),
        *("--policy", tmp_path / "poor.json", "--state-dir", f"dir://state::file://{tmp_path}"),
    )
    assert done.returncode == 0, done.stderr
    assert "Better policy" in done.stdout

    (folder,) = (tmp_path / "state" / "tuning").iterdir()
    assert Policy.model_validate_json((folder / "policy.json").read_text()) != POOR
    assert json.loads((folder / "round.json").read_text())["format_version"] == 1
    assert len(list(folder.glob("trial-*/result.json"))) == 3
    assert earlier_best(str(tmp_path / "state"))[0] != POOR


def test_a_round_for_an_slo_reports_its_attainment(ray_cluster, tmp_path):
    (tmp_path / "trace.jsonl").write_bytes(b"".join(trace_lines(completion_bursts(20))))
    done = ray_cluster.run(
        *("ewsjf", "tune", tmp_path / "trace.jsonl", "--trials", 3, "--state-dir", tmp_path),
        *(
            "--engines=2",
            "--profile=llama3.1-8b-a100",
            "--slo-ttft=10s",
            "--slo-tpot=60ms",
            "--json",
        ),
    )
    report = json.loads(done.stdout)
    assert report["promoted"] and report["policy"]["admission"]["pace_s"]
    assert report["slo_attainment"] > 0.8


def test_a_plan_gives_the_fewest_engines_and_a_config_that_starts(ray_cluster, tmp_path):
    workload = ("mixed", "--requests=300", "--rate=12", "--slo-ttft=0.4", "--slo-tpot=0.15")
    workload += ("--slo-ttft-per-1k-tokens=500ms",)
    done = ray_cluster.run("ewsjf", "plan", *workload, "--trials=4", "--output", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    plan = json.loads(done.stdout)
    ours, stock, *_ = plan["results"]
    assert plan["simulated"] and plan["slo_attainment"] >= 0.99
    assert 1 < plan["engines"] <= stock["engines"]
    assert ours["attainment_by_engines"]["1"] < 0.99
    assert (tmp_path / "attainment.png").read_bytes().startswith(b"\x89PNG")

    args = yaml.safe_load((tmp_path / "serve_config.yaml").read_text())["applications"][0]["args"]
    with ray_cluster.serve(args | {"state_dir": str(tmp_path / "state")}) as app:
        assert len(app.engine_ids()) == plan["engines"]
        assert app.get("/ewsjf/policy").json() == plan["policy"]
        assert app.status()["slo"]["tpot"] == 0.15
    again = ray_cluster.run("ewsjf", "plan", *workload, "--output", tmp_path)
    assert again.returncode == 2 and "was left as it is" in again.stderr


def test_a_plan_says_plainly_when_no_count_can_meet_the_slo(ray_cluster, tmp_path):
    options = ("--requests=50", "--slo-ttft=1ms", "--trials=1", "--max-engines=4")
    done = ray_cluster.run("ewsjf", "plan", "mixed", *options, "--output", tmp_path)
    assert done.returncode == 1
    assert "No number of engines up to 4 meets" in done.stdout and "Simulated" in done.stdout
    assert not (tmp_path / "serve_config.yaml").exists()
