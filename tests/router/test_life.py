"""The life of a request, through Serve. The `rig` fixture checks that nothing is left over."""

import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import anthropic
import openai
import pytest

from tests.harness import simulated_engine, wait_until
from tests.harness.in_process import in_process
from tests.router.rig import SLOTS, bearer, chat
from tests.router.scripted_engine import DONE, MODEL, token_event
from tests.router.word_tokenizer import words


def test_a_hang_up_in_the_queue_never_reaches_an_engine(rig):
    free = rig.fill_engines()
    rig.queue(chat(name="left")).close()
    rig.expect(waiting=0, waiting_bytes=0)
    free()
    assert rig.post(chat(name="next")).ok
    assert rig.order() == ["next"]
    assert rig.outcomes()["client_left"] == 1


@pytest.mark.parametrize("serve_watches", [True, False])
@pytest.mark.parametrize(("stream", "hold_at"), [(True, 0), (True, 2), (False, 0)])
def test_a_hang_up_stops_the_engine(rig, stream, hold_at, serve_watches):
    opt_out = {} if serve_watches else {"x_request_disconnect_disabled": "?1"}
    body = chat(stream=stream, name="a", hold_at=hold_at)
    connection = rig.send(body, headers=bearer(rig.app.api_key, **opt_out))
    (call,) = wait_until(lambda: rig.engines.named("a"))
    if hold_at:
        assert connection.getresponse().readline().startswith(b"data:")
    connection.close()
    wait_until(lambda: not call.open, 30)
    rig.expect(in_flight=0)
    assert rig.outcomes() == {"client_left": 1}


def test_500_calls_closed_at_once_leak_nothing(rig):
    def call(number):
        connection = rig.send(chat(400 * (number % 3), stream=number % 2 == 0, hold_at=1))
        time.sleep(random.Random(number).uniform(0, 0.02))
        connection.close()

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(call, range(500)))
    rig.expect(waiting=0, in_flight=0)
    assert set(rig.outcomes()) == {"client_left"}


def test_a_burst_never_overshoots_while_metrics_are_frozen_or_missing(rig):
    burst = [rig.send(chat(name="burst", hold_at=1)) for _ in range(200)]
    rig.expect(in_flight=2 * SLOTS, waiting=200 - 2 * SLOTS)
    wait_until(lambda: len(rig.engines.open_calls()) == 2 * SLOTS)
    rig.engines.released.add("burst")
    assert {connection.getresponse().status for connection in burst} == {200}
    assert rig.engines.most_open == [SLOTS, SLOTS]


def test_an_engine_that_dies_mid_stream_makes_the_openai_client_raise(rig):
    request = chat(name="a", tokens=9, die_at=3)
    stream = rig.app.openai().chat.completions.create(
        model=MODEL, messages=[], stream=True, extra_body={"script": request["script"]}
    )
    chunks = []
    with pytest.raises(openai.APIError, match="engine was lost"):
        chunks.extend(stream)
    assert [chunk.choices[0].finish_reason for chunk in chunks] == [None] * 3
    assert len(rig.engines.named("a")) == 1
    assert rig.outcomes() == {"engine_lost": 1}
    assert rig.grown("output_tokens") == 0


def test_a_lost_engine_raises_on_the_other_streamed_routes_too(rig):
    common = {"model": MODEL, "stream": True, "extra_body": {"script": {"die_at": 1}}}
    with pytest.raises(openai.APIError, match="engine was lost"):
        list(rig.app.openai().responses.create(input="a", **common))
    client = anthropic.Anthropic(base_url=rig.app.url, api_key=rig.app.api_key, max_retries=0)
    with pytest.raises(anthropic.APIError, match="engine was lost"):
        list(client.messages.create(messages=[], max_tokens=5, **common))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("fault", [{"die_at": 0}, {"status": 500}])
def test_a_request_that_has_sent_nothing_is_retried_on_another_engine(rig, stream, fault):
    response = rig.post(chat(stream=stream, name="a", faults=1, **fault))
    assert response.status_code == 200
    assert sorted(call.engine for call in rig.engines.named("a")) == [0, 1]
    assert (rig.outcomes(), rig.grown("retries")) == ({"completed": 1}, 1)


def test_a_retry_keeps_its_age(rig):
    response = rig.post(chat(name="a", seconds=0.3, die_at=0, faults=1))
    assert int(response.headers["x-ewsjf-wait-ms"]) >= 300
    assert rig.order() == ["a", "a"]


@pytest.mark.parametrize(
    ("fault", "status", "reason", "attempts"),
    [({"die_at": 0}, 502, "engine_lost", 3), ({"status": 500}, 500, "engine_error", 2)],
)
def test_retries_come_to_an_end(rig, fault, status, reason, attempts):
    engines = rig.app.engine_ids()
    response = rig.post(chat(name="poison", **fault))
    assert (response.status_code, response.headers["x-ewsjf-reason"]) == (status, reason)
    assert len(rig.engines.named("poison")) == attempts
    assert rig.app.engine_ids() == engines


def test_with_no_engine_the_answer_is_503_until_one_rejoins(rig, fits_openai):
    rig.engines.healthy = False
    try:
        rig.expect(engines=[])
        response = rig.post(chat())
        assert (response.status_code, response.headers["x-ewsjf-reason"]) == (503, "no_engine")
        assert int(response.headers["retry-after"]) > 0
        fits_openai(response.json(), "ErrorResponse")
        assert rig.app.get("/health").status_code == 503
    finally:
        rig.engines.healthy = True
        wait_until(lambda: len(rig.app.engine_ids()) == 2)
    assert rig.post(chat(stream=True)).content == 3 * token_event() + DONE


def test_later_turns_of_a_chat_return_to_its_engine():
    """On engines whose prefill takes time: on the scripted ones, a cached prompt saves nothing."""

    def converse(number):
        messages, engines = [{"role": "system", "content": words(300)}], []
        for turn in range(5):
            messages.append({"role": "user", "content": words(500, 1 + 7 * number + turn)})
            body = {"messages": messages, "max_tokens": 2}
            engines.append(app.post("/v1/chat/completions", json=body).headers["x-ewsjf-engine"])
        return engines

    with simulated_engine() as one, simulated_engine() as other:
        engine = {"backend": "external", "urls": [one.url, other.url]}
        with in_process({"engine": engine}, engines=2) as app, ThreadPoolExecutor(4) as pool:
            chats = list(pool.map(converse, range(12)))
    returns = sum(engines[turn] == engines[turn - 1] for engines in chats for turn in range(1, 5))
    served = Counter(engine for engines in chats for engine in engines)
    assert returns > 0.7 * 48
    assert len(served) == 2
    assert min(served.values()) >= 10
