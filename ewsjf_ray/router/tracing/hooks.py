"""The points in a request's life at which spans begin and end. These classes record nothing."""

from ewsjf_ray.protocol.messages import Finish, Grant, Setback
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.vllm_api.routes import Format


class RequestTrace:
    """A request's steps follow one another, so each ends when the next begins."""

    def step(self, name: str) -> None:
        pass

    def attempt(self, grant: Grant, *, is_resumed: bool) -> dict[str, str]:
        """Begins a step on an engine. Returns the headers that put its spans under this one."""
        return {}

    def setback(self, setback: Setback) -> None:
        """The attempt has failed."""

    def end(self, finish: Finish, model: str | None) -> None:
        """`model` is the name that it is served under, if the request got that far."""


class Tracing:
    def begin(self, client: Client, route: Format) -> RequestTrace:
        return _UNTRACED

    async def close(self) -> None:
        pass


_UNTRACED = RequestTrace()
