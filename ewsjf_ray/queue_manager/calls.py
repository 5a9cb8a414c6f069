"""What Routers and tuners ask of the manager through its Serve handle.

A call is a module-level `async def name(manager, ...)`. The handle carries the function by
reference, so its arguments and its answer are type-checked where it is asked for, and a feature
keeps its calls in its own module. A call refuses by raising `RequestError`.

`model` is any name of a model. It may be None where there is only one.
"""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, TypeVar

from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.policies.store import Version
from ewsjf_ray.policies.versions import StaleVersion, SwapRefused, Unwritable
from ewsjf_ray.protocol.messages import PROTOCOL, Address
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.offload import offload
from ewsjf_ray.queue_manager.pool.adapters import Answer
from ewsjf_ray.scheduling.policy import Policy

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.manager import Manager

P = ParamSpec("P")
T = TypeVar("T")
ManagerCall = Callable[Concatenate["Manager", P], Awaitable[T]]

_REFUSALS = {StaleVersion: Outcome.STALE_VERSION, Unwritable: Outcome.STATE_UNWRITABLE}


class ManagerHandle(Protocol):
    """`ManagerCalls`, or a way to reach them in another process."""

    async def address(self) -> Address: ...

    async def run(
        self, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T | RequestError: ...


class ManagerCalls:
    """The methods of the QueueManager deployment."""

    def __init__(self, manager: "Manager") -> None:
        self._manager = manager

    async def address(self, protocol: int = 1) -> Address:
        """A manager understands earlier Routers. A later one must wait for its own manager."""
        if protocol > PROTOCOL:
            raise ValueError(f"This queue manager speaks protocol {PROTOCOL}, and not {protocol}.")
        return self._manager.address

    async def run(
        self, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T | RequestError:
        """Returns a refusal, because Serve would log one that is raised, and count a failure."""
        try:
            return await call(self._manager, *args, **kwargs)
        except SwapRefused as refusal:
            outcome = _REFUSALS.get(type(refusal), Outcome.CONFLICT)
            return RequestError(outcome, f"Not changed: {refusal}.")
        except RequestError as error:
            return error


async def policy(manager: "Manager", model: str | None) -> Version:
    return manager.model(model).controller.policies.current


async def set_policy(
    manager: "Manager", model: str | None, policy: Policy, base: int | None
) -> Version:
    return await manager.model(model).controller.policies.swap(policy, "operator", base=base)


async def rollback(manager: "Manager", model: str | None, base: int | None) -> Version:
    return await manager.model(model).controller.policies.rollback(base=base)


async def history(manager: "Manager", model: str | None) -> dict[str, Any]:
    policies = manager.model(model).controller.policies
    versions = [each.model_dump(exclude={"format_version"}) for each in policies.history()]
    return {"pinned": policies.pinned, "versions": versions}


async def pin(manager: "Manager", model: str | None, pinned: bool) -> None:
    await manager.model(model).controller.policies.pin(pinned)


async def trace(manager: "Manager", model: str | None) -> bytes:
    controller = manager.model(model).controller
    sample = controller.observe(controller.settings.learning.history).sample
    return await offload(Sample.export, sample)


async def change_adapter(
    manager: "Manager", model: str | None, path: str, body: dict[str, Any]
) -> Answer:
    chosen, name = manager.model(model), body["lora_name"]
    others = (other for other in manager.models.values() if other is not chosen)
    if any(name in manager.names_of(other) for other in others):
        raise RequestError(Outcome.CONFLICT, f"Another model has the name {name!r}.")
    return await chosen.pool.change_adapter(path, body)
