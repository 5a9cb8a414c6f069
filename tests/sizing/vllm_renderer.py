"""Asks vLLM's own render server for the token ids of calls. Runs in vLLM's environment.

Its arguments are two files. It reads `{setup: {"flags": [...], "calls": {name: [path, body]}}}`
from the first, and writes `{setup: {name: [ids of each prompt] or an error}}` to the second. It
loads no weights, so one process serves every setup.
"""

import asyncio
import json
import sys
from pathlib import Path

import httpx
from vllm.config import VllmConfig
from vllm.engine.arg_utils import AsyncEngineArgs
from vllm.entrypoints.launchers.app import build_app
from vllm.entrypoints.launchers.cli_args import make_arg_parser
from vllm.entrypoints.launchers.render.app_state import init_render_app_state
from vllm.entrypoints.openai.parser.harmony_utils import get_encoding
from vllm.utils.argparse_utils import FlexibleArgumentParser


async def answers_of(args, calls):
    model_config = AsyncEngineArgs.from_cli_args(args).create_model_config()
    app = build_app(args, ("render",))
    await init_render_app_state(VllmConfig(model_config=model_config), app.state, args)
    renderer = app.state.online_renderer

    def in_models_ids(ids):
        """Harmony has a vocabulary of its own, and we are to compare the text."""
        if not renderer.use_harmony:
            return ids
        return renderer.renderer.tokenizer.encode(get_encoding().decode(ids))

    answers = {}
    transport = httpx.ASGITransport(app, raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
        for name, (path, body) in calls.items():
            response = await client.post(f"{path}/render", json=body)
            if response.status_code != 200:
                answers[name] = f"{response.status_code}: {response.text[:500]}"
                continue
            rendered = response.json()
            prompts = rendered if isinstance(rendered, list) else [rendered]
            answers[name] = [in_models_ids(prompt["token_ids"]) for prompt in prompts]
    return answers


if __name__ == "__main__":
    questions, answers = map(Path, sys.argv[1:])
    parser = make_arg_parser(FlexibleArgumentParser())
    found = {
        setup: asyncio.run(answers_of(parser.parse_args(asked["flags"]), asked["calls"]))
        for setup, asked in json.loads(questions.read_text()).items()
    }
    answers.write_text(json.dumps(found))
