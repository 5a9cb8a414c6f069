"""The head pod's preStop hook: `drain_head.py PID`, where PID is that of `ray start`.

On SIGTERM, Ray has Serve stop the node's replicas, and each first finishes its requests. A worker
then exits by itself. The head would wait out its whole timeout, as the controller never leaves.
"""

import sys
import time
from contextlib import suppress

import psutil

HOLD_REQUESTS = (":Router", ":Engine")


def holds_requests(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        title = " ".join(process.cmdline())
        return title.startswith("ray::ServeReplica") and any(n in title for n in HOLD_REQUESTS)
    return False


def main(pid: int) -> None:
    ray_start = psutil.Process(pid)
    (raylet,) = (child for child in ray_start.children() if child.name() == "raylet")
    ray_start.terminate()
    with suppress(psutil.NoSuchProcess):
        while any(map(holds_requests, raylet.children(recursive=True))):
            time.sleep(0.5)
        raylet.terminate()


if __name__ == "__main__":
    main(int(sys.argv[1]))
