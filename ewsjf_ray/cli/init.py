"""`ewsjf init`: the starter config."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ewsjf_ray.cli.errors import BAD_INPUT, clear_errors, fail, tell

STARTER = "serve_config.yaml"


def starter() -> bytes:
    """A wheel holds the file inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    packaged = package / STARTER
    return (packaged if packaged.exists() else package.parent / STARTER).read_bytes()


@clear_errors()
def init(
    path: Annotated[Path, typer.Argument(help="The file to write, or a folder for it.")] = Path(
        STARTER
    ),
) -> None:
    """Write a commented Serve config to start from."""
    target = path / STARTER if path.is_dir() else path
    content = starter()
    try:
        with target.open("xb") as file:
            file.write(content)
    except FileExistsError:
        fail(f"{target} exists, and was left as it is. Give another path.", BAD_INPUT)
    tell([f"Wrote {target}. Start it with: serve run {shlex.quote(str(target))}"])
