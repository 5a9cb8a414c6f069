"""A tuning job's way to the queue manager: a Serve handle, which needs no key and no address."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import ray
from ray import serve
from ray.exceptions import RayError
from ray.serve.exceptions import RayServeException

from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.queue_manager.calls import ManagerCall, P, T
from ewsjf_ray.queue_manager.tuning import calls
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.application import Observation, TrialEnd
from ewsjf_ray.tuning.decision import Decision

TIMEOUT_S = 120
POLL_EVERY_S = 0.5


class ServedApplication:
    """The `tuning.application.Application` of one model that runs on this Ray cluster."""

    def __init__(self, app_name: str, model: str | None = None) -> None:
        self._app_name = app_name
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        """A live trial runs in another process, which finds the manager for itself."""
        return ServedApplication, (self._app_name, self._model)

    @contextmanager
    def only_round(self, state_dir: str) -> Iterator[None]:
        """The lock is a named actor. Ray ends it with its owner, so a killed round blocks none."""

        @ray.remote(num_cpus=0)
        class RoundLock:
            pass

        # A model has several names, but only one folder.
        options = {"name": f"tuning-{self._app_name}/{state_dir}", "namespace": "ewsjf"}
        try:
            lock = RoundLock.options(**options).remote()  # type: ignore[attr-defined]
        except ValueError:
            raise SwapRefused(f"another tuning round of {self._app_name!r} is running") from None
        try:
            yield
        finally:
            ray.kill(lock)

    def observe(self, requests: int) -> Observation:
        return self._ask(calls.observe, self._model, requests)

    def promote(self, policy: Policy, note: str, base: int, watch_s: float) -> None:
        self._roll_out(policy, note, base, watch_s, trial=False)

    def try_out(self, policy: Policy, base: int, seconds: float) -> TrialEnd:
        version = self._roll_out(policy, "", base, seconds, trial=True)
        while (end := self._ask(calls.trial_end, self._model, version)) is None:
            time.sleep(POLL_EVERY_S)
        if isinstance(end, SwapRefused):
            raise end
        return end

    def report(self, decision: Decision) -> None:
        self._ask(calls.report, self._model, decision)

    @cached_property
    def _manager(self) -> Any:
        """Found on first use, as a Ray call hangs if it is made while Ray unpickles this object."""
        try:
            router = serve.get_app_handle(self._app_name)
        except RayServeException:
            raise ConnectionError(
                f"this Ray cluster has no Serve application named {self._app_name!r}; "
                "--app names another"
            ) from None
        return _result(router.queue_manager.remote())

    def _roll_out(
        self, policy: Policy, note: str, base: int, seconds: float, *, trial: bool
    ) -> int:
        version = self._ask(
            calls.roll_out, self._model, policy, note=note, base=base, seconds=seconds, trial=trial
        )
        if isinstance(version, SwapRefused):
            raise version
        return version

    def _ask(self, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        answer: T | RequestError = _result(self._manager.run.remote(call, *args, **kwargs))
        if isinstance(answer, RequestError):
            raise ValueError(answer.message)
        return answer


def _result(response: Any) -> Any:
    try:
        return response.result(timeout_s=TIMEOUT_S)
    except (RayError, RayServeException, TimeoutError) as error:
        raise ConnectionError(f"the application did not answer: {error}") from None
