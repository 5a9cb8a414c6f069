import json
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http.errors import error_event
from ewsjf_ray.router.http.events import EventStream
from ewsjf_ray.router.http.usage import Usage, usage_in
from ewsjf_ray.vllm_api.routes import Format
from tests.router.scripted_engine import DONE, PROMPT_TOKENS, token_event, usage_event

FUZZ = settings(derandomize=True, max_examples=300, deadline=None, database=None)
DECOYS = [
    "[DONE]",
    '"error"',
    "error",
    "prompt_tokens",
    '"usage":{"prompt_tokens":1}',
    "\n\n",
    "好",
]
SCRAPS = [b"data:", b"\n\n", b"\r\n", b"\r", b"{", b"}", b"[", b"[DONE]", b'"usage":', b'"error":']
SCRAPS += [b'{"prompt_tokens":', b"1", b"-1", b"null", b'"type":', b"\xff", b"[]", b'"a"', b","]
SCRAPS += [b'data: {"type":', b'data: {"usage":', b'data: {"error":', b"}\n\n"]


def typed(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind} | fields)}\n\n".encode()


def relay(events, data, cuts=()):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return b"".join(events.feed(data[a:b]) for a, b in pairwise(edges))


@FUZZ
@given(
    texts=st.lists(st.sampled_from(DECOYS), min_size=1),
    cuts=st.lists(st.integers(0, 2000)),
    newline=st.sampled_from([b"\n", b"\r\n"]),
    hide=st.booleans(),
)
def test_a_stream_is_the_same_however_it_is_cut(texts, cuts, newline, hide):
    parts = [b": hello\n\n" + b"".join(map(token_event, texts)), usage_event(4), DONE]
    tokens, usage, done = (part.replace(b"\n", newline) for part in parts)
    events = EventStream(Format.CHAT, hide_usage=hide)
    passed = relay(events, tokens, cuts)
    assert (events.began, events.outcome, events.usage) == (True, None, Usage())
    passed += relay(events, usage + done, cuts) + events.finish()
    assert passed == tokens + (b"" if hide else usage) + done
    assert (events.outcome, events.usage) == (Outcome.COMPLETED, Usage(PROMPT_TOKENS, 8))


@FUZZ
@given(st.sampled_from(Format), st.lists(st.sampled_from(SCRAPS)), st.lists(st.integers(0, 200)))
def test_junk_passes_unchanged_and_crashes_nothing(route, scraps, cuts):
    data, events = b"".join(scraps), EventStream(route, hide_usage=False)
    assert data.startswith(relay(events, data, cuts) + events.finish())
    assert all(count is None or count >= 0 for count in (*events.usage, *usage_in(data)))


def test_half_an_event_is_never_passed_on():
    events = EventStream(Format.CHAT, hide_usage=False)
    assert events.feed(token_event() + token_event()[:20]) == token_event()
    assert (events.finish(), events.outcome) == (b"", None)


def test_unasked_usage_on_an_event_with_text_is_removed_alone():
    event = {"choices": [{"text": "a"}], "usage": {"completion_tokens": 1}}
    data = b"data: %b\n\n" % json.dumps(event).encode()
    events = EventStream(Format.CHAT, hide_usage=True)
    events.feed(token_event())
    assert json.loads(events.feed(data)[5:]) == {"choices": [{"text": "a"}]}


def test_usage_that_an_engine_forces_on_every_event_stays():
    event = {"choices": [{"text": "a"}], "usage": {"completion_tokens": 1}}
    data = 2 * (b"data: %b\n\n" % json.dumps(event).encode()) + usage_event(1) + DONE
    assert relay(EventStream(Format.CHAT, hide_usage=True), data, [70]) == data


def test_the_fingerprint_that_our_asking_for_usage_moved_is_put_back():
    last = b'data: {"choices":[{"finish_reason":"stop"}]%b}\n\n'
    stamp = b',"system_fingerprint":"f"'
    usage = b'data: {"choices":[],"usage":{"completion_tokens":1}%b}\n\n' % stamp
    events = EventStream(Format.CHAT, hide_usage=True)
    assert relay(events, last % b"" + usage + DONE, [50]) == last % stamp + DONE


def test_a_message_that_ends_after_its_start_is_not_complete():
    events = EventStream(Format.MESSAGES, hide_usage=False)
    events.feed(typed("message_start", message={"usage": {"input_tokens": 5, "output_tokens": 0}}))
    assert (events.finish(), events.outcome) == (b"", None)


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [("invalid_request_error", "engine_refused"), ("api_error", "engine_error")],
)
def test_anthropics_error_event_is_blamed_by_its_type(kind, outcome):
    events = EventStream(Format.MESSAGES, hide_usage=False)
    events.feed(typed("error", error={"type": kind, "message": "No."}))
    assert events.outcome == outcome


def test_a_response_begins_with_its_first_output_and_ends_with_its_usage():
    events = EventStream(Format.RESPONSES, hide_usage=False)
    events.feed(typed("response.created", response={"usage": None, "error": None}))
    assert not events.began
    events.feed(typed("response.output_text.delta", delta="a"))
    assert (events.began, events.outcome) == (True, None)
    usage = {"input_tokens": 5, "output_tokens": 7}
    events.feed(typed("response.incomplete", response={"usage": usage}))
    assert (events.outcome, events.usage) == (Outcome.COMPLETED, Usage(5, 7))


def test_anthropics_usage_is_put_together_from_two_events():
    events = EventStream(Format.MESSAGES, hide_usage=False)
    start = {"input_tokens": 5, "cache_read_input_tokens": 16, "output_tokens": 0}
    events.feed(typed("message_start", message={"usage": start}))
    events.feed(typed("message_delta", usage={"output_tokens": 7}) + typed("message_stop"))
    assert (events.outcome, events.usage) == (Outcome.COMPLETED, Usage(21, 7, 16))


@pytest.mark.parametrize(("code", "outcome"), [(500, "engine_error"), (400, "engine_refused")])
def test_an_engines_error_event_is_not_a_completion(code, outcome):
    events = EventStream(Format.CHAT, hide_usage=True)
    events.feed(token_event())
    events.feed(b'data: {"error": {"code": %d}}\n\n' % code + DONE)
    assert events.outcome == outcome


def test_usage_is_found_in_a_whole_reply_whatever_its_text_says():
    reply = {"text": '"usage": {}', "usage": {"prompt_tokens": 3}, "tokens": ["usage"]}
    assert usage_in(json.dumps(reply).encode()) == Usage(3)


@pytest.mark.parametrize(
    ("route", "schema"),
    [("/v1/chat/completions", "ErrorResponse"), ("/v1/responses", "ResponseErrorEvent")],
)
def test_our_error_events_fit_openai(fits_openai, route, schema):
    event = error_event(RequestError(Outcome.ENGINE_LOST, "Lost."), route)
    fits_openai(json.loads(event.partition(b"data:")[2]), schema)
