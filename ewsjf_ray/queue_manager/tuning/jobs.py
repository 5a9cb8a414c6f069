"""Submits tuning rounds as Ray jobs, so that each is a fresh process that the dashboard shows."""

import re
import shlex
import sys
import time
from typing import Any

import ray
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient

from ewsjf_ray.config import ADMIN_KEY_ENV, API_KEY_ENV, EXTERNAL_KEY_ENV, Settings
from ewsjf_ray.models import slug

OWN_INTERPRETER = {"pip", "uv", "conda", "py_executable", "image_uri"}
"""Runtime environments that bring their own `python`."""


class Jobs:
    """Every call blocks on the dashboard. The job list is the only state, so it outlives us."""

    def __init__(self, app_name: str, model: str) -> None:
        self._app_name = app_name
        self._model = model
        self._tags = {"ewsjf_app": app_name} | ({"ewsjf_model": model} if model else {})
        self._runtime_env = dict(ray.get_runtime_context().runtime_env)
        self._address = ray.get_runtime_context().gcs_address

    def submit(self, settings: Settings) -> str | None:
        """The new job's id, or None while the last one still runs."""
        client = JobSubmissionClient(self._address)
        ours = self._ours(client)
        running = {name: job for name, job in ours.items() if not job.status.is_terminal()}
        for name, job in running.items():
            if time.time() - (job.start_time or 0) / 1000 > longest_round_s(settings):
                client.stop_job(name)
        if running:
            return None
        for name in list(ours)[: max(len(ours) + 1 - settings.tuning.keep_rounds, 0)]:
            client.delete_job(name)

        python = "python" if OWN_INTERPRETER & self._runtime_env.keys() else sys.executable
        prefix = re.sub(r"[^\w-]", "-", self._app_name, flags=re.ASCII)
        command = [python, "-m", "ewsjf_ray.cli.tune", f"--app={self._app_name}"]
        if self._model:
            command.append(f"--model={self._model}")
            prefix += f"-{slug(self._model)}"
        return client.submit_job(
            entrypoint=shlex.join(command),
            submission_id=f"{prefix}-tune-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}",
            runtime_env=self._job_env(settings),
            metadata={"job_name": f"Tune {self._app_name} {self._model}".strip(), **self._tags},
        )

    def status(self, submission_id: str) -> JobStatus:
        return JobSubmissionClient(self._address).get_job_status(submission_id)

    def _ours(self, client: JobSubmissionClient) -> dict[str, JobDetails]:
        """By id, oldest first."""
        return {
            job.submission_id: job
            for job in sorted(client.list_jobs(), key=lambda job: job.start_time or 0)
            if job.submission_id and self._tags.items() <= (job.metadata or {}).items()
        }

    def _job_env(self, settings: Settings) -> dict[str, Any]:
        """The manager's own, so that the job finds the same code. The dashboard would show keys."""
        keys = {API_KEY_ENV, ADMIN_KEY_ENV, EXTERNAL_KEY_ENV}
        keys.update(key.env for key in settings.access.keys if key.env)
        variables = self._runtime_env.get("env_vars", {})
        kept = {name: value for name, value in variables.items() if name not in keys}
        return self._runtime_env | {"env_vars": kept}


def longest_round_s(settings: Settings) -> float:
    """A job older than this has hung, and would block every later round."""
    tuning = settings.tuning
    per_trial = 3 * tuning.trial_interval if tuning.mode == "live" else 300
    return 3600 + (tuning.trials + 2) * per_trial
