import json

import anthropic
import openai
import pytest
import requests
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.harness import engine_metrics, simulated_engine, wait_until

CONTEXT = 4096
HELLO = [{"role": "user", "content": "one two three"}]
BODIES = {
    "/v1/chat/completions": {"messages": HELLO},
    "/v1/completions": {"prompt": "one two three"},
    "/v1/responses": {"input": "one two three"},
    "/v1/messages": {"messages": HELLO},
    "/v1/embeddings": {"input": "one two three"},
}


@pytest.fixture(scope="module")
def url():
    with simulated_engine(step_s=0.002, max_model_len=CONTEXT) as engine:
        yield engine.url


@pytest.fixture
def client(url):
    return openai.OpenAI(base_url=f"{url}/v1", api_key="none", max_retries=0)


def post(url, path, **fields):
    return requests.post(url + path, json=BODIES[path] | fields, timeout=60)


def events(response):
    lines = (line.removeprefix("data: ") for line in response.text.splitlines())
    return [json.loads(line) for line in lines if line.startswith("{")]


@pytest.mark.parametrize(
    ("path", "schema"),
    [
        ("/v1/chat/completions", "CreateChatCompletionResponse"),
        ("/v1/completions", "CreateCompletionResponse"),
        ("/v1/responses", "Response"),
        ("/v1/embeddings", "CreateEmbeddingResponse"),
    ],
)
def test_replies_and_errors_fit_the_openai_spec(url, fits_openai, path, schema):
    fits_openai(post(url, path).json(), schema)
    fits_openai(post(url, path, max_tokens=2).json(), schema)
    fits_openai(post(url, path, model="gpt").json(), "ErrorResponse")


def test_streams_and_the_model_list_fit_the_openai_spec(url, fits_openai):
    usage = {"stream_options": {"include_usage": True}}
    for path, schema in [
        ("/v1/chat/completions", "CreateChatCompletionStreamResponse"),
        ("/v1/responses", "ResponseStreamEvent"),
    ]:
        stream = events(post(url, path, stream=True, max_tokens=2, **usage))
        assert len(stream) >= 4
        for event in stream:
            fits_openai(event, schema)
    # The spec has no schema for a chunk of a completion, whose finish_reason is null till the end.
    for event in events(post(url, "/v1/completions", stream=True, **usage))[-2:]:
        fits_openai(event, "CreateCompletionResponse")
    fits_openai(requests.get(f"{url}/v1/models").json(), "ListModelsResponse")


@pytest.mark.parametrize("include_usage", [True, False])
def test_a_chat_streams_the_text_that_it_gives_whole(client, include_usage):
    call = {"model": "simulated", "messages": HELLO, "max_tokens": 5}
    whole = client.chat.completions.create(**call)
    options = {"include_usage": include_usage}
    chunks = list(client.chat.completions.create(**call, stream=True, stream_options=options))

    choices = [choice for chunk in chunks for choice in chunk.choices]
    assert "".join(c.delta.content for c in choices) == whole.choices[0].message.content
    assert [c.finish_reason for c in choices] == [None] * 5 + ["length"]
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens) == (3, 5)
    assert [chunk.usage for chunk in chunks if chunk.usage] == [whole.usage] * include_usage


@pytest.mark.parametrize(
    ("prompt", "prompts", "tokens"),
    [("a", 1, 1), (["a", "b c"], 2, 3), ([1, 2], 1, 2), ([[1], [2]], 2, 2)],
)
def test_every_form_of_prompt_gives_n_choices_each(client, prompt, prompts, tokens):
    call = {"model": "simulated", "prompt": prompt, "n": 3, "max_tokens": 4}
    whole = client.completions.create(**call)
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens) == (tokens, prompts * 12)

    texts = [""] * len(whole.choices)
    for chunk in client.completions.create(**call, stream=True):
        texts[chunk.choices[0].index] += chunk.choices[0].text
    assert texts == [choice.text for choice in whole.choices]


def test_the_responses_api_works_with_the_sdk(client):
    whole = client.responses.create(model="simulated", input=HELLO, instructions="be brief")
    with client.responses.stream(model="simulated", input="hello") as stream:
        assert stream.get_final_response().output_text == whole.output_text != ""
    assert (whole.status, whole.usage.input_tokens) == ("completed", 5)


def test_the_messages_api_works_with_the_anthropic_sdk(url):
    client = anthropic.Anthropic(base_url=url, api_key="none", max_retries=0)
    call = {"model": "simulated", "messages": HELLO, "system": "be brief", "max_tokens": 4}
    whole = client.messages.create(**call)
    with client.messages.stream(**call) as stream:
        streamed = stream.get_final_message()
    for message in (whole, streamed):
        assert len(message.content[0].text.split()) == message.usage.output_tokens == 4
        assert (message.stop_reason, message.usage.input_tokens) == ("max_tokens", 5)


def test_embeddings_are_the_same_in_both_encodings(client):
    call = {"model": "simulated", "input": ["a b", "c"], "dimensions": 8}
    packed = client.embeddings.create(**call)
    assert packed.data == client.embeddings.create(**call, encoding_format="float").data
    assert [len(item.embedding) for item in packed.data] == [8, 8]


def test_detokenize_undoes_tokenize(url):
    reply = requests.post(f"{url}/tokenize", json={"prompt": "to be or 不 to be"}).json()
    assert reply["count"] == 6
    text = requests.post(f"{url}/detokenize", json={"tokens": reply["tokens"]}).json()
    assert text == {"prompt": "to be or 不 to be"}


def test_only_the_model_named_simulated_is_served(url):
    assert {post(url, path, model="llama").status_code for path in BODIES} == {404}


def test_the_context_length_refuses_a_prompt_and_cuts_a_reply(url):
    over = post(url, "/v1/completions", prompt=[1] * (CONTEXT + 1), stream=True)
    assert over.status_code == 400
    assert f"maximum context length is {CONTEXT}" in over.json()["error"]["message"]
    fits = post(url, "/v1/completions", prompt=[1] * (CONTEXT - 3), ignore_eos=True)
    assert fits.json()["usage"]["completion_tokens"] == 3


def test_a_repeated_prefix_is_cached(url):
    def cached(prompt):
        usage = post(url, "/v1/completions", prompt=prompt, max_tokens=1).json()["usage"]
        return usage["prompt_tokens_details"]["cached_tokens"]

    prefix = list(range(1000, 1256))
    assert [cached([*prefix, 1]), cached([*prefix, 2]), cached([3, *prefix])] == [0, 256, 0]


@pytest.mark.parametrize("stream", [True, False])
def test_a_hang_up_stops_the_work(url, stream):
    before = engine_metrics(url)["vllm:generation_tokens_total"]
    body = {"prompt": "a", "max_tokens": 4000, "stream": stream}
    try:
        requests.post(f"{url}/v1/completions", json=body, stream=True, timeout=1).close()
    except requests.Timeout:
        assert not stream
    wait_until(lambda: engine_metrics(url)["vllm:kv_cache_usage_perc"] == 0)
    assert engine_metrics(url)["vllm:generation_tokens_total"] - before < 4000


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 5) | st.floats(-1, 3) | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["content", "text", "include_usage"]), inner)
    ),
    max_leaves=6,
)
FIELDS = "prompt messages input system tools n max_tokens stream stream_options tokens priority"


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    path=st.sampled_from([*BODIES, "/tokenize", "/detokenize"]),
    fields=st.dictionaries(st.sampled_from(FIELDS.split()), VALUES, max_size=3),
)
def test_no_body_gives_a_server_error(url, path, fields):
    body = BODIES.get(path, {}) | {"max_tokens": 1} | fields
    assert requests.post(url + path, json=body, timeout=60).status_code in (200, 400)
