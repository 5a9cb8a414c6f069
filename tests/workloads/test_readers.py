import gzip
import math
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ewsjf_ray.workloads.generators import chat
from ewsjf_ray.workloads.readers import read_trace
from ewsjf_ray.workloads.recording import trace_lines
from ewsjf_ray.workloads.tables import TraceError
from ewsjf_ray.workloads.trace import Trace, TraceRequest

EXPECTED = [(0, 374, 44), (4.5, 1396, 109), (86_400, 879, 55)]
VIDUR = "arrived_at,num_prefill_tokens,num_decode_tokens\n0.0,374,44\n4.5,1396,109\n86400,879,55\n"
MOONCAKE = (
    '{"timestamp": 0, "input_length": 374, "output_length": 44, "hash_ids": [0]}\n'
    '{"timestamp": 4500, "input_length": 1396, "output_length": 109, "hash_ids": [0, 1, 2]}\n'
    '{"timestamp": 86400000, "input_length": 879, "output_length": 55, "hash_ids": [0, 1]}\n'
)


def azure(*times):
    rows = (f'"{time}",{row[1]},{row[2]}' for time, row in zip(times, EXPECTED, strict=False))
    return "\r\n".join(["TIMESTAMP,ContextTokens,GeneratedTokens", *rows])


def days(first, second, clock="18:15:{:04.1f}"):
    start, later = clock.format(46), clock.format(50.5)
    return azure(f"{first} {start}", f"{first} {later}", f"{second} {start}")


SAME_TRACE = {
    "vidur": VIDUR,
    "mooncake": MOONCAKE,
    "json array": "[\n" + MOONCAKE.strip().replace("\n", ",\n") + "\n]",
    "azure": days("2023-11-16", "2023-11-17", "18:15:{:010.7f}"),
    "burstgpt": "Timestamp,Model,Request tokens,Response tokens,Total tokens,Log Type\n"
    "5,ChatGPT,374,44,418,API log\n9.5,GPT-4,1396,109,1505,API log\n86405,GPT-4,879,55,934,API log",
    "gzip": gzip.compress(VIDUR.encode()),
    "gzipped utf-16": gzip.compress(MOONCAKE.encode("utf-16")),
    "byte-order mark": VIDUR.encode("utf-8-sig"),
    "utf-16 with tabs": VIDUR.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": VIDUR.encode("utf-16-be"),
    "old mac line ends": VIDUR.replace("\n", "\r"),
    "spaces": VIDUR.replace(",", "   "),
    "letter case": VIDUR.upper().replace("_", " "),
    "titles and blanks": "sep=,\nPrompt tokens by hour,,\n\n" + VIDUR.replace("\n", "\n,,\n"),
    "french excel": "Requêtes\narrived_at;prompt_tokens;output_tokens\n0;374;44\n"
    "4,5;1\xa0396;109\n86\xa0400;879;55".encode("cp1252"),
    "german excel": "time;input_tokens;output_tokens\n0;374;44\n4,5;1.396;109\n86.400;879;55",
    "thousands": VIDUR.replace("1396", '"1,396"'),
    "whole numbers with a point": VIDUR.replace("374", "374.0"),
    "day first": days("16/11/2023", "17/11/2023"),
    "month first": days("11/16/23", "11/17/23", "6:15:{:04.1f} PM"),
    "dotted": days("01.02.2024", "02.02.2024"),
    "month names": days("16 Nov 2023", "November 17, 2023"),
    "zones": azure("2024-01-01T00:00:00Z", "2024-01-01T01:00:04.5+01:00", "2024-01-02 00:00Z"),
    "spreadsheet days": azure(45246.5, 45246.5 + 4.5 / 86_400, 45247.5),
    "unix seconds": azure(1700000000, 1700000004.5, 1700086400),
    "unix milliseconds": azure(1700000000000, 1700000004500, 1700086400000),
}

REFUSED = {
    "": "the file is empty",
    "a,b\n1,2": "It has: 'a', 'b'. Name one with --prompt-column",
    '{"prompt": "hi"}': "It has: 'prompt'",
    "prompt_tokens,output_tokens\n": "holds no requests",
    "\nprompt_tokens,input_tokens\n1,2": "line 2: more than one column could hold the prompt",
    days("01/02/2024", "02/02/2024"): "line 4: .* day first or month first",
    "time;prompt_tokens\n5;10\n1.028;10": "line 3: '1.028' is ambiguous",
    azure("15:46.7", "15:51.0"): "line 2: '15:46.7' has no date or hour",
    azure("1.7E+12", "1.7E+12"): "line 2: a spreadsheet has rounded the time",
    "prompt_tokens\n10\nmany\n-4": r"line 3 has an unreadable prompt length \('many'\); 2 rows",
    "prompt_tokens,output_tokens\n1,396,5\n2,100,7": "line 2 has more cells than the header",
    'prompt_tokens,note\n1,"open\n2,x\n3,y': "line 2: a quote is stray or never closed",
    '{"format": "ewsjf-trace", "format_version": 3}': "line 1: format_version is 3",
    gzip.compress(VIDUR.encode())[:-12]: "damaged or cut short",
    b"PK\x03\x04": "a workbook",
    "time,prompt_tokens\n0,5\n1,5\n1.7e15,5": "lines 2 and 4 are 53,869,749 years apart",
    "a," * 50_000 + "prompt_tokens\n1": "line 1 has 50,001 columns",
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path)

    return read


def rows(reading):
    return [request[:3] for request in reading.trace.requests]


@pytest.mark.parametrize("content", SAME_TRACE.values(), ids=SAME_TRACE)
def test_every_form_gives_the_same_requests(read, content):
    reading = read(content)
    assert rows(reading) == EXPECTED
    assert reading.notes == []


@pytest.mark.parametrize(("content", "cause"), REFUSED.items(), ids=REFUSED.values())
def test_a_bad_or_ambiguous_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(TraceError, match=f"trace: .*{cause}"):
        read(content)


def test_a_date_with_two_readings_is_fine_within_one_day(read):
    assert rows(read(azure("01/02/2024 18:15:46", "01/02/2024 18:15:50.5"))) == EXPECTED[:2]


def test_skipped_and_sorted_rows_are_counted_aloud(read):
    reading = read(VIDUR + "1,5,0\n2,0,0\n3,,4\n4,n/a,4\n0.5,7,8\nTotal,2661,224")
    assert rows(reading) == [EXPECTED[0], (0.5, 7, 8), *EXPECTED[1:]]
    assert sorted(reading.notes) == [
        "Skipped 1 row with an unreadable prompt length, first at line 8.",
        "Skipped 1 row with no prompt length, first at line 7.",
        "Skipped 1 row with totals, first at line 10.",
        "Skipped 2 rows with a length of 0 (a failed request), first at line 5.",
        "Sorted by arrival time: 1 row came out of order.",
    ]


@pytest.mark.parametrize(
    "content", [MOONCAKE, 'timestamp,input_length,hash_ids\n0,374,[0]\n4500,1396,"[0, 1, 2]"']
)
def test_mooncake_keeps_its_blocks(read, content):
    trace = read(content).trace
    assert (trace.block_tokens, trace.requests[1].blocks) == (512, (0, 1, 2))


def test_a_recording_reads_back_whole(read):
    requests = [TraceRequest(0.0, 70, 0), TraceRequest(1.25, 200, 3, (-(2**63), 2**64 - 1))]
    trace = Trace(requests, block_tokens=64)
    assert read(b"".join(trace_lines(trace, {"ttft_s": [math.nan, 0.5]}))).trace == trace


def test_the_first_recorded_format_stays_readable(read):
    trace = read(
        '{"format":"ewsjf-trace","format_version":1,"block_tokens":64}\n'
        '{"arrived_at":0.0,"prompt_tokens":70,"output_tokens":9,"blocks":[0],'
        '"wait_s":0.001,"ttft_s":null,"total_s":0.3}\n'
    ).trace
    assert trace == Trace([TraceRequest(0.0, 70, 9, (0,))], block_tokens=64)


def test_a_recording_cut_short_keeps_its_whole_lines(read):
    reading = read(b"".join(trace_lines(chat(20, 1)))[:-9])
    assert len(reading.trace.requests) == 19
    assert reading.notes == ["Skipped 1 row with broken JSON, first at line 21."]


def test_the_public_traces(test_data):
    def public(name):
        return read_trace(test_data / "traces" / name)

    azure, vidur = public("AzureLLMInferenceTrace_conv.csv"), public("vidur_splitwise_conv.csv")
    assert len(rows(azure)) == 19_366
    for one, other in zip(rows(azure), rows(vidur), strict=True):
        assert one[1:] == other[1:]
        assert abs(one[0] - other[0]) < 1e-5
    burst = public("BurstGPT_1_first7days.csv")
    assert len(rows(burst)) == 19_431 - 1538
    assert "1,538 rows" in burst.notes[0]
    mooncake = public("mooncake_conversation_trace.jsonl").trace.requests
    assert (len(mooncake), max(request.prompt_tokens for request in mooncake)) == (12_031, 126_195)
    assert mooncake[-1].arrived_at == pytest.approx(3537, abs=1)
    lengths = public("sharegpt_8k_llama2.csv")
    assert (len(rows(lengths)), lengths.timed) == (30_731, False)


SEEDS = [*SAME_TRACE.values(), b"".join(trace_lines(chat(3, 1)))]
SPLINTERS = [*'",;:.-/\n\0{}[]e9 ', "1e999", "NaN", "null", "9" * 30, "²", "+99:00", "true"]
EDITS = st.tuples(
    st.integers(0, 400),
    st.integers(0, 8),
    st.sampled_from(SPLINTERS).map(str.encode) | st.binary(max_size=4),
)


@settings(
    derandomize=True,
    max_examples=500,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(st.sampled_from(SEEDS), st.lists(EDITS, min_size=1, max_size=4))
def test_a_damaged_file_gives_a_sound_trace_or_a_trace_error(read, content, edits):
    data = bytearray(content if isinstance(content, bytes) else content.encode())
    for position, length, splinter in edits:
        start = position % (len(data) + 1)
        data[start : start + length] = splinter
    with suppress(TraceError):
        times, prompts, outputs = zip(*rows(read(bytes(data))), strict=True)
        assert times[0] == 0
        assert list(times) == sorted(times)
        assert all(map(math.isfinite, times))
        assert min(prompts + outputs) >= 0
