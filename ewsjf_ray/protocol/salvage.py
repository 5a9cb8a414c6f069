"""What becomes of a message about one request that does not decode.

Cutting the link would not help: its Router would send it again on the next, for ever. So only that
request suffers.
"""

from typing import NamedTuple

import msgspec

from ewsjf_ray.protocol.messages import Finish, Message, Reject, Retry
from ewsjf_ray.protocol.outcomes import Outcome


class Salvaged(NamedTuple):
    stand_in: Message | None = None
    """To be handled in its place."""
    answer: Message | None = None


def salvage(frame: bytes | bytearray, error: msgspec.ValidationError) -> Salvaged | None:
    """None if the frame is about no one request."""
    refusal = f"The queue manager cannot take this request: {error}."
    match msgspec.msgpack.decode(frame):
        case ["Hold" | "Acquire", int(request_id), *_]:
            return Salvaged(answer=Reject(request_id, Outcome.INVALID_REQUEST, refusal))
        case ["Finish", int(request_id), *_]:
            return Salvaged(stand_in=Finish(request_id))
        case ["Retry", int(request_id), *_]:
            return Salvaged(stand_in=Retry(request_id))
        case ["Reject", int(request_id), *_]:
            # A newer manager may know an outcome that this Router does not.
            unknown = Reject(request_id, Outcome.INTERNAL_ERROR, "The queue manager refused it.")
            return Salvaged(stand_in=unknown)
        case ["Resume", list(), *_]:
            # Its stream goes on, without a lease.
            return Salvaged()
    return None
