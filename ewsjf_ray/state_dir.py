"""Folders under `state_dir`, which is a path or an fsspec URI."""

import os
from contextlib import suppress
from pathlib import PurePosixPath
from uuid import uuid4

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem


class Folder:
    def __init__(self, state_dir: str, *parts: str) -> None:
        # Other processes write here too, so a cached listing would be wrong.
        self.fs, root = url_to_fs(state_dir, use_listings_cache=False)
        self.path = "/".join([root.rstrip("/"), *parts])

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def __str__(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    def names(self) -> list[str]:
        try:
            return sorted(PurePosixPath(path).name for path in self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []

    def read(self, name: str) -> bytes:
        return self.fs.cat_file(f"{self.path}/{name}")

    def write(self, name: str, content: bytes) -> None:
        """A reader sees all of the file or none of it."""
        self.fs.makedirs(self.path, exist_ok=True)
        draft = f"{self.path}/.{uuid4().hex}.tmp"
        try:
            with self.fs.open(draft, "wb") as file:
                file.write(content)
                if self.is_local:
                    file.flush()
                    os.fsync(file.fileno())
            self.fs.mv(draft, f"{self.path}/{name}")
        except OSError:
            with suppress(OSError):
                self.fs.rm(draft)
            raise

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm(f"{self.path}/{name}", recursive=True)
