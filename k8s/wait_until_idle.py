"""The pods' preStop hook: returns once the Router holds no request.

Ray ends its replicas as soon as it gets SIGTERM, which Kubernetes holds back until this returns or
the grace period is over.
"""

import json
import os
import sys
import time
from urllib.request import ProxyHandler, Request, build_opener

# Kubernetes needs a moment to take the pod out of its Service, and one failed call proves nothing.
QUIET_CHECKS = 5


def is_busy(url: str) -> bool:
    headers = {"Authorization": f"Bearer {os.environ.get('EWSJF_API_KEY', '').strip()}"}
    request = Request(f"{url}/ewsjf/status", headers=headers)
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=10) as reply:
            status = json.load(reply)
    except OSError:
        return False
    return bool(status["waiting"] or status["in_flight"])


def main(url: str) -> None:
    quiet = 0
    while quiet < QUIET_CHECKS:
        time.sleep(1)
        quiet = 0 if is_busy(url) else quiet + 1


if __name__ == "__main__":
    main(sys.argv[1])
