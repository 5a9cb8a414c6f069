"""What the scheduler, the sizer and the simulator cost: `python -m benchmarks.speed`."""

import json
import random
from collections import deque
from itertools import count, islice
from pathlib import Path
from statistics import fmean, median
from time import process_time

from benchmarks.cells import FOUR_A100S, as_shipped
from benchmarks.output import heading, row
from ewsjf_ray.config import Settings
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.routed import Routed
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.sizing.estimate import Estimator
from ewsjf_ray.sizing.sizer import Sizer
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.vllm_api.routes import Format
from ewsjf_ray.workloads.generators import mixed
from ewsjf_ray.workloads.trace import Trace
from tests.harness import cpu_vllm

DECISIONS = 2000
SHARED_BLOCKS = 48


def decision_seconds(engines: int, lengths: list[int], waiting: int, tenants: int = 1) -> float:
    """A decision is an arrival or a release, with the round after it and the first token of
    whatever that admits. The engines are full. Every prompt has block ids, and all start alike."""
    scheduler, now, serials = Scheduler(Policy()), 0.0, count()
    scheduler.prior = PROFILES["llama3.1-8b-a100"].times
    scheduler.slo = Slo(ttft=2, tpot=0.08)
    scheduler.repartition(refine_and_prune(lengths, Policy().partitioning), now)
    for number in range(engines):
        capacity = Capacity(4 * max(lengths), 16, 4096, 512, async_scheduling=True)
        scheduler.add_engine(str(number), capacity)
    block_ids, running = count(SHARED_BLOCKS), deque()

    def request() -> Request:
        serial = next(serials)
        length = lengths[serial % len(lengths)]
        shared = min(SHARED_BLOCKS, length // 2048)
        blocks = (*range(shared), *islice(block_ids, length // 128 - shared))
        return Request(now, Sizes(length, blocks=blocks), tenant=str(serial % tenants))

    def dispatch() -> int:
        leases = scheduler.dispatch(now)
        running.extend(leases)
        for lease in leases:
            scheduler.first_token(lease, now)
        return len(leases)

    while scheduler.waiting < waiting or dispatch():
        scheduler.submit(request(), now)
        now += 1e-3
    spent = 0.0
    for _ in range(DECISIONS):
        now += 1e-2
        arrival, started = request(), process_time()
        scheduler.submit(arrival, now)
        dispatch()
        if running:
            scheduler.release(running.popleft(), now, 16)
        dispatch()
        spent += process_time() - started
    return spent / (2 * DECISIONS)


def in_a_replay(engines: int) -> float:
    """The mean time of the rounds that offer anything. Engines have room, so harm is weighed."""
    rows = mixed(4000, 7 * engines).requests
    trace = Trace([each._replace(tenant=str(at % 1000)) for at, each in enumerate(rows)])
    cluster = Routed(trace, as_shipped("llama2-13b-a100", engines, Slo(ttft=1, tpot=0.1)))
    run_round, seconds = cluster.scheduler._run_round, []

    def timed(*args):
        started = process_time()
        leases = run_round(*args)
        seconds.append(process_time() - started)
        return leases

    cluster.scheduler._run_round = timed
    cluster.run()
    return fmean(seconds)


def decisions() -> None:
    short = [request.prompt_tokens for request in mixed(1000, 1).requests]
    long = [random.Random(seed).randrange(90_000, 110_000) for seed in range(1000)]
    heading("CPU time of a decision", "", "µs")
    for name, arguments in {
        "4 engines, `mixed`, 100 waiting": (4, short, 100),
        "4 engines, `mixed`, 100,000 waiting": (4, short, 100_000),
        "4 engines, `mixed`, 1,000 tenants": (4, short, 5000, 1000),
        "64 engines, prompts of 100,000 tokens": (64, long, 100),
        "64 engines, `mixed`, 1,000 tenants": (64, short, 5000, 1000),
    }.items():
        row(name, f"{1e6 * median(decision_seconds(*arguments) for _ in range(3)):.0f}")
    for engines in (4, 64):
        row(f"{engines} engines at 80% load, 1,000 tenants", f"{1e6 * in_a_replay(engines):.0f}")


def sizing(model: Path) -> None:
    """A conversation of this project's own source, sent as Claude Code sends it."""
    sizer = Sizer(Estimator())
    sizer.tokenizer = Tokenizer(model)
    files = sorted(Path(__file__).parents[1].glob("ewsjf_ray/**/*.py"))
    source, messages, seconds, tokens = "".join(map(Path.read_text, files)), [], [], 0
    while tokens < 100_000:
        text, source = source[:3500], source[3500:]
        result = {"type": "tool_result", "tool_use_id": "t", "content": text}
        call = {"type": "tool_use", "id": "t", "name": "read", "input": {"page": len(messages)}}
        messages += [
            {"role": "assistant", "content": [call]},
            {"role": "user", "content": [result]},
        ]
        body, started = json.dumps({"messages": messages}).encode(), process_time()
        before, tokens = tokens, sizer.size(Format.MESSAGES, body, Settings()).prompt_tokens
        seconds.append(process_time() - started)
    fresh, started = Sizer(Estimator()), process_time()
    fresh.tokenizer = sizer.tokenizer
    fresh.size(Format.MESSAGES, body, Settings())
    print(
        f"\nSizing a turn of {tokens:,} tokens, {tokens - before:,} of them new: "
        f"{1e3 * median(seconds[-5:]):.1f} ms, and {1e3 * (process_time() - started):.0f} ms cold"
    )


def main() -> None:
    decisions()
    if engine := cpu_vllm():
        sizing(Path(engine["model"]))
    started = process_time()
    simulated = simulate(mixed(20_000, 28), FOUR_A100S).timings.summary().seconds
    took = process_time() - started
    print(f"\nSimulating 20,000 requests: {took:.1f} s, {simulated / took:.0f}x real time")


if __name__ == "__main__":
    main()
