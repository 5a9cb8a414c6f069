"""Engines that are full, silent or stale, replies that are cut short, and messages that are bad."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import uvloop
from msgspec.structs import replace

from ewsjf_ray.protocol.messages import Finish, Heartbeat, Recall, Setback
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.request_state import RequestState
from ewsjf_ray.router.retrying import Failure, Retries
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
)

pytestmark = pytest.mark.slow

QUESTION = "one two three"


@pytest.fixture
def sent(unreliable, monkeypatch):
    """What the first Router tells the manager."""
    messages, link = [], unreliable.routers[0].tickets.peer
    send = link.send
    monkeypatch.setattr(link, "send", lambda message: (messages.append(message), send(message)))
    return messages


def finish_in(sent):
    wait_until(lambda: any(isinstance(each, Finish) for each in sent))
    return next(each for each in sent if isinstance(each, Finish))


@pytest.mark.parametrize(("status", "streamed"), [(429, True), (503, False)])
def test_a_call_that_full_engines_refuse_waits_for_room(unreliable, status, streamed):
    body = body_for(CHAT, QUESTION, 2) | {"stream": streamed}
    # More refusals than `router.retries` allows for failures.
    assert unreliable.post(CHAT, json=body, headers=cued(f"{status} 0 0 0")).status_code == 200


@pytest.mark.parametrize("events_before", [0, 4])
def test_a_call_that_the_manager_recalls_goes_on_elsewhere(unreliable, events_before):
    body, router = body_for(COMPLETIONS, QUESTION, 6), unreliable.routers[0].tickets

    def hanging():
        tickets = (each for each in router.open.values() if each.attempt)
        return next((each for each in tickets if each.reported_tokens == events_before), None)

    async def recall(ticket):
        router.receive(router.peer, [Recall(ticket.id, ticket.grant.url)], time.monotonic())

    with ThreadPoolExecutor(1) as pool:
        headers = cued(f"hang {events_before}")
        call = pool.submit(unreliable.post, COMPLETIONS, json=body, headers=headers)
        wait_until(hanging)
        time.sleep(0.1)
        unreliable.run(recall(hanging()))
    assert events_of(call.result()) == events_of(unreliable.post(COMPLETIONS, json=body))


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("path", APIS)
def test_the_manager_hears_the_engines_counts_though_the_client_did_not_ask(
    unreliable, sent, path, streamed
):
    response = unreliable.post(path, json=body_for(path, QUESTION, 2) | {"stream": streamed})
    end = finish_in(sent)
    assert (end.prompt_tokens, end.output_tokens, end.is_estimate) == (3, 2, False)
    assert (end.request_id, end.path, end.status) == (response.headers["x-request-id"], path, 200)


@pytest.mark.parametrize(
    ("path", "events", "is_estimate"),
    [(CHAT, 5, False), (COMPLETIONS, 4, False), (MESSAGES, 6, True), (RESPONSES, 8, True)],
)
def test_a_reply_that_is_cut_short_is_counted(unreliable, sent, path, events, is_estimate):
    body, headers = body_for(path, QUESTION, 9), cued(f"hang {events}")
    with unreliable.post(path, json=body, headers=headers, stream=True):
        wait_until(lambda: any(tokens == 4 for each in list(sent) for _, tokens in _replies(each)))
    end = finish_in(sent)
    assert (end.outcome, end.prompt_tokens, end.output_tokens) == ("client_left", 3, 4)
    assert end.is_estimate == is_estimate


def _replies(message):
    return message.replies if isinstance(message, Heartbeat) else ()


def test_a_message_that_the_manager_cannot_read_costs_only_its_request(unreliable, monkeypatch):
    link, acquire = unreliable.routers[0].tickets.peer, RequestState.acquire
    with monkeypatch.context() as patch:
        patch.setattr(RequestState, "acquire", lambda *args: replace(acquire(*args), age=-1.0))
        refused = unreliable.post(CHAT, json=body_for(CHAT, QUESTION, 1))
    assert (refused.status_code, refused.headers["x-ewsjf-reason"]) == (400, "invalid_request")
    assert unreliable.post(CHAT, json=body_for(CHAT, QUESTION, 1)).ok
    assert unreliable.routers[0].tickets.peer is link


def test_recalls_use_up_no_retries():
    retries = Retries(allowed=0)
    assert retries.pause_before_next(Failure(Setback.RECALLED), "a", ["a", "b"]) == 0
    assert retries.pause_before_next(Failure(Setback.LOST), "b", ["a", "b"]) is None


def test_a_call_on_a_connection_that_has_gone_stale_is_sent_again():
    def answer_once_on_each(listener):
        for _ in range(2):
            with listener.accept()[0] as connection:
                connection.recv(4096)
                connection.sendall(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")
                connection.recv(4096)

    async def call_twice(url):
        engines = EngineClient(SimpleNamespace(engines={url: SimpleNamespace(headers={})}))
        engines.follow_directory()
        for _ in range(2):
            async with engines.call(url, "POST", "/tokenize", b"{}", {}) as response:
                assert await response.read() == b"ok"
        engines.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer_once_on_each, args=[listener], daemon=True).start()
        uvloop.run(call_twice(f"http://127.0.0.1:{listener.getsockname()[1]}"))
