"""Messages over TCP: the key, and then frames of a length and msgpack."""

import asyncio
import hmac
import logging
from collections.abc import Callable
from typing import Any, cast

import msgspec

from ewsjf_ray.protocol.earlier import from_earlier_router
from ewsjf_ray.protocol.messages import Message
from ewsjf_ray.protocol.salvage import salvage

logger = logging.getLogger("ray.serve")

KEY_BYTES = 32
KEY_PATIENCE_S = 5.0
LENGTH_BYTES = 4
MAX_FRAME_BYTES = 16 * 2**20

# A tokenizer's defaults come from YAML, and may hold a date.
_encode = msgspec.msgpack.Encoder(enc_hook=str).encode


class Connection(asyncio.Protocol):
    """What is sent in one turn of the loop goes out in one write."""

    def __init__(
        self,
        decoder: msgspec.msgpack.Decoder[Any],
        on_messages: Callable[["Connection", list[Any]], None],
        on_lost: Callable[["Connection"], None],
        *,
        expects_key: bytes | None = None,
    ) -> None:
        self._decode = decoder.decode
        self._on_messages = on_messages
        self._on_lost = on_lost
        self._expected_key = expects_key
        self._incoming = bytearray()
        self._outgoing: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._loop = asyncio.get_running_loop()
        if self._expected_key:
            self._loop.call_later(KEY_PATIENCE_S, self._close_without_key)

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_lost(self)

    def show_key(self, key: bytes) -> None:
        self._transport.write(key)

    def send(self, message: Message) -> None:
        """Raises, with the connection unharmed, for a message that cannot be sent."""
        frame = _encode(message)
        if len(frame) > MAX_FRAME_BYTES:
            raise ValueError(f"a message of {len(frame)} bytes is over the limit")
        if not self._outgoing:
            self._loop.call_soon(self.flush)
        self._outgoing += (len(frame).to_bytes(LENGTH_BYTES), frame)

    def flush(self) -> None:
        if self._outgoing and not self._transport.is_closing():
            self._transport.write(b"".join(self._outgoing))
        self._outgoing.clear()

    def close(self) -> None:
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._incoming += data
        if self._expected_key and not self._take_key(self._expected_key):
            return
        try:
            if messages := self._take_frames():
                self._on_messages(self, messages)
        except Exception:
            # Both sides start afresh from the next Hello.
            logger.exception("A connection between a Router and the queue manager is cut.")
            self.close()

    def _take_key(self, key: bytes) -> bool:
        if len(self._incoming) < KEY_BYTES:
            return False
        if not hmac.compare_digest(self._incoming[:KEY_BYTES], key):
            self.close()
            return False
        del self._incoming[:KEY_BYTES]
        self._expected_key = None
        return True

    def _take_frames(self) -> list[Any]:
        buffer, at, messages = self._incoming, 0, []
        while (start := at + LENGTH_BYTES) <= len(buffer):
            if (size := int.from_bytes(buffer[at:start])) > MAX_FRAME_BYTES:
                raise ValueError(f"a frame of {size} bytes is over the limit")
            if start + size > len(buffer):
                break
            at = start + size
            try:
                messages.append(self._decode(buffer[start:at]))
            except msgspec.ValidationError as error:
                messages += self._in_place_of(buffer[start:at], error)
        del buffer[:at]
        return messages

    def _in_place_of(self, frame: bytearray, error: msgspec.ValidationError) -> list[Message]:
        if message := from_earlier_router(frame):
            return [message]
        if (salvaged := salvage(frame, error)) is None:
            raise error
        logger.warning("A message about one request is not valid: %s", error)
        if salvaged.answer:
            self.send(salvaged.answer)
        return [salvaged.stand_in] if salvaged.stand_in else []

    def _close_without_key(self) -> None:
        if self._expected_key:
            self.close()
