"""Our default flags on real vLLM for the CPU, with a tiny model of random weights."""

import json
from pathlib import Path

import pytest
import requests

from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.vllm_api.defaults import with_defaults
from ewsjf_ray.vllm_api.flags import command_line, normalize
from tests.harness import cpu_vllm, free_port
from tests.harness.processes import HOST, Process, loopback_env, wait_until

SLIDING_WINDOW_MODEL = {
    "architectures": ["Gemma3ForCausalLM"],
    "model_type": "gemma3_text",
    "layer_types": ["sliding_attention", "full_attention"],
    "sliding_window": 128,
    "num_hidden_layers": 2,
    "hidden_size": 128,
    "intermediate_size": 256,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 64,
    "vocab_size": 49_152,
    "max_position_embeddings": 8192,
}


@pytest.mark.slow
def test_a_second_question_finds_its_document_cached_on_a_sliding_window_model(tmp_path):
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    model = tmp_path / "model"
    model.mkdir()
    Path(model, "config.json").write_text(json.dumps(SLIDING_WINDOW_MODEL))
    given = {"load-format": "dummy", "tokenizer": engine["model"], "-cc.mode": 0}
    flags = with_defaults(normalize(given), REFERENCE, model=str(model))
    port = free_port()
    command = [engine["command"][0], model, *command_line(flags), "--host", HOST, "--port", port]
    env = loopback_env(tmp_path) | {"VLLM_CPU_KVCACHE_SPACE": "1"}
    document = [1000 + position % 997 for position in range(4200)]

    def cached_tokens(question):
        body = {"prompt": document + question, "max_tokens": 1}
        reply = requests.post(f"http://{HOST}:{port}/v1/completions", json=body, timeout=120)
        return reply.json()["usage"]["prompt_tokens_details"]["cached_tokens"]

    with Process(command, env, tmp_path / "vllm.log") as server:
        health = f"http://{HOST}:{port}/health"
        wait_until(lambda: server.check_running() or requests.get(health, timeout=30).ok, 300)
        assert cached_tokens([7] * 300) == 0
        assert cached_tokens([8] * 300) >= 0.9 * len(document)
