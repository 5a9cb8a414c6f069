"""What callers send, through Serve."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import wait_until
from tests.router.rig import KEYS, SLOTS, bearer, chat
from tests.router.scripted_engine import CONTEXT, DONE, PROMPT_TOKENS, token_event, usage_event
from tests.router.word_tokenizer import TEMPLATE_TOKENS, words

TOOL = {"type": "function", "function": {"name": "f", "description": words(50)}}


def size_of(rig, body, **options):
    response = rig.post(body, **options)
    assert response.status_code == 200
    return int(response.headers["x-ewsjf-prompt-tokens"])


@pytest.mark.parametrize("stream", [False, True])
def test_the_body_reaches_the_engine_byte_for_byte(rig, stream):
    extras = {"tools": [TOOL], "response_format": {"type": "json_object"}, "made_up": [1e400]}
    extras |= {"top_k": 5, "logprobs": True, "stream_options": {"include_usage": True}}
    body = json.dumps(chat(stream=stream, fields=extras, name="a"), indent=3).encode()
    assert rig.post(body).ok
    assert rig.engines.named("a")[0].body == body


def test_headers_tell_the_queue_the_wait_the_engine_and_the_policy(rig):
    headers = rig.post(chat(20, stream=True)).headers
    status = rig.status()
    assert int(headers["x-ewsjf-queue"]) in [queue["index"] for queue in status["queues"]]
    assert int(headers["x-ewsjf-wait-ms"]) >= 0
    assert headers["x-ewsjf-engine"] in rig.app.engine_ids()
    assert int(headers["x-ewsjf-policy-version"]) == status["policy_version"]


def test_text_has_one_size_as_a_string_and_as_parts(rig):
    parts = [{"type": "text", "text": words(100)}, {"type": "text", "text": words(200)}]
    assert size_of(rig, chat(300)) == size_of(rig, chat(parts)) == 300 + TEMPLATE_TOKENS


def test_a_turn_with_only_tool_calls_is_counted(rig):
    call = {"function": {"name": "f", "arguments": json.dumps({"text": words(400)})}}
    turn = {"role": "assistant", "content": None, "tool_calls": [call]}
    assert size_of(rig, chat(fields={"messages": [turn]})) > 400


def test_images_tools_and_cjk_are_counted_in_tokens(rig):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 2**21}}
    assert size_of(rig, chat([image])) == 1024 + TEMPLATE_TOKENS
    assert size_of(rig, chat(fields={"tools": [TOOL] * 20})) > 20 * 50
    assert size_of(rig, chat("你好" * 150)) == 300 + TEMPLATE_TOKENS


@pytest.mark.parametrize(
    ("prompt", "tokens", "sequences"),
    [("a", 2, 3), (["a", "b"], 4, 6), ([1, 2], 2, 3), ([[1], [2]], 2, 6)],
)
def test_every_form_of_prompt_is_charged_as_prompts_times_n(rig, prompt, tokens, sequences):
    body = {"prompt": prompt, "n": 3, "script": {"name": "a", "hold_at": 0}}
    connection = rig.send(body, "/v1/completions")
    rig.expect(in_flight=1)
    assert sum(engine["sequences"] for engine in rig.status()["engines"]) == sequences
    rig.engines.released.add("a")
    assert connection.getresponse().headers["x-ewsjf-prompt-tokens"] == str(tokens)


@pytest.mark.parametrize(
    "body",
    [
        b'\xef\xbb\xbf{"messages": [], "stream": true}\r\n',
        '{"messages": [], "stream": true}'.encode("utf-16"),
        b'{"messages": [], "stream": "true", "n": "2", "max_tokens": 5.0, "seed": %d}' % 2**70,
        b'{"messages": [], "stream": true, "stream_options": null, "temperature": NaN}',
        b'{"messages": [{"role": "user", "content": "half \\ud83d"}], "stream": true}',
        b'{"messages": [{"role": 7, "content": {"new": []}}, 3], "stream": false, "stream": true}',
    ],
)
def test_json_that_vllm_reads_is_served(rig, body):
    assert rig.post(body).content == 3 * token_event() + DONE
    assert rig.grown("output_tokens") == 6


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        (b"", 400, "invalid_request"),
        (b'{"messages": [', 400, "invalid_request"),
        (b"[1]", 400, "invalid_request"),
        (b'{"a": "\xff"}', 400, "invalid_request"),
        (b'{"a":' * 300 + b"1" + b"}" * 300, 400, "json_too_deep"),
        (b"[" * 100_000, 400, "json_too_deep"),
        (b" " * (16 * 2**20 + 1), 413, "body_too_large"),
    ],
    ids=range(7),
)
def test_a_bad_body_gets_an_openai_error(rig, fits_openai, body, status, reason):
    response = rig.post(body)
    assert (response.status_code, response.headers["x-ewsjf-reason"]) == (status, reason)
    fits_openai(response.json(), "ErrorResponse")
    assert rig.outcomes() == {reason: 1}


def test_fifty_overlong_streams_get_the_engines_400_and_no_retry(rig):
    engines = rig.app.engine_ids()
    for _ in range(50):
        response = rig.post(chat(CONTEXT + 1, stream=True, name="a", status=400))
        assert response.status_code == 400
        assert response.json()["error"]["message"] == "The engine's own words."
    assert len(rig.engines.named("a")) == 50
    assert rig.outcomes() == {"engine_refused": 50}
    assert rig.app.engine_ids() == engines


def test_other_calls_go_on_while_a_10_mb_prompt_is_sized(rig):
    held = rig.send(chat(stream=True, name="held", hold_at=1)).getresponse()
    huge_body = json.dumps(chat(2_100_000, status=400)).encode()

    def serves_one_meanwhile():
        served = 0
        with ThreadPoolExecutor() as pool:
            huge = pool.submit(rig.post, huge_body)
            while not huge.done():
                assert rig.app.get("/health").ok
                assert rig.post(chat(stream=True)).ok
                served += rig.status()["waiting_bytes"] > 10**7
        assert huge.result().status_code == 400
        return served

    # Sizing can be over between two looks at the status.
    wait_until(serves_one_meanwhile, 60, "a call beside the large one")
    rig.engines.released.add("held")
    assert held.read().endswith(DONE)


def test_cancelling_one_of_two_calls_with_one_request_id_spares_the_other(rig):
    headers = bearer(rig.app.api_key, x_request_id="same")
    first = rig.send(chat(stream=True, name="first", hold_at=0), headers=headers)
    second = rig.send(chat(stream=True, name="second", hold_at=0), headers=headers)
    wait_until(lambda: len(rig.order()) == 2)
    first.close()
    rig.expect(in_flight=1)
    rig.engines.released.add("second")
    assert second.getresponse().read() == 3 * token_event() + DONE
    ids = {call.headers["x-request-id"] for call in rig.engines.calls}
    assert len(ids) == 2
    assert all(each.startswith("same") for each in ids)


@pytest.mark.parametrize("dribble", [False, True])
@pytest.mark.parametrize("options", [None, {}, {"include_usage": False}, {"include_usage": True}])
def test_usage_is_recorded_and_goes_only_to_those_who_asked(rig, options, dribble):
    fields = {} if options is None else {"stream_options": options}
    response = rig.post(chat(stream=True, fields=fields, dribble=dribble))
    asked = options == {"include_usage": True}
    assert response.content == 3 * token_event() + asked * usage_event(3) + DONE
    assert (rig.grown("prompt_tokens"), rig.grown("output_tokens")) == (PROMPT_TOKENS, 6)


def test_an_embedding_is_recorded_though_it_has_no_output(rig):
    assert rig.post({"input": words(776), "script": {"tokens": 0}}, "/v1/embeddings").ok
    trace = rig.app.get("/ewsjf/trace", headers=bearer(KEYS["EWSJF_ADMIN_KEY"]))
    assert json.loads(trace.text.splitlines()[-1])["prompt_tokens"] == 777


def test_a_priority_in_the_body_does_not_jump_the_queue(rig):
    free = rig.fill_engines()
    rig.queue(chat(name="earlier"))
    headers = bearer(rig.app.api_key, x_ewsjf_priority="interactive", x_vllm_priority="-999")
    later = rig.queue(chat(name="later", fields={"priority": -999}), headers)
    free()
    assert later.getresponse().status == 200
    assert rig.order() == ["earlier", "later"]
    assert "x-vllm-priority" not in rig.engines.named("later")[0].headers


def test_a_short_request_passes_long_ones(rig):
    free = rig.fill_engines()
    long = [rig.queue(chat(words(3000, start), name="long")) for start in (1, 2)]
    short = rig.queue(chat(name="short"))
    free()
    assert short.getresponse().status == 200
    free(2 * SLOTS)
    assert [each.getresponse().status for each in long] == [200, 200]
    assert rig.order() == ["short", "long", "long"]


def test_the_model_list_fits_openai(rig, fits_openai):
    fits_openai(rig.app.get("/v1/models").json(), "ListModelsResponse")
    assert [model.id for model in rig.app.openai().models.list()] == ["scripted"]


def test_tokenize_is_answered_while_the_engines_are_full(rig):
    rig.fill_engines()
    assert rig.post({"prompt": "a"}, "/tokenize").ok
    assert rig.post({"tokens": [1]}, "/detokenize").ok


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("POST", "/collective_rpc", 404),
        ("GET", "/metrics", 404),
        ("POST", "/tokenize/%2e%2e/invocations", 404),
        ("GET", "/v1/chat/completions", 405),
        ("DELETE", "/ewsjf/policy", 405),
    ],
)
def test_no_other_route_reaches_an_engine(rig, fits_openai, method, path, status):
    response = rig.app.request(method, path)
    assert response.status_code == status
    fits_openai(response.json(), "ErrorResponse")
    assert not rig.engines.calls
