"""The time and memory that a log of a million rows takes to read: `python -m benchmarks.logs`."""

import json
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.json
from pyarrow import parquet

from benchmarks.output import heading, row
from ewsjf_ray.workloads.readers import read_trace

ROWS = 1_000_000


def write(folder: Path) -> list[Path]:
    paths = [folder / f"log.{kind}" for kind in ("csv", "jsonl", "parquet")]
    with paths[0].open("w") as table, paths[1].open("w") as lines:
        table.write("id,model,start_time,prompt_tokens,completion_tokens\n")
        for number in range(ROWS):
            at = datetime.fromtimestamp(1.77e9 + number / 20, UTC).isoformat()
            usage = {"input": 30 + number * 7919 % 4000, "output": 1 + number % 500}
            table.write(f"r{number},m,{at},{usage['input']},{usage['output']}\n")
            record = {"id": f"r{number}", "model": "m", "start_time": at, "usage": usage}
            lines.write(json.dumps(record) + "\n")
    parquet.write_table(pyarrow.json.read_json(paths[1]), paths[2])
    return paths


def read(path: Path) -> tuple[float, float]:
    started = time.process_time()
    assert len(read_trace(path).trace.requests) == ROWS
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    heading("A million rows", "", "CPU seconds", "MB")
    with TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for path in pool.submit(write, Path(folder)).result():
            row(path.suffix, *(f"{each:.0f}" for each in pool.submit(read, path).result()))


if __name__ == "__main__":
    main()
