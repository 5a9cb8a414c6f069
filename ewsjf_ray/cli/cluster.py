"""How a command that runs Tune gets to Ray."""

import logging
import os


def before_importing_ray() -> None:
    """Ray reads these as it is imported."""
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    os.environ.setdefault("RAY_AIR_NEW_OUTPUT", "0")  # Its banner names a temporary folder.
    os.environ.setdefault("TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S", "0")


def connect() -> None:
    import ray

    logging.getLogger("ray.serve").setLevel(logging.WARNING)
    try:
        ray.init(_cluster_address() or "auto", log_to_driver=False, logging_level=logging.WARNING)
    except ConnectionError as error:
        raise ConnectionError(
            f"cannot reach the application's Ray cluster ({error}) Start the application first, "
            "use `ray job submit` for another machine, or name a trace to tune on."
        ) from None


def start_ray() -> None:
    """Joins the cluster if this is a Ray job, and else starts one for this command."""
    import ray

    address = _cluster_address() or "local"
    ray.init(address, include_dashboard=False, log_to_driver=False, logging_level=logging.WARNING)


def _cluster_address() -> str | None:
    """`ray job` users set RAY_ADDRESS to the dashboard's URL, which no driver can connect to."""
    if os.environ.get("RAY_ADDRESS", "").startswith(("http://", "https://")):
        raise ValueError(
            "RAY_ADDRESS is a dashboard's URL: run `ray job submit -- ewsjf tune`, or unset it"
        )
    return os.environ.get("RAY_ADDRESS")
