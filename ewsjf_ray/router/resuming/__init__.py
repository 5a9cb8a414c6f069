"""Continues a stream on another engine, so that its client sees one unbroken reply.

The next engine gets the same body with a lower token limit, and as its prompt the token ids of the
first prompt and of all that the client has seen. Its events are then rewritten into those that the
first engine would have sent. Where that cannot be done truly, `CannotResume` says why.
"""

import asyncio
import json

from ewsjf_ray.router.http.events import EventStream
from ewsjf_ray.router.http.transcript import events_in
from ewsjf_ray.router.resuming.choices import ChatSoFar, CompletionSoFar
from ewsjf_ray.router.resuming.messages import MessageSoFar
from ewsjf_ray.router.resuming.reply import CannotResume, ReplySoFar
from ewsjf_ray.router.resuming.responses import ResponseSoFar
from ewsjf_ray.sizing.size import Size
from ewsjf_ray.vllm_api.routes import Format

MOST_BODY_BYTES = 16 * 2**20
"""The body has to be parsed whole, and no context holds more text than this."""
_READERS: dict[Format, type[ReplySoFar]] = {
    Format.CHAT: ChatSoFar,
    Format.COMPLETIONS: CompletionSoFar,
    Format.MESSAGES: MessageSoFar,
    Format.RESPONSES: ResponseSoFar,
}


async def catch_up(so_far: ReplySoFar | None, size: Size, events: EventStream) -> ReplySoFar:
    """Reads what has been streamed since the last call, or since the start if `so_far` is None."""
    blocks = events.transcript.take_blocks()
    if not size.may_resume:
        raise CannotResume("its route or its options do not allow that")
    if not events.transcript.keeps_events or len(size.body) > MOST_BODY_BYTES:
        raise CannotResume("its body or its reply is too large")
    if so_far is None:
        body = await asyncio.to_thread(json.loads, size.body)
        so_far = _READERS[size.format](body, size)
    for block in blocks:
        try:
            for event in events_in(block):
                so_far.take(event)
        except (LookupError, TypeError, AttributeError):
            raise CannotResume("its events are not as vLLM writes them") from None
        # All of an engine's streams break at once, and must not pause the others.
        await asyncio.sleep(0)
    so_far.check()
    return so_far
