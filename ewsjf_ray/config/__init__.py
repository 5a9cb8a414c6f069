"""Every setting of the application, validated. docs/settings.md describes them."""

from ewsjf_ray.config.access import ADMIN_KEY_ENV, API_KEY_ENV, AccessSettings, KeySettings
from ewsjf_ray.config.engine import (
    EXTERNAL_KEY_ENV,
    AutoscalingSettings,
    EngineSettings,
    ModelSettings,
)
from ewsjf_ray.config.router import MIB, LimitSettings
from ewsjf_ray.config.scheduler import LearningSettings
from ewsjf_ray.config.settings import Settings, describe, load_settings
from ewsjf_ray.config.tuning import RewardSettings, TuningMode, TuningSettings
from ewsjf_ray.scheduling.objective import Slo

__all__ = [
    "ADMIN_KEY_ENV",
    "API_KEY_ENV",
    "EXTERNAL_KEY_ENV",
    "MIB",
    "AccessSettings",
    "AutoscalingSettings",
    "EngineSettings",
    "KeySettings",
    "LearningSettings",
    "LimitSettings",
    "ModelSettings",
    "RewardSettings",
    "Settings",
    "Slo",
    "TuningMode",
    "TuningSettings",
    "describe",
    "load_settings",
]
