"""Logs as people have them: nested, in any unit, split over columns, or as Parquet."""

import json
from datetime import UTC, datetime

import pyarrow as pa
import pytest
from pyarrow import parquet
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app
from ewsjf_ray.workloads.hints import Hints
from ewsjf_ray.workloads.readers import read_trace
from ewsjf_ray.workloads.tables import TraceError

START = 1_773_480_600
ROWS = [(round(0.053 * number + 0.01 * (number % 3), 3), 100 + number, 7) for number in range(40)]


def iso(at):
    return datetime.fromtimestamp(START + at, UTC).isoformat(timespec="milliseconds")


def table(header, line):
    return "\n".join([header, *(f"{line(at)},{prompt},{output}" for at, prompt, output in ROWS)])


def records(record):
    return [record(*row) for row in ROWS]


def usage(at, prompt, output):
    return {
        "created_at": iso(99),
        "start_time": iso(at),
        "input": "hi",
        "usage": {"input": prompt, "output": output},
    }


def span(at, prompt, output):
    counts = {"gen_ai.usage.input_tokens": prompt, "gen_ai.usage.output_tokens": output}
    attributes = [{"key": key, "value": {"intValue": str(value)}} for key, value in counts.items()]
    return {"startTimeUnixNano": str(START * 10**9 + round(at * 1e9)), "attributes": attributes}


COUNTS = ",prompt_tokens,completion_tokens"
LOGS = {
    "nested": "\n".join(map(json.dumps, records(usage))),
    "an indented page": json.dumps({"total": 40, "data": records(usage)}, indent=2),
    "spans among others": json.dumps(
        {"resourceSpans": [{"spans": [{"name": "http"}, *records(span)]}]}
    ),
    "columns": json.dumps(
        dict(
            zip(("start_times", "input_lens", "output_lens"), zip(*ROWS, strict=True), strict=True)
        )
    ),
    "json in a cell": "startTime,usage\n"
    + "\n".join(f'{iso(at)},"{{""input"": {p}, ""output"": {o}}}"' for at, p, o in ROWS),
    "seconds under Mooncake's names": table("timestamp,input_length,output_length", str),
    "a unit in the name": table("arrival_time_us" + COUNTS, lambda at: round(at * 1e6)),
    "a date and a clock": table("Date,Time" + COUNTS, lambda at: iso(at)[:23].replace("T", ",")),
    "seconds and nanoseconds": table(
        "ts_sec,ts_nsec" + COUNTS, lambda at: f"{START + int(at)},{round(at % 1 * 1e9)}"
    ),
    "a calendar": table(
        "year,month,day,hour,minute,second" + COUNTS, lambda at: f"2026,3,14,9,5,{at}"
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        (tmp_path / "log").write_text(content)
        return read_trace(tmp_path / "log", hints=Hints(**hints))

    return read


def are(reading, expected=ROWS):
    found = [value for row in reading.trace.requests for value in row[:3]]
    return found == pytest.approx([value for row in expected for value in row[:3]], abs=1e-5)


@pytest.mark.parametrize("content", LOGS.values(), ids=LOGS)
def test_every_layout_gives_the_same_requests(read, content):
    reading = read(content)
    assert are(reading) and reading.notes == []
    assert reading.summary.startswith("Read 40 requests over 2.1 s: prompts from '")


def test_parquet_with_real_times_and_a_nested_field(tmp_path):
    rows = [usage(*row) | {"start_time": datetime.fromisoformat(iso(row[0]))} for row in ROWS]
    parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "log")
    assert are(read_trace(tmp_path / "log"))
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-20])
    with pytest.raises(TraceError, match="Parquet data is damaged"):
        read_trace(tmp_path / "log")


def test_a_unit_in_doubt_is_announced_and_an_option_settles_it(read):
    content = table("timestamp" + COUNTS, lambda at: round(at * 1000))
    guessed, told = read(content), read(content, time_unit="s")
    assert are(guessed) and "(in ms)" in guessed.summary and "--time-unit" in guessed.notes[0]
    assert told.trace.requests[1].arrived_at == 63 and told.notes == []


def test_the_block_size_follows_from_the_ids(read):
    content = "\n".join(
        json.dumps({"input_length": n, "hash_ids": [*range(-(-n // 16))]}) for n in (40, 900)
    )
    assert read(content).trace.block_tokens == 16
    assert read(content, block_tokens=8).trace.block_tokens == 8


def test_options_name_columns_and_a_refusal_lists_them(tmp_path):
    (tmp_path / "log").write_text(table("when,n_in,n_out", str))

    def simulate(*options):
        return CliRunner().invoke(app, ["simulate", str(tmp_path / "log"), *options])

    assert "It has: 'when', 'n_in', 'n_out'" in simulate().stderr
    assert (
        "--time-column: no column is named 'then'"
        in simulate("--prompt-column=n_in", "--time-column=then").stderr
    )
    done = simulate("--prompt-column=n_in", "--output-column=N Out", "--time-column=when")
    assert done.exit_code == 0 and "Read 40 requests over 2.1 s" in done.stderr


def test_the_sample_logs_all_hold_the_same_requests(test_data):
    truth = read_trace(test_data / "logs/truth.csv").trace.requests
    readings = {path.name: read_trace(path) for path in (test_data / "logs").iterdir()}
    assert len(readings) > 10
    assert [name for name, reading in readings.items() if not are(reading, truth)] == []
    assert readings["qwen_traceA_blksz_16.jsonl"].trace.block_tokens == 16
