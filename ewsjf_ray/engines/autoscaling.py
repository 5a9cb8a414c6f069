"""Scaling on the queue manager's figures: tokens pass no Serve handle, so Serve sees no load."""

from math import ceil
from statistics import fmean
from typing import Any

from ray.serve.config import AutoscalingConfig, AutoscalingContext, AutoscalingPolicy

from ewsjf_ray.config import AutoscalingSettings

LOAD_METRIC = "ewsjf_load"
TARGET_LOAD = 0.8


def scale_on_load(context: AutoscalingContext) -> tuple[int, dict[str, Any]]:
    """Serve applies the bounds and the delays. Without figures, nothing changes."""
    loads = (context.aggregated_metrics or {}).get(LOAD_METRIC)
    if not loads:
        return context.target_num_replicas, {}
    wanted = ceil(fmean(loads.values()) * len(context.running_replicas) / TARGET_LOAD)
    return max(wanted, 1), {}


def autoscaling_config(settings: AutoscalingSettings) -> AutoscalingConfig:
    window = min(settings.upscale_delay, settings.downscale_delay, 30.0)
    return AutoscalingConfig(
        min_replicas=settings.min_replicas,
        max_replicas=settings.max_replicas,
        upscale_delay_s=settings.upscale_delay,
        downscale_delay_s=settings.downscale_delay,
        look_back_period_s=max(window, 2.0),
        metrics_interval_s=max(window, 2.0) / 3,
        policy=AutoscalingPolicy(policy_function=scale_on_load),
    )
