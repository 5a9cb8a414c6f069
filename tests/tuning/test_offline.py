"""A round on a trace file, with no application, and with its results behind an fsspec URI."""

import json
import re
import sys

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.results import earlier_best
from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.recording import trace_lines
from tests.learning.monitored import POOR, completion_bursts


def test_a_trace_is_tuned_with_no_server(ray_cluster, tmp_path):
    (tmp_path / "trace.jsonl").write_bytes(b"".join(trace_lines(mixed(900, 36))))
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


def test_a_round_for_an_slo_reports_one_attainment_before_and_one_after(ray_cluster, tmp_path):
    (tmp_path / "trace.jsonl").write_bytes(b"".join(trace_lines(completion_bursts(20))))
    (tmp_path / "poor.json").write_text(POOR.model_dump_json())
    done = ray_cluster.run(
        *("ewsjf", "tune", tmp_path / "trace.jsonl", "--trials", 3, "--state-dir", tmp_path),
        *("--policy", tmp_path / "poor.json", "--engines=2", "--profile=llama3.1-8b-a100"),
        *("--slo-ttft=3s", "--slo-tpot=60ms", "--json"),
    )
    report = json.loads(done.stdout)
    assert report["promoted"]
    assert report["slo_attainment_before"] < 0.8 < report["slo_attainment"]
    assert "%" not in report["reason"] + "".join(re.findall(r"Trial .*", done.stderr))
