"""A small file in `state_dir` that holds what an admin has asked of a model's engines."""

import asyncio
import logging
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.state_dir import Folder

logger = logging.getLogger("ray.serve")

Content = TypeVar("Content", bound=BaseModel)


class StoredFile(Generic[Content]):
    """A damaged one stops nothing: it counts as empty, and the next write keeps a copy of it."""

    def __init__(self, state_dir: str, name: str, empty: Content) -> None:
        self.content = empty
        self.error: str | None = None
        """Why it could not be read."""
        self.lock = asyncio.Lock()
        """To be held from reading `content` until `write` has returned."""
        self._folder = Folder(state_dir)
        self._name = name

    async def load(self) -> None:
        try:
            data = await asyncio.to_thread(self._folder.read, self._name)
            self.content = self.content.model_validate_json(data.removeprefix(b"\xef\xbb\xbf"))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except Exception as error:  # Each fsspec backend has errors of its own.
            cause = describe(error) if isinstance(error, ValidationError) else error
            self.error = f"{self._folder}/{self._name} cannot be read, and is ignored: {cause}"
            logger.error("%s", self.error)

    async def write(self, content: Content) -> None:
        """Raises RequestError, with nothing changed, if it cannot."""
        try:
            await asyncio.to_thread(self._write, content)
        except Exception as error:
            message = f"Not changed: {self._folder}/{self._name} cannot be written: {error}"
            raise RequestError(Outcome.STATE_UNWRITABLE, message) from None
        self.content, self.error = content, None

    def _write(self, content: Content) -> None:
        if self.error and self._name in self._folder.names():
            self._folder.write(f"{self._name}.damaged", self._folder.read(self._name))
        self._folder.write(self._name, content.model_dump_json(indent=2).encode() + b"\n")
