"""How batches go on beside each other, under limits, and through faults."""

import resource

import openai
import psutil
import pytest

from tests.batches.jobs import (
    HELLO,
    ended,
    line,
    rows,
    scripted,
    submit,
    wait_for,
    with_results,
)
from tests.batches.tenants import client_of
from tests.harness import wait_until
from tests.router.rig import SLOTS
from tests.router.scripted_engine import MODEL, PROMPT_TOKENS


@pytest.mark.slow
def test_a_small_batch_does_not_wait_for_a_large_one(client):
    large = submit(client, [scripted(f"large-{number}", seconds=0.02) for number in range(5000)])
    wait_for(client, large, lambda state: state.status == "in_progress")
    assert ended(client, submit(client, [scripted("small")])).status == "completed"
    client.batches.cancel(large.id)
    assert ended(client, large).request_counts.completed < 2500


@pytest.mark.slow
def test_limits_slow_a_batch_and_hold_up_no_other_tenant(app, client, engines):
    limited = client_of(app, "limited")
    lines = [scripted(f"held-{number}", hold_at=0) for number in range(6)]
    batch = submit(limited, [*lines, line("forbidden", model="other", messages=HELLO)])
    wait_until(lambda: len(engines.open_calls()) == 2)
    assert ended(client, submit(client, [scripted("free")])).status == "completed"
    limited.chat.completions.create(model=MODEL, messages=HELLO)
    assert len(engines.open_calls()) == 2
    engines.released.update(each["custom_id"] for each in lines)
    batch = ended(limited, batch)
    assert batch.usage.input_tokens == 6 * PROMPT_TOKENS
    assert rows(limited, batch.error_file_id)["forbidden"]["response"]["status_code"] == 403


@pytest.mark.slow
def test_failing_lines_are_tried_a_few_times_and_a_window_ends(client):
    failing = submit(client, [scripted("flaky", status=500, faults=2), scripted("no", status=500)])
    brief = ended(client, submit(client, [scripted("slow", hold_at=0)], window="2s"))
    assert brief.status == "expired"
    assert rows(client, brief.error_file_id)["slow"]["error"]["code"] == "batch_expired"
    failing = ended(client, failing)
    assert list(rows(client, failing.output_file_id)) == ["flaky"]
    assert rows(client, failing.error_file_id)["no"]["response"]["status_code"] == 500


@pytest.mark.slow
def test_each_line_has_one_result_after_a_kill_and_a_new_manager(app, client, engines):
    def replace_manager():
        app.run(app.manager.stop())
        app.run(app.start_manager())

    names = [f"line-{number}" for number in range(160)]
    batch = submit(client, [scripted(name, name, seconds=0.2) for name in names])
    shown = 0
    for fault in (lambda: psutil.Process(app.manager.batches.process.pid).kill(), replace_manager):
        shown = with_results(client, batch, shown + 10).request_counts.completed
        fault()
        assert wait_for(client, batch, lambda _: True).request_counts.completed >= shown
    batch = ended(client, batch)
    assert sorted(rows(client, batch.output_file_id)) == sorted(names)
    assert batch.error_file_id is None
    # The kill costs a second of results. Each fault costs the lines that were running.
    assert len(engines.calls) <= len(names) + 2 * SLOTS * (1.2 / 0.2 + 2)
    wait_until(lambda: not list((app.stored / "results").iterdir()))


@pytest.mark.slow
def test_a_batch_waits_while_nothing_can_be_written_and_loses_nothing(app, client, engines):
    batch = submit(client, [scripted("a", hold_at=0), scripted("b", hold_at=0)])
    wait_until(lambda: len(engines.open_calls()) == 2)
    worker = psutil.Process(app.manager.batches.process.pid)
    worker.rlimit(resource.RLIMIT_FSIZE, (10, resource.RLIM_INFINITY))
    engines.released.update("ab")
    waiting = wait_for(client, batch, lambda state: state.errors)
    assert (waiting.status, waiting.errors.data[0].code) == ("in_progress", "state_unwritable")
    assert "File too large" in wait_until(lambda: app.status()["batches"]["error"])
    with pytest.raises(openai.InternalServerError, match="state_dir cannot be used"):
        client.files.create(file=b"x" * 5_000_000, purpose="batch")
    worker.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    batch = ended(client, batch)
    assert (batch.status, batch.errors, len(engines.calls)) == ("completed", None, 2)
