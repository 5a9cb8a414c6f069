"""The checkpoints of one unfinished batch. Every call blocks, so make it in a thread.

A checkpoint is a new file of result rows, and no file is ever changed. Reading skips a damaged
row, and keeps only the first row for each line. So wherever a kill falls, a line has either one
result or none, and one with none is run again.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from ewsjf_ray.batches import results
from ewsjf_ray.batches.records import Tally, new_id
from ewsjf_ray.batches.results import Result
from ewsjf_ray.batches.storage import CHUNK_BYTES, RESULTS, Storage, StorageError

MERGE_AFTER = 64
"""This many small checkpoints become one file, so that a day's batch leaves hundreds at most."""


class Journal:
    def __init__(self, storage: Storage, batch_id: str) -> None:
        self.finished: set[int] = set()
        """The numbers of the lines whose results are stored."""
        self.tally = Tally()
        self.bytes = 0
        self._storage = storage
        self._folder = f"{RESULTS}/{batch_id}"
        self._small: list[str] = []

    def restore(self) -> None:
        """Takes up what an earlier worker stored."""
        for result in self.read():
            self._count(result)

    def append(self, added: Sequence[Result]) -> None:
        path = self._new_path()
        size = self._storage.write(path, (result.row + b"\n" for result in added))
        for result in added:
            self._count(result)
        if size < CHUNK_BYTES:
            self._small.append(path)
        if len(self._small) >= MERGE_AFTER:
            with suppress(StorageError):  # The results are safe, merged or not.
                self._merge()

    def read(self) -> Iterator[Result]:
        seen = set()
        for name in self._storage.names(self._folder):
            for row in self._storage.lines(f"{self._folder}/{name}"):
                if (result := results.from_row(row)) and result.number not in seen:
                    seen.add(result.number)
                    yield result

    def remove(self) -> None:
        self._storage.remove(self._folder)

    def _count(self, result: Result) -> None:
        if result.number not in self.finished:
            self.finished.add(result.number)
            self.tally.add(result.tally)
            self.bytes += len(result.row) + 1

    def _merge(self) -> None:
        merged, self._small = self._small, []
        self._storage.write(self._new_path(), map(self._storage.read, merged))
        for path in merged:
            self._storage.remove(path)

    def _new_path(self) -> str:
        return f"{self._folder}/{new_id('')}.jsonl"
