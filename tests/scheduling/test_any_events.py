"""The scheduler and its leases under any sequence of events."""

from itertools import count, pairwise
from math import inf

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from ewsjf_ray.scheduling.backlog.queues import MAX_BUBBLES, Span
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Admission, Partitioning, Placement, Policy
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.scheduler import Scheduler
from tests.scheduling.driving import ORDERINGS, request_of

MAX_QUEUES = 8
capacities = st.builds(
    Capacity,
    kv_tokens=st.sampled_from([3000, 12_000]),
    max_num_seqs=st.sampled_from([2, 16]),
    max_num_batched_tokens=st.sampled_from([512, 2048]),
    long_prefill_token_threshold=st.sampled_from([0, 256]),
    async_scheduling=st.booleans(),
    host_kv_tokens=st.sampled_from([0, 20_000]),
    max_model_len=st.sampled_from([None, None, 1000]),
)
policies = st.builds(
    Policy,
    partitioning=st.builds(
        Partitioning,
        max_queues=st.just(MAX_QUEUES),
        bubble_width=st.integers(2, 500),
        empty_seconds=st.floats(0.1, 10),
    ),
    admission=st.builds(Admission, kv_headroom=st.floats(0, 0.5)),
    placement=st.builds(Placement, prefix_affinity=st.booleans()),
)
requests = st.fixed_dictionaries(
    {
        "prompt_tokens": st.integers(0, 300) | st.integers(300, 5000),
        "sequences": st.sampled_from([1, 1, 3]),
        "streamed": st.booleans(),
        "blocks": st.sampled_from([(), (1,), (1, 2), (1, 3, 4), (5, 5, 1), tuple(range(6, 40))]),
        "prompts": st.sampled_from([1, 1, 1, 3]),
        "tenant": st.sampled_from("aab"),
        "priority": st.sampled_from(Priority),
        "adapter": st.sampled_from([None, None, "x", "y"]),
        "ttft_s": st.sampled_from([None, None, 0.0, 0.3, 5.0]),
        "tpot_s": st.sampled_from([None, None, 0.0, 0.05]),
    }
)
index = st.integers(0, 100)


class Events(RuleBasedStateMachine):
    @initialize(policy=policies, ordering=st.sampled_from(ORDERINGS), capacity=capacities)
    def start(self, policy, ordering, capacity):
        self.scheduler = Scheduler(policy, ordering)
        self.now, self.waiting, self.leases, self.names = 0.0, [], [], count()
        self.engine_joins(capacity)

    @rule(batch=st.lists(requests, min_size=1, max_size=8))
    def arrive(self, batch):
        for fields in batch:
            self.waiting.append(request_of(self.now, **fields))
            self.scheduler.submit(self.waiting[-1], self.now)

    @precondition(lambda self: self.waiting)
    @rule(index=index)
    def hang_up(self, index):
        assert self.scheduler.cancel(self.waiting.pop(index % len(self.waiting)), self.now)

    @precondition(lambda self: self.leases)
    @rule(index=index)
    def first_token(self, index):
        self.scheduler.first_token(self.leases[index % len(self.leases)], self.now)

    @precondition(lambda self: self.leases)
    @rule(
        index=index,
        output=st.none() | st.integers(0, 2000),
        cached=st.none() | st.integers(0, 5000),
        retry=st.booleans(),
    )
    def end(self, index, output, cached, retry):
        lease = self.leases.pop(index % len(self.leases))
        self.scheduler.release(lease, self.now, output, cached)
        self.scheduler.release(lease, self.now, output)
        self.scheduler.first_token(lease, self.now)
        if retry:
            lease.request.avoid |= {lease.engine_id}
            self.waiting.append(lease.request)
            self.scheduler.submit(lease.request, self.now)

    @precondition(lambda self: self.leases)
    @rule(index=index, tokens=st.integers(1, 500))
    def progress(self, index, tokens):
        self.scheduler.progress(self.leases[index % len(self.leases)], tokens, self.now)

    @rule(seconds=st.floats(0, 5) | st.just(40))
    def time_passes(self, seconds):
        self.now += seconds

    @rule(capacity=capacities)
    def engine_joins(self, capacity):
        self.scheduler.add_engine(str(next(self.names)), capacity)

    @rule(name=st.sampled_from("0123"))
    def engine_leaves(self, name):
        self.scheduler.remove_engine(name)

    @rule(name=st.sampled_from("0123"), seconds=st.sampled_from([0, 2, inf]))
    def engine_pauses(self, name, seconds):
        self.scheduler.pause_engine(name, self.now + seconds)

    @rule(name=st.sampled_from("01"), usage=st.floats(0, 1), waiting=st.integers(0, 5))
    def reading(self, name, usage, waiting):
        self.scheduler.correct_engine(name, usage, waiting, self.now)

    @rule(policy=policies, ordering=st.none() | st.sampled_from(ORDERINGS))
    def swap(self, policy, ordering):
        self.scheduler.set_policy(policy)
        if ordering:
            self.scheduler.set_ordering(ordering, self.now)

    @rule(edges=st.sets(st.integers(0, 5000), max_size=2 * MAX_QUEUES))
    def repartition(self, edges):
        self.scheduler.repartition(
            [Span(a, b, a) for a, b in pairwise(sorted(edges))][::2], self.now
        )

    @invariant()
    def dispatch_admits_each_request_once_and_within_capacity(self):
        leases = self.scheduler.dispatch(self.now)
        for lease in leases:
            self.waiting.remove(lease.request)
            self.leases.append(lease)
        for engine in {lease.engine for lease in leases}:
            assert engine.paused_until <= self.now and self.scheduler.engines[engine.id] is engine
            if len(engine.leases) > 1 and all(each.request.sizes.sequences == 1 for each in leases):
                assert engine.sequences <= engine.capacity.max_num_seqs
        assert self.scheduler.wake_at > self.now or leases

    @invariant()
    def the_books_balance(self):
        state = self.scheduler.snapshot(self.now)
        assert state.waiting == len(self.waiting)
        assert sum(queue.waiting for queue in state.queues) in (0, state.waiting)
        assert all(a.max_len <= b.min_len for a, b in pairwise(state.queues))
        assert len(state.queues) <= MAX_QUEUES + MAX_BUBBLES
        for engine in self.scheduler.engines.values():
            held = [lease for lease in self.leases if lease.engine is engine]
            assert engine.leases == set(held)
            shared = {block for lease in held for block in lease.request.sizes.blocks}
            assert engine.cache.held_tokens == 128 * len(shared)
            assert engine.sequences == sum(lease.request.sizes.sequences for lease in held)
            assert engine.forecast.replies.output_tokens >= -1e-6
            engine.cache.keep_warm_since(-1)
            assert engine.cache.warm_tokens() == pytest.approx(engine.cache.idle_tokens)
            assert engine.cache.awaited.total() <= self.scheduler.waiting
            assert engine.prefill_tokens == sum(each.length for each in engine.prefilling.values())

    def teardown(self):
        """Once traffic stops, everything that waits is served and nothing stays leased."""
        if not hasattr(self, "scheduler"):
            return
        for name in self.scheduler.engines:
            self.scheduler.pause_engine(name, 0)
        self.engine_joins(Capacity(kv_tokens=3000))
        for _ in range(len(self.waiting) + 1):
            while self.leases:
                self.scheduler.release(self.leases.pop(), self.now)
            self.now += 100
            self.dispatch_admits_each_request_once_and_within_capacity()
        assert not self.waiting and not self.leases
        for engine in self.scheduler.engines.values():
            assert (engine.sequences, engine.leased_tokens, engine.forecast.prefills) == (0, 0, [])


TestEvents = Events.TestCase
TestEvents.settings = settings(
    derandomize=True, deadline=None, max_examples=60, phases=[Phase.generate]
)
