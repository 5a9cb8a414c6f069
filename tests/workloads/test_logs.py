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


def measured(at, prompt, output):
    started = 5 * 10**14 + round(at * 1e9)
    lengths = {"input_sequence_length": prompt, "output_sequence_length": output}
    return {
        "metadata": {"request_start_ns": started, "request_end_ns": started + 10**9},
        "metrics": {name: {"value": value, "unit": "tokens"} for name, value in lengths.items()},
    }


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
    "names known by their words": table("launch_time,prompt_len,generation_tokens", str),
    "values with units, on a clock from boot": "\n".join(map(json.dumps, records(measured))),
    "a NaN in another field": "\n".join(
        json.dumps(record | {"tpot": float("nan")}) for record in records(usage)
    ),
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


@pytest.mark.parametrize(
    "decoy",
    [
        "cached_prompt_tokens,max_output_tokens,first_token_time",
        "input_tokens_mean,time_per_output_token,request_time",
        "request_length,output_token_ids,prefill_start_time",
    ],
)
def test_columns_with_like_names_are_not_taken(read, decoy):
    header = f"launch_time,{decoy},input_toks,generation_tokens"
    assert are(read(table(header, lambda at: f"{at},9,9,9")))


CONFIGURED = {"prompt_tokens": 256, "output_tokens": 128}
TOTALS = {"start_time": START, "metrics": {"prompt_token_count": {"total": {"mean": 256.0}}}}
REPORTS = {
    "settings in a string": {
        "benchmarks": [TOTALS | {"request_loader": {"data": json.dumps(CONFIGURED)}}] * 3
    },
    "settings in a list": {"args": {"data": [CONFIGURED] * 2}, "benchmarks": [TOTALS]},
    "settings under any name": {"scenario": CONFIGURED, "duration": 60},
    "lengths beside statistics": {"input_len": 256, "output_len": 128, "mean_ttft_ms": 41.5},
}


@pytest.mark.parametrize("report", REPORTS.values(), ids=REPORTS)
def test_a_report_with_no_requests_is_refused(read, report):
    with pytest.raises(TraceError, match=r"no column is named like|a summary of a run"):
        read(json.dumps(report, indent=2))


def test_a_report_with_requests_gives_them_and_not_its_settings(read):
    names = ("request_start_time", "prompt_tokens", "output_tokens")
    requests = [dict(zip(names, (START + at, *rest), strict=True)) for at, *rest in ROWS]
    benchmark = {"config": CONFIGURED, "requests": {"successful": requests}}
    assert are(read(json.dumps({"args": {"data": [CONFIGURED]}, "benchmarks": [benchmark]})))


def test_tenants_and_classes_come_from_their_columns(read):
    reading = read("Tenant,class,prompt_tokens\nchat,Interactive,5\n,,6\nlab,batch,7\nlab,vip,8")
    senders = [(row.tenant, row.priority.name) for row in reading.trace.requests]
    assert senders == [("chat", "INTERACTIVE"), ("default", "NORMAL"), ("lab", "BATCH")]
    assert reading.notes[0] == "Skipped 1 row with an unknown class, first at line 5."
