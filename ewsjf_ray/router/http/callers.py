"""The callers that a Router has open."""

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http import collector
from ewsjf_ray.router.http.client import Client


class Callers:
    def __init__(self) -> None:
        self._open: set[Client] = set()

    def add(self, client: Client) -> None:
        self._open.add(client)

    def remove(self, client: Client) -> None:
        client.stop_watching()
        self._open.discard(client)

    def tick(self, seconds: float, max_stall: float) -> None:
        collector.make_room_for(len(self._open))
        for client in self._open:
            if client.stalled_for is None:
                continue
            if client.stalled_for >= max_stall:
                message = f"The client sent or read nothing for {max_stall:g} s."
                client.interrupt.throw(RequestError(Outcome.CLIENT_TOO_SLOW, message))
            client.stalled_for += seconds
