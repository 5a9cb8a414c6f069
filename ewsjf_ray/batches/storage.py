"""Reads and writes under `state_dir/batches`. Every call blocks, so make it in a thread.

files/ID.json    a file's record. The file exists once this does.
contents/ID      its bytes
jobs/ID.json     a batch's record
results/ID/      the checkpoints of an unfinished batch
"""

import errno
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import BinaryIO

from ewsjf_ray.protocol.batches import FOLDER
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.state_dir import Folder

FILES, CONTENTS, JOBS, RESULTS = "files", "contents", "jobs", "results"
CHUNK_BYTES = 1024 * 1024
REMOTE_BLOCK_BYTES = 8 * 1024 * 1024
"""What an object store's client buffers. Left alone, s3fs takes 50 MiB for each open file."""


class StorageError(RequestError):
    """`state_dir` failed. The message is for tenants too, so it names no path."""


class Missing(StorageError):
    pass


@contextmanager
def translating_errors() -> Iterator[None]:
    try:
        yield
    except RequestError:
        raise
    except FileNotFoundError as error:
        raise Missing(Outcome.STATE_UNWRITABLE, "A file is missing from state_dir.") from error
    except Exception as error:  # Each object store's client has errors of its own.
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            message = "The disk that holds state_dir is full. Delete files, or give it more room."
            raise StorageError(Outcome.STORAGE_FULL, message) from error
        cause = getattr(error, "strerror", None) or type(error).__name__
        message = f"state_dir cannot be used: {cause}."
        raise StorageError(Outcome.STATE_UNWRITABLE, message) from error


class Storage:
    def __init__(self, state_dir: str) -> None:
        self._state_dir = state_dir
        with translating_errors():
            root = Folder(state_dir, FOLDER)
            self._fs, self.root, self.is_local = root.fs, root.path, root.is_local
            if self.is_local:
                # Prompts are stored here, so other users of the machine are kept out.
                os.makedirs(self.root, mode=0o700, exist_ok=True)

    def names(self, folder: str) -> list[str]:
        with translating_errors():
            return self._folder(folder).names()

    def read(self, path: str) -> bytes:
        with translating_errors():
            return self._fs.cat_file(self._whole(path))

    def chunks(self, path: str) -> Generator[bytes, None, None]:
        with translating_errors(), self._open(path, "rb") as file:
            while chunk := file.read(CHUNK_BYTES):
                yield chunk

    def lines(self, path: str) -> Iterator[bytes]:
        """Without their newlines. A last line that has none was cut short, and is left out."""
        begun: list[bytes] = []
        for chunk in self.chunks(path):
            *ended, rest = chunk.split(b"\n")
            for end in ended:
                yield b"".join([*begun, end])
                begun.clear()
            begun.append(rest)

    def ranges(self, path: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
        """An object store is asked for all of them at once."""
        with translating_errors():
            paths = [self._whole(path)] * len(starts)
            pieces = self._fs.cat_ranges(paths, list(starts), list(stops))
            for piece in pieces:
                if isinstance(piece, Exception):
                    raise piece
            return pieces

    def replace(self, path: str, content: bytes) -> None:
        """Writes a small file so that a reader sees all of it or none, even after a power cut."""
        folder, _, name = path.rpartition("/")
        with translating_errors():
            self._folder(folder).write(name, content)
            self._sync_folder(folder)

    def write(self, path: str, chunks: Iterable[bytes]) -> int:
        """Writes a file of any size durably, and returns that size. A failure leaves no file,
        but a kill may leave the start of one."""
        folder, size = path.rpartition("/")[0], 0
        try:
            with translating_errors():
                self._fs.makedirs(self._whole(folder), exist_ok=True)
                with self._open(path, "wb") as file:
                    for chunk in chunks:
                        file.write(chunk)
                        size += len(chunk)
                    if self.is_local:
                        file.flush()
                        os.fsync(file.fileno())
                self._sync_folder(folder)
        except BaseException:
            with suppress(StorageError):
                self.remove(path)
            raise
        return size

    def remove(self, path: str) -> None:
        """Removes a file or a folder, if it is there."""
        with translating_errors(), suppress(FileNotFoundError):
            self._fs.rm(self._whole(path), recursive=True)

    def _whole(self, path: str) -> str:
        return f"{self.root}/{path}"

    def _folder(self, folder: str) -> Folder:
        return Folder(self._state_dir, FOLDER, *filter(None, [folder]))

    def _open(self, path: str, mode: str) -> BinaryIO:
        return self._fs.open(self._whole(path), mode, block_size=REMOTE_BLOCK_BYTES)

    def _sync_folder(self, folder: str) -> None:
        if self.is_local:
            descriptor = os.open(self._whole(folder), os.O_RDONLY)
            try:
                with suppress(OSError):  # Some network file systems cannot sync a folder.
                    os.fsync(descriptor)
            finally:
                os.close(descriptor)
