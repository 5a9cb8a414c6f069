"""Turns a body into what the scheduler needs to know of it."""

import logging
import os
from collections import deque
from hashlib import blake2b
from itertools import cycle
from typing import Literal

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.messages import MOST
from ewsjf_ray.scheduling.sizes import BLOCK_TOKENS
from ewsjf_ray.sizing import bodies
from ewsjf_ray.sizing.blocks import SliceCache, digest_of
from ewsjf_ray.sizing.bodies import Json, Unread, as_object, as_text
from ewsjf_ray.sizing.counting import Count, Counter
from ewsjf_ray.sizing.estimate import Estimator
from ewsjf_ray.sizing.reading.chat import Dialect
from ewsjf_ray.sizing.reading.excerpt import READ_CHARS
from ewsjf_ray.sizing.reading.fields import Options, format_of_invocation, options_of, prompt_fields
from ewsjf_ray.sizing.reading.prompts import Prompt, PromptFinder, count_prompts
from ewsjf_ray.sizing.size import Size
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.sizing.turns import TooCostly, cpu_limit
from ewsjf_ray.vllm_api.resumable import is_resumable, lacks_token_ids
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

MAX_SEQUENCES = 16_384
CLIP_BYTES = 2**20
"""Audio counts as an image for each of these: about 30 s, uncompressed at 16 kHz."""
BYTES_PER_TOKEN = 4
"""For a body that cannot be read more closely."""
LEAST_CPU_S, CPU_S_PER_BYTE, MOST_CPU_S = 0.5, 4e-6, 5.0
"""What counting may take: several times what an honest prompt of that size does."""
CHECKED_REPLIES = 100
TOLERANCE = 0.01
"""A count is right if it is within this share of the engine's, and one token for each prompt."""

Method = Literal["exact", "approximate", "estimate"]


class Sizer:
    """Sizes the calls to one model. `size` is safe to call from several threads."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.tokenizer: Tokenizer | None = None
        self.context_length: int | None = None
        self.base_names: frozenset[str] = frozenset()
        """The model's own names, which share a prefix cache. Any other name is an adapter's."""
        # Block ids appear in exported traces, where they must not confirm a guess at a prompt.
        self.hash_key = os.urandom(32)
        self._slices = SliceCache()
        self._was_right: deque[bool] = deque(maxlen=CHECKED_REPLIES)

    @property
    def method(self) -> Method:
        """How true the counts are, for the status."""
        if not self.tokenizer:
            return "estimate"
        renderer = self.tokenizer.renderer
        return "approximate" if renderer.is_likeness or not all(self._was_right) else "exact"

    def size(
        self, route: Format, body: bytes, settings: Settings, given: Json | None = None
    ) -> Size:
        """`given` is the body, if it has been parsed already."""
        if given is None:
            given = bodies.parse(body, settings.limits.max_json_depth)
        if route is Format.INVOCATION:
            route = format_of_invocation(given)
        options = options_of(route, given)
        prompts = count_prompts(route, prompt_fields(route, given))
        size = Size(
            body=body,
            prompt_tokens=0,
            prompts=prompts,
            sequences=min(prompts * options.copies, MAX_SEQUENCES),
            max_output_tokens=options.max_output_tokens and min(options.max_output_tokens, MOST),
            streamed=options.streamed,
            format=route,
            previous_response=options.previous_response,
            background=options.background,
            names_itself="request_id" in given,
        )
        if route is Format.AUDIO:
            size.prompt_tokens = settings.router.image_tokens * (len(body) // CLIP_BYTES + 1)
        else:
            self._measure(size, given, options, settings.router.image_tokens)
        size.prompt_tokens = min(max(size.prompt_tokens, 1), MOST)
        if size.streamed and size.sequences == 1 and settings.router.resumes:
            size.may_resume = is_resumable(route, given)
        if size.streamed and route.has_usage_on_request:
            _ask_for_details(size, given)
        return size

    def learn(self, size: Size, true_tokens: int) -> None:
        """Takes the engine's own count for a call that it has served."""
        if size.features:
            self.estimator.learn(size.features, true_tokens)
        elif size.is_checkable:
            error = abs(size.prompt_tokens - true_tokens)
            is_right = size.is_exact and error <= TOLERANCE * true_tokens + size.prompts
            if not is_right and self.method == "exact":
                message = "Sizes are approximate: a %s call counted as %d tokens, and had %d."
                logger.warning(message, size.format, size.prompt_tokens, true_tokens)
            self._was_right.append(is_right)

    def _measure(self, size: Size, given: Json, options: Options, image_tokens: int) -> None:
        """Fills in what depends on the prompts. Trouble here never fails the call."""
        fields = prompt_fields(size.format, given)
        allowed_s = min(LEAST_CPU_S + CPU_S_PER_BYTE * len(size.body), MOST_CPU_S)
        # A prompt that cannot fit must not make an engine empty itself to find room.
        longest = self._longest_prompt(options)
        values = (*fields.values(), options.kv_transfer_params)
        if unread := [value for value in values if isinstance(value, Unread)]:
            size.prompt_tokens = min(_tokens_in(unread, len(size.body)), longest * size.prompts)
            return
        try:
            with cpu_limit(allowed_s):
                counter = self._counter(given, image_tokens)
                counts = _count_all(counter, size, fields, options)
        except Exception as error:
            # Only the class is logged: a message can quote text.
            level = logging.DEBUG if isinstance(error, TooCostly) else logging.WARNING
            logger.log(level, "A request is sized by its bytes, after a %s.", type(error).__name__)
            size.prompt_tokens = min(len(size.body) // BYTES_PER_TOKEN, longest * size.prompts)
            size.is_checkable = self.tokenizer is not None
            return

        size.prompt_tokens = sum(min(count.tokens, longest) for count in counts)
        digests = b"".join(count.digest for count in counts)
        size.fingerprint = int.from_bytes(blake2b(digests, digest_size=8).digest()) >> 1 or 1
        size.is_exact = all(count.is_exact for count in counts)
        has_media = any(count.has_media for count in counts)
        is_as_sent = not (has_media or options.truncates or options.previous_response)
        size.is_checkable = is_as_sent and self.tokenizer is not None
        if is_as_sent and size.format in (Format.CHAT, Format.COMPLETIONS):
            # Tools leave doubt: a tool parser may change how they are rendered.
            size.overlong = "tools" not in fields and any(c.at_least > longest for c in counts)
        if len(counts) == 1:
            (count,) = counts
            size.features = count.features if is_as_sent else None
            size.block_tokens = max(round(BLOCK_TOKENS * count.tokens_per_piece), 1)
            loses_start = options.truncates and count.tokens > longest and not options.keeps_start
            if options.reads_cache and not loses_start:
                size.blocks = tuple(count.blocks[: size.prompt_tokens // size.block_tokens])

    def _longest_prompt(self, options: Options) -> int:
        """The most tokens of one prompt that the engine will compute."""
        room = self.context_length or MOST
        if options.truncates:
            room = max(room - (options.max_output_tokens or 0), 1)
        return min(options.truncate_to or room, room)

    def _counter(self, given: Json, image_tokens: int) -> Counter:
        model, tokenizer = as_text(given.get("model")), self.tokenizer
        # An adapter, like a salt, keeps vLLM from sharing blocks.
        adapter = "" if model in self.base_names else model
        apart = (adapter, as_text(given.get("cache_salt")), tokenizer is None)
        seed = digest_of(apart, self.hash_key)
        return Counter(tokenizer, self.estimator, self._slices, seed, image_tokens)


def _count_all(counter: Counter, size: Size, fields: Json, options: Options) -> list[Count]:
    """One count for each prompt that the engine will run."""
    dialect = counter.tokenizer.dialect if counter.tokenizer else Dialect()
    finder = PromptFinder(size.format, fields, dialect, len(size.body))
    if size.format is Format.PAIRS:
        return _count_pairs(counter, finder, options)
    counts = [counter.count(prompt, options.add_special_tokens) for prompt in finder.prompts()]
    ids = as_object(options.kv_transfer_params).get("prompt_token_ids")
    if ids and isinstance(ids, list) and not any(count.has_media for count in counts):
        return [counter.count(finder.plain(ids), add_special_tokens=False)]
    for shared in finder.companions():
        beside = counter.count(shared, add_special_tokens=False)
        counts = [count.joined_to(beside) for count in counts]
    return counts


def _count_pairs(counter: Counter, finder: PromptFinder, options: Options) -> list[Count]:
    """One query goes with every document, and several go with one each."""

    def count(prompt: Prompt, most: int | None) -> Count:
        found = counter.count(prompt, add_special_tokens=False)
        return found._replace(tokens=min(found.tokens, most or found.tokens))

    queries = [count(each, options.max_query_tokens) for each in finder.companions()]
    around = counter.tokenizer.pair_tokens if counter.tokenizer else 0
    return [
        count(document, options.max_document_tokens).joined_to(query, around)
        for query, document in zip(cycle(queries or [Count(0)]), finder.prompts())
    ]


def _tokens_in(unread: list[Unread], body_bytes: int) -> int:
    """Fields that are nearly all numbers hold token ids, which are counted without parsing."""
    outlines = [value.outline for value in unread]
    if all(each.strings < 8 and each.stop - each.start < 16 * each.leaves for each in outlines):
        return sum(field.leaves for field in outlines)
    return body_bytes // BYTES_PER_TOKEN


def _ask_for_details(size: Size, given: Json) -> None:
    """Asks for what the Router needs of a stream: its usage, and token ids to resume it from."""
    changes: Json = {}
    options = given.get("stream_options")
    if isinstance(options, dict | None) and _is_off(as_object(options).get("include_usage")):
        # No client's options are large, so those of a huge body are not worth a copy.
        kept = dict(options) if options and len(size.body) <= READ_CHARS else {}
        # vLLM ignores this one without `include_usage`, so it must not take effect now.
        kept.pop("continuous_usage_stats", None)
        changes["stream_options"] = kept | {"include_usage": True}
        size.hide_usage = True
    if size.may_resume and lacks_token_ids(size.format, given):
        changes["return_token_ids"] = True
        size.hide_token_ids = True
    if changes:
        size.body = bodies.with_fields(size.body, changes)


def _is_off(switch: object) -> bool:
    """A value that vLLM would refuse counts as on, so that it is left for vLLM to refuse."""
    return switch is None or not bodies.flag(switch, default=True)
