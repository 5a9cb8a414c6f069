"""`ewsjf init` and `ewsjf check`, and the small things that a new user tries."""

import socket
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from tests.harness import cpu_vllm, free_port, serve_config, simulated_engine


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


def test_init_for_running_servers_states_the_flags_that_it_asks_for(tmp_path):
    result = ewsjf("init", tmp_path, "--url", f"http://127.0.0.1:{free_port()}")
    (entry,) = yaml.safe_load((tmp_path / "serve_config.yaml").read_text())["applications"]
    flags = entry["args"]["engine"]["vllm_args"]
    for name in ("max-num-batched-tokens", "long-prefill-token-threshold"):
        assert f"--{name} {flags[name]}" in result.stderr


def test_check_warns_when_the_flags_of_a_running_server_are_unknown(check):
    with simulated_engine() as engine:
        result = check({"engine": {"backend": "external", "urls": [engine.url]}})
    assert faults(result) == []
    assert "warn   engine.vllm_args: max-num-batched-tokens and long-prefill" in result.stdout


def test_a_models_name_stays_a_value(tmp_path):
    name = 'a: b\\1 # "c"\n  d'
    assert ewsjf("init", tmp_path, "--model", name).exit_code == 0
    (entry,) = yaml.safe_load((tmp_path / "serve_config.yaml").read_text())["applications"]
    assert (entry["args"]["engine"]["model"], entry["args"]["engine"]["backend"]) == (name, "vllm")


def test_version():
    assert ewsjf("--version").stdout.startswith("ewsjf 0.")


@pytest.mark.parametrize("load", ["0.95", "95", "95%"])
def test_a_load_may_be_a_percentage(load):
    assert "95% load is" in ewsjf("simulate", "--requests=50", "--load", load).stderr
