"""The fields of a multipart form, as the audio routes take it."""

import re
from email.message import Message
from itertools import islice, pairwise

from ewsjf_ray.sizing.bodies import Json

MAX_PARTS = 256
MAX_HEAD_BYTES = 4096
MAX_FIELD_BYTES = 4096
_NAME = re.compile(rb'content-disposition:[^\r\n]*?;\s*name="?([^";\r\n]*)', re.IGNORECASE)


def form_fields(body: bytes, content_type: str) -> Json:
    """The short ones, without a copy of the file. What is malformed is the engine's to refuse."""
    header = Message()
    header["content-type"] = content_type
    if not (boundary := header.get_boundary()):
        return {}
    delimiter = re.compile(re.escape(b"--" + boundary.encode(errors="replace")))
    marks = list(islice(delimiter.finditer(body), MAX_PARTS))
    fields = {}
    for opening, closing in pairwise(marks):
        start, stop = opening.end(), closing.start() - len(b"\r\n")
        head_end = body.find(b"\r\n\r\n", start, min(start + MAX_HEAD_BYTES, stop))
        name = _NAME.search(body, start, head_end) if head_end >= 0 else None
        if name and stop - head_end <= MAX_FIELD_BYTES:
            value = body[head_end + len(b"\r\n\r\n") : stop]
            fields[name[1].decode(errors="replace")] = value.decode(errors="replace")
    return fields
