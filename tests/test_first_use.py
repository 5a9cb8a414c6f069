"""`ewsjf init` and `ewsjf check`, and the small things that a new user tries."""

import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.config import load_settings
from tests.harness import cpu_vllm, free_port, serve_config, simulated_engine

LLAMA_70B = "meta-llama/Llama-3.1-70B-Instruct"
THRESHOLD = "long-prefill-token-threshold"


class BareServer(BaseHTTPRequestHandler):
    """Answers as vLLM does without --enable-prompt-tokens-details."""

    def do_GET(self):
        self.reply({"data": [{"id": "m"}]} if self.path == "/v1/models" else None)

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.reply({"usage": {"prompt_tokens": 1, "prompt_tokens_details": None}})

    def reply(self, body):
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode() if body else b"")


def ewsjf(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def check(args=None, **changes):
        Path("serve_config.yaml").write_text(yaml.safe_dump(serve_config(args) | changes))
        return ewsjf("check")

    return check


def faults(result):
    found = [line for line in result.stdout.splitlines() if line.startswith("FAULT")]
    assert result.exit_code == (2 if found else 0)
    return found


def warnings(result):
    return [line for line in result.stdout.splitlines() if line.startswith("warn")]


def written(folder):
    (application,) = yaml.safe_load((folder / "serve_config.yaml").read_text())["applications"]
    return load_settings(application["args"])


def test_the_shipped_config_is_sound_and_says_what_will_start(check):
    result = check()
    assert faults(result) == []
    assert "will serve 1 SIMULATED engine" in result.stdout


@pytest.mark.parametrize(
    ("args", "named"),
    [
        ({"schedular": {}}, "schedular: unknown key"),
        ({"engine": {"vllm_args": {"port": 1}}}, "engine.vllm_args.port"),
        ({"access": {"keys": [{"env": "NOT_SET_ANYWHERE"}]}}, "access.keys.0.env"),
        ({"state_dir": "serve_config.yaml/state"}, "state_dir"),
    ],
)
def test_a_wrong_setting_is_one_line_with_its_name(check, args, named):
    (fault,) = faults(check(args))
    assert named in fault


def test_a_config_that_serve_could_not_decode_is_refused(tmp_path):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(serve_config()), encoding="utf-16")
    result = ewsjf("check", tmp_path / "config.yaml")
    assert result.exit_code == 2 and "utf-8" in result.stderr


def test_a_taken_port_is_one_line(check):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (fault,) = faults(check(http_options={"host": "127.0.0.1", "port": taken.getsockname()[1]}))
    assert "http_options" in fault and "in use" in fault


def test_vllm_the_model_and_the_sum_of_gpus_are_checked(check, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    engine = {"backend": "vllm", "command": ["no-such-vllm"], "model": "./absent", "replicas": 2}
    command, model, gpus = faults(check({"engine": engine | {"vllm_args": {"tp": 2}}}))
    assert "no-such-vllm" in command and "engine.model" in model
    assert "need 4 GPUs, and this machine has 0" in gpus


def test_a_real_vllm_is_found_with_its_version(check):
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    result = check({"engine": engine})
    assert faults(result) == [] and "vLLM 0.32" in result.stdout


def test_init_writes_a_config_for_running_servers_and_check_calls_them(tmp_path):
    dead, path = f"http://127.0.0.1:{free_port()}", tmp_path / "serve_config.yaml"
    with simulated_engine() as engine:
        assert ewsjf("init", tmp_path, "--url", f"{engine.url}/v1", "--url", dead).exit_code == 0
        path.write_text(path.read_text().replace("port: 8000", f"port: {free_port()}"))
        result = ewsjf("check", path)
    (fault,) = faults(result)
    assert dead in fault and f"{engine.url} serves simulated" in result.stdout


@pytest.mark.parametrize("words", [[], ["--model", LLAMA_70B, "--gpu=h100", "--slo-ttft=1s"]])
def test_init_for_running_servers_states_the_flags_that_it_asks_for(tmp_path, words):
    result = ewsjf("init", tmp_path, "--url", f"http://127.0.0.1:{free_port()}", *words)
    flags = written(tmp_path).engine.vllm_args
    for name in ("max-num-batched-tokens", "long-prefill-token-threshold"):
        assert f"--{name} {flags[name]}" in result.stderr
    assert "--enable-prompt-tokens-details" in result.stderr


def test_init_gives_a_large_model_the_gpus_that_it_needs(tmp_path):
    ewsjf("init", tmp_path, "--model", LLAMA_70B, "--gpu=l40s", "--slo-tpot=80ms")
    settings = written(tmp_path)
    assert settings.engine.vllm_args["tensor-parallel-size"] == 4
    assert (settings.engine.model, settings.slo.tpot) == (LLAMA_70B, 0.08)


def test_check_warns_when_the_flags_of_a_running_server_are_unknown(check):
    with simulated_engine() as engine:
        result = check({"engine": {"backend": "external", "urls": [engine.url]}})
    assert faults(result) == []
    (warning,) = warnings(result)
    assert "max-num-batched-tokens or long-prefill-token-threshold" in warning


def test_check_warns_of_a_server_that_keeps_its_cached_counts_to_itself(check):
    with ThreadingHTTPServer(("127.0.0.1", 0), BareServer) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            result = check({"engine": {"backend": "external", "urls": [url]}})
        finally:
            server.shutdown()
    assert faults(result) == [] and "--enable-prompt-tokens-details" in warnings(result)[-1]


def test_check_warns_of_a_threshold_that_stalls_the_models_images(check, test_data):
    engine = {"backend": "vllm", "gpus": 0, "model": str(test_data / "models/gemma-4-26B-A4B")}
    assert warnings(check({"engine": engine})) == []
    (warning,) = warnings(check({"engine": engine | {"vllm_args": {THRESHOLD: 512}}}))
    assert THRESHOLD in warning and "images" in warning


def test_check_finds_an_offloaded_cache_too_large_for_shared_memory(check, tmp_path):
    engine = {"backend": "vllm", "gpus": 0, "model": str(tmp_path), "replicas": 2}
    result = check({"engine": engine | {"vllm_args": {"kv-offloading-size": 50_000}}})
    assert "kv-offloading-size: the engines need 100000 GiB of /dev/shm" in faults(result)[-1]


def test_a_models_name_stays_a_value(tmp_path):
    name = 'a: b\\1 # "c"\n  d'
    assert ewsjf("init", tmp_path, "--model", name).exit_code == 0
    engine = written(tmp_path).engine
    assert (engine.model, engine.backend) == (name, "vllm")


def test_version():
    assert ewsjf("--version").stdout.startswith("ewsjf 0.")


@pytest.mark.parametrize("load", ["0.95", "95", "95%"])
def test_a_load_may_be_a_percentage(load):
    assert "95% load is" in ewsjf("simulate", "--requests=50", "--load", load).stderr
