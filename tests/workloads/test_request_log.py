"""The application's own request log as a workload."""

import msgspec
import pytest

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.stats.record import RESULTS, Record, Result
from ewsjf_ray.workloads.readers import read_trace
from ewsjf_ray.workloads.tables import TraceError

START = 1_798_130_000


def line(at, outcome=Outcome.COMPLETED, **fields):
    record = Record(time=START + at, outcome=outcome, **{"prompt_tokens": 100} | fields)
    return msgspec.json.encode(record) + b"\n"


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "requests.jsonl").write_bytes(b"".join(lines))
        return read_trace(tmp_path / "requests.jsonl")

    return read


def test_requests_keep_their_tenants_and_classes_and_come_in_order_of_arrival(read):
    reading = read(
        line(2, tenant="chat", priority="interactive", output_tokens=30, sequences=3),
        line(0.5, tenant="lab", priority="batch", output_tokens=0),
        line(3, Outcome.WAITED_TOO_LONG, tenant="chat"),
        line(4, Outcome.CLIENT_LEFT, tenant="chat", output_tokens=25),
        line(5)[:40],
    )
    rows = [(*row[:3], row.tenant, row.priority.name) for row in reading.trace.requests]
    assert rows == [
        (0, 100, 0, "lab", "BATCH"),
        (1.5, 100, 10, "chat", "INTERACTIVE"),
        (2.5, 100, 10, "chat", "NORMAL"),
        (3.5, 100, 25, "chat", "NORMAL"),
    ]
    assert reading.summary == "Read 4 requests over 3.5 s: a request log with 2 tenants."
    assert reading.notes[0] == "Skipped 1 row with broken JSON, first at line 5."
    assert reading.notes[1].startswith("2 requests got no whole reply.")


def test_only_calls_that_more_engines_would_have_served_are_kept(read):
    outcomes = [each for each in Outcome if each.status not in (503, 507)] + [Outcome.NO_ENGINE]
    reading = read(*(line(0, each, tenant=each.value) for each in outcomes))
    wanted = (Result.COMPLETED, Result.FAILED, Result.LEFT)
    kept = {row.tenant for row in reading.trace.requests}
    assert kept == {each.value for each in outcomes if RESULTS[each] in wanted}


def test_cached_counts_link_each_turn_to_its_own_conversation(read):
    turns = [(10_240, 0), (25_600, 0), (11_520, 10_368), (26_880, 25_600), (5_120, 0)]
    lines = [
        line(at, prompt_tokens=prompt, cached_prompt_tokens=cached)
        for at, (prompt, cached) in enumerate(turns)
    ]
    stranger = line(9, tenant="other", prompt_tokens=10_240, expected_cached_tokens=5_120)
    one, two, one_again, two_again, fresh, other = read(*lines, stranger).trace.requests
    assert (one_again.blocks[:80], two_again.blocks[:200]) == (one.blocks, two.blocks)
    unrelated = [*one.blocks, *two.blocks, *fresh.blocks, *other.blocks]
    assert len(set(unrelated)) == len(unrelated)
    assert (one_again.cached_tokens, other.cached_tokens) == (0, 5_120)


def test_a_later_format_is_refused(read):
    with pytest.raises(TraceError, match="line 1: the format is 'ewsjf-request/2'"):
        read(line(0).replace(b"/1", b"/2"))
