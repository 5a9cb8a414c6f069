"""`ewsjf policy`: look at the live policy, and change it."""

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from requests import Response
from rich.console import Console
from rich.table import Table

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.documents import read_policy
from ewsjf_ray.cli.errors import clear_errors, plain, tell
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, OneOfModelsOption, UrlOption
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import with_values

POLICY = "/ewsjf/policy"

app = typer.Typer(
    no_args_is_help=True, help="Show or change the live policy. Changes need EWSJF_ADMIN_KEY."
)


@app.command()
@clear_errors()
def show(url: UrlOption = DEFAULT_URL, model: OneOfModelsOption = None) -> None:
    """Print the live policy as JSON that `set` accepts."""
    reply = Client(url, model).get(POLICY)
    tell([f"Version {_version(reply)}"])
    print(json.dumps(reply.json(), indent=2))


@app.command("set")
@clear_errors()
def set_policy(
    changes: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE | NAME=VALUE...",
            help="A whole policy in JSON or YAML (- for stdin), or changes to the live one, "
            "such as bidding.margin=0.85.",
        ),
    ],
    url: UrlOption = DEFAULT_URL,
    model: OneOfModelsOption = None,
) -> None:
    """Swap a policy in, as a new version."""
    client, base = Client(url, model), None
    if len(changes) == 1 and ("=" not in changes[0] or Path(changes[0]).is_file()):
        policy = read_policy(Path(changes[0]))
    else:
        if odd := [change for change in changes if "=" not in change]:
            raise ValueError(f"{odd[0]!r} is not NAME=VALUE; a file must come alone")
        live = client.get(POLICY)
        pairs = [change.partition("=")[::2] for change in changes]
        values = [(name.strip(), value.strip()) for name, value in pairs]
        policy = with_values(Policy.model_validate(live.json()), values)
        base = f'"{_version(live)}"'
    reply = client.write("PUT", POLICY, policy.model_dump(), base)
    print(f"Version {_version(reply)} is in force.")


@app.command()
@clear_errors()
def history(
    url: UrlOption = DEFAULT_URL, model: OneOfModelsOption = None, as_json: JsonOption = False
) -> None:
    """List the stored versions, newest first."""
    stored = Client(url, model).get(f"{POLICY}/history").json()
    if as_json:
        print(json.dumps(stored, indent=2))
        return
    table = Table("version", "time", "source", "note", box=None, pad_edge=False)
    for version in stored["versions"]:
        at = f"{datetime.fromtimestamp(version['at']):%Y-%m-%d %H:%M:%S}"
        table.add_row(*map(plain, (version["version"], at, version["source"], version["note"])))
    Console().print(table)
    tell(["The policy is pinned."] if stored["pinned"] else [])


@app.command()
def rollback(url: UrlOption = DEFAULT_URL, model: OneOfModelsOption = None) -> None:
    """Undo the last swap. Run it again to undo the one before."""
    reply = Client(url, model).write("POST", f"{POLICY}/rollback")
    print(f"Rolled back. Version {_version(reply)} is in force.")


@app.command()
def pin(
    off: Annotated[bool, typer.Option("--off", help="Let the tuner swap again.")] = False,
    url: UrlOption = DEFAULT_URL,
    model: OneOfModelsOption = None,
) -> None:
    """Pause the tuner's swaps. Your own still work."""
    Client(url, model).write("PUT", f"{POLICY}/pin", {"pinned": not off})
    print("Unpinned: the tuner may swap again." if off else "Pinned: the tuner will not swap.")


def _version(reply: Response) -> int:
    return int(reply.headers.get("x-ewsjf-policy-version", "0"))
