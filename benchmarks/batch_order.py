"""Ten questions on each of many documents, in file order and in the worker's, simulated.

    python -m benchmarks.batch_order

The documents come to ten times the engines' caches, and the lines are shuffled. The order is the
one that the worker's own code gives for the file.
"""

import json
import random
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.cells import as_shipped
from benchmarks.output import heading, row
from ewsjf_ray.batches.feed import WAITING_PER_ENGINE
from ewsjf_ray.batches.plan import make_plan
from ewsjf_ray.config.batches import MAX_FILE_BYTES
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.routed import Routed
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.trace import Trace, TraceRequest

ENGINES = 4
QUESTIONS = 10
QUESTION_TOKENS = 50
TIMES_THE_CACHES = 10
BLOCK_TOKENS = 128


class Case(NamedTuple):
    profile: str
    document_tokens: tuple[int, int]
    answer_tokens: tuple[int, int]


CASES = [
    Case("llama3.1-8b-a100", (8_000, 24_000), (50, 250)),
    Case("llama2-13b-a100", (2_000, 3_500), (50, 250)),
    Case("llama2-13b-a100", (2_000, 3_500), (10, 50)),
]


class Question(NamedTuple):
    document: int
    document_tokens: int
    answer_tokens: int


def shuffled_questions(case: Case, cache_tokens: int) -> list[Question]:
    rng, questions, tokens = random.Random(0), [], 0
    while tokens < TIMES_THE_CACHES * cache_tokens:
        document, length = len(questions) // QUESTIONS, rng.randint(*case.document_tokens)
        for _ in range(QUESTIONS):
            questions.append(Question(document, length, rng.randint(*case.answer_tokens)))
        tokens += length
    rng.shuffle(questions)
    return questions


def batch_file(questions: list[Question]) -> Iterator[bytes]:
    """Only the order is taken from this text, so one character stands for each token."""
    for number, question in enumerate(questions):
        text = f"Document {question.document}".ljust(question.document_tokens, ".")
        body = {"messages": [{"role": "user", "content": f"{text} Question {number}?"}]}
        line = {"custom_id": str(number), "method": "POST", "url": "/v1/chat/completions"}
        yield json.dumps(line | {"body": body}).encode() + b"\n"


def in_prefix_order(questions: list[Question]) -> list[Question]:
    (places,) = make_plan(batch_file(questions), MAX_FILE_BYTES, lambda _: "").places.values()
    return [questions[number - 1] for number in places[:, 0]]


class Fed(Routed):
    """Keeps as many lines waiting in the scheduler as the worker does."""

    def __init__(self, trace: Trace, setup: Setup) -> None:
        super().__init__(trace, setup)
        self._unsent: deque[int] = deque()

    def arrive(self, index: int) -> None:
        self._unsent.append(index)
        self._top_up()

    def send(self, engine: EngineModel, index: int, priority: int = 0) -> None:
        super().send(engine, index, priority)
        self._top_up()

    def _top_up(self) -> None:
        while self._unsent and self.scheduler.waiting < WAITING_PER_ENGINE * len(self.engines):
            super().arrive(self._unsent.popleft())


def run(questions: list[Question], setup: Setup) -> tuple[float, float]:
    """Returns the lines a second, and the part of their prompts that was cached."""
    requests = []
    for question in questions:
        first_block = question.document * 2**16
        requests.append(
            TraceRequest(
                arrived_at=0.0,
                prompt_tokens=question.document_tokens + QUESTION_TOKENS,
                output_tokens=question.answer_tokens,
                blocks=tuple(
                    range(first_block, first_block + question.document_tokens // BLOCK_TOKENS)
                ),
                priority=Priority.BATCH,
            )
        )
    timings = Fed(Trace(requests, BLOCK_TOKENS), setup).run().timings
    return len(questions) / float(np.max(timings.finished_at)), timings.cached_share or 0.0


def main() -> None:
    columns = ("profile", "document", "answer", "lines", "file order", "prefix order", "ratio")
    heading(f"Lines a second on {ENGINES} engines (cached), simulated", *columns)
    for case in CASES:
        setup = replace(as_shipped(case.profile, ENGINES), streamed=False)
        questions = shuffled_questions(case, ENGINES * setup.profile.kv_tokens)
        as_written, cached_as_written = run(questions, setup)
        ordered, cached = run(in_prefix_order(questions), setup)
        row(
            case.profile,
            "{:,} to {:,}".format(*case.document_tokens),
            "{} to {}".format(*case.answer_tokens),
            f"{len(questions):,}",
            f"{as_written:.1f} ({cached_as_written:.0%})",
            f"{ordered:.1f} ({cached:.0%})",
            f"{ordered / as_written:.1f}",
        )


if __name__ == "__main__":
    main()
