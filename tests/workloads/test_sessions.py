"""Agents' sessions: their files, the closed loop, and the commands that run them."""

import json
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.simulation.profiles import PROFILES
from ewsjf_ray.simulation.rivals import SESSION_RIVALS
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.hints import Users
from ewsjf_ray.workloads.session_files import read_sessions
from ewsjf_ray.workloads.source import load_workload


def call(tokens, first_id=1, pause=5.0):
    ids = list(range(first_id, first_id + tokens // 64))
    return {"type": "n", "in": tokens, "out": 20, "hash_ids": ids, "think_time": pause}


def agent(first_id):
    calls = [call(7000, first_id, 0), call(8000, first_id)]
    return {"type": "subagent", "duration_ms": 4000, "requests": calls}


SESSION = {"block_size": 64, "requests": [call(9000), agent(1000), agent(2000), call(9900, 1, 304)]}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sessions/inner").mkdir(parents=True)
    (tmp_path / "sessions/inner/a.json").write_text(json.dumps(SESSION))
    (tmp_path / "sessions/._a.json").write_bytes(b"\0\5")
    return tmp_path / "sessions"


@pytest.mark.parametrize("form", ["folder", "file", "zip", "gztar", "xztar"])
def test_sub_agents_run_together_and_their_parent_waits_for_them(folder, form):
    paths = {"folder": folder, "file": folder / "inner/a.json"}
    path = paths.get(form) or shutil.make_archive(str(folder), form, folder)
    trace, notes = load_workload(str(path), users=Users(1, duration_s=600))
    assert notes == ["Read 1 session with 6 turns."]
    first = trace.requests[:6]
    assert [row.prompt_tokens for row in first] == [9000, 7000, 7000, 8000, 8000, 9900]
    assert [row.after for row in first] == [(), (0,), (0,), (1,), (2,), (0, 3, 4)]
    assert [row.pause_s for row in first] == [5, 0, 0, 5, 5, 60]
    assert len({row.session for row in first}) == 3


def test_sessions_share_their_opening_and_nothing_else(folder):
    rows = load_workload(str(folder), users=Users(1)).trace.requests
    first, last, again = rows[0].blocks, rows[5].blocks, rows[6].blocks
    assert last[: len(first)] == first
    assert len(set(first) & set(again)) == 6144 // 128


def test_sizes_and_pauses_scale(folder):
    users = Users(1, pause_cap_s=10, pause_scale=0.5, size_scale=0.25)
    rows = load_workload(str(folder), users=users).trace.requests
    assert (rows[5].prompt_tokens, len(rows[5].blocks), rows[5].pause_s) == (2475, 19, 5)
    assert rows[5].blocks[:17] == rows[0].blocks


def test_a_turn_is_sent_after_the_last_reply_and_what_still_waits_is_counted():
    trace = load_workload("agents", users=Users(1, duration_s=1200)).trace
    timings = simulate(trace, Setup(PROFILES["llama3.1-8b-a100"], 1)).timings
    assert (timings.arrived_at[1:] > timings.finished_at[:-1]).all()
    crowd = load_workload("agents", users=Users(60, duration_s=120)).trace
    summary = simulate(crowd, Setup(PROFILES["llama3.1-8b-a100"], 1)).timings.summary()
    assert summary.ttft.count == summary.requests > summary.completed
    assert summary.ttft.max > 100


def test_the_generator_is_like_the_recorded_sessions(test_data):
    def shape(source):
        trace = load_workload(source, users=Users(30)).trace
        rows = np.array([(r.prompt_tokens, r.output_tokens, r.pause_s) for r in trace.requests])
        return rows.mean(axis=0)

    recorded = str(test_data / "traces/claude_code_sessions.tar.xz")
    assert shape("agents") == pytest.approx(shape(recorded), rel=0.15)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"{", "b.json is not a session: Invalid JSON"),
        (b'{"requests": []}', "block_size"),
        (b'{"block_size": 64, "requests": [{"in": -1, "out": 1, "hash_ids": []}]}', "requests.0"),
        (b"\xff\xff\xff", "not Unicode"),
    ],
)
def test_a_file_that_is_no_session_is_named(folder, content, cause):
    (folder / "b.json").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_sessions(folder)


def test_an_archive_that_is_cut_short_is_refused(folder):
    shutil.make_archive(str(folder), "xztar", folder)
    archive = folder.with_suffix(".tar.xz")
    archive.write_bytes(archive.read_bytes()[:-200])
    with pytest.raises(ValueError, match="damaged"):
        read_sessions(archive)


def test_simulate_compares_sessions_with_their_own_rivals():
    arguments = ["simulate", "agents", "--users=2", "--duration=120", "--compare", "--json"]
    results = json.loads(CliRunner().invoke(app, arguments).stdout)["results"]
    assert {result["name"] for result in results} >= {*SESSION_RIVALS, "EWSJF"}
    assert results[-1]["cached_share"] > 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["mixed", "--users=2"], "holds no sessions"),
        (["agents", "--rate=2"], "no rate"),
        (["agents", "--load=1"], "--users sets the load"),
        (["agents", "--duration=nan"], "above 0"),
        (["agents", "--pause-cap=-1"], "from 0 up"),
        (["agents", "--size-scale=100", "--profile=llama2-13b-a100"], "--size-scale"),
    ],
)
def test_bad_options_are_named(arguments, cause):
    result = CliRunner().invoke(app, ["simulate", *arguments])
    assert result.exit_code == 2 and cause in result.stderr
