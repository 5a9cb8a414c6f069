"""Images, audio, video and files in a message. Each is known by a digest, and has a fixed cost."""

import re
import secrets
from itertools import islice

from ewsjf_ray.sizing.blocks import digest_of
from ewsjf_ray.sizing.bodies import Json, as_object, as_text

_KINDS = re.compile("image|audio|video|file|document|embeds")
_SECRET = secrets.token_hex(8)
MEDIA_MARK = re.compile(rf"{_SECRET}([0-9a-f]{{32}})")
"""Stands in a prompt's text for one item, and holds its digest. No caller can forge it."""


def is_media(part: Json) -> bool:
    if isinstance(part.get("text"), str) or as_object(part.get("source")).get("type") == "text":
        return False
    # vLLM lets a part leave out its type, and name it by its key.
    names = [as_text(part["type"])] if part.get("type") else islice(part, 8)
    return any(_KINDS.search(name[:32]) for name in names)


def marked(part: Json) -> Json:
    """A text part that stands for this media part."""
    # Where a cache breakpoint stands changes from turn to turn, and is not rendered.
    rendered = {key: value for key, value in part.items() if key != "cache_control"}
    return {"type": "text", "text": _SECRET + digest_of(rendered).hex()}
