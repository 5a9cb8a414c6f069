"""Policy versions on disk: one file for each, never rewritten."""

import json
import logging
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from pydantic import PositiveInt, ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.validation import Strict
from ewsjf_ray.state_dir import Folder

logger = logging.getLogger("ray.serve")

PIN_FILE = "pinned.json"

Source = Literal["settings", "operator", "tuner", "trial", "rollback"]


class Version(Strict):
    format_version: Literal[1] = 1
    version: PositiveInt
    at: float
    """Unix time."""
    source: Source
    note: str = ""
    parent: PositiveInt | None = None
    """The version that a rollback from this one returns to."""
    policy: Policy


class StoredVersions(NamedTuple):
    versions: list[Version]
    """The readable ones, oldest first."""
    last_number: int
    """Damaged files included, so that no number is used twice."""
    pinned: bool


class PolicyStore:
    def __init__(self, state_dir: str) -> None:
        self.folder = Folder(state_dir, "policies")

    def load(self) -> StoredVersions:
        names = self.folder.names()
        numbers = sorted(int(name[:-5]) for name in names if re.fullmatch(r"[0-9]{8}\.json", name))
        versions = [version for number in numbers if (version := self._read(number))]
        return StoredVersions(versions, max(numbers, default=0), PIN_FILE in names)

    def save(self, version: Version) -> None:
        content = version.model_dump_json(indent=2) + "\n"
        self.folder.write(_name(version.version), content.encode())

    def discard(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self.folder.remove(_name(number))

    def set_pinned(self, pinned: bool) -> None:
        """The file's presence is the pin, so no damage to it can let the tuner back in."""
        if pinned:
            self.folder.write(PIN_FILE, b'{"format_version": 1}\n')
        else:
            self.folder.remove(PIN_FILE)

    def _read(self, number: int) -> Version | None:
        try:
            version = Version.model_validate(json.loads(self.folder.read(_name(number))))
            if version.version == number:
                return version
            cause = f"it holds version {version.version}"
        except ValidationError as error:
            cause = describe(error)
        except (ValueError, RecursionError) as error:
            cause = f"not JSON: {error}"
        logger.error("Skipping the damaged policy %s/%s (%s).", self.folder, _name(number), cause)
        return None


def _name(number: int) -> str:
    return f"{number:08d}.json"
