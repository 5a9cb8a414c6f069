"""A child process that cannot outlive its parent, and whose last words are kept."""

import logging
import os
import re
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress

LINES_KEPT = 400
LINES_SHOWN = 15

# Only the parent holds the other end of stdin, so the read ends when the parent does, even by
# SIGKILL. The watchdog then kills the whole group: vLLM's workers hold the GPU, not its server.
_WATCHDOG = """
exec 3<&0 </dev/null
(trap '' INT TERM HUP; read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 &
exec "$@" 3<&-
"""
_ERROR = re.compile(r"\b\w*(?:Error|Exception): .*|\berror: .*|\bValue error, .*")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")

logger = logging.getLogger("ray.serve")


class Child:
    def __init__(self, command: Sequence[str], env: Mapping[str, str]) -> None:
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "ewsjf-engine", *command],
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        self._lines: deque[str] = deque(maxlen=LINES_KEPT)
        self._killed = False
        self._reader = threading.Thread(target=self._relay_output, daemon=True)
        self._reader.start()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def stop(self, grace_s: float) -> None:
        """Blocks until the child has ended."""
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_s)
        # The watchdog keeps the group's id from being reused, until this kills it too.
        if not self._killed:
            self._killed = True
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        self._process.wait()
        self._reader.join(timeout=2)
        if self._process.stdin:
            self._process.stdin.close()

    def errors(self) -> list[str]:
        return list(dict.fromkeys(m[0] for line in list(self._lines) if (m := _ERROR.search(line))))

    def last_words(self) -> str:
        """vLLM prints the cause far above the end, so errors are picked out and come first."""
        lines = list(self._lines)
        code = self._process.poll()
        end = "It is still running." if code is None else f"Its exit status was {code}."
        return "\n".join([*self.errors()[:5], f"{end} Its last output:", *lines[-LINES_SHOWN:]])

    def _relay_output(self) -> None:
        assert self._process.stdout
        with self._process.stdout as output:
            for raw in output:
                if line := _COLOUR.sub("", raw.decode(errors="replace")).rstrip():
                    self._lines.append(line[-1000:])
                    logger.info("%s", line)
