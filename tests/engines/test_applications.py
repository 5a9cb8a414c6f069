"""Starting and stopping, as an operator does it."""

import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import psutil
import pytest

from tests.engines.replicas import ENGINE_HEADER, complete, traffic
from tests.harness import serve_run, simulated_engine, wait_until
from tests.harness.application import DeployFailed
from tests.harness.operating import tuning_jobs


def test_the_shipped_config_serves_without_gpus_and_ctrl_c_leaves_nothing():
    keys = {"EWSJF_API_KEY": "client", "EWSJF_ADMIN_KEY": "admin"}
    with serve_run(env=keys, launcher=["uv", "run", "--no-project", "--offline"]) as app:
        head = app.ray.head
        assert complete(app, 2).ok
        assert app.get("/v1/models", headers={}).status_code == 401
        assert "SIMULATED" in head.output()
        (router,) = app.replicas("Router")
        haproxy = next(process for process in head.family() if process.name() == "haproxy")
        serving = [haproxy, psutil.Process(router["pid"]), app.engine_server(*app.engine_ids())]
        assert {process.nice() for process in serving} == {psutil.Process().nice()}
        policy = app.get("/ewsjf/policy").json()
        app.request("PUT", "/ewsjf/policy", json=policy, headers={"Authorization": "Bearer admin"})
        assert list(app.state_dir.rglob("*.json"))

        head.interrupt()
        assert head.popen.wait(timeout=120) == 0, head.output()[-3000:]
        wait_until(lambda: not head.family(), 60)


def test_a_wrong_setting_stops_start_up_with_one_line_that_names_it(ray_cluster):
    with pytest.raises(DeployFailed) as failure, ray_cluster.serve({"engine": {"replcas": 2}}):
        pass
    (line,) = str(failure.value).splitlines()[1:]
    assert line == "Invalid ewsjf settings: engine.replcas: unknown key"


def test_serve_status_shows_why_an_engine_failed_to_start(ray_cluster):
    command = [sys.executable, "-c", "raise ValueError('{model} does not fit')"]
    engine = {"backend": "vllm", "gpus": 0, "model": "huge", "command": command}
    with ray_cluster.serve({"engine": engine}, wait=False) as app:
        with pytest.raises(DeployFailed):
            app.wait_until_ready()
        assert "ValueError: huge does not fit" in " ".join(
            ray_cluster.run("serve", "status").stdout.split()
        )


def test_while_a_model_loads_a_pod_is_ready_and_its_callers_get_a_503(ray_cluster):
    command = [sys.executable, "-c", "import time; time.sleep(600)"]
    engine = {"backend": "vllm", "gpus": 0, "model": "slow", "command": command}
    with ray_cluster.serve({"engine": engine}, wait=False) as app:
        wait_until(app.status)
        assert app.get("/-/healthz").ok
        refusal = complete(app, 1, model="slow")
        assert (refusal.status_code, refusal.headers["x-ewsjf-reason"]) == (503, "no_engine")


def test_each_model_has_its_own_engines_and_tuning_and_one_that_fails_stops_no_other(ray_cluster):
    broken = {"backend": "vllm", "gpus": 0, "command": [sys.executable, "-c", "exit(1)"]}
    models = [
        broken | {"model": "broken"},
        {"model": "org/a", "backend": "simulated", "autoscaling": {"max_replicas": 2}},
        {"model": "b", "backend": "simulated"},
    ]
    tuning = {"every": 1, "trials": 2, "min_requests": 30}
    with ray_cluster.serve({"models": models, "tuning": tuning}, wait=False) as app:

        def call(model, tokens=50):
            body = {"model": model, "prompt": [1] * tokens, "max_tokens": 2, "stream": True}
            return app.post("/v1/completions", json=body)

        wait_until(lambda: app.details().get("status") == "DEPLOY_FAILED", 300)
        wait_until(lambda: call("org/a").ok and call("b").ok, 300)
        assert call("broken").status_code == 503
        assert app.details()["deployments"]["Engine-broken"]["status"] == "DEPLOY_FAILED"

        assert all(call("org/a", 20 + 10 * number).ok for number in range(60))
        (job, *_) = wait_until(lambda: [j for j in tuning_jobs(app) if j["end_time"]], 300, every=1)
        assert (job["status"], job["metadata"]["ewsjf_model"]) == ("SUCCEEDED", "org/a")
        assert {path.parent.name[:5] for path in app.state_dir.glob("models/*/tuning")} == {"org-a"}
        assert app.status()["models"]["b"]["tuning"]["history"][0]["version"] == 1


@contextmanager
def engine_that_fails_fast():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"data": [{"id": "simulated"}]}')

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(500)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_applications_side_by_side_and_an_engine_that_fails_fast(ray_cluster):
    with simulated_engine() as sound, engine_that_fails_fast() as failing:
        # The limit makes calls reach both.
        external = {"engine": {"urls": [failing, sound.url], "vllm_args": {"max-num-seqs": 4}}}
        external["engine"]["backend"] = "external"
        with (
            ray_cluster.serve({}, name="a", route_prefix="/a", wait=False) as a,
            ray_cluster.serve(external, name="b", route_prefix="/b") as b,
        ):
            a.wait_until_ready()
            with traffic(b, clients=6) as responses:
                wait_until(lambda: b.engine_ids() == {"external1"})
            assert {(r.status_code, r.headers[ENGINE_HEADER]) for r in responses} == {
                (200, "external1")
            }
            assert {complete(a, 2).headers[ENGINE_HEADER]} == a.engine_ids()
            wait_until(lambda: a.status()["outcomes"] == {"completed": 1})


def test_groups_of_unequal_replicas_serve_one_model(ray_cluster):
    groups = {
        "quick": {
            "replicas": 1,
            "profile": "llama3.1-8b-h100",
            "vllm_args": {"max-model-len": 512},
        },
        "roomy": {
            "replicas": 1,
            "profile": "llama2-70b-a100",
            "vllm_args": {"max-model-len": 2048},
        },
    }
    with ray_cluster.serve({"engine": {"groups": groups}}) as app:
        wait_until(lambda: len(app.status()["engines"]) == 2)
        group_of = {engine["id"]: engine["group"] for engine in app.status()["engines"]}

        def group_for(prompt_tokens):
            body = {"prompt": [1] * prompt_tokens, "max_tokens": 2}
            response = app.post("/v1/completions", json=body)
            assert response.ok, response.text
            return group_of[response.headers["x-ewsjf-engine"]]

        assert [group_for(tokens) for tokens in (100, 600)] == ["quick", "roomy"]
