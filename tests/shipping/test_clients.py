"""The `openai` and `anthropic` SDKs, unchanged, through HAProxy."""

import anthropic
import openai
import pytest

ASK = {"model": "simulated", "messages": [{"role": "user", "content": "one two three"}]}
TWO_TOKENS = " simulated simulated"


def test_openai_reaches_every_route(pod):
    client = pod.openai()
    assert [model.id for model in client.models.list()] == ["simulated"]

    raw = client.chat.completions.with_raw_response.create(**ASK, max_tokens=2)
    assert raw.parse().choices[0].message.content == TWO_TOKENS
    assert raw.headers["x-ewsjf-engine"] in pod.engine_ids()
    assert int(raw.headers["x-ewsjf-policy-version"]) == pod.status()["policy_version"]
    assert int(raw.headers["x-ewsjf-queue"]) >= 1
    assert float(raw.headers["x-ewsjf-wait-ms"]) >= 0

    with client.chat.completions.stream(**ASK) as chat:
        assert chat.get_final_completion().choices[0].message.content.startswith(TWO_TOKENS)
    with client.responses.stream(model="simulated", input="one", max_output_tokens=2) as response:
        assert response.get_final_response().output_text == TWO_TOKENS
    completion = client.completions.create(model="simulated", prompt="one", max_tokens=2)
    assert completion.choices[0].text == TWO_TOKENS
    assert len(client.embeddings.create(model="simulated", input=["one", "two"]).data) == 2


def test_anthropic_gets_a_message_streamed_and_whole(pod):
    client = anthropic.Anthropic(base_url=pod.url, api_key=pod.api_key, max_retries=0)
    message = client.messages.create(**ASK, max_tokens=2)
    assert (message.content[0].text, message.usage.input_tokens) == (TWO_TOKENS, 3)
    with client.messages.stream(**ASK, max_tokens=2) as stream:
        assert "".join(stream.text_stream) == TWO_TOKENS
        assert stream.get_final_message().stop_reason == "max_tokens"


def test_a_wrong_key_raises_each_sdks_own_error(pod):
    with pytest.raises(openai.AuthenticationError) as refusal:
        pod.openai().with_options(api_key="wrong").chat.completions.create(**ASK)
    assert refusal.value.code == "invalid_api_key"
    with pytest.raises(anthropic.AuthenticationError):
        anthropic.Anthropic(base_url=pod.url, api_key="wrong").messages.create(**ASK, max_tokens=2)
