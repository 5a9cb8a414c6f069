"""A tuner's way to the queue manager: a Serve handle, so that it needs no key and no address."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray
from ray import serve
from ray.exceptions import RayError
from ray.serve.exceptions import RayServeException

from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.observation import Observation, TrialEnd

TIMEOUT_S = 120
POLL_EVERY_S = 0.5


class Link:
    def __init__(self, app_name: str, model: str | None = None) -> None:
        self.app_name, self.model = app_name, model
        try:
            router = serve.get_app_handle(app_name)
        except RayServeException:
            raise ConnectionError(
                f"this Ray cluster has no Serve application named {app_name!r}; --app names another"
            ) from None
        self._handle = _answer(router.queue_manager.remote())

    def observe(self, requests: int | None = None) -> Observation:
        return self._call("tuner_observe", requests)

    def promote(self, policy: Policy, note: str, base: int, watch_s: float) -> int:
        return self._call("tuner_swap", policy, note, base, watch_s, False)

    def try_out(self, policy: Policy, base: int, seconds: float) -> TrialEnd:
        """Runs a live trial to its end."""
        version = self._call("tuner_swap", policy, "", base, seconds, True)
        while (end := self._call("tuner_trial_end", version)) is None:
            time.sleep(POLL_EVERY_S)
        return end

    def report(self, reason: str, promoted: bool) -> None:
        self._call("tuner_report", reason, promoted)

    def _call(self, method: str, *args: Any) -> Any:
        return _answer(self._handle.tuner.remote(self.model, method, *args))


def _answer(response: Any) -> Any:
    try:
        answer = response.result(timeout_s=TIMEOUT_S)
    except (RayError, RayServeException, TimeoutError) as error:
        raise ConnectionError(f"the application did not answer: {error}") from None
    if isinstance(answer, RequestError):
        raise ValueError(answer.message)
    if isinstance(answer, SwapRefused):
        raise answer
    return answer


@contextmanager
def only_round(app_name: str, state_dir: str) -> Iterator[None]:
    """A named actor as a lock. Ray ends it with its owner, so a killed round blocks no other."""

    @ray.remote(num_cpus=0)
    class TuningRound:
        pass

    options = {"name": f"tuning-{app_name}/{state_dir}", "namespace": "ewsjf"}
    try:
        lock = TuningRound.options(**options).remote()  # type: ignore[attr-defined]
    except ValueError:
        raise SwapRefused(f"another tuning round of {app_name!r} is running") from None
    try:
        yield
    finally:
        ray.kill(lock)
