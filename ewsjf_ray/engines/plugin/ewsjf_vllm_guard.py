"""Temporary: see plugin."""

from ewsjf_ray.plugin.ewsjf_vllm_guard import *  # noqa: F403
