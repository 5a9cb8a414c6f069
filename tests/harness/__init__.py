"""Real servers for tests and benchmarks: on 127.0.0.1, on free ports, and ended by their pids."""

from tests.harness.application import Application, serve_config
from tests.harness.cluster import RayCluster, serve_run
from tests.harness.engines import cpu_vllm, engine_metrics, simulated_engine, write_profile
from tests.harness.nodes import MultiNodeCluster
from tests.harness.processes import Process, free_port, loopback_env, wait_until

__all__ = [
    "Application",
    "MultiNodeCluster",
    "Process",
    "RayCluster",
    "cpu_vllm",
    "engine_metrics",
    "free_port",
    "loopback_env",
    "serve_config",
    "serve_run",
    "simulated_engine",
    "wait_until",
    "write_profile",
]
