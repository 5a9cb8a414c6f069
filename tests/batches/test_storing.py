"""What is stored, whatever a kill leaves behind, and who may write."""

import asyncio
import json
from pathlib import Path

import pytest

from ewsjf_ray.batches import pace, results
from ewsjf_ray.batches.catalog import Catalog
from ewsjf_ray.batches.journal import Journal
from ewsjf_ray.batches.lock import FolderLock, Lease
from ewsjf_ray.batches.storage import Storage, StorageError

FILE_V1 = {
    **{"format_version": 1, "id": "file-1", "tenant": "t", "filename": "a.jsonl"},
    **{"purpose": "batch", "bytes": 2, "created_at": 1, "expires_at": 2},
}
BATCH_V1 = {
    **{"format_version": 1, "id": "batch_1", "tenant": "t"},
    **{"endpoint": "/v1/completions", "input_file_id": "file-deleted", "input_bytes": 2},
    **{"completion_window": "24h", "created_at": 1, "expires_at": 2, "keep_s": 9},
    **{"keep_output_s": 9, "status": "in_progress", "reached_at": {"in_progress": 1}, "total": 1},
}


@pytest.fixture(params=["folder", "uri"])
def storage(request, tmp_path):
    return Storage(str(tmp_path) if request.param == "folder" else f"memory://{tmp_path}")


def result(number, status=200):
    body = b'{\n"usage": {"prompt_tokens": 5, "completion_tokens": 2}\n}'
    return results.answered(results.result_id("batch_1", number), f"id-{number}", status, body)


def restored(storage):
    journal = Journal(storage, "batch_1")
    journal.restore()
    return journal


def test_a_checkpoint_cut_at_any_byte_leaves_each_line_one_result_or_none(storage):
    Journal(storage, "batch_1").append([result(1)])
    whole = b"".join(result(number, 400).row + b"\n" for number in (1, 2, 3))
    for cut in range(0, len(whole), 23):
        storage.write("results/batch_1/later.jsonl", [whole[:cut]])
        journal = restored(storage)
        failed = max(whole[:cut].count(b"\n") - 1, 0)
        assert [each.number for each in journal.read()] == [1, 2, 3][: 1 + failed]
        assert (journal.tally.completed, journal.tally.failed) == (1, failed)
        assert (journal.tally.input_tokens, journal.tally.output_tokens) == (5, 2)


def test_small_checkpoints_are_merged(tmp_path):
    storage = Storage(f"memory://{tmp_path}")
    journal = Journal(storage, "batch_1")
    for number in range(200):
        journal.append([result(number)])
    assert len(storage.names("results/batch_1")) < 20
    assert restored(storage).finished == set(range(200))


def test_a_reply_that_is_not_json_is_an_error_that_is():
    failure = results.answered("batch_req_1_7", "a", 200, b"<html>\n\xff")
    assert json.loads(failure.row)["error"]["code"] == "reply_not_json"
    assert results.from_row(failure.row) == failure


def test_a_start_reads_version_1_and_removes_only_what_no_record_needs(storage):
    storage.replace("files/file-1.json", json.dumps(FILE_V1).encode())
    storage.replace("jobs/batch_1.json", json.dumps(BATCH_V1).encode())
    storage.replace("jobs/batch_2.json", json.dumps(BATCH_V1 | {"format_version": 2}).encode())
    for name in ("file-1", "file-deleted", "file-half-uploaded"):
        storage.write(f"contents/{name}", [b"{}"])
    catalog = Catalog(storage)
    catalog.load()
    assert (list(catalog.files), list(catalog.batches)) == (["file-1"], ["batch_1"])
    assert catalog.unreadable == ["jobs/batch_2.json"]
    assert len(storage.names("contents")) == 3

    storage.remove("jobs/batch_2.json")
    Catalog(storage).load()
    assert storage.names("contents") == ["file-1", "file-deleted"]
    assert storage.ranges("contents/file-1", [1, 0], [2, 1]) == [b"}", b"{"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")
def test_a_full_disk_is_named(tmp_path):
    storage = Storage(str(tmp_path))
    (tmp_path / "batches/contents").mkdir()
    (tmp_path / "batches/contents/file-1").symlink_to("/dev/full")
    with pytest.raises(StorageError, match="is full") as refusal:
        storage.write("contents/file-1", [b"x"])
    assert refusal.value.outcome.status == 507
    assert storage.names("contents") == []


async def is_taken(lock, seconds):
    try:
        await asyncio.wait_for(lock.acquire(), seconds)
    except TimeoutError:
        return True
    return False


@pytest.mark.anyio
async def test_a_folder_has_one_worker(tmp_path):
    await FolderLock(Storage(str(tmp_path))).acquire()
    assert await is_taken(FolderLock(Storage(str(tmp_path))), 0.05)


@pytest.mark.slow
@pytest.mark.anyio
async def test_a_lease_passes_on_only_when_its_holder_has_stopped(tmp_path):
    first, second = (Lease(Storage(f"memory://{tmp_path}"), seconds=1.5) for _ in range(2))
    await first.acquire()
    holding = asyncio.create_task(first.hold())
    assert await is_taken(second, 2)
    holding.cancel()
    await second.acquire()
    await asyncio.wait_for(first.hold(), 1)  # It returns, as the lease is lost.


HOUR_S = 3600


@pytest.mark.parametrize(
    ("lines_per_s", "observed_s", "batches", "is_late"),
    [
        (1, 2 * HOUR_S, [(20 * HOUR_S, 50_000)], False),
        (1, 2 * HOUR_S, [(10 * HOUR_S, 50_000)], True),
        (1, 2 * HOUR_S, [(20 * HOUR_S, 50_000), (19 * HOUR_S, 50_000)], True),
        (0, 600, [(23 * HOUR_S, 50_000)], False),
        (0, 2 * HOUR_S, [(22 * HOUR_S, 10)], True),
    ],
)
def test_engines_are_asked_for_only_when_a_window_would_be_missed(
    lines_per_s, observed_s, batches, is_late
):
    rate = pace.Rate()
    for _ in range(observed_s):
        for _ in range(lines_per_s):
            rate.count()
        rate.tick(1, memory_s=HOUR_S)
    pressure = pace.pressure(batches, rate)
    assert pressure > 0
    assert (pressure > 1) == is_late
