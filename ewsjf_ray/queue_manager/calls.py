"""What Routers and tuners ask of the manager through its Serve handle."""

import time
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.models import ONLY, names_of
from ewsjf_ray.policies.store import Version
from ewsjf_ray.policies.versions import StaleVersion, SwapRefused, Unwritable
from ewsjf_ray.protocol.messages import Address
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.manager import Manager
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.queue_manager.offload import offload
from ewsjf_ray.queue_manager.pool.adapters import Answer
from ewsjf_ray.queue_manager.stats.totals import SUMS
from ewsjf_ray.queue_manager.tuning.calls import TunerCalls
from ewsjf_ray.scheduling.policy import Policy

P = ParamSpec("P")
T = TypeVar("T")
_REFUSALS = {StaleVersion: Outcome.STALE_VERSION, Unwritable: Outcome.STATE_UNWRITABLE}


def _returning_refusals(
    call: Callable[P, Awaitable[T]],
) -> Callable[P, Awaitable[T | RequestError]]:
    """Serve would log one that is raised, and count it as a failed request."""

    @wraps(call)
    async def wrapped(*args: P.args, **kwargs: P.kwargs) -> T | RequestError:
        try:
            return await call(*args, **kwargs)
        except SwapRefused as refusal:
            outcome = _REFUSALS.get(type(refusal), Outcome.CONFLICT)
            return RequestError(outcome, f"Not changed: {refusal}.")
        except RequestError as error:
            return error

    return wrapped


class ManagerCalls:
    """`model` is any name of one. It may be None where there is only one."""

    def __init__(self, manager: Manager) -> None:
        self._manager = manager

    async def address(self) -> Address:
        return self._manager.address

    @_returning_refusals
    async def status(self, model: str | None) -> dict[str, Any]:
        models, shared, now = self._manager.models, self._manager.shared_status(), time.monotonic()
        if ONLY in models:
            return self._model(model).status(now) | shared
        if model is not None:
            name = self._name(model)
            return {"model": name} | models[name].status(now) | shared
        each = {name: model.status(now) for name, model in models.items()}
        outcomes = (Counter(status["outcomes"]) for status in each.values())
        numbers, lists = ("waiting", "in_flight", *SUMS), ("engines", "backend_models")
        return {
            **{key: sum(status[key] for status in each.values()) for key in numbers},
            **{key: [item for status in each.values() for item in status[key]] for key in lists},
            "outcomes": dict(sum(outcomes, self._manager.strays.outcomes)),
            **shared,
            "models": each,
        }

    @_returning_refusals
    async def policy(self, model: str | None) -> Version:
        return self._model(model).controller.policies.current

    @_returning_refusals
    async def set_policy(self, model: str | None, policy: Policy, base: int | None) -> Version:
        return await self._model(model).controller.policies.swap(policy, "operator", base=base)

    @_returning_refusals
    async def rollback(self, model: str | None, base: int | None) -> Version:
        return await self._model(model).controller.policies.rollback(base=base)

    @_returning_refusals
    async def history(self, model: str | None) -> dict[str, Any]:
        policies = self._model(model).controller.policies
        versions = [each.model_dump(exclude={"format_version"}) for each in policies.history()]
        return {"pinned": policies.pinned, "versions": versions}

    @_returning_refusals
    async def pin(self, model: str | None, pinned: bool) -> None:
        await self._model(model).controller.policies.pin(pinned)

    @_returning_refusals
    async def trace(self, model: str | None) -> bytes:
        controller = self._model(model).controller
        sample = controller.observe(controller.settings.learning.history).sample
        return await offload(Sample.export, sample)

    @_returning_refusals
    async def change_adapter(self, model: str | None, path: str, body: dict[str, Any]) -> Answer:
        chosen, name = self._model(model), body["lora_name"]
        if any(name in _names(other) for other in self._manager.models.values() if other != chosen):
            raise RequestError(Outcome.CONFLICT, f"Another model has the name {name!r}.")
        return await chosen.pool.change_adapter(path, body)

    @_returning_refusals
    async def tuner(self, model: str | None, method: str, *args: Any) -> Any:
        return await getattr(TunerCalls(self._model(model).controller), method)(*args)

    def _model(self, asked: str | None) -> Model:
        return self._manager.models[self._name(asked)]

    def _name(self, asked: str | None) -> str:
        models = self._manager.models
        if asked is None and ONLY in models:
            return ONLY
        if asked in models:
            return str(asked)
        for name, model in models.items():
            if asked in _names(model):
                return name
        known = ", ".join(name or _names(model)[0] for name, model in models.items())
        if asked is None:
            message = f"Name one of the models, with ?model= or --model: {known}."
            raise RequestError(Outcome.INVALID_REQUEST, message)
        message = f"The model `{asked[:256]}` does not exist. The models are: {known}."
        raise RequestError(Outcome.UNKNOWN_MODEL, message)


def _names(model: Model) -> list[str]:
    return [*model.served_names, *names_of(model.settings.engine)]
