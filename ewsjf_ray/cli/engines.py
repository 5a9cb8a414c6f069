"""`ewsjf engines`: list the engines of a running application, and change the external ones."""

import json
import time
from typing import Annotated, Any
from urllib.parse import urlencode

import typer
from rich.console import Console
from rich.table import Table

from ewsjf_ray.cli.client import Client
from ewsjf_ray.cli.errors import BAD_INPUT, clear_errors, fail, plain, tell
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, OneOfModelsOption, UrlOption
from ewsjf_ray.protocol.engine import NOT_CHECKED_YET

PATH = "/ewsjf/engines"
POLL_S = 0.2
FIRST_CHECK_S = 5.0

Listing = dict[str, Any]
EngineArgument = Annotated[
    str, typer.Argument(metavar="ENGINE", help="The engine's URL, or the id of one that is listed.")
]
WaitOption = Annotated[
    bool, typer.Option("--wait", help="Return only when its open requests have ended.")
]

app = typer.Typer(
    help="List the engines, or add, drain or remove an external one. Changes need EWSJF_ADMIN_KEY."
)


@app.callback(invoke_without_command=True)
def _by_default(
    context: typer.Context,
    url: UrlOption = DEFAULT_URL,
    model: OneOfModelsOption = None,
    as_json: JsonOption = False,
) -> None:
    if context.invoked_subcommand is None:
        list_engines(url, model, as_json)
    elif (url, model, as_json) != (DEFAULT_URL, None, False):
        fail(f"give the options after `{context.invoked_subcommand}`", BAD_INPUT)


@app.command("list")
@clear_errors()
def list_engines(
    url: UrlOption = DEFAULT_URL, model: OneOfModelsOption = None, as_json: JsonOption = False
) -> None:
    """Print each engine's state and its cause."""
    _show(Client(url, model).get(PATH).json(), as_json)


@app.command()
@clear_errors()
def add(
    engine: EngineArgument,
    url: UrlOption = DEFAULT_URL,
    model: OneOfModelsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add a server, or end its drain. It gets requests once it has passed its checks."""
    client = Client(url, model)
    _show(_once_checked(client, client.write("POST", PATH, {"url": engine}).json()), as_json)


@app.command()
@clear_errors()
def drain(
    engine: EngineArgument,
    wait: WaitOption = False,
    url: UrlOption = DEFAULT_URL,
    model: OneOfModelsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send a server nothing new until it is added again. Its open requests finish."""
    client = Client(url, model)
    listing = client.write("POST", PATH, {"url": engine, "drain": True}).json()
    _show(_once_drained(client, listing) if wait else listing, as_json)


@app.command()
@clear_errors()
def remove(
    engine: EngineArgument,
    wait: WaitOption = False,
    url: UrlOption = DEFAULT_URL,
    model: OneOfModelsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Drain a server, and then forget it."""
    client = Client(url, model)
    listing = client.write("DELETE", f"{PATH}?{urlencode({'url': engine})}").json()
    _show(_once_drained(client, listing) if wait else listing, as_json)


def _once_checked(client: Client, listing: Listing) -> Listing:
    """Waits a moment for a new server's first check, so that a wrong URL shows at once."""
    give_up_at = time.monotonic() + FIRST_CHECK_S
    while time.monotonic() < give_up_at:
        if all(engine["cause"] != NOT_CHECKED_YET for engine in listing["engines"]):
            break
        time.sleep(POLL_S)
        listing = client.get(PATH).json()
    return listing


def _once_drained(client: Client, listing: Listing) -> Listing:
    """Waits for the engines that are draining now, as a dns+ URL may stand for several."""
    awaited = _draining_with_requests(listing)
    while awaited & _draining_with_requests(listing):
        time.sleep(POLL_S)
        listing = client.get(PATH).json()
    return listing


def _draining_with_requests(listing: Listing) -> set[str]:
    return {e["id"] for e in listing["engines"] if e["state"] == "draining" and e["in_flight"]}


def _show(listing: Listing, as_json: bool) -> None:
    if as_json:
        return print(json.dumps(listing, indent=2))
    columns = {
        "id": "engine",
        "url": "url",
        "state": "state",
        "in_flight": "open",
        "cause": "cause",
    }
    for key in ("group", "model"):
        if any(engine.get(key) for engine in listing["engines"]):
            columns = {key: key} | columns
    table = Table(box=None, pad_edge=False)
    for heading in columns.values():
        table.add_column(heading, overflow="fold")
    for engine in listing["engines"]:
        cells = ("" if engine[key] is None else str(engine[key]) for key in columns)
        table.add_row(*(plain(cell) for cell in cells))
    Console().print(table)
    for own in listing.get("models", {"": listing}).values():
        tell(f"In the settings, but removed by an admin: {url}" for url in own["removed_urls"])
        if rollout := own["rollout"]:
            progress = f"{rollout['updated']} of {rollout['total']} replicas have the new settings"
            state = rollout["state"].replace("_", " ").capitalize()
            tell([f"{state}: {progress}. {rollout['cause'] or ''}".strip()])
