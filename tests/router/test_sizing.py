import json
import random
from dataclasses import replace
from unittest.mock import Mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.sizing.estimate import Estimator
from ewsjf_ray.sizing.sizer import Sizer
from ewsjf_ray.sizing.tokenizer import Tokenizer
from ewsjf_ray.vllm_api.routes import Format
from tests.router.word_tokenizer import TEMPLATE_TOKENS, words, write_model

SETTINGS = Settings()
NAMES = """messages prompt input role content type text tools tool_calls function arguments system
instructions n stream stream_options include_usage max_tokens truncate_prompt_tokens image_url
source chat_template_kwargs documents cache_salt add_special_tokens output user""".split()  # noqa: SIM905
names = st.sampled_from(NAMES)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | names
texts = st.text(st.characters(exclude_categories=[]), max_size=8)
values = st.recursive(
    scalars | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=4),
    max_leaves=12,
)
turns = st.lists(st.fixed_dictionaries({"role": values, "content": values, "tool_calls": values}))
objects = st.builds(
    lambda fields, more: fields | more,
    st.dictionaries(names, values, max_size=6),
    st.fixed_dictionaries({}, optional={"messages": turns, "stream": st.just(True)}),
)


def sizer_for(folder=None, context_length=None):
    sizer = Sizer(Estimator())
    sizer.tokenizer = folder and Tokenizer(folder)
    sizer.context_length = context_length
    return sizer


def size(sizer, route=Format.CHAT, **fields):
    return sizer.size(route, json.dumps(fields).encode(), SETTINGS)


def user(content):
    return [{"role": "user", "content": content}]


@pytest.fixture(scope="module")
def exact(model_folder):
    return sizer_for(model_folder, context_length=4096)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(route=st.sampled_from(Format), fields=objects)
def test_any_object_is_sized_and_only_its_stream_options_change(exact, route, fields):
    for sizer in (exact, sizer_for()):
        found = size(sizer, route, **fields)
        assert found.prompt_tokens >= 1
        assert found.sequences >= 1
        sent, ignored = json.loads(found.body), {"stream_options": None}
        assert json.dumps(sent | ignored) == json.dumps(json.loads(json.dumps(fields)) | ignored)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(at=st.integers(0, 70), junk=st.binary(max_size=6), cut=st.integers(0, 70))
def test_damaged_bytes_are_sized_or_refused_with_a_400(exact, at, junk, cut):
    body = json.dumps({"messages": user("a b"), "stream": True}).encode()
    try:
        found = exact.size(Format.CHAT, body[:at] + junk + body[at + cut :], SETTINGS)
    except RequestError as refusal:
        assert refusal.outcome.status == 400
    else:
        assert isinstance(json.loads(found.body), dict)


def test_every_route_counts_its_whole_prompt(exact):
    text, result = words(100), {"type": "tool_result", "content": [{"text": words(100)}]}
    output = {"type": "function_call_output", "output": text}
    expected = 200 + TEMPLATE_TOKENS + 1
    assert (
        size(exact, Format.MESSAGES, system=text, messages=user([result])).prompt_tokens == expected
    )
    assert size(exact, Format.RESPONSES, instructions=text, input=text).prompt_tokens == expected
    assert size(exact, Format.RESPONSES, input=[*user(text), output]).prompt_tokens == expected
    assert size(exact, Format.EMBEDDINGS, input=[text, text]).prompt_tokens == 202


@pytest.mark.parametrize(
    ("template", "tokens"),
    [
        ("{{ raise_exception('roles must alternate') }}", 105),
        ("{{ messages.__class__.__mro__[1].__subclasses__() }}", 105),
        (None, 105),
        ("{% for part in messages[0].content %}{{ part.text }}{% endfor %}", 100),
        ("{%- generation %}{{ messages[0].content }}{% endgeneration -%}", 100),
        ([{"name": "default", "template": "{{ bos_token }} {{ messages[0].content }}"}], 101),
    ],
)
def test_no_template_makes_a_prompt_look_short(tmp_path, template, tokens):
    sizer = sizer_for(write_model(tmp_path, chat_template=template))
    assert size(sizer, messages=user(words(100))).prompt_tokens == tokens


def test_only_a_prompt_that_is_sure_to_be_refused_skips_the_wait(exact):
    fits, over = user(words(4096 - TEMPLATE_TOKENS)), user(words(5000))
    assert size(exact, messages=over).overlong
    assert not size(exact, messages=fits).overlong
    assert not size(exact, messages=over, truncate_prompt_tokens=-1).overlong
    guessed = size(sizer_for(context_length=4096), messages=over)
    assert (guessed.overlong, guessed.prompt_tokens) == (False, 4096)


def test_a_call_of_too_many_prompts_is_refused(exact):
    assert size(exact, Format.COMPLETIONS, prompt=[""] * 16_384).prompts == 16_384
    with pytest.raises(RequestError, match="16,385 prompts") as refusal:
        size(exact, Format.COMPLETIONS, prompt=[""] * 16_385, prompt_embeds=[""] * 128)
    assert refusal.value.outcome.status == 400


def test_a_tokenizer_that_fails_does_not_fail_the_request(model_folder):
    sizer = sizer_for(model_folder)
    sizer.tokenizer.encode = Mock(side_effect=Exception("Missing [UNK] token"))
    assert size(sizer, messages=user("x" * 4000)).prompt_tokens > 1000


def test_a_prompt_too_long_to_read_is_scaled_up(model_folder):
    found = size(sizer_for(model_folder), Format.COMPLETIONS, prompt=words(1_000_000))
    assert found.prompt_tokens == pytest.approx(1_000_000, rel=0.001)


@pytest.mark.parametrize("tokenized", [True, False])
def test_blocks_are_shared_as_far_as_the_prefix_and_its_salt(model_folder, tokenized):
    sizer, other_router = (sizer_for(tokenized and model_folder) for _ in range(2))

    def blocks(text, sizer=sizer, **fields):
        return size(sizer, messages=user(text), **fields).blocks

    base, forked = blocks(words(600)), blocks(words(300) + " w7 " + words(299, 301))
    assert len(base) == 4
    assert [a == b for a, b in zip(base, forked, strict=True)] == [True, True, False, False]
    assert not set(base) & set(blocks(words(600), cache_salt="secret"))
    assert not set(base) & set(blocks(words(600), model="an-adapter"))
    assert not set(base) & set(blocks(words(600), other_router))


def test_the_estimate_corrects_itself_for_each_script():
    sizer, chance = sizer_for(), random.Random(0)

    def one_request():
        latin, cjk = chance.randrange(50, 2000), chance.choice([0, 0, 900])
        found = size(sizer, messages=user(words(latin) + "好" * cjk))
        true_tokens = 3 * latin + 2 * cjk + 30
        sizer.estimator.learn(found.features, true_tokens)
        return abs(found.prompt_tokens / true_tokens - 1)

    errors = [one_request() for _ in range(100)]
    assert errors[0] > 0.4
    assert sum(errors[-20:]) / 20 < 0.03


def claude_code_call(turn, header="x-anthropic-billing-header: n=0;"):
    """It moves its cache breakpoint to the last block in each turn."""
    messages = []
    for number in range(turn):
        last = {"cache_control": {"type": "ephemeral"}} if number == turn - 1 else {}
        call = {"type": "tool_use", "id": "t", "name": "read", "input": {"page": number}}
        picture = {"type": "image", "source": {"type": "base64", "data": str(number)}}
        result = {"type": "tool_result", "tool_use_id": "t", "content": words(300, number)}
        messages.append({"role": "assistant", "content": [call | last]})
        messages += user([result, picture | last] if number == 2 else [result | last])
    system = [{"type": "text", "text": text} for text in (header, words(400))]
    return {"system": system, "messages": messages}


@pytest.mark.parametrize("tokenized", [True, False])
def test_each_turn_of_claude_code_starts_with_the_blocks_of_the_last(model_folder, tokenized):
    sizer, last = sizer_for(tokenized and model_folder), ()
    for turn in range(1, 12):
        call = claude_code_call(turn, f"x-anthropic-billing-header: n={turn};")
        blocks = size(sizer, Format.MESSAGES, **call).blocks
        assert len(blocks) > len(last)
        assert blocks[: max(len(last) - 1, 0)] == last[:-1]
        last = blocks


def test_a_known_prefix_is_not_tokenized_again_and_no_text_is_kept(model_folder):
    sizer, fresh = sizer_for(model_folder), sizer_for(model_folder)
    fresh.hash_key = sizer.hash_key
    size(sizer, messages=user(words(100_000)))
    sizer.tokenizer.encode = encode = Mock(wraps=sizer.tokenizer.encode)
    known, unknown = (size(each, messages=user(words(101_000))) for each in (sizer, fresh))
    assert (known.prompt_tokens, known.blocks) == (101_000 + TEMPLATE_TOKENS, unknown.blocks)
    assert sum(len(call.args[0].split()) for call in encode.call_args_list) < 3000
    kept = sizer._slices._slices
    assert all(len(digest) == 16 and len(each.blocks) < 20 for digest, each in kept.items())


def test_the_cache_of_slices_is_bounded(model_folder, monkeypatch):
    monkeypatch.setattr("ewsjf_ray.sizing.blocks.KEPT_SLICES", 5)
    sizer = sizer_for(model_folder)
    assert size(sizer, Format.COMPLETIONS, prompt=words(30_000)).prompt_tokens == 30_001
    assert len(sizer._slices._slices) == 5


@pytest.mark.parametrize(
    ("route", "ignored"),
    [
        (Format.MESSAGES, {"truncate_prompt_tokens": 1, "n": 9, "add_special_tokens": True}),
        (Format.MESSAGES, {"documents": [words(500)], "max_completion_tokens": 7}),
        (Format.RESPONSES, {"truncate_prompt_tokens": 1, "n": 9, "max_tokens": 7}),
        (Format.CHAT, {"prompt_embeds": ["x"], "max_output_tokens": 7, "system": words(500)}),
        (Format.EMBEDDINGS, {"n": 9, "tools": [words(500)]}),
    ],
)
def test_no_field_that_the_engine_ignores_changes_a_size(exact, route, ignored):
    call = {"messages": user(words(1000)), "input": words(1000)}
    plain, padded = (size(exact, route, **call, **more) for more in ({}, ignored))
    assert replace(padded, body=b"") == replace(plain, body=b"")


def test_the_template_gets_the_arguments_and_roles_that_vllm_gives_it(tmp_path):
    template = (
        "{% for m in messages %}{% if m.role == 'system' %}w1 {% endif %}{{ m.content }} "
        "{% endfor %}{% if enable_thinking %}w1 w1 {% endif %}{{ reasoning_effort }}"
    )
    sizer = sizer_for()
    sizer.tokenizer = Tokenizer(
        write_model(tmp_path, chat_template=template), None, {"enable_thinking": True}
    )

    def tokens(route=Format.CHAT, **fields):
        return size(sizer, route, **{"messages": user("w2"), "input": "w2"} | fields).prompt_tokens

    assert tokens() == 3
    assert tokens(chat_template_kwargs={"enable_thinking": False}) == 1
    assert tokens(reasoning_effort="none") == 2
    assert tokens(Format.MESSAGES, output_config={"effort": "high"}) == 4
    assert tokens(Format.MESSAGES, thinking={"type": "disabled"}) == 2
    assert tokens(Format.RESPONSES, reasoning={"effort": "none"}) == 2
    assert tokens(messages=[*user("w2"), {"role": "developer", "content": "w3"}]) == 5
