"""Streams that lose their engine. Each word of a reply is its position, so a slip would show."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import anthropic
import pytest

from ewsjf_ray.router.resuming.choices import ChatSoFar
from ewsjf_ray.router.resuming.reply import CannotResume
from ewsjf_ray.sizing.size import Size
from tests.harness import wait_until
from tests.router.streams import (
    APIS,
    CHAT,
    COMPLETIONS,
    MESSAGES,
    RESPONSES,
    body_for,
    cued,
    events_of,
    is_lost,
)

QUESTION, TOKENS = "one two three", 9
THINKING = {"numbered": 1, "reasoning_tokens": 3}
"""Its nine tokens are a mark, the thoughts 4 to 6, a mark, and the words 8 to 11."""
WITH_USAGE = {"stream_options": {"include_usage": True}}


def stream(app, path, cue, tokens=TOKENS, **fields):
    body = body_for(path, QUESTION, tokens, vllm_xargs=THINKING, **fields)
    return events_of(app.post(path, json=body, headers=cued(cue)))


@pytest.mark.parametrize(
    ("path", "fields"),
    [
        *((path, {}) for path in APIS),
        (CHAT, WITH_USAGE | {"return_token_ids": False}),
        (COMPLETIONS, WITH_USAGE | {"return_token_ids": True}),
    ],
)
def test_a_stream_is_the_same_wherever_its_engine_dies(unreliable, path, fields):
    unbroken = stream(unreliable, path, "", **fields)
    cuts = range(len(unbroken) + 3)
    with ThreadPoolExecutor(len(cuts)) as pool:
        broken = list(pool.map(lambda cut: stream(unreliable, path, f"die {cut}", **fields), cuts))
    last_token = min(at for at, event in enumerate(unbroken) if '" 11"' in json.dumps(event))
    for cut, events in zip(cuts, broken, strict=True):
        # Without ids, we cannot tell how a reply that has reached its limit would have ended.
        may_be_lost = path in (MESSAGES, RESPONSES) and cut > last_token
        assert events == unbroken or (may_be_lost and is_lost(events)), cut


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "cue"),
    [
        *((path, "die 5 5") for path in APIS),
        *((path, "error 5") for path in APIS),
        *((path, "abort 5") for path in (CHAT, COMPLETIONS, MESSAGES)),
    ],
)
def test_every_way_to_lose_an_engine_is_survived(unreliable, path, cue):
    with ThreadPoolExecutor(2) as pool:
        unbroken, broken = pool.map(lambda each: stream(unreliable, path, each, 14), ["", cue])
    assert broken == unbroken


def test_a_long_stream_is_resumed_from_its_compressed_transcript(unreliable, monkeypatch):
    monkeypatch.setattr("ewsjf_ray.router.http.transcript.BLOCK_BYTES", 500)
    events = stream(unreliable, COMPLETIONS, "die 6")
    assert "".join(event["choices"][0]["text"] for event in events[:-1]) == " 3 4 5 6 7 8 9 10 11"


@pytest.mark.slow
def test_the_sdks_put_one_whole_reply_together(unreliable):
    common = {"model": "simulated", "extra_body": {"vllm_xargs": THINKING}}
    client = anthropic.Anthropic(base_url=unreliable.url, api_key="none", max_retries=0)
    turns = [{"role": "user", "content": QUESTION}]
    with client.messages.stream(
        messages=turns, max_tokens=TOKENS, extra_headers=cued("die 3 7"), **common
    ) as events:
        message = events.get_final_message()
    assert (message.content[0].thinking, message.content[1].text) == (" 4 5 6", " 8 9 10 11")
    assert (message.usage.input_tokens, message.usage.output_tokens) == (3, TOKENS)

    with unreliable.openai().responses.stream(
        input=QUESTION, max_output_tokens=TOKENS, extra_headers=cued("die 5 12"), **common
    ) as events:
        response = events.get_final_response()
    assert (response.output[0].content[0].text, response.output_text) == (" 4 5 6", " 8 9 10 11")
    assert (response.usage.input_tokens, response.usage.output_tokens) == (3, TOKENS)


def test_its_record_has_one_prompt_and_all_of_the_reply(unreliable):
    body = body_for(CHAT, QUESTION, TOKENS)
    request_id = unreliable.post(CHAT, json=body, headers=cued("die 4")).headers["x-request-id"]
    wait_until(lambda: unreliable.get(f"/ewsjf/requests/{request_id}").json().get("outcome"))
    record = unreliable.get(f"/ewsjf/requests/{request_id}").json()
    assert (record["outcome"], record["retries"]) == ("completed", 1)
    assert (record["prompt_tokens"], record["output_tokens"]) == (3, TOKENS)


@pytest.mark.parametrize(
    "fields",
    [
        {"presence_penalty": 0.5},
        {"response_format": {"type": "json_object"}},
        {"tool_choice": "required"},
        {"n": 2},
    ],
)
def test_what_cannot_be_resumed_ends_in_an_error(unreliable, unreliable_engines, fields):
    headers, body = cued("die 3"), body_for(CHAT, QUESTION, TOKENS, **fields)
    assert is_lost(events_of(unreliable.post(CHAT, json=body, headers=headers)))
    assert unreliable_engines.calls[headers["x-session-id"]] == 1
    assert b"return_token_ids" not in unreliable_engines.received[-1].body


@pytest.mark.parametrize(("path", "field"), [(MESSAGES, "stop_sequences"), (RESPONSES, "stop")])
def test_stop_strings_are_not_resumed_without_token_ids(unreliable, path, field):
    assert is_lost(stream(unreliable, path, "die 6", **{field: ["END"]}))


def test_an_engines_own_error_is_passed_on_if_the_stream_cannot_go_on(unreliable):
    events = stream(unreliable, CHAT, "error 3", presence_penalty=1)
    assert "EngineCore" in events[-1]["error"]["message"]


def test_a_request_that_breaks_every_engine_comes_to_an_end(unreliable):
    events = stream(unreliable, COMPLETIONS, "die 1 1 1 1 1")
    assert is_lost(events)
    assert [event["choices"][0]["text"] for event in events[:-1]] == [" 3", " 4", " 5", " 6"]


class Speller:
    """An engine whose tokens are these pieces, and then single characters."""

    def __init__(self, pieces):
        self.pieces = ["prompt:", *pieces]

    async def ask(self, path, fields):
        if path == "/detokenize":
            return {"prompt": "".join(self.spell(fields["tokens"]))}
        return {"tokens": [1000 + ord(character) for character in fields["prompt"]]}

    def spell(self, ids):
        return [self.pieces[each] if each < 1000 else chr(each - 1000) for each in ids]


def resumed(sent, prompt="prompt:", **body):
    """`sent` has each token, and the delta that came with it.

    Returns the tokens that the next engine is given, and a function that feeds it deltas.
    """
    engine = Speller(token for token, _ in sent)
    engine.pieces[0] = prompt
    so_far = ChatSoFar(body, Size(b"", 1, hide_token_ids=True))
    so_far.take({"id": "a", "prompt_token_ids": [0], "choices": [{"delta": {"role": "assistant"}}]})
    for token, (_, delta) in enumerate(sent, start=1):
        delta = {"content": delta} if isinstance(delta, str) else delta
        so_far.take({"choices": [{"delta": delta, "token_ids": [token]}]})
    so_far.check()
    splice = asyncio.run(so_far.continuation(engine))
    ids = splice.body["kv_transfer_params"]["prompt_token_ids"]

    def feed(*deltas, prompt_ids=ids):
        opening = {"prompt_token_ids": prompt_ids, "choices": [{"delta": {"role": "assistant"}}]}
        events = [opening, *({"choices": [{"delta": each, "token_ids": [9]}]} for each in deltas)]
        data = splice.feed(b"".join(b"data: %b\n\n" % json.dumps(e).encode() for e in events))
        return [json.loads(line[6:])["choices"][0]["delta"] for line in data.splitlines() if line]

    return engine.spell(ids[1:]), feed


@pytest.mark.parametrize(
    ("sent", "stop", "given", "sent_by_us"),
    [
        # The engine holds back two characters, in case they begin the stop string.
        ([(" la", " "), (" la", "la ")], "END", [" la", " la"], "la"),
        ([(" one", " o"), (" EN", "ne ")], "END", [" one", " "], None),
        # A tool call that has not yet shown, and half of a character, are written again.
        ([("Yes", "Yes"), ("<tool_call>", {}), ("{", {})], None, ["Yes"], None),
        ([("Yes", "Yes"), (".\n<", ".")], None, ["Yes", ".", "\n"], "\n"),
        ([("Yes", "Yes"), ("\ufffd", "")], None, ["Yes"], None),
    ],
)
def test_text_that_an_engine_held_back_is_neither_lost_nor_repeated(sent, stop, given, sent_by_us):
    tokens, feed = resumed(sent, stop=stop)
    assert tokens == given
    assert feed() == ([{"content": sent_by_us}] if sent_by_us else [])


def test_a_tool_call_that_has_begun_is_not_resumed():
    with pytest.raises(CannotResume, match="tool call"):
        resumed([("<tool_call>", {"tool_calls": [{"index": 0}]})])


def test_a_harmony_reply_is_not_resumed():
    with pytest.raises(CannotResume, match="Harmony"):
        resumed([("Hi", "Hi")], prompt="<|start|>assistant")


def test_an_engine_that_ignores_the_ids_does_not_start_the_reply_over():
    _, feed = resumed([("Yes", "Yes")])
    with pytest.raises(CannotResume, match="did not take"):
        feed({"content": "Yes"}, prompt_ids=[0])


@pytest.mark.parametrize(("before", "after"), [("reasoning", "content"), ("content", "reasoning")])
def test_a_parser_that_loses_its_place_is_found_out(before, after):
    _, feed = resumed([("Hm", {before: "Hm"})])
    with pytest.raises(CannotResume, match="mixes up"):
        feed({after: " so"})
