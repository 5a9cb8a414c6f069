"""The gate: when one engine will take one request."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

from ewsjf_ray.scheduling.backlog.lanes import Lane
from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.traffic import Traffic

ROOM_FOR = 6.0
"""The longest lane leaves memory for this many requests of its size, and the shortest for none."""
FEW_STEPS = 4
EXPRESS_MARGIN = 1.2
"""Engines are kept clear for this many times the work of the lanes that pass."""
MAX_EXPRESS = 0.3
SHARING = 0.12
"""What widening a step costs shorter lanes, where taking an engine that is kept for them is 1."""


@dataclass
class Gate:
    """One round's view of the engines that take requests."""

    engines: Sequence[EngineLoad]
    policy: Policy
    traffic: Traffic
    cost: PrefillCost
    now: float
    wake_at: float = inf
    """When time alone will change an answer that was given in this round."""

    @cached_property
    def mean_sequences(self) -> float:
        return sum(engine.sequences for engine in self.engines) / len(self.engines)

    def has_come(self, time: float) -> bool:
        if self.now < time < self.wake_at:
            self.wake_at = time
        return time <= self.now

    def has_memory(self, engine: EngineLoad, request: Request, kv_tokens: int, lane: Lane) -> bool:
        """An idle engine takes anything, so that what can never fit gets the engine's own 400."""
        if not engine.leases:
            return True
        rules, capacity, sequences = self.policy.admission, engine.capacity, request.sizes.sequences
        most_sequences = capacity.max_num_seqs
        if sequences > 1:
            # vLLM runs a call's sequences in turns, so none needs over half an engine to start.
            sequences = min(sequences, (most_sequences + 1) // 2)
            one_prompt = request.sizes.prompt_tokens // request.sizes.prompts
            kv_tokens = min(kv_tokens, max(engine.kv_capacity // 2, one_prompt))
        spare_sequences = most_sequences - engine.sequences - sequences
        if spare_sequences < 0:
            return False
        spare_tokens = engine.kv_capacity - engine.kv_used(self.now) - kv_tokens
        if spare_tokens < 0:
            return False
        room_for, headroom = ROOM_FOR * lane.rank, rules.kv_headroom
        return spare_sequences + 1 > min(room_for, headroom * most_sequences) and (
            spare_tokens >= lane.rank * headroom * engine.kv_capacity
            or spare_tokens >= room_for * (lane.size + self.traffic.output_tokens)
        )

    def opens_at(self, position: int, request: Request, length: int, lane: Lane) -> float:
        """For the prefill. Infinite if another must end first.

        A request that would slow shorter lanes first waits a part of its `patience`: a larger one
        for each chunk like its own in the step, and on an express engine. So steps are short while
        the engines cope, and fill up, at no cost in throughput, when they do not.
        """
        engine = self.engines[position]
        express = self._express(position, lane)
        peers = self._peers(engine, request, length, lane, express)
        if peers is None or not self.has_come(engine.backed_up_until):
            return inf
        # Cubed, so that only a lane that most requests would pass gives way much.
        harm = (express * (peers + 1) + SHARING * peers) * lane.passing_requests**3
        opens_at = request.arrived_at + harm * self.policy.placement.patience * request.price
        rules = self.policy.admission
        if not rules.pace_s or not engine.leases:
            return opens_at
        paced = engine.pace.opens_at(lane, engine.decode_s_with(request, self.cost) / rules.pace_s)
        return max(opens_at, min(paced, request.arrived_at + rules.pace_hold_s))

    def keep_pace(self, engine: EngineLoad, request: Request, length: int, lane: Lane) -> None:
        """Call before the engine takes the request."""
        if pace_s := self.policy.admission.pace_s:
            decode_share = engine.decode_s_with(request, self.cost) / pace_s
            prefill_s = self.cost.price(request, length) - self.cost.c0
            engine.pace.add(lane, prefill_s, decode_share, self.now)

    def _express(self, position: int, lane: Lane) -> float:
        """How far, from 0 to 1, an engine is kept clear of this lane. The last never is."""
        count = len(self.engines)
        if not self.policy.placement.by_length or position == count - 1:
            return 0.0
        wanted = count * min(EXPRESS_MARGIN * lane.passing_work, MAX_EXPRESS)
        return min(max(wanted - position, 0.0), 1.0)

    def _peers(
        self, engine: EngineLoad, request: Request, length: int, lane: Lane, express: float
    ) -> float | None:
        """How many chunks like its own it would share each step with. None if there is no place.

        Prefills of much longer lanes do not count: they need only leave it a place.
        """
        rules, prefills = self.policy.admission, engine.prefills
        budget = rules.prefill_steps * engine.capacity.max_num_batched_tokens
        if prefills.step_tokens >= budget:
            return None
        if not prefills.running or not rules.lane:
            return 0.0

        chunk = engine.capacity.chunk(length, request.sizes.prompts)
        tokens, seconds, first_end = 0, 0.0, length / chunk
        for prefill in prefills.running:
            first_end = min(first_end, prefill.left / prefill.chunk)
            if not lane.passes(prefill.lane):
                tokens += prefill.chunk
                seconds += prefill.seconds_per_step
        if not tokens:
            return 0.0
        # Side by side, prefills all end later. That pays only until a step's overhead is small.
        # To this lane, longer ones are overhead too. Express engines are few, and may spend more.
        overhead = rules.step_overhead * (1 + express / MAX_EXPRESS)
        if seconds * overhead > self.cost.c0 + prefills.step_s - seconds:
            return None
        # The last places are for shorter lanes. Under a high threshold a step has only two, and
        # would stay half empty, so the second is lent if one will come free in a moment.
        left_by_longer = budget - (prefills.step_tokens - tokens)
        is_lent = tokens <= chunk and first_end <= FEW_STEPS
        if tokens + chunk > rules.long_share * left_by_longer and not is_lent:
            return None
        return tokens / chunk
