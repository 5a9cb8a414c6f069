import asyncio
import json
import signal
import subprocess

import pytest
from aiohttp import web
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.simulation.profiles import REFERENCE, load_profile
from tests.harness import free_port, simulated_engine, wait_until
from tests.harness.processes import BIN


def ewsjf(*words, **env):
    return CliRunner().invoke(app, [str(word) for word in words], env=env, catch_exceptions=False)


def test_bench_clips_to_the_servers_context_and_loses_nothing(scripted, tmp_path):
    (tmp_path / "t.csv").write_text("time,prompt_tokens,output_tokens\n0,20,3\n0,5000,4\n0,9,0")
    arguments = (tmp_path / "t.csv", "--url", f"{scripted.url}/v1", "--priority", "--json")
    result = ewsjf("bench", *arguments, EWSJF_API_KEY="sesame")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["completed"], report["failed"]) == (0, 2, 0)
    assert (report["short_ttft"]["count"], report["long_ttft"]["count"]) == (1, 1)
    assert "Skipped 1 row" in result.stderr
    assert "Clipped 1 prompt" in result.stderr
    sent = sorted((len(b["prompt"]), b["priority"], b["max_tokens"]) for b in scripted.bodies)
    assert sent == [(20, 20, 3), (996, 996, 4)]
    assert scripted.headers[0]["Authorization"] == "Bearer sesame"
    assert "sesame" not in result.output


def test_bench_sends_a_sessions_turn_only_after_the_last_reply(scripted):
    at_once = most_at_once = 0

    async def slowly(request, body):
        nonlocal at_once, most_at_once
        at_once += 1
        most_at_once = max(most_at_once, at_once)
        await asyncio.sleep(0.1)
        at_once -= 1
        return await scripted.in_full(request, body)

    scripted.answer = slowly
    sessions = ("--users", 2, "--duration", 2, "--pause-cap", 0, "--size-scale", 0.02)
    result = ewsjf("bench", "agents", *sessions, "--url", scripted.url, "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["failed"], report["seconds"]) == (0, 0, pytest.approx(2))
    assert report["requests_per_s"] == pytest.approx(report["completed"] / 2)
    assert most_at_once == 2
    assert max(len(body["prompt"]) + body["max_tokens"] for body in scripted.bodies) <= 1000
    openings = [tuple(body["prompt"][:128]) for body in scripted.bodies]
    assert len(set(openings)) < len(openings)


def test_a_servers_words_stay_text(scripted):
    async def refuse(request, body):
        return web.Response(status=400, text="[/bold] \x1b[2J no")

    scripted.answer = refuse
    result = ewsjf("bench", "--url", scripted.url, "--requests", 2, "--rate", 100)
    assert result.exit_code == 1
    assert r"2 x HTTP 400: [/bold] \x1b[2J no" in result.stderr
    assert "Completed 0 of 2" in result.stdout


def test_bad_input_is_one_line_and_an_exit_code(tmp_path):
    nobody = ("--url", f"127.0.0.1:{free_port()}")
    for words, code, cause in [
        (("bench", "[red]x"), 2, "[red]x is neither a file nor a workload"),
        (("bench", tmp_path), 2, "holds no .json file"),
        (("bench", "--rate", "inf"), 2, "rate must be"),
        (("bench",), 1, "cannot reach"),
        (("calibrate", "--output", tmp_path / "no/profile.json"), 2, "cannot write"),
    ]:
        result = ewsjf(*words, *nobody)
        (line,) = result.stderr.splitlines()
        assert (result.exit_code, result.stdout) == (code, "")
        assert cause in line


def test_ctrl_c_reports_on_what_was_sent(scripted):
    scripted.answer = lambda request, body: asyncio.sleep(600)
    with subprocess.Popen(
        [BIN / "ewsjf", "bench", "--url", scripted.url, "--json"],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as bench:
        try:
            wait_until(lambda: bench.poll() is not None or len(scripted.bodies) >= 2)
        finally:
            bench.send_signal(signal.SIGINT)
        report = json.load(bench.stdout)
    assert bench.returncode == 130
    assert report["errors"] == [{"kind": "interrupted", "count": report["requests"], "example": ""}]


def test_calibrate_recovers_the_profile_that_an_engine_runs(tmp_path):
    changes = {"kv_tokens": 20_000, "max_model_len": 4096, "max_num_batched_tokens": 1024}
    true = REFERENCE.changed(**changes)
    with simulated_engine(**changes) as engine:
        arguments = ("--url", engine.url, "--output", tmp_path / "p.json", "--rounds", 1)
        assert ewsjf("calibrate", *arguments).exit_code == 0
    fitted = load_profile(str(tmp_path / "p.json"))
    assert {name: getattr(fitted, name) for name in changes} == changes
    # Wide, as a busy machine stretches every probe.
    for step in [(1024, 1024**2, 0, 0), (0, 0, 16, 8000)]:
        assert fitted.times.step(*step) == pytest.approx(true.times.step(*step), rel=0.5)
