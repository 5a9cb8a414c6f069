"""Steady traffic, policy swaps and tuning jobs, on a served application."""

import asyncio
import threading
from contextlib import contextmanager, suppress

import requests

from ewsjf_ray.loadgen.client import Replay
from ewsjf_ray.loadgen.server import discover
from tests.harness.processes import wait_until

ADMIN_KEY = "admin-key-for-tests"
ADMIN = {"Authorization": f"Bearer {ADMIN_KEY}"}


@contextmanager
def traffic(app, trace):
    """Replays a trace in the background until the block ends. Yields the bench's Replay."""
    loop = asyncio.new_event_loop()
    run = Replay(trace, loop.run_until_complete(discover(app.url)))
    task = loop.create_task(run.run())

    def work():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield run
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()


def failures(run):
    return [call.failure for call in run.calls if call.failure and has_ended(call)]


def has_ended(call):
    return call.finished_at > 0 or bool(call.failure and call.failure.kind != "interrupted")


def wait_until_ended(run, timeout=120):
    """Waits for the calls sent so far, and returns their number."""
    sent = list(run.calls)
    wait_until(lambda: all(map(has_ended, sent)), timeout)
    return len(sent)


def put_policy(app, policy):
    reply = app.request("PUT", "/ewsjf/policy", json=policy, headers=ADMIN)
    reply.raise_for_status()
    return int(reply.headers["x-ewsjf-policy-version"])


def tuning_jobs(app):
    """The periodic jobs that the dashboard lists, oldest first."""
    reply = requests.get(f"{app.ray.dashboard_url}/api/jobs/", headers=app.ray.headers, timeout=120)
    reply.raise_for_status()
    ours = [job for job in reply.json() if (job["metadata"] or {}).get("ewsjf_app") == app.name]
    return sorted(ours, key=lambda job: job["start_time"])


def driver_of(app, job):
    """The job's process, once it has joined the cluster."""
    pid = int((job.get("driver_info") or {}).get("pid", 0))
    return next((process for process in app.ray.head.family() if process.pid == pid), None)


def rounds(app):
    return sorted((app.state_dir / "tuning").glob("round-*"))
