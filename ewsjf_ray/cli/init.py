"""`ewsjf init`: the starter config."""

import json
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ewsjf_ray.cli.errors import BAD_INPUT, clear_errors, fail, tell
from ewsjf_ray.cli.groups import SLO, with_groups
from ewsjf_ray.cli.hardware import GpuOption, Hardware, TensorParallelOption
from ewsjf_ray.config import Slo, load_settings

if TYPE_CHECKING:
    from ewsjf_ray.simulation.profile import Profile

STARTER = "serve_config.yaml"
EXTERNAL_ENGINE = """\
        backend: external # EWSJF_ENGINE_KEY, if set, is sent to them as a bearer key
        urls: {urls}
        # Start the servers with these flags. vLLM has no route that tells them, so if yours have
        # other values, write those here.
        vllm_args: {flags}
"""


@clear_errors()
@with_groups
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
    gpu: GpuOption = None,
    tensor_parallel_size: TensorParallelOption = None,
    slo: Slo = SLO,
) -> None:
    """Write a commented Serve config to start from.

    With --gpu, it checks that the model fits. With --url, it says which flags the servers need.
    """
    from ewsjf_ray.vllm_api.defaults import flags_to_fit, with_defaults
    from ewsjf_ray.vllm_api.flags import command_line

    if model and url and not gpu:
        raise ValueError(
            "give --model or --url, not both: a server that runs has its model. To get the flags "
            "for that model, add --gpu"
        )
    hardware = Hardware(None, model, gpu, tensor_parallel_size) if gpu else Hardware()
    profile = hardware.load()
    flags = flags_to_fit(profile) if gpu else {}
    if tensor_parallel_size:
        flags["tensor-parallel-size"] = tensor_parallel_size

    text, notes = starter().decode(), []
    if url:
        flags = with_defaults(flags, profile, slo, model)
        text = _with_servers(text, url, model, flags)
        notes.append(f"Start each server with: {shlex.join(command_line(flags))}")
    else:
        text = _with_managed_engines(text, model, flags)
    if gpu:
        notes.append(_what_it_holds(profile))
    if slo.is_set:
        text = _set(text, "slo", slo.model_dump(exclude_defaults=True))

    target = path / STARTER if path.is_dir() else path
    content = text.encode()
    try:
        with target.open("xb") as file:
            file.write(content)
    except FileExistsError:
        fail(f"{target} exists, and was left as it is. Give another path.", BAD_INPUT)
    name = shlex.quote(str(target))
    tell([*notes, f"Wrote {target}. Start it with: ewsjf check {name} && serve run {name}"])


def starter() -> bytes:
    """The starter config. A wheel holds it inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    packaged = package / STARTER
    return (packaged if packaged.exists() else package.parent / STARTER).read_bytes()


def model_setting(model: str) -> str:
    """A folder's path is made absolute, as the engines may start in another folder."""
    folder = Path(model).expanduser()
    return str(folder.resolve()) if folder.exists() else model


def _with_managed_engines(text: str, model: str | None, flags: dict[str, Any]) -> str:
    if model:
        text = text.replace("backend: auto #", "backend: vllm #")
        text = _set(text, "model", model_setting(model))
    return _set(text, "vllm_args", flags) if flags else text


def _with_servers(text: str, urls: list[str], model: str | None, flags: dict[str, Any]) -> str:
    urls = [url if "://" in url else f"http://{url}" for url in urls]
    load_settings({"engine": {"backend": "external", "urls": urls}})
    engine = EXTERNAL_ENGINE.format(urls=json.dumps(urls), flags=json.dumps(flags))
    if model:
        engine += _set("        model: ''\n", "model", model_setting(model))
    return re.sub(r"(?<=      engine:\n)(?:        .*\n)+", lambda _: engine, text, count=1)


def _set(text: str, key: str, value: object) -> str:
    """Rewrites the line of a key, which may be commented out, and keeps the other comments.

    The value is written as JSON, so it stays a value whatever it holds.
    """
    is_ascii = not isinstance(value, str) or value.isascii()
    line = f"{key}: {json.dumps(value, ensure_ascii=is_ascii)}"
    return re.sub(rf"(?m)^( +)(?:# )?{key}: .*", lambda match: match[1] + line, text, count=1)


def _what_it_holds(profile: "Profile") -> str:
    return (
        f"An engine takes {profile.tensor_parallel_size} x {profile.gpu}, which leaves room for "
        f"about {profile.kv_tokens:,} tokens of KV cache."
    )
