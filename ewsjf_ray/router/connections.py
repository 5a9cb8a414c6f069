"""How many connections can reach the Router. Each waiting request holds one."""

import os
import resource

USABLE_SHARE = 0.95


def waiting_capacity() -> int | None:
    """Past this, requests would queue unseen in front of the Router, and short ones with them."""
    open_files, most_open_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    if os.environ.get("RAY_SERVE_ENABLE_HA_PROXY") == "1":
        # Given 0, HAProxy takes what its open files allow, at two for each request.
        stated = int(os.environ.get("RAY_SERVE_HAPROXY_MAXCONN", "4096"))
        open_files = stated or most_open_files // 2
    return int(open_files * USABLE_SHARE) if open_files > 0 else None
