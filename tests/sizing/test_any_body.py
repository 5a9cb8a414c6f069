"""Seeded fuzzing, and the caps on time and memory that docs/sizing.md states."""

import asyncio
import json
import logging
import random
import threading
import time
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.sizing import bodies, outline
from ewsjf_ray.sizing.pool import SizingPool
from ewsjf_ray.sizing.sizer import Sizer
from ewsjf_ray.sizing.turns import checkpoint
from ewsjf_ray.vllm_api.routes import ROUTES, Format
from tests.router.word_tokenizer import words, write_model
from tests.sizing.calls import FOR_EVERY_RENDERER, FOR_TEMPLATES
from tests.sizing.odd_bodies import ODD_BODIES, WIDE, peak_bytes
from tests.sizing.sizers import SETTINGS, size, sizer_for, user

MIB = 2**20
ASKED_BY_US = {"stream_options": None, "return_token_ids": None}
ODD_VALUES = [None, True, -1, 2**70, float("nan"), "", "\ud800", [], [[]], [1], {}, {"type": []}]
ODD_FIELDS = """n stream stream_options max_tokens truncate_prompt_tokens cache_salt model echo
prompt prompt_embeds kv_transfer_params chat_template_kwargs documents query questions texts images
input token_ids content_parts sampling_params previous_response_id suffix"""
CALLS = [
    (ROUTES["POST", path].format, json.dumps(body))
    for path, body in (FOR_EVERY_RENDERER | FOR_TEMPLATES).values()
    if len(json.dumps(body)) < 8000
]

seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
texts = st.text('a\\"[]{},:é', max_size=5)
values = st.recursive(
    st.none() | st.integers(-9, 999) | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=8,
)


def places_in(value):
    """Each container at any depth, with each of its keys or indices."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places_in(value[key])


def mutated(chance):
    """A real call, with some values swapped for odd ones or for others of its own."""
    route, text = chance.choice(CALLS)
    call = json.loads(text)
    for name in chance.sample(ODD_FIELDS.split(), 3):
        call.setdefault(name, True)
    for _ in range(4):
        (holder, key), (source, name) = chance.choices(list(places_in(call)), k=2)
        holder[key] = json.loads(json.dumps(chance.choice([*ODD_VALUES, source[name]])))
    return chance.choice([route, route, chance.choice(list(Format))]), call


@pytest.mark.parametrize(
    "model", [None, {}, {"model_type": "gpt_oss"}, {"architectures": ["DeepseekV4ForCausalLM"]}]
)
def test_any_call_is_read_and_only_what_we_ask_for_changes(tmp_path, caplog, model):
    (write_model(tmp_path) / "config.json").write_text(json.dumps(model))
    sizer, chance = sizer_for(None if model is None else tmp_path, 4096), random.Random(str(model))
    for _ in range(250):
        route, call = mutated(chance)
        with caplog.at_level(logging.DEBUG, "ray.serve"):
            found = size(sizer, route, **call)
        assert not caplog.messages, (route, call)
        assert 1 <= found.prompt_tokens <= 4096 * found.prompts
        sent, asked = (ASKED_BY_US | each | ASKED_BY_US for each in (json.loads(found.body), call))
        assert json.dumps(sent) == json.dumps(asked)


@pytest.mark.parametrize("padding", [0, 40_000])
def test_damaged_bytes_are_sized_or_refused_with_a_400(exact, padding):
    body = json.dumps({"messages": user("a b"), "stream": True}).encode() + b" " * padding
    chance = random.Random(0)
    for _ in range(500):
        at, junk = chance.randrange(70), bytes(chance.choices(b'"\\[]{},:\0\xff 1', k=2))
        damaged = body[:at] + junk[: chance.randrange(3)] + body[at + chance.randrange(4) :]
        try:
            found = exact.size(Format.CHAT, damaged, SETTINGS)
        except RequestError as refusal:
            assert refusal.outcome.status == 400
        else:
            assert isinstance(json.loads(found.body), dict)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"[" * 100_000, "json_too_deep"),
        (b'{"a":' * 100_000, "json_too_deep"),
        (b"[" + b'"%b",' % (b"a" * 99) * 999 + b"1]", "invalid_request"),
        (b'"%b"' % (b"a" * 100_000), "invalid_request"),
    ],
    ids=["deep array", "deep object", "array", "string"],
)
def test_a_large_body_that_is_no_object_is_refused_for_its_own_reason(body, reason):
    with pytest.raises(RequestError) as refusal:
        bodies.parse(body, max_depth=256)
    assert refusal.value.outcome == reason


@settings(seeded, max_examples=100)
@given(st.dictionaries(texts, values, min_size=1, max_size=4), st.integers(1, 9), texts)
def test_the_outline_finds_each_field_wherever_a_chunk_ends(monkeypatch, fields, chunk, changed):
    monkeypatch.setattr(outline, "CHUNK_BYTES", chunk + 1)
    body = json.dumps(fields).encode()
    found = outline.outline(body, max_depth=50)
    assert [json.loads(b"{%b}" % body[each.start : each.stop]) for each in found] == [
        {name: value} for name, value in fields.items()
    ]
    items = [len(each) or 1 if isinstance(each, list | dict) else 1 for each in fields.values()]
    assert [each.items for each in found] == items
    assert json.loads(bodies.with_fields(body, {changed: 7})) == fields | {changed: 7}


def assert_within_caps(sizer, route, body):
    peak_bytes()
    before, started = peak_bytes(), time.thread_time()
    with suppress(RequestError):
        sizer.size(route, body, SETTINGS, {} if route is Format.AUDIO else None)
    assert len(body) + peak_bytes() - before < max(10 * len(body), 80 * MIB)
    assert time.thread_time() - started < 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ODD_BODIES)
def test_a_body_shaped_to_be_costly_stays_within_the_caps(exact, name):
    route, body_of = ODD_BODIES[name]
    assert_within_caps(exact, route, body_of(3 * MIB))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_a_call_with_any_two_parts_blown_up_stays_within_the_caps(exact, seed):
    """Two, since a cost that is not linear is mostly the product of two sizes."""
    chance = random.Random(seed)
    route, call = mutated(chance)
    # Inner parts first, so that a list is not repeated before its items grow.
    places = list(places_in(call))[::-1]
    for index in sorted(chance.sample(range(len(places)), 2)):
        holder, key = places[index]
        value, unit = holder[key], len(json.dumps(holder[key]))
        if isinstance(value, list):
            holder[key] = value * (MIB // unit + 1)
        elif isinstance(value, dict):
            holder[key] = value | {
                str(number): {} for number in range(chance.choice([9, 90]) * 999)
            }
        else:
            holder[key] = WIDE.decode() + "w1 " * (MIB // 3)
    assert_within_caps(exact, route, json.dumps(call).encode())


@pytest.mark.slow
def test_a_template_that_would_run_for_minutes_is_given_up(tmp_path):
    template = "{% for a in messages %}{% for b in messages if b.name %}{% endfor %}{% endfor %}"
    sizer = sizer_for(write_model(tmp_path, chat_template=template))
    call = {"messages": [{"role": ""}] * 8000}
    assert size(sizer, **call).prompt_tokens == len(json.dumps(call)) // 4


@pytest.mark.anyio
async def test_slow_bodies_hold_up_no_other_and_end_when_their_clients_leave(monkeypatch):
    started, ended, real_size = threading.Semaphore(0), threading.Semaphore(0), Sizer.size

    def endless_for_some(self, route, body, settings, fields):
        if "endless" not in fields:
            return real_size(self, route, body, settings, fields)
        started.release()
        try:
            while True:
                checkpoint()
        finally:
            ended.release()

    def send(**fields):
        body = json.dumps({"prompt": words(70_000), **fields}).encode()
        return asyncio.create_task(pool.size(Format.COMPLETIONS, body, "", SETTINGS))

    monkeypatch.setattr(Sizer, "size", endless_for_some)
    pool = SizingPool({"": SETTINGS}, lambda _: ("", None))
    slow = [send(endless=True) for _ in range(5)]
    try:
        for _ in slow:
            assert await asyncio.to_thread(started.acquire, timeout=60)
        assert (await asyncio.wait_for(send(), 60)).prompt_tokens > 50_000
    finally:
        for call in slow:
            call.cancel()
    for _ in slow:
        assert await asyncio.to_thread(ended.acquire, timeout=60)
    pool.close()
