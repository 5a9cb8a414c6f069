"""How a command that runs Tune gets to Ray."""

import logging
import os
import re
import socket

import psutil

CONNECT_TIMEOUT_S = 5


def before_importing_ray() -> None:
    """Ray reads these as it is imported."""
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    os.environ.setdefault("RAY_AIR_NEW_OUTPUT", "0")  # Its banner names a temporary folder.
    os.environ.setdefault("TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S", "0")


def connect(address: str | None) -> None:
    """Ray retries a dead address for minutes, and picks among several by itself."""
    import ray

    address = _checked(address) or _cluster_address() or "auto"
    if address == "auto":
        address = _only_local_cluster()
    if match := re.fullmatch(r"\[?([^/]+?)\]?:(\d{1,5})", address):
        try:
            socket.create_connection((match[1], int(match[2])), CONNECT_TIMEOUT_S).close()
        except OSError as error:
            raise ConnectionError(f"cannot reach the Ray cluster at {address}: {error}") from None
    logging.getLogger("ray.serve").setLevel(logging.WARNING)
    ray.init(address, log_to_driver=False, logging_level=logging.WARNING)


def _only_local_cluster() -> str:
    commands = (" ".join(each.info["cmdline"] or ()) for each in psutil.process_iter(["cmdline"]))
    raylets = (re.match(r"\S*/raylet .*?--gcs-address=(\S+)", command) for command in commands)
    found = sorted({match[1] for match in raylets if match})
    if not found:
        raise ConnectionError(
            "no Ray cluster runs on this machine. Start the application first, use `ray job "
            "submit` for another machine, or name a trace to tune on."
        )
    if len(found) > 1:
        raise ValueError(f"several Ray clusters run here: give --address {' or '.join(found)}")
    return found[0]


def start_ray() -> None:
    """Joins the cluster if this is a Ray job, and else starts one for this command."""
    import ray

    address = _cluster_address() or "local"
    ray.init(address, include_dashboard=False, log_to_driver=False, logging_level=logging.WARNING)


def _cluster_address() -> str | None:
    return _checked(os.environ.get("RAY_ADDRESS"))


def _checked(address: str | None) -> str | None:
    """`ray job` users give the dashboard's URL, which no driver can connect to."""
    if (address or "").startswith(("http://", "https://")):
        raise ValueError(
            "RAY_ADDRESS or --address is a dashboard's URL: run `ray job submit -- ewsjf tune`, "
            "or give the head's host and port"
        )
    return address
