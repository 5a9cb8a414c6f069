"""Our counts and shared prefixes against the token ids of real vLLM, for each kind of renderer.

The routes that have no `/render` are compared with their `usage` in `test_same_as_vllm.py`.
"""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from ewsjf_ray.vllm_api.routes import ROUTES
from tests.harness import cpu_vllm
from tests.harness.processes import loopback_env
from tests.sizing.calls import (
    AGENTS,
    FOR_EVERY_RENDERER,
    FOR_TEMPLATES,
    MESSAGES,
    WITHOUT_REASONING,
)
from tests.sizing.sizers import size, sizer_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

TEMPLATE = """
{%- if tools %}<|im_start|>tools {% for tool in tools %}{{ tool | tojson }}
{% endfor %}<|im_end|>{% endif %}
{%- for document in documents or [] %}{{ document.text }}{% endfor %}
{%- for message in messages %}
CHECK<|im_start|>{{ message.role }}
{% if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}
CONTENT
{%- for call in message.tool_calls or [] %}
<call>{{ call.function.name }} {{ call.function.arguments | tojson }}</call>
{%- endfor %}<|im_end|>
{% endfor %}
{%- if add_generation_prompt %}<|im_start|>assistant THINKING{% endif %}"""
LIKE_QWEN3 = {
    "CHECK": "",
    "CONTENT": "{{ message.content }}",
    "THINKING": "{% if enable_thinking is false %}<think></think>{% endif %}",
}
LIKE_QWEN35 = {
    "CHECK": "{{ raise_exception('System first') if message.role == 'system' and not loop.first }}",
    "CONTENT": """{% if message.content is string %}{{ message.content }}{% else %}
        {%- for part in message.content %}{{ part.text or part.name }}{% endfor %}{% endif %}""",
    "THINKING": "{{ 'Think little.' if reasoning_effort == 'low' else 'Think.' }}",
}
TEMPLATES = {"text": LIKE_QWEN3, "parts with the system first": LIKE_QWEN35}
LIKENESSES = ("harmony", "deepseek_v32", "deepseek_v4")
CASES = [
    *((setup, name) for setup in TEMPLATES for name in FOR_EVERY_RENDERER | FOR_TEMPLATES),
    *((setup, name) for setup in LIKENESSES for name in FOR_EVERY_RENDERER),
    *(("mistral", name) for name in WITHOUT_REASONING),
]
GPT_OSS = {"model_type": "gpt_oss", "architectures": ["GptOssForCausalLM"], "num_hidden_layers": 2}
DEEPSEEK_TOKENS = [
    name.replace("|", "\N{FULLWIDTH VERTICAL LINE}")
    for name in (
        "|DSML|",
        "<|User|>",
        "<|Assistant|>",
        "<|end▁of▁sentence|>",
        "<think>",
        "</think>",
    )
]
CONTEXT = 32_768
TEKKEN_TOKENS = 131_072
WRITE_TEKKEN = """
import shutil
from importlib.resources import files
from transformers.integrations.mistral import convert_tekken_tokenizer
shutil.copy(files("mistral_common") / "data/tekken_240911.json", "tekken.json")
convert_tekken_tokenizer("tekken.json").backend_tokenizer.save("tokenizer.json")
"""
"""Mistral's own vocabulary, in both of the forms that its repositories have."""


def call_named(name):
    path, body = (FOR_EVERY_RENDERER | FOR_TEMPLATES | WITHOUT_REASONING)[name]
    return path, body | {"model": "m"} | ({"max_tokens": 8} if path == MESSAGES else {})


def add_tokens(file, names):
    tokenizer = json.loads(file.read_text())
    added, first_id = tokenizer["added_tokens"], len(tokenizer["model"]["vocab"])
    added += [added[0] | {"id": id_, "content": name} for id_, name in enumerate(names, first_id)]
    file.write_text(json.dumps(tokenizer))


def prepare(setup, model, folder):
    """A model folder without weights. Returns vLLM's flags for it, and our sizer."""
    shutil.copytree(model, folder, ignore=shutil.ignore_patterns("*.safetensors"))
    config = json.loads((folder / "config.json").read_text()) | {"max_position_embeddings": CONTEXT}
    if setup == "mistral":
        config["vocab_size"] = TEKKEN_TOKENS
    (folder / "config.json").write_text(json.dumps(GPT_OSS if setup == "harmony" else config))
    flags = ["--model", str(folder), "--served-model-name", "m", "--max-model-len", str(CONTEXT)]
    if setup != "harmony":
        parser = "mistral" if setup == "mistral" else "hermes"
        flags += ["--enable-auto-tool-choice", "--tool-call-parser", parser]
    ours = {}
    if setup in TEMPLATES:
        template = TEMPLATE
        for gap, filling in TEMPLATES[setup].items():
            template = template.replace(gap, filling)
        (folder / "chat_template.jinja").write_text(template)
    if setup == "harmony":
        (folder / "chat_template.jinja").write_text("Current date: {{ strftime_now('%Y-%m-%d') }}")
    if setup == "text":
        flags.append("--exclude-tools-when-tool-choice-none")
        ours["drops_unused_tools"] = True
    if setup.startswith(("deepseek", "mistral")):
        flags += ["--tokenizer-mode", setup]
        ours["tokenizer_mode"] = setup
    if setup == "mistral":
        (folder / "tokenizer_config.json").unlink()
        command = [model.parent / "bin/python", "-c", WRITE_TEKKEN]
        subprocess.run(command, cwd=folder, env=loopback_env(folder), check=True)
    if setup.startswith("deepseek"):
        add_tokens(folder / "tokenizer.json", DEEPSEEK_TOKENS)
    return flags, sizer_for(folder, CONTEXT, **ours)


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """Gives our size of a call, and vLLM's ids for each of its prompts."""
    if not (engine := cpu_vllm()):
        pytest.skip("run scripts/setup-cpu-vllm first")
    model, folder = Path(engine["model"]), tmp_path_factory.mktemp("renderers")
    sizers, questions = {}, {}
    for index, setup in enumerate((*TEMPLATES, *LIKENESSES, "mistral")):
        flags, sizers[setup] = prepare(setup, model, folder / str(index))
        calls = {name: call_named(name) for each, name in CASES if each == setup}
        questions[setup] = {"flags": flags, "calls": calls}
    asked, answered = folder / "questions.json", folder / "answers.json"
    asked.write_text(json.dumps(questions))
    script = Path(__file__).with_name("vllm_renderer.py")
    command = [model.parent / "bin/python", "-P", script, asked, answered]
    subprocess.run(command, env=loopback_env(folder), check=True)
    answers = json.loads(answered.read_text())

    def compare(setup, name):
        path, body = call_named(name)
        prompts = answers[setup][name]
        assert isinstance(prompts, list), prompts
        return size(sizers[setup], ROUTES["POST", path].format, **body), prompts

    return compare


@pytest.mark.parametrize(("setup", "name"), CASES)
def test_the_count_is_vllms(compared, setup, name):
    ours, prompts = compared(setup, name)
    tolerance = 0 if setup in TEMPLATES else 0.05
    assert ours.prompt_tokens == pytest.approx(sum(map(len, prompts)), rel=tolerance)
    assert (ours.prompts, ours.is_exact) == (len(prompts), setup in TEMPLATES)


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize("setup", [*TEMPLATES, *LIKENESSES])
def test_a_turn_shares_with_the_last_what_it_shares_in_vllm(compared, setup, agent):
    (last, (last_ids,)), (ours, (ids,)) = (compared(setup, f"{agent} turn {n}") for n in (3, 4))

    def shared(one, other):
        pairs = enumerate(zip(one, other, strict=False))
        return next((index for index, (a, b) in pairs if a != b), len(one))

    expected = ours.block_tokens * shared(last.blocks, ours.blocks)
    slack = ours.block_tokens + (0 if setup in TEMPLATES else 0.05 * len(ids))
    assert expected == pytest.approx(shared(last_ids, ids), abs=slack)
