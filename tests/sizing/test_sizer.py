import base64
import json
import random
from dataclasses import replace
from unittest.mock import Mock

import pytest

from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.vllm_api.routes import Format
from tests.router.word_tokenizer import TEMPLATE_TOKENS, words, write_model
from tests.sizing.sizers import size, sizer_for, user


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
    with pytest.raises(RequestError, match="16,513 prompts") as refusal:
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
    folder = write_model(tmp_path, chat_template=template)
    sizer = sizer_for(folder, template_args={"enable_thinking": True})

    def tokens(route=Format.CHAT, **fields):
        return size(sizer, route, **{"messages": user("w2"), "input": "w2"} | fields).prompt_tokens

    assert tokens() == 3
    assert tokens(chat_template_kwargs={"enable_thinking": False}) == 1
    assert tokens(reasoning_effort="none") == 2
    assert tokens(Format.MESSAGES, output_config={"effort": "high"}) == 4
    assert tokens(Format.MESSAGES, thinking={"type": "disabled"}) == 2
    assert tokens(Format.RESPONSES, reasoning={"effort": "none"}) == 2
    assert tokens(messages=[*user("w2"), {"role": "developer", "content": "w3"}]) == 5


def test_many_short_prompts_do_not_hide_the_long_ones_after_them(model_folder):
    prompts = ["w1"] * 2048 + [words(4000)] * 200
    found = size(sizer_for(model_folder), Format.COMPLETIONS, prompt=prompts)
    assert found.prompt_tokens == pytest.approx(2 * 2048 + 200 * 4001, rel=0.15)
    assert found.sequences == 2248


def test_a_query_is_charged_for_each_document(exact):
    call = {"query": words(300), "documents": [words(100)] * 50}
    assert size(exact, Format.PAIRS, **call).prompt_tokens == 50 * (300 + 100 + 1)
    limits = {"max_tokens_per_query": 10, "max_tokens_per_doc": 20}
    assert size(exact, Format.PAIRS, **call, **limits).prompt_tokens == 50 * (10 + 20 + 1)


@pytest.mark.parametrize("ids", [100_000, 1_000_000])
def test_token_ids_are_counted_even_when_they_are_too_many_to_parse(ids):
    given = {"prompt_token_ids": [300] * ids}
    assert size(sizer_for(), messages=user("hi"), kv_transfer_params=given).prompt_tokens == ids
    assert size(sizer_for(), Format.COMPLETIONS, prompt=[300] * ids).prompt_tokens == ids


def test_a_field_that_is_too_dense_to_parse_leaves_the_others_readable(exact):
    found = size(exact, messages=user(words(10)), made_up=[[]] * 100_000, stream=True, n=2)
    assert (found.prompt_tokens, found.sequences) == (10 + TEMPLATE_TOKENS, 2)
    assert json.loads(found.body)["stream_options"] == {"include_usage": True}


def test_each_prompt_embedding_is_a_prompt_as_long_as_its_tensor(tmp_path):
    (write_model(tmp_path) / "config.json").write_text('{"hidden_size": 512}')
    tensor = base64.b64encode(bytes(1500 + 200 * 512 * 2)).decode()
    found = size(sizer_for(tmp_path), Format.COMPLETIONS, prompt="w1", prompt_embeds=[tensor] * 3)
    assert (found.prompts, found.prompt_tokens) == (4, 2 + 3 * 200)


def test_the_names_of_one_model_share_blocks(model_folder):
    sizer = sizer_for(model_folder)
    sizer.base_names = frozenset({"llama", "alias"})
    llama, alias, adapter = (
        size(sizer, messages=user(words(600)), model=name).blocks
        for name in ("llama", "alias", "adapter")
    )
    assert llama == alias != adapter


@pytest.mark.parametrize(
    ("route", "fields", "is_cached"),
    [
        (Format.CHAT, {"prompt_logprobs": 0}, False),
        (Format.CHAT, {"echo": True}, False),
        (Format.CHAT, {"truncate_prompt_tokens": 300}, False),
        (Format.CHAT, {"truncate_prompt_tokens": 300, "truncation_side": "right"}, True),
        (Format.COMPLETIONS, {"echo": True}, True),
        (Format.COMPLETIONS, {"echo": True, "logprobs": 0}, False),
        (Format.TOKENS, {"sampling_params": {"prompt_logprobs": 1}}, False),
        (Format.EMBEDDINGS, {"task": "token_embed"}, False),
    ],
)
def test_a_call_that_cannot_hit_the_cache_has_no_blocks(exact, route, fields, is_cached):
    call = {"messages": user(words(600)), "prompt": words(600), "token_ids": [1] * 600}
    assert size(exact, route, **call).blocks
    assert bool(size(exact, route, **call, **fields).blocks) == is_cached


def test_a_retry_has_the_fingerprint_of_its_first_try(exact):
    def fingerprint(call, **more):
        return size(exact, Format.MESSAGES, **call | more).fingerprint

    first, again = (claude_code_call(2, f"x-anthropic-billing-header: n={n};") for n in (1, 2))
    assert fingerprint(first) == fingerprint(again, stream=True, metadata={"user_id": "u"}) > 0
    assert fingerprint(first) != fingerprint(first, messages=first["messages"] + user("w1"))
    assert fingerprint(first) != fingerprint(first, cache_salt="secret")


def test_screenshots_in_a_large_body_leave_its_prefix_as_it_was(model_folder):
    def blocks(turns):
        pictures = [{"type": "image", "source": {"data": f"{n}" * 900_000}} for n in range(turns)]
        results = [{"type": "tool_result", "content": [words(300), each]} for each in pictures]
        return size(sizer, Format.MESSAGES, messages=user(results)).blocks

    sizer = sizer_for(model_folder)
    small, large = blocks(2), blocks(4)
    assert len(small) > 2 * 1024 // 128
    assert large[: len(small) - 1] == small[:-1]


def test_a_huge_video_counts_as_one_item_and_huge_wide_text_by_its_bytes(exact):
    video = {"type": "video_url", "video_url": {"url": "A" * 17 * 2**20}}
    assert size(exact, messages=user(["好", video])).prompt_tokens == 1 + 1024 + TEMPLATE_TOKENS
    assert size(exact, messages=user("A" * 17 * 2**20 + "好")).prompt_tokens == 4096


def test_the_status_says_approximate_while_recent_counts_were_not_the_engines(tmp_path):
    template = "{{ raise_exception('no') if messages[1] else messages[0].content }}"
    sizer = sizer_for(write_model(tmp_path, chat_template=template))
    rendered, refused = (size(sizer, messages=user(words(500)) * turns) for turns in (1, 2))
    with_image = size(sizer, messages=user([{"type": "image_url", "image_url": "x"}]))

    sizer.learn(rendered, 500)
    sizer.learn(with_image, 77)
    assert sizer.method == "exact"
    for found, true_tokens in ((refused, refused.prompt_tokens), (rendered, 600)):
        sizer.learn(found, true_tokens)
        assert sizer.method == "approximate"
        for _ in range(100):
            sizer.learn(rendered, 500)
        assert sizer.method == "exact"


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("config.json", {"model_type": "gpt_oss"}),
        ("config.json", {"architectures": ["DeepseekV4ForCausalLM"]}),
        ("params.json", {"dim": 4096}),
    ],
)
def test_a_model_with_a_renderer_of_its_own_is_never_called_exact(tmp_path, file, content):
    (write_model(tmp_path) / file).write_text(json.dumps(content))
    sizer = sizer_for(tmp_path, context_length=100)
    assert sizer.method == "approximate"
    assert not size(sizer, messages=user(words(500))).overlong


def test_thinking_is_kept_low_where_the_template_cannot_turn_it_off(tmp_path):
    template = "{{ messages[0].content }} {{ 'w1 w1' if reasoning_effort == 'low' }}"
    sizer = sizer_for(write_model(tmp_path, chat_template=template))
    call = {"messages": user("w2"), "thinking": {"type": "disabled"}}
    assert size(sizer, Format.MESSAGES, **call).prompt_tokens == 3
