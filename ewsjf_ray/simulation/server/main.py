"""The command line of one simulated engine."""

import argparse
import os
from dataclasses import fields

import uvloop
from aiohttp import web

from ewsjf_ray.plugin.ewsjf_vllm_guard import KEY_ENV
from ewsjf_ray.simulation.engine import EngineModel, Flags
from ewsjf_ray.simulation.profiles import load_profile
from ewsjf_ray.simulation.server.calls import MODEL
from ewsjf_ray.simulation.server.server import SimulatedServer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="A simulated vLLM server. The flags are vLLM's.")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--profile", default="llama2-13b-a100", help="a built-in name, or a file")
    parser.add_argument("--max-model-len", type=int)
    parser.add_argument("--max-num-batched-tokens", type=int)
    parser.add_argument("--max-num-seqs", type=int)
    parser.add_argument("--long-prefill-token-threshold", type=int, default=0)
    parser.add_argument(
        "--enable-prefix-caching", action=argparse.BooleanOptionalAction, default=True
    )
    parser.add_argument("--scheduling-policy", choices=["fcfs", "priority"], default="fcfs")
    parser.add_argument("--watermark", type=float, default=0.0)
    parser.add_argument("--async-scheduling", action=argparse.BooleanOptionalAction)
    parser.add_argument("--kv-offloading-size", type=float, default=0.0)
    parser.add_argument("--max-loras", type=int, default=1)
    parser.add_argument("--served-model-name", nargs="+", default=[MODEL])
    return parser


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    for name in ("max_model_len", "max_num_batched_tokens", "max_num_seqs"):
        if getattr(args, name) is not None and getattr(args, name) < 1:
            parser.error(f"--{name.replace('_', '-')} must be at least 1")
    if args.long_prefill_token_threshold < 0:
        parser.error("--long-prefill-token-threshold must not be negative")
    try:
        profile = load_profile(args.profile)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    flags = Flags(**{field.name: getattr(args, field.name) for field in fields(Flags)})
    server = SimulatedServer(
        EngineModel(profile, flags),
        args.max_model_len or profile.max_model_len,
        os.environ.get(KEY_ENV),
        args.served_model_name,
    )
    notice = (
        f"SIMULATED engine on {args.host}:{args.port}, timed as {profile.name}. "
        f"It runs no model, and serves the name `{args.served_model_name[0]}`."
    )
    web.run_app(
        server.app(),
        host=args.host,
        port=args.port,
        backlog=4096,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.1,
        print=lambda _: print(notice, flush=True),
        loop=uvloop.new_event_loop(),
    )
