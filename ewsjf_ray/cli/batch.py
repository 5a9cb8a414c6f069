"""`ewsjf batch`: submits a file of requests, follows it, and writes its results."""

import hashlib
import json
import os
import re
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from typing import Annotated, NoReturn

import msgspec
import typer

from ewsjf_ray.batches import lines, results
from ewsjf_ray.batches.forms import NewBatch
from ewsjf_ray.batches.plan import make_plan
from ewsjf_ray.batches.records import ENDED
from ewsjf_ray.cli.batch_client import BatchClient, Json, chunks_of
from ewsjf_ray.cli.errors import BAD_INPUT, FAILED, clear_errors, fail, plain, stderr, tell
from ewsjf_ray.cli.options import DEFAULT_URL, JsonOption, UrlOption
from ewsjf_ray.cli.progress import progress_bar
from ewsjf_ray.config.batches import MAX_FILE_BYTES
from ewsjf_ray.protocol.batches import file_too_large

DIGEST_KEY = "ewsjf_sha256"
"""In a batch's metadata. It is how the same command finds its batch again."""
POLL_EVERY_S = 1.0
FAULTS_SHOWN = 10
INTERRUPTED = 130
_BATCH_ID = re.compile(r"batch_[0-9a-f]{32}")


@clear_errors()
def batch(
    file: Annotated[
        str, typer.Argument(help="Requests in OpenAI's batch format, or the id of a batch.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="For the results. Default: NAME.results.jsonl."),
    ] = None,
    window: Annotated[str, typer.Option(help="How long the batch may take.")] = "24h",
    cancel: Annotated[
        bool, typer.Option("--cancel", help="Stop the batch, and write what it has finished.")
    ] = False,
    keep: Annotated[
        bool, typer.Option("--keep", help="Leave its files on the server afterwards.")
    ] = False,
    url: UrlOption = DEFAULT_URL,
    as_json: JsonOption = False,
) -> None:
    """Run a file of requests in idle capacity, and write one result for each.

    After Ctrl-C the batch goes on, and the same command attaches to it again.
    """
    path, client = Path(file), BatchClient(url)
    output = _checked_output(path, output)
    is_an_id = bool(_BATCH_ID.fullmatch(file)) and not path.exists()
    if is_an_id:
        state = client.retrieve(file)
    else:
        state = _find_or_submit(client, path, window, may_submit=not cancel)
    try:
        if cancel and state["status"] in ("validating", "in_progress"):
            state = client.cancel(state["id"])
        state = _follow(client, state)
        file_ids = [state[key] for key in ("output_file_id", "error_file_id") if state.get(key)]
        if file_ids:
            _write_in_order(client, file_ids, output)
    except KeyboardInterrupt:
        tell([f"{state['id']} goes on. The same command attaches again, and --cancel stops it."])
        raise typer.Exit(INTERRUPTED) from None
    # Whoever submitted a batch that is named by its id may still want its files.
    if not (keep or is_an_id):
        for file_id in (state["input_file_id"], *file_ids):
            client.delete(file_id)
    _conclude(state, output if file_ids else None, as_json)


def _checked_output(path: Path, asked: Path | None) -> Path:
    """Finds out now, and not after a day's work, whether the results can be written."""
    output = asked or path.parent / f"{path.stem}.results.jsonl"
    if output.exists():
        if not output.is_file() or (path.exists() and output.samefile(path)):
            raise ValueError(f"--output must name a regular file other than the input: {output}")
        if asked is None:
            raise ValueError(f"{output} exists. Name it with --output to replace it.")
    if not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise ValueError(f"{output.parent} is not a folder that can be written to.")
    return output


def _find_or_submit(client: BatchClient, path: Path, window: str, may_submit: bool) -> Json:
    endpoint = _check(path)
    with path.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    # Collecting a batch's results deletes its input, so after that the same file runs anew.
    stored = client.file_ids()
    for earlier in client.batches():
        is_same = (earlier.get("metadata") or {}).get(DIGEST_KEY) == digest
        if is_same and earlier["input_file_id"] in stored:
            tell([f"Attached to {earlier['id']}, which has the same requests."])
            return earlier
    if not may_submit:
        raise ValueError(f"no batch has the requests of {path}, so there is none to cancel")
    asked = NewBatch(
        input_file_id="", endpoint=endpoint, completion_window=window, metadata={DIGEST_KEY: digest}
    )
    fields = asked.model_dump(exclude_none=True) | {"input_file_id": client.upload(path)}
    created = client.create(fields)
    tell([f"Submitted {created['id']}."])
    return created


def _check(path: Path) -> str:
    """Checks the file as the server will, before it is sent. Returns the first line's route."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path}: {file_too_large()}")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file. Save the requests to one first.")
    if faults := make_plan(chunks_of(path), MAX_FILE_BYTES, lambda _: "").faults:
        _refuse(f"{path} is not a valid batch file.", msgspec.to_builtins(faults))
    return lines.parse(next(lines.split(chunks_of(path), MAX_FILE_BYTES)).text or b"").url


def _refuse(summary: str, faults: list[Json]) -> NoReturn:
    told = [
        f"line {fault['line']}: {fault['message']}" if fault.get("line") else fault["message"]
        for fault in faults[:FAULTS_SHOWN]
    ]
    more = ["There are more."] if len(faults) > FAULTS_SHOWN else []
    fail("\n  ".join([summary, *told, *more]), BAD_INPUT)


def _follow(client: BatchClient, state: Json) -> Json:
    told = None
    with progress_bar() as bar:
        task = bar.add_task("", total=None)
        while True:
            counts = state["request_counts"]
            finished = counts["completed"] + counts["failed"]
            total = counts["total"] or None
            bar.update(task, description=_describe(state), completed=finished, total=total)
            if state["status"] in ENDED:
                return state
            # What holds it up is told once. So is each tenth of the way, where no bar is drawn.
            notes = [fault["message"] for fault in state.get("errors", {}).get("data", [])]
            news = (notes, 0 if stderr.is_terminal or not total else 10 * finished // total)
            if news != told:
                told = news
                tell(notes)
                if news[1]:
                    tell([f"{finished:,} of {total:,}: {_describe(state)}"])
            time.sleep(POLL_EVERY_S)
            state = client.poll(state["id"])


def _describe(state: Json) -> str:
    words = [re.sub("[^a-z]", " ", state["status"])]
    if failed := state["request_counts"]["failed"]:
        words.append(f"{failed:,} failed")
    if state["status"] == "in_progress" and (eta_s := state.get("eta_s")) is not None:
        words.append(f"about {timedelta(seconds=round(eta_s))} left")
    return ", ".join(words)


def _write_in_order(client: BatchClient, file_ids: list[str], output: Path) -> None:
    """Writes successes and errors together, in the order of the input. Only their positions are
    held in memory, and `output` appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=output.parent, prefix=".ewsjf-") as folder:
        draft = Path(folder, "results")
        with Path(folder, "downloaded").open("w+b") as downloaded, draft.open("wb") as ordered:
            for file_id in file_ids:
                client.download(file_id, downloaded)
            downloaded.seek(0)
            positions, offset = [], 0
            for row in downloaded:
                if (result := results.from_row(row)) is None:
                    fail("the server sent a result that cannot be read.")
                positions.append((result.number, offset))
                offset += len(row)
            for _, offset in sorted(positions):
                downloaded.seek(offset)
                ordered.write(downloaded.readline())
            ordered.flush()
            os.fsync(ordered.fileno())
        draft.replace(output)


def _conclude(state: Json, output: Path | None, as_json: bool) -> None:
    counts, usage = state["request_counts"], state["usage"]
    if as_json:
        print(json.dumps(state | {"output": str(output) if output else None}, indent=2))
    elif output:
        summary = (
            f"{state['status'].capitalize()}: {counts['completed']:,} of {counts['total']:,} "
            f"requests succeeded, with {usage['input_tokens']:,} prompt and "
            f"{usage['output_tokens']:,} output tokens. The results are in {output}."
        )
        print(plain(summary).plain)
    if faults := state.get("errors", {}).get("data"):
        _refuse(f"{state['id']} has failed.", faults)
    if counts["failed"]:
        raise typer.Exit(FAILED)
