"""The fields of a multipart form, as the audio routes take it."""

import re
from collections.abc import Iterator
from email.message import Message
from itertools import islice, pairwise

from ewsjf_ray.sizing.bodies import Json
from ewsjf_ray.sizing.turns import checkpoint

MAX_PARTS = 256
MAX_CONTENT_TYPE_CHARS = 512
MAX_HEAD_BYTES = 1024
MAX_FIELD_BYTES = 4096
SEARCH_BYTES = 1024 * 1024
_NAME = re.compile(rb'content-disposition:[^\r\n]*?;\s*name="?([^";\r\n]*)', re.IGNORECASE)


def form_fields(body: bytes, content_type: str) -> Json:
    """The form's short fields. The file is not copied, and the engine refuses what is malformed."""
    header = Message()
    header["content-type"] = content_type[:MAX_CONTENT_TYPE_CHARS]
    if not (boundary := header.get_boundary()):
        return {}
    delimiter = b"--" + boundary.encode(errors="replace")
    fields = {}
    for opening, closing in pairwise(islice(_places_of(delimiter, body), MAX_PARTS)):
        start, stop = opening + len(delimiter), closing - len(b"\r\n")
        head_end = body.find(b"\r\n\r\n", start, min(start + MAX_HEAD_BYTES, stop))
        name = _NAME.search(body, start, head_end) if head_end >= 0 else None
        if name and stop - head_end <= MAX_FIELD_BYTES:
            value = body[head_end + len(b"\r\n\r\n") : stop]
            fields[name[1].decode(errors="replace")] = value.decode(errors="replace")
    return fields


def _places_of(delimiter: bytes, body: bytes) -> Iterator[int]:
    at = 0
    while at < len(body):
        checkpoint()
        found = body.find(delimiter, at, at + SEARCH_BYTES + len(delimiter))
        if found >= 0:
            yield found
        at = found + len(delimiter) if found >= 0 else at + SEARCH_BYTES
