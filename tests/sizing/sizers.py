"""A sizer on its own, without a Router."""

import json

from ewsjf_ray.config import Settings
from ewsjf_ray.sizing.estimate import Estimator
from ewsjf_ray.sizing.sizer import Sizer
from ewsjf_ray.sizing.tokenizer import RenderingFlags, Tokenizer
from ewsjf_ray.vllm_api.routes import Format

SETTINGS = Settings()


def sizer_for(folder=None, context_length=None, **flags):
    sizer = Sizer(Estimator())
    sizer.tokenizer = Tokenizer(folder, RenderingFlags(**flags)) if folder else None
    sizer.context_length = context_length
    return sizer


def size(sizer, route=Format.CHAT, **fields):
    return sizer.size(route, json.dumps(fields).encode(), SETTINGS)


def user(content):
    return [{"role": "user", "content": content}]
