"""`ewsjf batch`, against a running application."""

import json

from typer.testing import CliRunner

from ewsjf_ray.cli import batch as command
from ewsjf_ray.cli.main import app as cli
from tests.batches.jobs import (
    jsonl,
    scripted,
    submit,
)


def test_the_command_attaches_again_and_writes_results_in_order(
    app, client, engines, tmp_path, monkeypatch
):
    def run(*arguments):
        options = [*map(str, arguments), "--url", app.url]
        return CliRunner().invoke(cli, ["batch", *options], env={"EWSJF_API_KEY": "key-0"})

    def interrupt(*_):
        raise KeyboardInterrupt

    names = [f"line-{number}" for number in range(9)]
    lines = [scripted(name, name, status=400 if name == "line-4" else 200) for name in names]
    path = tmp_path / "questions.jsonl"
    path.write_bytes(jsonl(lines) + b"{\n")
    refused = run(path)
    assert (refused.exit_code, "line 10: " in refused.output) == (2, True)
    assert run(path, "--output", path).exit_code == 2

    path.write_bytes(jsonl(lines))
    before = {file.id for file in client.files.list()}
    monkeypatch.setattr(command, "POLL_EVERY_S", 0.05)
    with monkeypatch.context() as patch:
        patch.setattr(command, "_follow", interrupt)
        assert run(path).exit_code == 130
    again = run(path, "--json")
    assert (again.exit_code, "Attached" in again.stderr) == (1, True)
    assert json.loads(again.stdout)["request_counts"] == {"total": 9, "completed": 8, "failed": 1}
    written = (tmp_path / "questions.results.jsonl").read_text().splitlines()
    assert [json.loads(row)["custom_id"] for row in written] == names
    assert len(engines.calls) == 9
    assert {file.id for file in client.files.list()} == before
    assert "--output" in run(path).output

    held = submit(client, [scripted("held", hold_at=0)])
    assert run(held.id, "--cancel", "--output", tmp_path / "cancelled").exit_code == 1
    assert json.loads((tmp_path / "cancelled").read_text())["error"]["code"] == "batch_cancelled"
    client.files.retrieve(held.input_file_id)
