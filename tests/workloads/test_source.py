import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.source import load_workload
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import clip, mean_rate


@pytest.fixture
def recorded(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("arrived_at,prompt_tokens,output_tokens\n7,10,1\n7,20,2\n15,9000,3\n99,40,4\n")
    return str(path)


def test_a_generator_by_its_name():
    assert load_workload("mixed", 50, 3, seed=4) == (mixed(50, 3, 4), [])


def test_the_first_requests_are_rescaled_and_clipped(recorded):
    trace, notes = load_workload(recorded, requests=3, rate=4, context=4096)
    assert [request[:3] for request in trace.requests] == [(0, 10, 1), (0, 20, 2), (0.5, 4093, 3)]
    assert notes[1:] == ["Clipped 1 prompt to fit a context of 4,096 tokens."]


def test_asking_for_more_than_the_file_holds_is_said(recorded):
    trace, notes = load_workload(recorded, requests=10)
    assert trace.requests[-1].arrived_at == 92
    assert notes[1:] == ["The file holds only 4 requests."]


def test_a_table_of_lengths_gets_poisson_arrivals(tmp_path):
    (tmp_path / "lengths").write_text("input_tokens\n" + "100\n" * 4000)
    trace, notes = load_workload(str(tmp_path / "lengths"), rate=8)
    assert mean_rate(trace) == pytest.approx(8, rel=0.05)
    assert notes[1:] == [
        "No column of output lengths: each is taken as 64.",
        "No column of arrival times: arrivals are Poisson, 8 a second.",
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rate": 0}, "rate must be"),
        ({"rate": float("nan")}, "rate must be"),
        ({"requests": 0}, "requests must be"),
        ({"seed": -1}, "seed must be"),
        ({"requests": 2, "rate": 1}, "one instant"),
    ],
)
def test_bad_arguments_are_named(recorded, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        load_workload(recorded, **arguments)


def test_a_misspelt_workload_lists_the_generators():
    with pytest.raises(ValueError, match=r"neither a file nor a workload \(mixed, shifting, chat"):
        load_workload("mixd")


@settings(derandomize=True)
@given(st.integers(1, 3000), st.integers(0, 3000), st.integers(2, 3000))
def test_clipping_fits_every_request_and_counts_each_cut(prompt, output, context):
    request = TraceRequest(1.0, prompt, output, tuple(range(prompt // 128)))
    clipped = clip(Trace([request]), context)
    (after,) = clipped.trace.requests
    assert after.prompt_tokens >= 1
    assert after.prompt_tokens + max(after.output_tokens, 1) == min(
        prompt + max(output, 1), context
    )
    assert after.blocks == request.blocks[: after.prompt_tokens // 128]
    assert clipped.prompts == (after.prompt_tokens < prompt)
    assert clipped.outputs == (after.output_tokens < output)
