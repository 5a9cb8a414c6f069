"""The step model, against vLLM's scheduling rules."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.simulation.engine import EngineModel, Flags, Sequence
from ewsjf_ray.simulation.profiles import REFERENCE


def engine_with(*sequences, kv_tokens=55_000, **flags):
    flags.setdefault("async_scheduling", False)
    engine = EngineModel(REFERENCE.changed(kv_tokens=kv_tokens), Flags(**flags))
    for sequence in sequences:
        engine.add(sequence)
    return engine


def run(engine):
    """The steps, counted from 1, in which each sequence got its first and its last token."""
    first, last, number = {}, {}, 0
    while engine.busy:
        number += 1
        step = engine.step()
        assert 0 <= engine.cache.used <= engine.cache.capacity
        assert not first.keys() & set(step.first_tokens) and number < 100_000
        first |= dict.fromkeys(step.first_tokens, number)
        last |= dict.fromkeys(step.finished, number)
    return first, last


def test_step_times():
    engine = engine_with(Sequence(3000, 2))
    seconds = [engine.step().seconds for _ in range(3)]
    assert seconds == pytest.approx(
        [
            0.019 + 2048 * 1.2e-4 + 2048**2 * 8e-9,
            0.019 + 952 * 1.2e-4 + (3000**2 - 2048**2) * 8e-9,
            0.019 + 1e-4 + 3000 * 5.5e-7,
        ]
    )
    assert not engine.busy


@pytest.mark.parametrize(("threshold", "step"), [(0, 3), (512, 1)])
def test_a_running_prefill_takes_the_budget_first_whatever_the_priority(threshold, step):
    engine = engine_with(
        Sequence(8000, 1, priority=8000),
        scheduling_policy="priority",
        long_prefill_token_threshold=threshold,
    )
    engine.step()
    engine.add(short := Sequence(100, 1, priority=100))
    assert run(engine)[0][short] == step


@pytest.mark.parametrize(("policy", "step"), [("fcfs", 2), ("priority", 1)])
def test_priority_orders_the_waiting(policy, step):
    long, short = Sequence(3000, 1, priority=3000), Sequence(100, 1, priority=100)
    assert run(engine_with(long, short, scheduling_policy=policy))[0][short] == step


def test_a_full_cache_preempts_the_newest():
    old, new = Sequence(400, 300), Sequence(400, 300)
    engine = engine_with(old, new, kv_tokens=1000)
    _, last = run(engine)
    assert (engine.preemptions, last[old], last[new]) == (1, 300, 499)


@pytest.mark.parametrize(("caching", "recomputed"), [(True, 245), (False, 501)])
def test_a_preempted_sequence_goes_on_from_what_is_still_cached(caching, recomputed):
    engine = engine_with(
        Sequence(400, 250), Sequence(400, 300), kv_tokens=1000, enable_prefix_caching=caching
    )
    prefills = []
    while engine.busy:
        prefills.append(engine.step().work[0])
    assert [tokens for tokens in prefills if tokens] == [800, pytest.approx(recomputed, abs=16)]


def test_replies_stay_in_the_cache_and_push_out_older_contexts():
    engine = engine_with(kv_tokens=48_000)
    contexts = [tuple(range(100 * number, 100 * number + 31)) for number in range(10)]
    for blocks in contexts:
        engine.add(Sequence(4000, 4000, blocks))
        run(engine)
    assert [engine.cache.look_up(blocks)[0] for blocks in contexts] == [0] * 4 + [31] * 6


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_reply_has_one_more_token_after_each_step(asynchronous):
    engine = engine_with(sequence := Sequence(3000, 4), async_scheduling=asynchronous)
    counts = []
    while sequence not in engine.step().finished:
        counts.append(engine.output_so_far(sequence))
    assert [*counts, engine.output_so_far(sequence)] == [0, 1, 2, 3, 4]


def test_a_prefix_is_cached_until_it_is_evicted():
    engine = engine_with(Sequence(400, 1, (1, 2, 3)), kv_tokens=1000)
    run(engine)
    engine.add(hit := Sequence(400, 1, (1, 2, 4)))
    run(engine)
    engine.add(Sequence(990, 1))
    engine.add(miss := Sequence(400, 1, (1, 2, 3)))
    run(engine)
    assert (hit.cached_tokens, miss.cached_tokens) == (256, 0)


def test_an_asynchronous_engine_has_planned_the_next_step_before_a_request_comes():
    steps = []
    for asynchronous in (False, True):
        engine = engine_with(Sequence(100, 50), async_scheduling=asynchronous)
        engine.step()
        engine.add(late := Sequence(100, 1))
        steps.append(run(engine)[0][late])
    assert steps == [1, 2]


def test_a_prefix_evicted_from_the_gpu_is_loaded_from_the_host():
    engine = engine_with(Sequence(400, 1, (1, 2, 3)), kv_tokens=1000, kv_offloading_size=2)
    run(engine)
    engine.add(Sequence(990, 1))
    run(engine)
    engine.add(again := Sequence(400, 1, (1, 2, 3)))
    seconds = engine.step().seconds
    assert again.cached_tokens == 384
    assert REFERENCE.load_seconds(384) < seconds < REFERENCE.times.step(400, 400**2, 0, 0)


def test_a_request_for_an_adapter_without_a_slot_is_passed_over():
    first, other, same = (Sequence(100, 5, adapter=name) for name in "aba")
    started, _ = run(engine_with(first, other, same, max_loras=1))
    assert (started[first], started[same], started[other]) == (1, 1, 6)


def test_a_request_that_can_never_fit_is_refused():
    with pytest.raises(ValueError, match="exceeds the KV cache"):
        engine_with(Sequence(900, 200), kv_tokens=1000)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    sizes=st.lists(
        st.tuples(st.integers(1, 1500), st.integers(1, 200), st.booleans()), max_size=12
    ),
    threshold=st.sampled_from([0, 100]),
    policy=st.sampled_from(["fcfs", "priority"]),
    aborted=st.integers(0, 3),
    asynchronous=st.booleans(),
)
def test_everything_ends_and_the_cache_empties(sizes, threshold, policy, aborted, asynchronous):
    sequences = [Sequence(p, o, tuple(range(12 * shared)), p) for p, o, shared in sizes]
    flags = {"long_prefill_token_threshold": threshold, "scheduling_policy": policy}
    flags["async_scheduling"] = asynchronous
    engine = engine_with(*sequences, kv_tokens=2000, max_num_batched_tokens=512, **flags)
    finished = engine.step().finished
    for sequence in sequences[:aborted]:
        engine.abort(sequence)
    assert {*finished, *run(engine)[1]} >= set(sequences[aborted:])
    assert all(each.generated == each.output_tokens for each in sequences[aborted:])
    assert engine.cache.used == 0
