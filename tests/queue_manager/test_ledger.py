"""Usage and the request log, as files."""

import csv
import json
from datetime import UTC, datetime

import pytest

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.stats.ledger import Ledger
from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.queue_manager.stats.usage_report import UsageQuery

pytestmark = pytest.mark.anyio
MARCH = datetime(2026, 3, 1, tzinfo=UTC).timestamp()


def served(tenant="a", *, at=MARCH, **fields):
    counts = {"prompt_tokens": 100, "cached_prompt_tokens": 64, "output_tokens": 7}
    fields = {"outcome": Outcome.COMPLETED, "model": "m", **counts, **fields}
    return Record(time=at, tenant=tenant, **fields)


def ledger_in(folder, **request_log):
    return Ledger(Settings(state_dir=str(folder), access={"request_log": request_log}))


async def report(ledger, **query):
    return json.loads((await ledger.usage(UsageQuery(**query))).body)


async def requests_in(ledger, **query):
    return sum(row["requests"] for row in (await report(ledger, **query))["usage"])


@pytest.mark.parametrize("scheme", ["", "memory://"])
async def test_two_managers_at_once_and_their_successor_count_each_request_once(tmp_path, scheme):
    old, new = ledger_in(f"{scheme}{tmp_path}"), ledger_in(f"{scheme}{tmp_path}")
    for ledger in (old, new, old, new):
        ledger.add(served())
        ledger.add(served(outcome=Outcome.QUEUE_FULL, output_tokens=None))
        await ledger.store()
    new.add(served(outcome=Outcome.CLIENT_LEFT, estimated=True))
    assert await requests_in(new) == 5  # Which stores it, with no stop.
    assert (await report(ledger_in(f"{scheme}{tmp_path}")))["usage"] == [
        {
            "tenant": "a",
            "model": "m",
            "requests": 5,
            "prompt_tokens": 500,
            "cached_prompt_tokens": 320,
            "output_tokens": 35,
            "estimated_requests": 1,
        }
    ]


async def test_a_request_belongs_to_the_period_in_which_it_ended(tmp_path):
    ledger = ledger_in(tmp_path)
    for duration_s in (1, 9.9, 10, 86_500):
        ledger.add(served(at=MARCH - 10, duration_s=duration_s))
    await ledger.store()
    assert (await requests_in(ledger, until=MARCH), await requests_in(ledger, since=MARCH)) == (
        2,
        2,
    )
    days = {row["period"]: row["requests"] for row in (await report(ledger, period="day"))["usage"]}
    assert days == {"2026-02-28": 2, "2026-03-01": 1, "2026-03-02": 1}


async def test_many_tenants_are_spread_over_files_and_none_is_lost(tmp_path):
    ledger = ledger_in(tmp_path)
    for number in range(7000):
        ledger.add(served(f"tenant {number % 5000}"))
        if number % 1500 == 0:
            await ledger.store()
    assert len((await report(ledger))["usage"]) == 5000
    assert await requests_in(ledger) == 7000
    assert await requests_in(ledger, tenant="tenant 7") == 2


async def test_usage_that_cannot_be_stored_is_reported_and_stored_later(tmp_path):
    (blocker := tmp_path / "usage").touch()
    ledger = ledger_in(tmp_path)
    ledger.add(served())
    await ledger.store()
    assert ledger.errors[0].startswith("Usage cannot be written")
    blocker.unlink()
    await ledger.store()
    assert (ledger.errors, await requests_in(ledger_in(tmp_path))) == ([], 1)


@pytest.mark.parametrize("content", ["", '{"format_version": 2, "rows": []}', "[1]"])
async def test_a_file_that_cannot_be_read_is_named_and_the_rest_count(tmp_path, content):
    ledger = ledger_in(tmp_path)
    ledger.add(served())
    await ledger.store()
    (tmp_path / "usage/2026-03-01/00-other-0.json").write_text(content)
    (tmp_path / "usage/notes.txt").touch()
    assert (await report(ledger))["unreadable"] == ["usage/2026-03-01/00-other-0.json"]
    assert await requests_in(ledger) == 1


async def test_names_stay_text_in_a_spreadsheet(tmp_path):
    ledger, formulas = ledger_in(tmp_path), ["=1+1", "+1", "-1", "@A1", "\t=1", " =1"]
    for name in [*formulas, 'a,"b"\nc']:
        ledger.add(served(name))
    text = (await ledger.usage(UsageQuery(as_csv=True))).body.decode()
    names = {row["tenant"] for row in csv.DictReader(text.splitlines(keepends=True))}
    assert names == {*(f"'{formula}" for formula in formulas), 'a,"b"\nc'}


async def test_the_log_keeps_the_newest_lines_within_its_size(tmp_path):
    ledger = ledger_in(tmp_path, path="logs/requests.jsonl", max_bytes=100_000)
    for number in range(2000):
        ledger.add(served(id=str(number)))
        if number in (3, 700):
            await ledger.store()
    await ledger.flush()
    newer, older = (path.read_text() for path in sorted((tmp_path / "logs").iterdir()))
    assert 49_000 < len(older + newer) <= 100_000
    ids = [int(json.loads(line)["id"]) for line in (older + newer).splitlines()]
    assert ids == list(range(2000 - len(ids), 2000))


async def test_a_line_that_a_kill_has_cut_does_not_spoil_the_next(tmp_path):
    (log := tmp_path / "log").write_text('{"format": "ewsjf-req')
    ledger = ledger_in(tmp_path, path=str(log))
    ledger.add(served(id="next"))
    await ledger.store()
    assert json.loads(log.read_text().splitlines()[1])["id"] == "next"
