"""Runs the step model against the wall clock."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ewsjf_ray.simulation.engine import EngineModel, Sequence, Step
from ewsjf_ray.simulation.server.calls import Call, Prompt

# Timers fire late, and a step makes up for that. A stall longer than this is not made up.
MAX_CATCH_UP_S = 0.05


class Generation:
    """The sequences of one call, and how many tokens each has produced."""

    def __init__(self, sequences: list[Sequence]) -> None:
        self.sequences = sequences
        self.produced = [0] * len(sequences)
        self.unfinished = len(sequences)
        self.advanced = asyncio.Event()
        for index, sequence in enumerate(sequences):
            sequence.owner = (self, index)

    @property
    def cached_tokens(self) -> int:
        return min(sequence.cached_tokens for sequence in self.sequences)

    async def finished(self) -> None:
        while self.unfinished:
            await self.advanced.wait()
            self.advanced.clear()


class Runner:
    def __init__(self, model: EngineModel) -> None:
        self.model = model
        model.lists_tokens = True
        self.prompt_tokens = 0
        self.cached_tokens = 0
        self.generation_tokens = 0
        self.finished = 0
        self.aborted = 0
        self._has_work = asyncio.Event()

    @asynccontextmanager
    async def generate(self, call: Call) -> AsyncIterator[Generation]:
        """Starts a call after the front end's time. Leaving the block aborts what is unfinished."""
        if front_end_s := self.model.profile.times.front_end(call.prompt_tokens):
            await asyncio.sleep(front_end_s)
        sequences = []
        for prompt, output_tokens in zip(call.prompts, call.output_tokens, strict=True):
            blocks = self._blocks(prompt, call.adapter)
            for _ in range(call.n):
                sequence = Sequence(
                    len(prompt), output_tokens, blocks, priority=call.priority, adapter=call.adapter
                )
                self.model.add(sequence)
                sequences.append(sequence)
        generation = Generation(sequences)
        self._has_work.set()
        try:
            yield generation
        finally:
            for sequence, produced in zip(sequences, generation.produced, strict=True):
                if produced < sequence.output_tokens:
                    self.model.abort(sequence)
            self.aborted += generation.unfinished

    def _blocks(self, prompt: Prompt, adapter: str | None) -> tuple[int, ...]:
        size = self.model.cache.block_tokens
        blocks = [hash(adapter) if adapter else 0]
        for end in range(size, len(prompt) + 1, size):
            blocks.append(hash((blocks[-1], *prompt[end - size : end])))
        return tuple(blocks[1:])

    async def run(self) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            await self._has_work.wait()
            step_ends_at = clock()
            while self.model.busy:
                step = self.model.step()
                step_ends_at = max(step_ends_at, clock() - MAX_CATCH_UP_S) + step.seconds
                await asyncio.sleep(step_ends_at - clock())
                self._publish(step)
            self._has_work.clear()

    def _publish(self, step: Step) -> None:
        for sequence in step.first_tokens:
            self.prompt_tokens += sequence.prompt_tokens
            self.cached_tokens += sequence.cached_tokens
        for sequence in step.finished:
            sequence.owner[0].unfinished -= 1
        for sequence in step.advanced:
            generation, index = sequence.owner
            generation.produced[index] += 1
            generation.advanced.set()
        self.generation_tokens += len(step.advanced)
        self.finished += len(step.finished)
