"""Every file and batch, in memory and under `state_dir`.

A change is stored first and shown afterwards, so nothing that a caller has seen can be lost.
"""

import asyncio
import logging
import time
from collections import Counter
from itertools import chain
from typing import TypeVar

import msgspec

from ewsjf_ray.batches.records import Batch, File
from ewsjf_ray.batches.storage import CONTENTS, FILES, JOBS, RESULTS, Storage

logger = logging.getLogger("ray.serve")

MAX_ENDED_BATCHES = 10_000
"""For each tenant. Older ones are forgotten early, as the API has no way to delete a batch."""
Record = TypeVar("Record", File, Batch)


def content_path(file_id: str) -> str:
    return f"{CONTENTS}/{file_id}"


class Catalog:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.files: dict[str, File] = {}
        self.batches: dict[str, Batch] = {}
        self.unreadable: list[str] = []
        """Records that are damaged, or of a later format. They are left as they are."""
        self._being_added: dict[str, Batch] = {}

    def load(self) -> None:
        """Reads the records, and removes what a kill left half done. It blocks."""
        self.files = self._read_all(FILES, File)
        self.batches = self._read_all(JOBS, Batch)
        if self.unreadable:
            logger.error("These batch records cannot be read: %s", ", ".join(self.unreadable))
            return  # What seems to be left over may belong to them.
        unfinished = [batch for batch in self.batches.values() if not batch.has_ended]
        needed = {
            CONTENTS: {*self.files, *(batch.input_file_id for batch in unfinished)},
            RESULTS: {batch.id for batch in unfinished},
        }
        for folder, names in needed.items():
            for name in set(self.storage.names(folder)) - names:
                self.storage.remove(f"{folder}/{name}")

    async def save_file(self, file: File) -> None:
        """Call once its content is stored."""
        await self._store(FILES, file)
        self.files[file.id] = file

    async def add_batch(self, batch: Batch) -> None:
        """From the start of this call, its input outlasts a deletion."""
        self._being_added[batch.id] = batch
        try:
            await self.save_batch(batch)
        finally:
            del self._being_added[batch.id]

    async def save_batch(self, batch: Batch) -> None:
        await self._store(JOBS, batch)
        self.batches[batch.id] = batch

    async def delete_file(self, file_id: str) -> None:
        """It writes nothing, so it works on a full disk."""
        await asyncio.to_thread(self.storage.remove, f"{FILES}/{file_id}.json")
        self.files.pop(file_id, None)
        await self.drop_unused_content(file_id)

    async def drop_unused_content(self, file_id: str) -> None:
        """A deleted file's content stays for as long as an unfinished batch reads it."""
        batches = chain(self.batches.values(), self._being_added.values())
        readers = (batch for batch in batches if batch.input_file_id == file_id)
        if file_id not in self.files and all(batch.has_ended for batch in readers):
            await asyncio.to_thread(self.storage.remove, content_path(file_id))

    async def remove_expired(self) -> None:
        for file in list(self.files.values()):
            if time.time() >= file.expires_at:
                await self.delete_file(file.id)
        kept: Counter[str] = Counter()
        for batch_id in sorted(self.batches, reverse=True):
            batch = self.batches[batch_id]
            if not batch.has_ended:
                continue
            kept[batch.tenant] += 1
            is_old = time.time() >= batch.reached_at[batch.status] + batch.keep_s
            if is_old or kept[batch.tenant] > MAX_ENDED_BATCHES:
                await asyncio.to_thread(self.storage.remove, f"{JOBS}/{batch_id}.json")
                del self.batches[batch_id]

    async def _store(self, folder: str, record: File | Batch) -> None:
        content = msgspec.json.encode(record)
        await asyncio.to_thread(self.storage.replace, f"{folder}/{record.id}.json", content)

    def _read_all(self, folder: str, kind: type[Record]) -> dict[str, Record]:
        records = {}
        for name in self.storage.names(folder):
            path = f"{folder}/{name}"
            if name.endswith(".tmp"):
                self.storage.remove(path)
            elif name.endswith(".json"):
                try:
                    record = msgspec.json.decode(self.storage.read(path), type=kind)
                except (msgspec.DecodeError, UnicodeDecodeError):
                    self.unreadable.append(path)
                else:
                    records[record.id] = record
        return records
