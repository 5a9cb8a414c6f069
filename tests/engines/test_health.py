"""Each state of an engine, as callers and the status see it."""

import asyncio
import errno
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ewsjf_ray.queue_manager.pool import health
from ewsjf_ray.vllm_api.probe import Probe
from tests.engines.faulty_server import (
    ADMIN,
    FaultyServer,
    becomes,
    call,
    is_whole,
    listed,
    name_for,
    serving,
)
from tests.harness import simulated_engine, wait_until
from tests.harness.in_process import in_process

pytestmark = pytest.mark.usefixtures("quick_polls")
HANG_TIMEOUT = 0.6
TWO_EACH = {"max-num-seqs": 2}
"""So that calls which come together reach every engine."""


def statuses(app, calls=6, tokens=2, **options):
    with ThreadPoolExecutor(calls) as pool:
        return set(pool.map(lambda _: call(app, tokens, **options).status_code, range(calls)))


def test_capacity_comes_from_the_metrics_and_the_flags():
    with simulated_engine(kv_tokens=9000) as server:
        flags = {"max_num_seqs": 7, "max-num-queued-reqs": 5}
        engine = {"urls": [f"{server.url}/v1/"], "vllm_args": flags}
        with in_process({"engine": engine, "state_dir": "memory://capacity"}, engines=1) as app:
            (entry,) = app.status()["engines"]
    assert (entry["url"], entry["kv_capacity"], entry["max_num_seqs"]) == (server.url, 9000, 5)


def test_an_engine_that_dies_or_fails_fast_stays_out_until_it_works(tmp_path):
    with serving(tmp_path, {}, {}) as (app, faulty, _):
        first_life = listed(app)[faulty.url]["id"]
        faulty.stop()
        assert statuses(app) == {200}
        assert becomes(app, faulty, "down")["cause"].startswith("its health check fails")

        faulty.status = 500
        faulty.start()
        wait_until(lambda: "one-token" in listed(app)[faulty.url]["cause"])
        assert [engine["id"] for engine in app.status()["engines_down"]] == [first_life]
        faulty.status = 200
        assert becomes(app, faulty, "ready")["id"] != first_life


def test_an_engine_with_no_route_to_it_leaves_long_before_a_hang_would(tmp_path, monkeypatch):
    async def connect(*_, **__):
        raise OSError(errno.EHOSTUNREACH, os.strerror(errno.EHOSTUNREACH))

    with serving(tmp_path, {}, hang_timeout=3600) as (app, server):
        with monkeypatch.context() as outage:
            outage.setattr("aiohappyeyeballs.start_connection", connect)
            becomes(app, server, "down")
            assert wait_until(lambda: app.get("/health").status_code == 503)
        becomes(app, server, "ready")


@pytest.mark.parametrize("status", [429, 503])
def test_a_full_engine_keeps_its_streams_and_the_next_call_waits(tmp_path, status):
    with serving(tmp_path, {}) as (app, server), ThreadPoolExecutor() as pool:
        stream = call(app, 30, stream=True)
        server.status = status
        waiting = pool.submit(call, app)
        life = becomes(app, server, "full")["id"]
        wait_until(lambda: server.canaries >= health.STRIKES)
        server.status = 200
        assert is_whole(stream, 30)
        assert waiting.result().headers["x-ewsjf-engine"] == life


def test_an_engine_that_refuses_everything_draws_no_traffic(tmp_path):
    with serving(tmp_path, {"status": 429}, {}, vllm_args=TWO_EACH) as (app, refusing, _):
        assert statuses(app, tokens=10) == {200}
        becomes(app, refusing, "full")
        drawn = len(refusing.calls)
        assert statuses(app, 12) == {200}
        assert len(refusing.calls) == drawn


@pytest.mark.parametrize("faults", [{"status": 500}, {"status": 500, "health": 503}])
def test_an_engine_that_shuts_down_gracefully_finishes_its_streams(tmp_path, faults):
    with serving(tmp_path, {}, {}, vllm_args=TWO_EACH) as (app, *servers):
        stream = call(app, 60, stream=True)
        (leaving,) = (server for server in servers if server.calls)
        vars(leaving).update(faults)
        assert statuses(app, 4, tokens=10) == {200}
        becomes(app, leaving, "draining")
        assert is_whole(stream, 60)
        becomes(app, leaving, "down")


def test_a_sleeping_engine_gets_nothing_and_returns_when_woken(tmp_path):
    with serving(tmp_path, {}, {}) as (app, sleeper, _):
        sleeper.asleep = True
        assert statuses(app) == {200}
        becomes(app, sleeper, "asleep")
        sleeper.asleep = False
        becomes(app, sleeper, "ready")


def test_an_engine_that_returns_with_another_model_stays_out_and_says_why(tmp_path):
    with serving(tmp_path, {}, {}) as (app, changed, _):
        changed.model = "other"
        assert becomes(app, changed, "wrong")["cause"] == "it serves other, and not m"
        changed.model, changed.weights = "m", "/weights/two"
        wait_until(lambda: "/weights/two in place of" in listed(app)[changed.url]["cause"])
        assert statuses(app) == {200}
        assert not changed.calls

        app.post("/ewsjf/engines", json={"url": changed.url}, headers=ADMIN).raise_for_status()
        becomes(app, changed, "ready")


def test_a_prompt_goes_to_an_engine_whose_context_holds_it(tmp_path):
    with serving(tmp_path, {"context": 512}, {"context": 1024}) as (app, small, _):
        assert statuses(app, prompt_tokens=600) == {200}
        assert not small.calls


def test_each_data_parallel_rank_is_an_engine(tmp_path):
    with serving(tmp_path, {"ranks": 2}, vllm_args={"max-num-seqs": 1}) as (app, server):
        assert statuses(app) == {200}
        assert {headers["x-data-parallel-rank"] for headers in server.calls} == {"0", "1"}
        engines = {engine["id"]: engine["kv_capacity"] for engine in app.status()["engines"]}
        assert engines == {"external0-rank0": 50_000, "external0-rank1": 50_000}


def test_a_server_without_health_or_metrics_works(tmp_path):
    with serving(tmp_path, {"health": 404, "has_metrics": False}) as (app, server):
        assert statuses(app) == {200}
        server.stop()
        becomes(app, server, "down")


@pytest.mark.parametrize("has_metrics", [True, False])
def test_calls_that_get_200_and_then_nothing_are_retried(tmp_path, has_metrics):
    faults = {"swallows": 6, "has_metrics": has_metrics}
    settings = {"hang_timeout": HANG_TIMEOUT, "profile": "llama3.1-8b-h100"}
    with serving(tmp_path, faults, **settings) as (app, server), ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda _: is_whole(call(app, 2, stream=True), 2), range(6)))
        assert server.swallows == 0
        assert listed(app)[server.url]["id"] == "external0"


def test_calls_are_not_recalled_during_one_long_step(tmp_path, monkeypatch):
    monkeypatch.setattr(health, "LOST_REQUEST_S", 0.05)
    with serving(tmp_path, {}, profile="llama3.1-8b-h100") as (app, server):
        assert call(app, 10).ok
        # vLLM counts a request only once a step has ended.
        server.frozen, server.running = True, -100
        threading.Timer(0.8, vars(server).update, kwargs={"frozen": False}).start()
        assert is_whole(call(app, 2, stream=True), 2)
        assert len(server.calls) == 2


def test_a_hung_engine_leaves_and_a_slow_one_stays(tmp_path):
    with serving(tmp_path, {}, hang_timeout=HANG_TIMEOUT) as (app, server):
        assert call(app, 50).headers["x-ewsjf-engine"] == "external0"
        with call(app, 1000, stream=True):
            server.frozen = True
            assert becomes(app, server, "down")["cause"] == "it has work and makes no progress"


def test_a_long_silent_call_is_left_alone_on_an_engine_without_metrics(tmp_path):
    faults = {"has_metrics": False, "frozen": True}
    with (
        serving(tmp_path, faults, hang_timeout=HANG_TIMEOUT) as (app, server),
        ThreadPoolExecutor() as pool,
    ):
        silent = pool.submit(call, app)
        becomes(app, server, "draining")
        time.sleep(HANG_TIMEOUT)
        server.frozen = False
        assert silent.result().ok
        assert len(server.calls) == 1
        becomes(app, server, "ready")


def test_a_name_that_moves_to_a_running_server_fails_no_call(tmp_path, monkeypatch):
    with FaultyServer() as old, FaultyServer() as new:
        behind_the_name = [old]
        engine = {"urls": [f"http://{name_for(behind_the_name, monkeypatch)}"]}
        with in_process({"engine": engine, "state_dir": str(tmp_path)}, engines=1) as app:
            assert statuses(app) == {200}
            behind_the_name[:] = [new]
            old.stop()
            time.sleep(0.3)
            assert statuses(app) == {200}
            assert app.engine_ids() == {"external0"}


def test_an_error_in_our_own_checks_loses_no_engine(tmp_path, monkeypatch):
    async def broken(_):
        await asyncio.sleep(0)
        failures.append(None)
        raise KeyError("a bug")

    failures = []
    with serving(tmp_path, {}) as (app, server):
        with monkeypatch.context() as bug:
            bug.setattr(Probe, "reading", broken)
            wait_until(lambda: len(failures) > 1)
        server.asleep = True
        becomes(app, server, "asleep")
