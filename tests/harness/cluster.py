"""Ray instances that share nothing with any other on the machine."""

import os
import re
import secrets
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import requests
import yaml

from tests.harness.application import Application, merged, serve_config
from tests.harness.processes import HOST, Process, free_port, loopback_env, wait_until

OBJECT_STORE_BYTES = 200 * 2**20


class RayInstance:
    """`env` lets a command reach it; `folder` holds its logs, and `cwd` is where it started."""

    def __init__(self, config, env=None):
        # Not under pytest's tmp_path: the path of a Unix socket holds about 100 bytes.
        self.folder = Path(tempfile.mkdtemp(prefix="ewsjf-", dir="/tmp"))
        self.cwd = self.folder
        self.config = config
        self.url = f"http://{HOST}:{config['http_options']['port']}"
        self.token = secrets.token_hex(16)
        self.headers = {"Authorization": f"Bearer {self.token}"}
        self.metrics_port = free_port()
        self.metrics_url = f"http://{HOST}:{self.metrics_port}/metrics"
        auth = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": self.token}
        self.env = loopback_env(self.folder) | auth | (env or {})
        self._processes = []
        self._applications = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            process.kill()
        if not os.environ.get("EWSJF_TEST_KEEP_LOGS"):
            shutil.rmtree(self.folder, ignore_errors=True)

    def spawn(self, *command, **options):
        log = self.folder / f"process{len(self._processes)}.log"
        self._processes.append(Process(command, self.env, log, cwd=self.cwd, **options))
        return self._processes[-1]

    def run(self, *command, timeout=600, **options):
        """Runs a command such as `serve status` against this instance, to its end."""
        options = {"env": self.env, "cwd": self.cwd} | options
        words = [str(word) for word in command]
        return subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)

    def deploy(self, app, **changes):
        """What `serve deploy` does with `changes` merged into the application's entry."""
        app.config = self._applications[app.name] = merged(app.config, changes)
        self._apply()

    def _apply(self):
        config = self.config | {"applications": list(self._applications.values())}
        self._serve_api("PUT", json=config)

    def serve_details(self):
        return self._serve_api("GET").json()

    def _serve_api(self, method, **options):
        url = f"{self.dashboard_url}/api/serve/applications/"
        response = requests.request(method, url, headers=self.headers, timeout=300, **options)
        if not response.ok:
            raise requests.HTTPError(f"{response.status_code}: {response.text}")
        return response

    def _found_dashboard(self, port):
        self.dashboard_url = f"http://{HOST}:{port}"
        self.env["RAY_DASHBOARD_ADDRESS"] = self.env["RAY_API_SERVER_ADDRESS"] = self.dashboard_url


@contextmanager
def _terminal():
    """Without one, `uv run` passes Ctrl-C on, and its command gets it twice."""
    ours, theirs = os.openpty()
    try:
        yield theirs
    finally:
        os.close(theirs)
        os.close(ours)


@contextmanager
def serve_run(args=None, *, env=None, config=None, launcher=(), wait=True):
    """`serve run` on a Ray of its own, as a user starts it. Yields the first Application.

    With no `args` and no `config`, it runs the shipped config. `app.ray.head` is the process.
    """
    with _terminal() as terminal, RayInstance(config or serve_config(args), env) as ray:
        # Apart from Ray's own files, as Ray uploads this folder under `uv run`.
        ray.cwd = ray.folder / "project"
        ray.cwd.mkdir()
        (ray.cwd / "serve_config.yaml").write_text(yaml.safe_dump(ray.config))
        command = ["serve", "run", "serve_config.yaml", "--metrics-export-port", ray.metrics_port]
        ray.head = head = ray.spawn(*launcher, *command, stdin=terminal)
        announced = re.compile(rf"dashboard at \S*?{HOST}:(\d+)")
        found = wait_until(lambda: head.check_running() or announced.search(head.output()), 300)
        ray._found_dashboard(found[1])
        ray.env["RAY_ADDRESS"] = "auto"
        app = Application(ray, ray.config["applications"][0], ray.env.get("EWSJF_API_KEY"))
        if wait:
            app.wait_until_ready()
        yield app


class RayCluster(RayInstance):
    """One node, by `ray start`. Applications come and go on it."""

    def __init__(self, *, cpus=2, gpus=0, env=None, config=None):
        super().__init__(config or serve_config(), env)
        self._cpus, self._gpus = cpus, gpus

    def __enter__(self):
        port, dashboard_port = free_port(), free_port()
        self.address = f"{HOST}:{port}"
        self._found_dashboard(dashboard_port)
        try:
            self._start_head(port, dashboard_port)
        except BaseException:
            self.__exit__()
            raise
        self.env["RAY_ADDRESS"] = self.address
        return self

    def _start_head(self, port, dashboard_port):
        self.head = head = self.spawn(
            *("ray", "start", "--head", "--block", f"--node-ip-address={HOST}", f"--port={port}"),
            *(f"--num-cpus={self._cpus}", f"--num-gpus={self._gpus}", "--disable-usage-stats"),
            f"--object-store-memory={OBJECT_STORE_BYTES}",
            f"--dashboard-port={dashboard_port}",
            f"--ray-client-server-port={free_port()}",
            f"--metrics-export-port={self.metrics_port}",
            f"--dashboard-agent-listen-port={free_port()}",
            *("--min-worker-port=0", "--max-worker-port=0"),
        )
        wait_until(lambda: head.check_running() or "Ray runtime started" in head.output(), 300)

    @contextmanager
    def serve(self, args, *, name="ewsjf", route_prefix="/", env=None, wait=True, **entry):
        """Deploys `args` over TEST_ARGS, beside whatever runs already, with a fresh state_dir.

        `env` reaches the replicas. Other keywords go into its entry under `applications`.
        """
        state_dir = tempfile.mkdtemp(prefix="state-", dir=self.folder)
        entry |= {"name": name, "route_prefix": route_prefix}
        entry = merged(entry, {"runtime_env": {"env_vars": env or {}}})
        config = merged(serve_config({"state_dir": state_dir} | args)["applications"][0], entry)
        app = Application(self, config, (self.env | (env or {})).get("EWSJF_API_KEY"))
        try:
            self.deploy(app)
            if wait:
                app.wait_until_ready()
            yield app
        finally:
            del self._applications[name]
            self._apply()
            wait_until(lambda: not app.details(), 300, f"{name} to be deleted", every=0.3)
