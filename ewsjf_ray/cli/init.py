"""`ewsjf init`: the starter config."""

import json
import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ewsjf_ray.cli.errors import BAD_INPUT, clear_errors, fail, tell
from ewsjf_ray.config import load_settings
from ewsjf_ray.vllm_api.flags import DEFAULTS, command_line

STARTER = "serve_config.yaml"
EXTERNAL_ENGINE = """\
        backend: external # EWSJF_ENGINE_KEY, if set, is sent to them as a bearer key
        urls: {urls}
        # Start the servers with these flags. vLLM has no route that tells them, so if yours have
        # other values, write those here.
        vllm_args: {flags}
"""


def starter() -> bytes:
    """A wheel holds the file inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    packaged = package / STARTER
    return (packaged if packaged.exists() else package.parent / STARTER).read_bytes()


def _for_engines(text: str, model: str | None, urls: list[str]) -> str:
    """Edits the text, which keeps its comments. Values are written as JSON, so they stay values."""
    if model:
        folder = Path(model).expanduser()
        model = str(folder.resolve()) if folder.exists() else model
        text = text.replace("backend: auto #", "backend: vllm #")
        return re.sub(
            r"(?<=    model: ).*",
            lambda _: json.dumps(model, ensure_ascii=model.isascii()),
            text,
            count=1,
        )
    if not urls:
        return text
    urls = [url if "://" in url else f"http://{url}" for url in urls]
    load_settings({"engine": {"backend": "external", "urls": urls}})
    engine = EXTERNAL_ENGINE.format(urls=json.dumps(urls), flags=json.dumps(DEFAULTS))
    return re.sub(r"(?<=      engine:\n)(?:        .*\n)+", lambda _: engine, text, count=1)


@clear_errors()
def init(
    path: Annotated[Path, typer.Argument(help="The file to write, or a folder for it.")] = Path(
        STARTER
    ),
    model: Annotated[
        str | None, typer.Option(help="A Hugging Face name or a folder, for vLLM to run.")
    ] = None,
    url: Annotated[
        list[str] | None, typer.Option(help="A server that already runs. Repeat it for each.")
    ] = None,
) -> None:
    """Write a commented Serve config to start from."""
    target = path / STARTER if path.is_dir() else path
    if model and url:
        raise ValueError("give --model or --url, not both: a server that runs has its model")
    content = _for_engines(starter().decode(), model, url or []).encode()
    try:
        with target.open("xb") as file:
            file.write(content)
    except FileExistsError:
        fail(f"{target} exists, and was left as it is. Give another path.", BAD_INPUT)
    name = shlex.quote(str(target))
    if url:
        tell([f"Start each server with: {shlex.join(command_line(DEFAULTS))}"])
    tell([f"Wrote {target}. Start it with: ewsjf check {name} && serve run {name}"])
