"""`ewsjf simulate` on other hardware, with no scheduler, and with a batch."""

import json

import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.planning.batch_work import with_batch, without_batch
from ewsjf_ray.workloads.generators import chat

LLAMA_8B = "meta-llama/Llama-3.1-8B-Instruct"


def simulate(*words):
    return CliRunner().invoke(app, ["simulate", *words], catch_exceptions=False)


def results(*words):
    return json.loads(simulate(*words, "--json").stdout)["results"]


def test_a_faster_gpu_answers_sooner():
    (a100,), (h100,) = (
        results("--requests=30", "--model", LLAMA_8B, "--gpu", gpu) for gpu in ("a100", "h100")
    )
    assert h100["ttft"]["mean"] < 0.7 * a100["ttft"]["mean"]


def test_engines_alone_get_none_of_our_flags():
    (alone,) = results("--requests=30", "--scheduler=none", "--max-num-batched-tokens=1000")
    assert alone["completed"] == 30
    assert alone["flags"]["max_num_batched_tokens"] == 1000
    assert alone["flags"]["long_prefill_token_threshold"] == 0


def test_with_an_slo_a_comparison_gives_goodputs_that_follow_it(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("prompt_tokens,output_tokens\n" + "100,2\n3000,2\n" * 10)

    def goodput(ttft):
        compared = results(str(trace), "--compare", "--engines=1", f"--slo-ttft={ttft}")
        return [each["goodput_requests_per_s"] for each in compared]

    for tight, loose in zip(goodput(0.01), goodput(60), strict=True):
        assert tight == 0 < loose


def test_a_batch_is_reported_apart_from_the_traffic_beside_it():
    words = ("--requests=60", "--engines=2", "--slo-ttft=5", "--batch=mixed", "--batch-requests=40")
    alone, beside = results(*words)
    assert alone["requests"] == beside["requests"] == 60 and alone["batch"] is None
    assert 0 < beside["batch"]["finished"] <= beside["batch"]["requests"] == 40
    assert beside["batch"]["requests_per_s"] > 0
    assert "of 40 requests while" in " ".join(simulate(*words).stdout.split())


def test_a_batch_shares_no_prefix_with_the_trace_and_leaves_it_as_it_was():
    trace = chat(20, 5)
    both = with_batch(trace, trace)
    assert without_batch(both).requests == list(trace.requests)
    own_blocks = {block for row in trace.requests for block in row.blocks}
    assert len({block for row in both.requests for block in row.blocks}) == 2 * len(own_blocks)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--model", LLAMA_8B], "both --model and --gpu"),
        (["--model", LLAMA_8B, "--gpu=h100", "--profile=llama2-13b-a100"], "its own GPUs"),
        (["--batch=agents"], "cannot be sessions"),
        (["--client-timeout=300"], "is for sessions"),
        (["--batch-requests=5"], "goes with --batch"),
    ],
)
def test_options_that_do_not_go_together_are_named(words, cause):
    result = simulate("--requests=5", *words)
    assert result.exit_code == 2 and cause in result.stderr
