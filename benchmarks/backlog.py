"""A Router and the manager with 10,000 requests waiting: status calls, policy swaps and memory.

    python -m benchmarks.backlog

The waiters connect to the Router replica's own port, as HAProxy needs two open files for each and
many machines allow too few. The timed calls go through HAProxy.
"""

import socket
import time
from collections.abc import Callable
from statistics import median

import orjson
import psutil
import typer

from benchmarks.output import heading, row
from ewsjf_ray.loadgen.client import allow_many_sockets
from tests.harness import RayCluster, simulated_engine, wait_until
from tests.harness.operating import ADMIN_KEY, put_policy
from tests.harness.processes import HOST

REPLICA_PORTS = range(30_000, 31_001)
CALLS = 20
BULKY, BULKY_BYTES = 1000, 2**19
"""A last batch, whose bodies outweigh their connections."""


def send(port: int, number: int, padding: int = 0) -> socket.socket:
    length = 1024 + number % 2000 if number % 5 == 0 else 32 + number % 224
    prompt = f"{number} " + "word " * length
    fields = {"model": "simulated", "prompt": prompt, "stream": True, "user": "x" * padding}
    body = orjson.dumps(fields)
    head = "POST /v1/completions HTTP/1.1\r\nhost: router\r\ncontent-type: application/json\r\n"
    connection = socket.create_connection((HOST, port))
    connection.sendall(f"{head}content-length: {len(body)}\r\n\r\n".encode() + body)
    return connection


def timed(call: Callable[[int], object]) -> str:
    times = []
    for number in range(CALLS):
        started_at = time.perf_counter()
        call(number)
        times.append(1000 * (time.perf_counter() - started_at))
    return f"{median(times):.0f}, {max(times):.0f}"


def main(waiting: int = 10_000) -> None:
    allow_many_sockets()
    # The Router alone is told this, so that it does not lower its limit to HAProxy's.
    env = {"EWSJF_ADMIN_KEY": ADMIN_KEY, "RAY_SERVE_HAPROXY_MAXCONN": str(2 * waiting)}
    with simulated_engine(step_s=60) as engine, RayCluster() as cluster:
        settings = {"backend": "external", "urls": [engine.url], "hang_timeout": "1h"}
        args = {"engine": settings | {"vllm_args": {"max-num-seqs": 1}}}
        with cluster.serve(args | {"limits": {"max_waiting": 2 * waiting}}, env=env) as app:
            router = psutil.Process(app.replicas("Router")[0]["pid"])
            listening = (c.laddr.port for c in router.net_connections() if c.status == "LISTEN")
            port = min(port for port in listening if port in REPLICA_PORTS)
            policy = app.get("/ewsjf/policy").json()

            def swap(**changes: object) -> None:
                put_policy(app, policy | {"admission": policy["admission"] | changes})

            def report(count: int) -> None:
                wait_until(lambda: app.status()["waiting"] == count, 300)
                row(
                    f"{count:,}",
                    timed(lambda _: app.status()),
                    timed(lambda n: swap(kv_headroom=n / 1000)),
                    timed(lambda n: swap(short_tokens=500 + n)),
                    f"{app.status()['waiting_bytes'] / 2**20:.0f}",
                    f"{router.memory_info().rss / 2**20:.0f}",
                )

            calls = ("status, ms (median, worst)", "swap", "swap that re-sorts the backlog")
            heading("A deep backlog", "waiting", *calls, "bodies, MiB", "Router, MiB")
            connections = [send(port, 0)]
            for count in (0, waiting // 2, waiting):
                connections += [send(port, n) for n in range(len(connections), count + 1)]
                report(count)
            connections += [send(port, n, BULKY_BYTES) for n in range(BULKY)]
            report(waiting + BULKY)
            started_at = time.perf_counter()
            for connection in reversed(connections):
                connection.close()
            wait_until(lambda: app.status()["waiting"] == 0)
            print(
                f"\nAll hang up: the queue is empty after {time.perf_counter() - started_at:.1f} s."
            )


if __name__ == "__main__":
    typer.run(main)
