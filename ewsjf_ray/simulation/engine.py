"""A step model of vLLM's scheduler. The simulator and the `simulated` backend both run it.

A step costs O(1) in the number of decoding sequences, as each of them gains exactly one token.

On GPUs vLLM schedules asynchronously: it plans each step while the one before still runs. A new
request then waits a step longer, and a sequence that has ended rides along for one more step.
"""

from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any, NamedTuple

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.simulation.kv_cache import KvCache
from ewsjf_ray.simulation.profile import Profile


@dataclass(frozen=True, slots=True)
class Flags:
    """The `vllm serve` flags that the model honours. None leaves the profile's value."""

    max_num_batched_tokens: int | None = None
    max_num_seqs: int | None = None
    long_prefill_token_threshold: int = 0
    enable_prefix_caching: bool = True
    scheduling_policy: str = "fcfs"
    watermark: float = 0.0
    async_scheduling: bool | None = None
    kv_offloading_size: float = 0.0
    """GiB."""
    max_loras: int = 1

    def capacity(self, profile: Profile) -> Capacity:
        asynchronous = self.async_scheduling
        return Capacity(
            kv_tokens=profile.kv_tokens,
            max_num_seqs=self.max_num_seqs or profile.max_num_seqs,
            max_num_batched_tokens=self.max_num_batched_tokens or profile.max_num_batched_tokens,
            long_prefill_token_threshold=self.long_prefill_token_threshold,
            prefix_caching=self.enable_prefix_caching,
            async_scheduling=profile.async_scheduling if asynchronous is None else asynchronous,
            host_kv_tokens=round(self.kv_offloading_size * profile.tokens_per_gib),
            max_loras=self.max_loras,
        )


@dataclass(eq=False, slots=True)
class Sequence:
    prompt_tokens: int
    output_tokens: int
    blocks: tuple[int, ...] = ()
    priority: int = 0
    owner: Any = None
    """The caller's own handle on this sequence."""
    adapter: str | None = None

    rank: tuple[int, int] = field(init=False, default=(0, 0))
    cached_tokens: int = field(init=False, default=0)
    computed: int = field(init=False, default=0)
    generated: int = field(init=False, default=0)
    """Brought up to date only when the sequence stops decoding."""
    shared_blocks: int = field(init=False, default=0)
    decoding_since: int = field(init=False, default=0)


class Step(NamedTuple):
    seconds: float
    first_tokens: list[Sequence]
    finished: list[Sequence]
    advanced: tuple[Sequence, ...] = ()
    """All that gained a token, if the engine `lists_tokens`."""
    work: tuple[int, int, int, int] = (0, 0, 0, 0)
    """The arguments of `StepTimes.step`."""


class EngineModel:
    def __init__(self, profile: Profile, flags: Flags, block_tokens: int = 128) -> None:
        self.profile = profile
        self.capacity = flags.capacity(profile)
        self.cache = KvCache(profile.kv_tokens, block_tokens, self.capacity.host_kv_tokens)
        self.decoding: dict[Sequence, None] = {}
        self.lists_tokens = False
        self.preemptions = self.prompt_tokens = self.cached_tokens = 0
        self._step_seconds = profile.times.step
        self._by_priority = flags.scheduling_policy == "priority"
        self._watermark_tokens = flags.watermark * profile.kv_tokens
        self._waiting: list[tuple[tuple[int, int], Sequence]] = []
        self._prefilling: list[Sequence] = []
        self._finishing: dict[int, list[Sequence]] = {}
        self._context_tokens = 0
        self._steps = 0
        self._planned: Step | None = None
        self._ended: list[Sequence] = []
        """In the last step planned, which the scheduler cannot know until that has run."""
        self._loaded_tokens = 0
        self._serials = count()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def running(self) -> int:
        return len(self._prefilling) + len(self.decoding)

    @property
    def busy(self) -> bool:
        return bool(self.decoding or self._prefilling or self._waiting or self._planned)

    def add(self, sequence: Sequence) -> None:
        """Every sequence gives at least one token."""
        sequence.output_tokens = max(sequence.output_tokens, 1)
        if sequence.prompt_tokens + sequence.output_tokens > self.cache.capacity:
            raise ValueError(
                f"a request of {sequence.prompt_tokens} + {sequence.output_tokens} tokens "
                f"exceeds the KV cache of {self.cache.capacity}"
            )
        whole_blocks = (sequence.prompt_tokens - 1) // self.cache.block_tokens
        sequence.blocks = sequence.blocks[: whole_blocks if self.capacity.prefix_caching else 0]
        sequence.rank = (sequence.priority if self._by_priority else 0, next(self._serials))
        heappush(self._waiting, (sequence.rank, sequence))

    def output_so_far(self, sequence: Sequence) -> int:
        """The tokens that the sequence has been given, counting the step that is under way."""
        tokens = sequence.generated
        if sequence in self.decoding:
            tokens += self._steps - sequence.decoding_since - (self._planned is not None)
        return min(tokens, sequence.output_tokens)

    def abort(self, sequence: Sequence) -> None:
        """Does nothing to a sequence that has finished."""
        if sequence in self.decoding or sequence in self._prefilling:
            self._stop(sequence)
        else:
            self._waiting = [entry for entry in self._waiting if entry[1] is not sequence]
            heapify(self._waiting)

    def step(self) -> Step:
        """The step that starts now."""
        if not self.capacity.async_scheduling:
            step = self._plan()
            self._stop_ended()
            return step
        step = self._planned or self._plan()
        self._planned = self._plan() if self.running or self._waiting else None
        return step

    def _plan(self) -> Step:
        """Running requests take the token budget first; waiting ones get what is left."""
        preempted = self._make_room()
        decoding = len(self.decoding)
        context_tokens = self._context_tokens
        self.cache.allocate(decoding)
        self._context_tokens += decoding
        self._steps += 1

        budget = left = self.capacity.max_num_batched_tokens - decoding
        squares = position = self._loaded_tokens = 0
        prefilled = []
        while left > 0 and (position < len(self._prefilling) or (not preempted and self._start())):
            sequence = self._prefilling[position]
            position += 1
            before = sequence.computed
            chunk = min(self._chunk(sequence), left)
            self._compute(sequence, chunk)
            left -= chunk
            squares += sequence.computed**2 - before**2
            if sequence.computed == sequence.prompt_tokens + sequence.generated:
                prefilled.append(sequence)

        first_tokens = []
        for sequence in prefilled:
            if not sequence.generated:
                first_tokens.append(sequence)
                self.prompt_tokens += sequence.prompt_tokens
                self.cached_tokens += sequence.cached_tokens
            self._begin_decoding(sequence)
        if self._ended:
            self._stop_ended()
        finished = self._finishing.pop(self._steps, [])
        self._ended = finished.copy()
        work = (budget - left, squares, decoding, context_tokens)
        seconds = self._step_seconds(*work)
        if self._loaded_tokens:
            seconds += self.profile.load_seconds(self._loaded_tokens)
        advanced = tuple(self.decoding) if self.lists_tokens else ()
        return Step(seconds, first_tokens, finished, advanced, work)

    def _stop_ended(self) -> None:
        while self._ended:
            self._stop(self._ended[0])

    def _chunk(self, sequence: Sequence) -> int:
        remaining = sequence.prompt_tokens + sequence.generated - sequence.computed
        threshold = self.capacity.long_prefill_token_threshold
        # vLLM lifts the threshold for a request that has the engine to itself.
        if threshold and self.running + self.waiting > 1:
            return min(remaining, threshold)
        return remaining

    def _make_room(self) -> bool:
        """Preempts until the running requests can take this step. The latest goes first."""
        preempted = False
        while self.running > 1 and self._needed_tokens() > self.cache.free:
            if self._ended:
                self._stop_ended()
                continue
            victim = max((*self.decoding, *self._prefilling), key=lambda sequence: sequence.rank)
            self._stop(victim)
            heappush(self._waiting, (victim.rank, victim))
            self.preemptions += 1
            preempted = True
        return preempted

    def _needed_tokens(self) -> int:
        if not self._prefilling:
            return len(self.decoding)
        wanted = len(self.decoding) + sum(map(self._chunk, self._prefilling))
        return min(wanted, self.capacity.max_num_batched_tokens)

    def _start(self) -> bool:
        """Starts the first waiting request, if its whole prompt fits in the cache."""
        if not self._waiting or self.running >= self.capacity.max_num_seqs:
            return False
        entry = self._waiting[0] if self._waiting[0][1].adapter is None else self._first_in_slot()
        if entry is None:
            return False
        sequence, block_tokens = entry[1], self.cache.block_tokens
        hits, in_use, on_host = self.cache.look_up(sequence.blocks)
        needed = sequence.prompt_tokens + sequence.generated - in_use * block_tokens
        if needed + (self._watermark_tokens if self.running else 0) > self.cache.free:
            return False
        if entry is self._waiting[0]:
            heappop(self._waiting)
        else:
            self.abort(sequence)
        self._prefilling.append(sequence)
        self._loaded_tokens += on_host * block_tokens
        if not sequence.generated:
            sequence.cached_tokens = hits * block_tokens
        # A preempted sequence goes on from as much of its own tail as is still cached.
        tail_tokens = self.cache.take_tail(sequence.rank)
        known = hits * block_tokens + (tail_tokens if hits == len(sequence.blocks) else 0)
        self._compute(sequence, min(known, sequence.prompt_tokens + sequence.generated - 1))
        return True

    def _first_in_slot(self) -> tuple[tuple[int, int], Sequence] | None:
        """With `max_loras` adapters running, requests for any other are skipped."""
        active = {each.adapter for each in (*self.decoding, *self._prefilling)} | {None}
        if len(active) <= self.capacity.max_loras:
            return self._waiting[0]
        return min((entry for entry in self._waiting if entry[1].adapter in active), default=None)

    def _compute(self, sequence: Sequence, tokens: int) -> None:
        sequence.computed += tokens
        if sequence.blocks:
            whole = min(sequence.computed // self.cache.block_tokens, len(sequence.blocks))
            self.cache.share(sequence.blocks[sequence.shared_blocks : whole])
            sequence.shared_blocks = whole
        self.cache.allocate(tokens)

    def _begin_decoding(self, sequence: Sequence) -> None:
        self._prefilling.remove(sequence)
        self.decoding[sequence] = None
        self._context_tokens += sequence.computed
        sequence.generated += 1
        sequence.decoding_since = self._steps
        self._finishing.setdefault(self._last_step(sequence), []).append(sequence)

    def _stop(self, sequence: Sequence) -> None:
        if sequence in self.decoding:
            del self.decoding[sequence]
            if sequence in self._ended:
                self._ended.remove(sequence)
            else:
                last_step = self._last_step(sequence)
                self._finishing[last_step].remove(sequence)
                if not self._finishing[last_step]:
                    del self._finishing[last_step]
            decoded = self._steps - sequence.decoding_since
            sequence.generated = min(sequence.generated + decoded, sequence.output_tokens)
            sequence.computed += decoded
            self._context_tokens -= sequence.computed
        else:
            self._prefilling.remove(sequence)
        self.cache.release(
            sequence.computed,
            sequence.blocks[: sequence.shared_blocks],
            owner=sequence.rank if self.capacity.prefix_caching else None,
        )
        sequence.computed = sequence.shared_blocks = 0

    @staticmethod
    def _last_step(sequence: Sequence) -> int:
        return sequence.decoding_since + sequence.output_tokens - sequence.generated
