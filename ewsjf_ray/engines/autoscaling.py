"""Hands the queue manager's decision to Serve, which cannot see load that passes no handle."""

from statistics import fmean
from typing import Any

from ray.serve.config import AutoscalingConfig, AutoscalingContext, AutoscalingPolicy

from ewsjf_ray.config import AutoscalingSettings

WANTED_METRIC = "ewsjf_wanted_replicas"
REPORT_EVERY_S = 0.5


def follow_the_manager(context: AutoscalingContext) -> tuple[int, dict[str, Any]]:
    """The count that the replicas have heard from the manager. Without one, nothing changes."""
    heard = (context.aggregated_metrics or {}).get(WANTED_METRIC)
    return round(fmean(heard.values())) if heard else context.target_num_replicas, {}


def autoscaling_config(settings: AutoscalingSettings) -> AutoscalingConfig:
    """Serve keeps the bounds. The delays are the manager's, so Serve adds none."""
    assert settings.max_replicas, "the settings must be settled first"
    return AutoscalingConfig(
        min_replicas=settings.min_replicas,
        max_replicas=settings.max_replicas,
        upscale_delay_s=0,
        downscale_delay_s=0,
        look_back_period_s=4 * REPORT_EVERY_S,
        metrics_interval_s=REPORT_EVERY_S,
        policy=AutoscalingPolicy(policy_function=follow_the_manager),
    )
