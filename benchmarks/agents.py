"""Claude Code and Codex themselves, each held by a full engine for longer than it bears silence.

    npm install --prefix agents @anthropic-ai/claude-code @openai/codex
    python -m benchmarks.agents agents/node_modules/.bin/claude agents/node_modules/.bin/codex

It fails unless both get their answer without ever hanging up. They run with an empty environment, a
scratch home and a dummy key. Both programs may try to reach their makers, so run this without a
network. The application runs under `serve run`, behind HAProxy, with its default settings.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.output import heading, row
from ewsjf_ray.simulation.server.calls import MODEL
from ewsjf_ray.simulation.server.vocabulary import WORD
from tests.harness import Application, serve_run, simulated_engine, wait_until

QUESTION = "Say hello."
DUMMY_KEY = "dummy"
CODEX_CONFIG = """
model = "{model}"
model_provider = "ewsjf"

[model_providers.ewsjf]
name = "ewsjf"
base_url = "{url}/v1"
env_key = "EWSJF_API_KEY"
wire_api = "responses"
"""


def ask_claude_code(program: Path, url: str, home: Path) -> str:
    env = {
        "ANTHROPIC_BASE_URL": url,
        "ANTHROPIC_AUTH_TOKEN": DUMMY_KEY,
        "ANTHROPIC_MODEL": MODEL,
        "ANTHROPIC_DEFAULT_HAIKU_MODEL": MODEL,
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        # A simulated reply would otherwise run to the limit of 32,000 tokens.
        "CLAUDE_CODE_EXTRA_BODY": '{"vllm_xargs": {"reply_tokens": 16}}',
    }
    return output_of([program, "--print", QUESTION], env, home)


def ask_codex(program: Path, url: str, home: Path) -> str:
    (home / ".codex").mkdir()
    (home / ".codex/config.toml").write_text(CODEX_CONFIG.format(model=MODEL, url=url))
    command = [program, "exec", "--skip-git-repo-check", QUESTION]
    return output_of(command, {"EWSJF_API_KEY": DUMMY_KEY}, home)


def output_of(command: list[Path | str], env: dict[str, str], home: Path) -> str:
    env = env | {"HOME": str(home), "PATH": "/usr/local/bin:/usr/bin:/bin"}
    done = subprocess.run(
        command, env=env, cwd=home, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    return done.stdout if done.returncode == 0 else f"failed: {done.stdout}{done.stderr[-300:]}"


def keep_full(app: Application, seconds: float) -> None:
    """One endless reply takes the engine's only place."""
    body = {"prompt": "Go on.", "max_tokens": 100_000, "stream": True}
    until = time.monotonic() + seconds
    with app.post("/v1/completions", json=body, stream=True) as reply:
        for _ in reply.iter_content(None):
            if time.monotonic() > until:
                return
    raise RuntimeError("The reply that filled the engine ended too soon. Lower --hold.")


def main(
    claude_code: Path,
    codex: Path,
    hold: Annotated[float, typer.Option(help="Seconds for which the engine is full.")] = 330,
    max_wait: Annotated[float | None, typer.Option(help="To see what they do if refused.")] = None,
    keepalive_after: float | None = None,
) -> None:
    def timed(ask: Callable[[Path, str, Path], str], program: Path) -> tuple[str, float]:
        started_at = time.monotonic()
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
            return ask(program.absolute(), app.url, Path(home)), time.monotonic() - started_at

    with simulated_engine("--max-num-seqs", "1", "--max-model-len", "50000") as engine:
        args = {
            "engine": {
                "backend": "external",
                "urls": [engine.url],
                "vllm_args": {"max-num-seqs": 1},
            },
            "router": {"keepalive_after": keepalive_after},
            "limits": {"max_wait": max_wait} if max_wait else {},
        }
        with serve_run(args) as app, ThreadPoolExecutor() as pool:
            holding = pool.submit(keep_full, app, hold)
            wait_until(lambda: app.status()["in_flight"] == 1)
            asking = {
                "Claude Code": pool.submit(timed, ask_claude_code, claude_code),
                "Codex": pool.submit(timed, ask_codex, codex),
            }
            answers = {name: future.result() for name, future in asking.items()}
            holding.result()
            outcomes = app.status()["outcomes"]

    heading(f"Agents behind an engine that is full for {hold:g} s", "agent", "seconds", "answer")
    for name, (answer, seconds) in answers.items():
        row(name, f"{seconds:.0f}", " ".join(answer.split())[:200])
    hang_ups = outcomes.get("client_left", 0) - 1  # One is our own.
    print(f"\nOutcomes: {outcomes}. The agents hung up {hang_ups} times.")
    if hang_ups > 0 or not all(answer.split()[:1] == [WORD] for answer, _ in answers.values()):
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
