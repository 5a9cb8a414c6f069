"""Processes of our own: their environment, their ports, and their end."""

import ctypes
import os
import random
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import requests

HOST = "127.0.0.1"
BIN = Path(sys.executable).parent
_FAMILY_ENV = "HARNESS_FAMILY"
_PR_SET_PDEATHSIG = 1
_prctl = getattr(ctypes.CDLL(None), "prctl", None)
# Clear of Ray's workers, of Serve's replicas, and of the ports that the kernel gives to clients.
_ports = iter(random.SystemRandom().sample(range(20_000, 30_000), 10_000))


def free_port():
    for port in _ports:
        with suppress(OSError), socket.create_server(("", port)):
            return port
    raise RuntimeError("no free port is left")


def wait_until(condition, timeout=120, what=None, every=0.1):
    """Returns the first true value of `condition()`. A failed HTTP call counts as not yet."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if last := condition():
                return last
        except requests.RequestException as error:
            last = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what or condition}; last saw {last!r}")
        time.sleep(every)


def loopback_env(folder):
    """An environment in which Ray and vLLM talk to 127.0.0.1 only, and keep to `folder`."""
    home = Path(folder) / "home"
    home.mkdir(parents=True, exist_ok=True)
    # Without this file, Ray's dashboard asks the cloud metadata addresses where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("RAY_", "EWSJF_")) and not name.lower().endswith("_proxy")
    }
    return inherited | {
        "HOME": str(home),
        "PATH": os.pathsep.join([str(BIN), os.environ.get("PATH", os.defpath)]),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "PYTHONUNBUFFERED": "1",
        "RAY_TMPDIR": str(folder),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "VLLM_HOST_IP": HOST,
        "VLLM_NO_USAGE_STATS": "1",
        "GLOO_SOCKET_IFNAME": "lo",
        "DO_NOT_TRACK": "1",
        "HF_HUB_OFFLINE": "1",
    }


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _prepare_child():
    # A shell that runs us in the background leaves SIGINT ignored.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, int(signal.SIGINT))


class Process:
    """A command in a session of its own, with its output in a file.

    It is interrupted if the thread that started it ends, so a killed test run leaves nothing.
    """

    def __init__(self, command, env, log, cwd=None, stdin=subprocess.DEVNULL):
        self.log = Path(log)
        self._family = uuid.uuid4().hex
        with self.log.open("ab") as output:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                env={**env, _FAMILY_ENV: self._family},
                cwd=cwd,
                stdin=stdin,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                preexec_fn=_prepare_child,
            )
        self.pid = self.popen.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def output(self):
        return self.log.read_text(errors="replace")

    def check_running(self):
        if self.popen.poll() is not None:
            raise RuntimeError(f"{self.popen.args} has ended:\n{self.output()[-2500:]}")

    def family(self):
        """It and all that it started and that still live, orphans too: they inherit a mark."""
        members = set()
        for process in psutil.process_iter():
            with suppress(psutil.Error, ProcessLookupError):
                if os.getsid(process.pid) == self.pid or (
                    process.environ().get(_FAMILY_ENV) == self._family
                ):
                    members |= {process, *process.children(recursive=True)}
        return [process for process in members if is_alive(process)]

    def interrupt(self):
        """What Ctrl-C does in a terminal."""
        os.killpg(self.pid, signal.SIGINT)

    def kill(self):
        while members := self.family():
            for process in members:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            time.sleep(0.05)
        self.popen.wait()
