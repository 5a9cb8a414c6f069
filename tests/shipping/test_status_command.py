"""`ewsjf status` against answers that a healthy pod does not give."""

import json
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from tests.harness.in_process import in_process


class JsonFiles(SimpleHTTPRequestHandler):
    def guess_type(self, path):
        return "application/json"


@pytest.fixture
def status_for(tmp_path):
    """Runs the command against a server that answers with the given text."""
    (tmp_path / "ewsjf").mkdir()

    def run(text):
        (tmp_path / "ewsjf/status").write_text(text)
        return CliRunner().invoke(app, ["status", "--url", f"127.0.0.1:{server.server_port}"])

    with HTTPServer(("127.0.0.1", 0), partial(JsonFiles, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield run
        server.shutdown()


def test_a_router_without_engines_and_text_that_looks_like_markup(status_for, tmp_path):
    with in_process({"state_dir": str(tmp_path / "state")}) as served:
        status = served.status()
    status["tuning"]["history"][0]["note"] = "[/bold]\x1b[2J"
    status["settings_error"] = "limits.max_wiat: unknown key"
    result = status_for(json.dumps(status))
    assert result.exit_code == 0
    assert "No engine is ready." in result.stdout
    assert "limits.max_wiat: unknown key" in result.stdout
    assert r"[/bold]\x1b[2J" in result.stdout


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"tuning": 1, "recent": 2}'])
def test_another_servers_answer_is_one_clear_line(status_for, text):
    result = status_for(text)
    assert result.exit_code == 1
    assert "did not answer with the status of a Router" in result.stderr
