"""Makes the simulator resemble the live engines, from what the monitor saw."""

from ewsjf_ray.learning.step_times import fit_step_times, typical_engine
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.tuning.observation import Observation
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.workloads.transforms import clip


def replay_of(seen: Observation) -> Replay:
    """Engines that differ are all modelled as the median one."""
    sample, engine, prior = seen.sample, typical_engine(seen.engines), seen.prior.times
    times = fit_step_times(sample.rows, sample.taken_at, engine, prior) or prior
    profile = seen.prior.changed(times=times, kv_tokens=engine.kv_tokens)
    setup = Setup(
        profile,
        engines=len(seen.engines),
        flags=Flags(
            max_num_batched_tokens=engine.max_num_batched_tokens,
            max_num_seqs=engine.max_num_seqs,
            long_prefill_token_threshold=engine.long_prefill_token_threshold,
            enable_prefix_caching=engine.prefix_caching,
            async_scheduling=engine.async_scheduling,
            kv_offloading_size=engine.host_kv_tokens / profile.tokens_per_gib,
            max_loras=engine.max_loras,
        ),
        guard=Guard(**seen.settings.scheduler.guard.model_dump()),
        streamed=bool(sample.rows["streamed"].mean() >= 0.5),
    )
    return Replay(clip(sample.offered_trace(), engine.kv_tokens).trace, setup, seen.settings.slo)
