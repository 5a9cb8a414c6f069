"""Reads the messages of a Router of release 4b05ce6, which serves on during an upgrade.

Fields travel by position, and a reader ignores those after its own. So a message may gain fields
at its end and stay readable both ways. Only these three have changed in another way.
"""

from typing import Any

import msgspec

from ewsjf_ray.protocol.messages import Acquire, Finish, Message, Resume


def from_earlier_router(frame: bytes | bytearray) -> Message | None:
    """The message as it is written today. None if that release did not write it either."""
    try:
        match msgspec.msgpack.decode(frame):
            case ["Acquire", *_] as acquire:
                return _acquire(acquire)
            case ["Resume", list(acquire), *lease]:
                fields = ["Resume", msgspec.to_builtins(_acquire(acquire)), *lease]
                return msgspec.convert(fields, Resume)
            case ["Finish", request_id, outcome, model, str(tenant), *times_and_counts]:
                fields = ["Finish", request_id, outcome, model, *times_and_counts]
                return msgspec.structs.replace(msgspec.convert(fields, Finish), tenant=tenant)
    except msgspec.ValidationError:
        pass
    return None


def _acquire(fields: list[Any]) -> Acquire:
    """The seven fields of `Sizes` stood among the others."""
    return msgspec.convert([*fields[:7], fields[7:14], *fields[14:]], Acquire)
