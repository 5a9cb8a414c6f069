import numpy as np
import pytest

from ewsjf_ray.workloads.generators import CHAT, GENERATORS, chat, mixed, shifting
from ewsjf_ray.workloads.transforms import mean_rate


def columns(trace):
    return np.array([request[:3] for request in trace.requests]).T


@pytest.mark.parametrize("generate", GENERATORS.values())
def test_a_seed_fixes_the_trace_and_the_rate_is_kept(generate):
    trace = generate(5001, 20, 1)
    assert trace == generate(5001, 20, 1) != generate(5001, 20, 2)
    assert len(trace.requests) == 5001
    assert mean_rate(trace) == pytest.approx(20, rel=0.05)
    arrivals, prompts, outputs = columns(trace)
    assert np.diff(arrivals).min() >= 0
    assert min(prompts.min(), outputs.min()) >= 1
    assert len(generate(1, 20, 1).requests) == 1


def test_mixed_is_the_workload_of_the_benchmarks():
    arrivals, prompts, outputs = columns(mixed(100_000, 10, seed=0))
    short, long = prompts[prompts <= 512], prompts[prompts > 512]
    assert len(short) / len(prompts) == pytest.approx(0.8, abs=0.005)
    assert (short.min(), short.max(), long.min(), long.max()) == (32, 256, 1024, 4096)
    assert (outputs.mean(), outputs.std()) == pytest.approx((64, 64), rel=0.02)
    assert np.diff(arrivals).std() == pytest.approx(0.1, rel=0.02)


def test_mixed_sends_the_same_requests_at_every_rate():
    assert (columns(mixed(100, 1))[1:] == columns(mixed(100, 50))[1:]).all()


def test_shifting_changes_the_lengths_and_not_the_load():
    before, after = np.split(columns(shifting(40_000, 10)), 2, axis=1)
    assert np.median(before[1]) < 256 < np.median(after[1])
    tokens_per_s = [half[1].sum() / np.ptp(half[0]) for half in (before, after)]
    assert tokens_per_s[0] == pytest.approx(tokens_per_s[1], rel=0.05)


def test_a_chat_turn_extends_an_earlier_one_after_its_reply():
    trace = chat(3000, 5)
    system_blocks = CHAT.system_prompt // trace.block_tokens
    latest, parents, follow_ups = {}, {}, 0
    for turn in trace.requests:
        assert len(turn.blocks) == turn.prompt_tokens // trace.block_tokens
        assert turn.blocks[:system_blocks] == tuple(range(system_blocks))
        for parent, block in zip((None, *turn.blocks), turn.blocks, strict=False):
            assert parents.setdefault(block, parent) == parent
        if len(turn.blocks) > system_blocks:
            if earlier := latest.get(turn.blocks[system_blocks]):
                follow_ups += 1
                assert turn.prompt_tokens > earlier.prompt_tokens + earlier.output_tokens
                reply_s = earlier.output_tokens * CHAT.seconds_per_reply_token
                assert turn.arrived_at > earlier.arrived_at + reply_s
            latest[turn.blocks[system_blocks]] = turn
    assert follow_ups > 1500
