"""Checking a batch file, and the order of its lines."""

import codecs
import json
import random
import tracemalloc
from itertools import groupby, repeat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ewsjf_ray.batches import lines
from ewsjf_ray.batches.plan import make_plan
from tests.batches.jobs import jsonl, line

MIB = 2**20
GOOD = [line(f"id-{number}", model="m", prompt=f"naïve\u2028{number}") for number in range(3)]
seeded = settings(max_examples=150, derandomize=True, database=None, deadline=None)


def plan_of(content, chunk_bytes=MIB, limit=MIB, **options):
    chunks = (content[at : at + chunk_bytes] for at in range(0, len(content), chunk_bytes))
    return make_plan(chunks, limit, lambda name: name or "", **options)


def in_order(content, **options):
    """Each line's number and what is sent for it."""
    plan = plan_of(content, **options)
    assert not plan.faults
    places = [place for rows in plan.places.values() for place in rows.tolist()]
    return [(number, lines.parse(content[start:stop])) for number, start, stop in places]


@seeded
@given(
    gaps=st.lists(st.sampled_from([b"", b"\n", b"\r\n", b" \t\r\n\n"]), min_size=3, max_size=3),
    mark=st.sampled_from([b"", codecs.BOM_UTF8]),
    newline=st.sampled_from([b"\n", b"\r\n", b"  \n"]),
    ends_in_newline=st.booleans(),
    chunk_bytes=st.integers(1, 400),
)
def test_ordinary_files_give_the_same_lines(gaps, mark, newline, ends_in_newline, chunk_bytes):
    texts = [json.dumps(each, ensure_ascii=False).encode() for each in GOOD]
    content = newline.join(mark + gap + text for gap, text in zip(gaps, texts, strict=True))
    content += newline * ends_in_newline
    read = sorted(in_order(content, chunk_bytes=chunk_bytes), key=lambda pair: pair[0])
    assert [json.loads(each.body_to_send()) for _, each in read] == [each["body"] for each in GOOD]
    for number, each in read:
        assert each.custom_id.encode() in content.split(b"\n")[number - 1]


def changed(**fields):
    whole = line("other", prompt="secret words") | fields
    return json.dumps({key: value for key, value in whole.items() if value is not ...}).encode()


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (changed()[:-5], "invalid_json_line", "truncated"),
        (changed() + changed(), "invalid_json_line", "trailing"),
        (changed() + b"\r" + changed(), "invalid_json_line", "CR alone"),
        (b"[%b]" % changed(), "invalid_json_line", "not an object"),
        (changed(body={"temperature": float("nan")}), "invalid_json_line", "malformed"),
        (b'{"body":' + b"[" * 100_000, "invalid_json_line", "too deeply"),
        (changed().replace(b"secret", b"secr\xe9t"), "invalid_encoding", "not UTF-8"),
        (changed(body={"prompt": "secret \ud83d"}), "invalid_json_line", "surrogate"),
        (changed().decode().encode("utf-16"), "invalid_encoding", "UTF-16"),
        (changed(custom_id=...), "missing_required_parameter", "custom_id"),
        (changed(body=...), "missing_required_parameter", "body"),
        (changed(custom_id=7), "invalid_custom_id", "string"),
        (changed(custom_id="id-1"), "duplicate_custom_id", "Line 2"),
        (changed(method="GET"), "invalid_method", "POST"),
        (changed(url="/v1/load_lora_adapter"), "invalid_url", "queued"),
        (changed(url="/v1/audio/transcriptions"), "invalid_url", "JSON"),
        (changed(body='{"prompt": "secret"}'), "invalid_body", "object"),
        (changed(body={"prompt": "secret" * MIB}), "line_too_long", "1,048,576"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_line_is_reported_by_its_number_and_cause(text, code, words):
    (fault,) = plan_of(jsonl(GOOD) + b"\n" + text + b"\n").faults
    assert (fault.line, fault.code) == (5, code)
    assert words in fault.message
    assert "secr" not in fault.message


def test_a_file_has_from_1_to_50_000_requests():
    assert [fault.code for fault in plan_of(b"\n \r\n").faults] == ["empty_file"]
    text = b'{"custom_id":"%d","method":"POST","url":"/v1/embeddings","body":{}}\n\n'
    (fault,) = plan_of(b"".join(text % number for number in range(50_001))).faults
    assert (fault.code, fault.line) == ("too_many_lines", 100_001)


def test_a_body_is_sent_as_written_but_never_as_a_stream():
    body = b'{"seed": 123456789012345678901234567890, "top_p": 1.10, "stream": %b}'
    text = b'{"custom_id": "a", "method": "POST", "url": "/v1/completions", "body": %b}' % body
    assert lines.parse(text % b"false").body_to_send() == body % b"false"
    sent = lines.parse(text % b'true, "stream_options": {}').body_to_send()
    assert sent == b'{"seed":123456789012345678901234567890,"top_p":1.10}'


JUNK = [b"\\ud800", b"\\u0000", b"\xff", b"\0", b"\n", b"\r", b'"', b"{", b"[", b"null", b"1e999"]
JUNK += [b'"stream":true,', b'"\\udc00":1,"stream":1,', b'"model":"\\ud800",', b"9" * 5000]
splice = st.tuples(
    st.integers(0, 400), st.integers(0, 12), st.sampled_from(JUNK) | st.binary(max_size=4)
)


@settings(seeded, max_examples=400)
@given(st.lists(splice, min_size=1, max_size=3), st.integers(1, 500))
def test_any_damage_gives_faults_or_lines_that_can_be_sent(splices, chunk_bytes):
    content = jsonl(GOOD)
    for at, length, junk in splices:
        content = content[:at] + junk + content[at + length :]
    plan = plan_of(content, chunk_bytes)
    assert plan.faults == plan_of(content).faults
    for fault in plan.faults:
        assert content.split(b"\n")[fault.line - 1].strip()
    if not plan.faults:
        for number, each in in_order(content):
            written = json.loads(content.split(b"\n")[number - 1], parse_int=str)
            assert each.custom_id == written["custom_id"]
            assert json.loads(each.body_to_send(), parse_int=str).keys() <= written["body"].keys()


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    "chunk",
    [b"\n" * MIB, b"x" * MIB, b"x\n" * (MIB // 2), changed(body={"input": [[]] * 250_000}) + b"\n"],
    ids=["blank", "one line", "tiny lines", "tiny values"],
)
def test_a_hostile_file_takes_little_memory(chunk):
    tracemalloc.start()
    try:
        assert make_plan(repeat(chunk, 24), MIB, lambda _: "").faults
        assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    finally:
        tracemalloc.stop()


def test_lines_are_grouped_at_each_depth_of_their_prefixes():
    def ask(system, document, question):
        turns = [f"Rules {system}. " * 100, f"Document {document}. " * 100 + f"Why {question}?"]
        # Fields that are not part of the prompt differ, and come first.
        body = {"seed": question, "messages": [{"content": turn} for turn in turns]}
        return line(f"{system} {document} {question}", **body)

    asked = [ask(s, d, q) for s in range(3) for d in range(10) for q in range(5)]
    random.Random(0).shuffle(asked)
    order = [each.custom_id.split() for _, each in in_order(jsonl(asked))]
    assert len(list(groupby(names[0] for names in order))) == 3
    assert len(list(groupby(names[:2] for names in order))) == 30


def test_finished_lines_are_counted_and_not_sent():
    assert plan_of(jsonl(GOOD), finished={1, 3}).total == 3
    assert [number for number, _ in in_order(jsonl(GOOD), finished={1, 3})] == [2]
