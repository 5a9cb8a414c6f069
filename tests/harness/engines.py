"""Engines that run without Ray."""

import os
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import requests
from prometheus_client.parser import text_string_to_metric_families

from ewsjf_ray.simulation.profiles import REFERENCE
from tests.harness.processes import HOST, Process, free_port, loopback_env, wait_until


def write_profile(path, **changes):
    """The reference profile with other timings or sizes. Returns a value for `engine.profile`."""
    Path(path).write_text(REFERENCE.changed(**changes).model_dump_json())
    return str(path)


def engine_metrics(url, headers=None):
    """Each of an engine's metrics, summed over its labels."""
    response = requests.get(f"{url}/metrics", headers=headers, timeout=30)
    response.raise_for_status()
    totals = Counter()
    for family in text_string_to_metric_families(response.text):
        for sample in family.samples:
            totals[sample.name] += sample.value
    return dict(totals)


@contextmanager
def simulated_engine(*flags, port=None, **profile):
    """Yields a Process with a `url`. Keywords change the reference profile: `step_s=0.001`."""
    port = port or free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ewsjf_ray.engines.simulated", "--port", port]
        command += ["--profile", write_profile(f"{folder}/profile.json", **profile), *flags]
        with Process(command, loopback_env(folder), f"{folder}/engine.log") as engine:
            engine.url = f"http://{HOST}:{port}"
            health = f"{engine.url}/health"
            wait_until(lambda: engine.check_running() or requests.get(health, timeout=30).ok)
            yield engine


def cpu_vllm():
    """The `engine` settings for what scripts/setup-cpu-vllm installed; None if it has not run."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(os.environ.get("EWSJF_CPU_VLLM") or Path(cache, "ewsjf-ray/cpu-vllm")).absolute()
    launcher = folder / "bin/vllm-serve"
    if not launcher.exists():
        return None
    command = [str(launcher), "{model}"]
    return {"backend": "vllm", "gpus": 0, "model": str(folder / "model"), "command": command}
