"""Reads coding agents' sessions as kv-cache-tester records them: one JSON file for each."""

import json
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.workloads.archives import files_in, is_tar
from ewsjf_ray.workloads.sessions import Session, Turn
from ewsjf_ray.workloads.tables import TraceError
from ewsjf_ray.workloads.transforms import counted

_Count = Annotated[int, Field(ge=0, lt=2**31)]


class _Call(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    prompt_tokens: _Count = Field(alias="in")
    out: _Count
    hash_ids: list[Annotated[int, Field(ge=-(2**63), lt=2**63)]]
    think_time: float | None = None


def _kind(entry: Any) -> str:
    return "agent" if isinstance(entry, dict) and "requests" in entry else "call"


class _Agent(BaseModel):
    requests: list[
        Annotated[
            Annotated[_Call, Tag("call")] | Annotated["_Agent", Tag("agent")], Discriminator(_kind)
        ]
    ]
    duration_ms: Annotated[float, Field(allow_inf_nan=False)] | None = None


class _File(_Agent):
    block_size: Annotated[int, Field(gt=0, lt=2**31)]


def holds_sessions(path: Path) -> bool:
    """Whether this is a folder, an archive, or one session's file."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        head = file.read(4096).replace(b"\0", b"")
    if b'"block_size"' in head and b'"requests"' in head:
        return True
    if head.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return any(map(_is_session, archive.namelist()))
    return is_tar(path)


def read_sessions(path: Path) -> tuple[list[Session], list[str]]:
    """The sessions, and notes for the user. Raises TraceError with the path and the cause."""
    try:
        named = {name: _session(name, data) for name, data in files_in(path, _is_session)}
    except TraceError as error:
        raise TraceError(f"{path}: {error}") from None
    sessions = [named[name] for name in sorted(named) if named[name].turns]
    if not sessions:
        raise TraceError(f"{path}: it holds no .json file with a session's requests")
    turns = counted(sum(len(session.turns) for session in sessions), "turn")
    return sessions, [f"Read {counted(len(sessions), 'session')} with {turns}."]


def _is_session(name: str) -> bool:
    return name.lower().endswith(".json")


def _session(name: str, data: bytes) -> Session:
    try:
        file = _File.model_validate_json(data.decode(json.detect_encoding(data)))
    except ValidationError as error:
        raise TraceError(f"{name} is not a session: {describe(error).split(';')[0]}") from None
    except UnicodeDecodeError:
        raise TraceError(f"{name} is not a session: it is not Unicode text") from None
    turns: list[Turn] = []
    _add_turns(file, turns, after=(), agent=0)
    return Session(turns, file.block_size)


def _add_turns(
    thread: _Agent, turns: list[Turn], after: Sequence[int], agent: int
) -> tuple[int, ...]:
    """Appends an agent's turns, and returns those that whatever follows it must wait for.

    Sub-agents start together after their parent's last reply, and its next turn awaits them.
    """
    awaited, delegated_s = tuple(after), 0.0
    for entry in thread.requests:
        if isinstance(entry, _Agent):
            awaited += _add_turns(entry, turns, after, agent=len(turns) + 1)
            delegated_s = max(delegated_s, (entry.duration_ms or 0) / 1000)
        elif entry.prompt_tokens:
            pause = max((entry.think_time or 0) - delegated_s, 0)
            blocks = np.array(entry.hash_ids, np.int64)
            waits_for = tuple(dict.fromkeys(awaited))
            turns.append(Turn(entry.prompt_tokens, entry.out, pause, blocks, waits_for, agent))
            after = awaited = (len(turns) - 1,)
            delegated_s = 0.0
    return awaited
