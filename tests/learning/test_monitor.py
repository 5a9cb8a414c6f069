import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.config import load_settings
from ewsjf_ray.learning import block_log
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.slo import attainment, overshoots
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.objective import Ending, Slo, overshoot
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority, Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.workloads.readers import read_trace


def serve(monitor, request, output_tokens=5, first_token=True, ending=None):
    scheduler, now = Scheduler(Policy()), request.arrived_at
    scheduler.add_engine("engine", Capacity(kv_tokens=100_000))
    scheduler.submit(request, now)
    monitor.arrived(request)
    monitor.admitted(*scheduler.dispatch(now + 0.25))
    if first_token and request.sizes.streamed:
        monitor.first_token(request, now + 0.5)
    monitor.ended(request, now + 1, output_tokens, ending)


@pytest.mark.parametrize("served", [3, 8, 21])
@pytest.mark.parametrize("resized", [2, 8, 50])
def test_the_history_is_bounded_and_in_order(served, resized):
    monitor = Monitor(8)
    for number in range(served):
        serve(monitor, Request(number, Sizes(number + 1)))
    monitor.resize(resized)
    serve(monitor, Request(served, Sizes(served + 1)))
    kept = min(min(served, 8) + 1, resized)
    assert monitor.latest(100)["prompt_tokens"].tolist() == list(range(1, served + 2))[-kept:]


def test_a_request_that_outlives_its_row_does_not_write_over_another():
    monitor, slow = Monitor(2), Request(0, Sizes(999))
    monitor.arrived(slow)
    monitor.arrived(slow)
    assert monitor.arrivals == 1
    serve(monitor, Request(1, Sizes(10)))
    serve(monitor, Request(2, Sizes(20)))
    monitor.ended(slow, 50, 777)
    assert monitor.latest(2)["output_tokens"].tolist() == [5, 5]


def test_waiting_requests_count_as_demand_and_refused_ones_do_not():
    monitor = Monitor(10)
    serve(monitor, Request(0, Sizes(100)), output_tokens=40)
    serve(monitor, Request(1, Sizes(9_999)), None, first_token=False, ending=Ending.FAILED)
    serve(monitor, Request(2, Sizes(9_999, streamed=False)), None, ending=Ending.FAILED)
    serve(monitor, Request(3, Sizes(200)), output_tokens=None)
    monitor.arrived(Request(4, Sizes(3_000)))
    sample = monitor.sample(10, now=64)
    assert [r[:3] for r in sample.offered_trace().requests] == [
        (0, 100, 40),
        (3, 200, 40),
        (4, 3_000, 40),
    ]
    assert sample.timings().ttft.tolist() == [0.5, 0.5, 60]


def test_the_export_keeps_shared_prefixes_but_no_hash(tmp_path):
    monitor = Monitor(10)
    serve(monitor, Request(100, Sizes(300, blocks=(2**64 - 1, -5), block_tokens=64)))
    serve(monitor, Request(102, Sizes(400, streamed=False, blocks=(2**64 - 1, 9), block_tokens=64)))
    serve(monitor, Request(103, Sizes(500)), output_tokens=None)
    exported = monitor.sample(10, now=200).export()
    (tmp_path / "trace.jsonl").write_bytes(exported)
    trace = read_trace(tmp_path / "trace.jsonl").trace
    assert [row[:4] for row in trace.requests] == [(0, 300, 5, (0, 1)), (2, 400, 5, (0, 2))]
    assert trace.block_tokens == 64
    assert [json.loads(line)["ttft_s"] for line in exported.splitlines()[1:]] == [0.5, None]


def test_prefix_ids_are_bounded_in_bytes_and_a_repeated_run_is_stored_once(monkeypatch):
    monkeypatch.setattr(block_log, "MAX_BYTES", 130 * block_log.BYTES_PER_RUN)
    for step, kept in ((1000, 2), (0, 20)):
        monitor = Monitor(100)
        for number in range(20):
            blocks = tuple(range(step * number, step * number + 781))
            serve(monitor, Request(number, Sizes(100_000, blocks=blocks)))
        requests = monitor.sample(100, now=99).offered_trace().requests
        assert [len(request.blocks) for request in requests] == [0] * (20 - kept) + [781] * kept


def test_the_export_has_sessions_and_calls_as_they_were(tmp_path):
    monitor, opening = Monitor(10), (1, 2, 3)
    for at, blocks in [
        (0, (4, 5)),
        (2, (6, 7, 8)),
        (5, (4, 5, 9)),
        (5.5, (4, 5, 9)),
        (9, (6, 7, 10)),
    ]:
        serve(monitor, Request(at, Sizes(900, blocks=opening + blocks)))
    serve(monitor, Request(10, Sizes(900, sequences=6, prompts=2)), output_tokens=60)
    sample = monitor.sample(10, now=20)
    (tmp_path / "trace.jsonl").write_bytes(sample.export())
    requests = read_trace(tmp_path / "trace.jsonl").trace.requests
    assert requests == sample.offered_trace().requests
    turns = [((), 0), ((), 0), ((0,), 4), ((), 0), ((1,), 6), ((), 0)]
    assert [(row.after, row.pause_s) for row in requests] == turns
    assert (requests[-1].sequences, requests[-1].prompts, requests[-1].output_tokens) == (6, 2, 10)


def test_an_empty_history_exports_only_its_header():
    sample = Monitor(4).sample(4, now=0)
    assert len(sample.export().splitlines()) == 1
    assert np.size(sample.timings().ttft) == 0


def test_a_history_that_no_memory_could_hold_is_refused_by_name():
    with pytest.raises(ValueError, match=r"learning\.history"):
        load_settings({"learning": {"history": 10**12}})


def test_tenants_classes_adapters_and_objectives_are_kept_but_no_name(tmp_path):
    monitor = Monitor(10)
    serve(monitor, Request(0, Sizes(10), "acme", Priority.INTERACTIVE, adapter="sql"))
    serve(monitor, Request(1, Sizes(10), ttft_s=0.75, tpot_s=0.05))
    serve(monitor, Request(2, Sizes(10), "globex\ud800", adapter="sql"))
    serve(monitor, Request(3, Sizes(10), "acme", adapter="legal"))
    sample = monitor.sample(10, now=9)
    (tmp_path / "trace.jsonl").write_bytes(sample.export())
    requests = read_trace(tmp_path / "trace.jsonl").trace.requests
    assert requests == sample.offered_trace().requests
    assert [(row.tenant, row.priority, row.adapter) for row in requests] == [
        ("tenant-1", Priority.INTERACTIVE, "adapter-1"),
        ("default", Priority.NORMAL, None),
        ("tenant-3", Priority.NORMAL, "adapter-1"),
        ("tenant-1", Priority.NORMAL, "adapter-2"),
    ]
    assert (requests[1].slo_ttft_s, requests[1].slo_tpot_s) == (0.75, 0.05)
    assert sample.aliased({"acme": 3, "default": 2, "absent": 9}) == {"tenant-1": 3, "default": 2}


def test_a_client_that_leaves_the_queue_is_a_miss_only_if_it_was_late():
    monitor, slo = Monitor(10), Slo(ttft=2)
    serve(monitor, Request(0, Sizes(100)))
    serve(monitor, Request(1, Sizes(200)))
    for tokens, waited, ending in [
        (300, 0.01, Ending.UNFINISHED),
        (400, 5, Ending.UNFINISHED),
        (500, 0.01, Ending.FAILED),
    ]:
        monitor.arrived(request := Request(2, Sizes(tokens)))
        monitor.ended(request, 2 + waited, None, ending)
    sample = monitor.sample(10, now=60, slo=slo)
    assert attainment(slo, sample.timings()) == 2 / 4
    assert [row.prompt_tokens for row in sample.offered_trace().requests] == [100, 200, 400, 500]


LIMITS = st.fixed_dictionaries(
    {},
    optional={name: st.sampled_from([0.5, 2]) for name in ("ttft", "ttft_per_1k_tokens", "tpot")},
)
FROM_GATEWAY = st.sampled_from([None, None, 0.0, 1.0])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    limits=LIMITS,
    classes=st.dictionaries(st.sampled_from(["interactive", "batch"]), LIMITS),
    priority=st.sampled_from(Priority),
    gateway=st.fixed_dictionaries({"ttft_s": FROM_GATEWAY, "tpot_s": FROM_GATEWAY}),
    ttft_s=st.sampled_from([0.25, 1, 2, 8]),
    tpot_s=st.sampled_from([0, 0.25, 1, 4]),
    ending=st.sampled_from(Ending),
)
def test_the_tuner_judges_a_request_as_the_status_does(
    limits, classes, priority, gateway, ttft_s, tpot_s, ending
):
    slo, monitor = Slo(**limits, classes=classes), Monitor(1)
    monitor.arrived(request := Request(0, Sizes(2000), priority=priority, **gateway))
    if ending is Ending.COMPLETED:
        monitor.first_token(request, ttft_s)
        monitor.ended(request, ttft_s + 4 * tpot_s, 5, ending)
    else:
        monitor.ended(request, ttft_s, None, ending)
    ratios = overshoots(slo, monitor.sample(1, now=99).timings())
    expected = overshoot(slo.objective_of(request), ttft_s, tpot_s, ending)
    assert ratios[~np.isnan(ratios)].tolist() == ([] if expected is None else [expected])
