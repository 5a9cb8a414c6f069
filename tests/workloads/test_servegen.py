import json

import numpy as np
import pytest

from ewsjf_ray.workloads.source import is_sessions, load_workload
from ewsjf_ray.workloads.tables import TraceError
from ewsjf_ray.workloads.transforms import mean_rate

STEADY = "0,2,1,Gamma,1,0.5\n600,0,0,,0,0\n"


def write_client(folder, name, windows=STEADY, prompts="{100: 0.75, 900: 0.25}"):
    (folder / f"{name}-trace.csv").write_text(windows)
    lengths = {"0": {"input_tokens": prompts, "output_tokens": "{7: 1.0}"}}
    (folder / f"{name}-dataset.json").write_text(json.dumps(lengths))


def test_each_client_keeps_its_rate_its_lengths_and_its_bursts(tmp_path):
    write_client(tmp_path, "steady")
    write_client(tmp_path, "bursty", "0,1,3,Gamma,0.111,9\n", "{5000: 1.0}")
    trace = load_workload(str(tmp_path), requests=18_000).trace
    arrivals, prompts = np.array([row[:2] for row in trace.requests]).T
    assert not is_sessions(str(tmp_path))
    assert mean_rate(trace) == pytest.approx(3, rel=0.01)
    shares = [np.mean(prompts == length) for length in (100, 900, 5000)]
    assert shares == pytest.approx([1 / 2, 1 / 6, 1 / 3], abs=0.01)
    for is_of_client, variation in ((prompts < 5000, 1), (prompts == 5000, 3)):
        gaps = np.diff(arrivals[is_of_client])
        assert gaps.std() / gaps.mean() == pytest.approx(variation, rel=0.1)


def test_a_seed_fixes_the_trace_and_a_shorter_one_is_its_start(tmp_path):
    write_client(tmp_path, "steady")
    long, short, other = (
        load_workload(str(tmp_path), requests, seed=seed).trace.requests
        for requests, seed in ((2000, 1), (50, 1), (50, 2))
    )
    assert long[:50] == short != other


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"windows": "0;2;1;Gamma;1;1\n"}, "a-trace.csv, line 1: a row must hold"),
        ({"windows": "0,1e9,1,Gamma,1,1\n"}, "line 1: rate"),
        ({"windows": "0,0,0,,0,0\n"}, "no client has a rate"),
        ({"prompts": "{}"}, "a-dataset.json has no lengths"),
        ({"prompts": "{1: nan}"}, "a-dataset.json is not of the form"),
    ],
)
def test_damage_is_named(tmp_path, damage, cause):
    write_client(tmp_path, "a", **damage)
    with pytest.raises(TraceError, match=cause):
        load_workload(str(tmp_path))


def test_the_published_reasoning_traffic_has_long_replies(test_data):
    source = str(test_data / "traces/servegen_deepseek_r1.tar.xz")
    trace, notes = load_workload(source, requests=20_000, rate=2)
    assert notes == ["Drew 20,000 requests from ServeGen's distributions for 73 clients."]
    assert mean_rate(trace) == pytest.approx(2)
    assert np.percentile([row.output_tokens for row in trace.requests], 99) > 5000
