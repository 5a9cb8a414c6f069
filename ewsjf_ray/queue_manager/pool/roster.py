"""One model's servers, in service or not."""

from collections.abc import Callable, Iterator

from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.queue_manager.pool.member import Identity, Member, ModelList
from ewsjf_ray.scheduling.scheduler import Scheduler


class Roster:
    def __init__(
        self, scheduler: Scheduler, request_round: Callable[[], None], drain_timeout: float
    ) -> None:
        self.scheduler = scheduler
        self.drain_timeout = drain_timeout
        self.members: list[Member] = []
        self.knows_all_leases = False
        """False in a new manager, until the Routers have reported theirs."""
        self.has_changed = False
        """The Routers have not been told of the last change."""
        self.request_round = request_round
        self._by_url: dict[str, tuple[Member, EngineInfo]] = {}
        self._urls: dict[str, str] = {}

    @property
    def engines(self) -> list[EngineInfo]:
        """Those in service."""
        return [engine for member in self.members for engine in member.engines]

    @property
    def serving(self) -> list[EngineInfo]:
        """Those in service that are not draining."""
        return [engine for each in self.members if each.is_serving for engine in each.engines]

    def member_at(self, url: str) -> Member | None:
        return self._by_url[url][0] if url in self._by_url else None

    def engine_id_at(self, url: str) -> str | None:
        return self._by_url[url][1].id if url in self._by_url else None

    def url_of(self, engine_id: str) -> str:
        return self._urls[engine_id]

    def changed(self) -> None:
        """Call after any change that the Routers must hear of."""
        # A new replica may take the port of a dead one that is still listed. The later one wins.
        self._by_url = {e.url: (member, e) for member in self.members for e in member.engines}
        self._urls = {engine.id: engine.url for engine in self.engines}
        self.has_changed = True
        self.request_round()

    def why_wrong(self, member: Member, models: ModelList, configured_name: str) -> str | None:
        """Why an external server that lists these models must be kept out, if it must.

        Servers may load one model from different folders, so weights are compared only with what
        the same address served before.
        """
        if member.group is not None:
            return None
        names = [entry["id"] for entry in models if not entry.get("parent")]
        expected = next(self._expected_names(member, names, configured_name), None)
        if expected is not None and expected not in names:
            return f"it serves {', '.join(names)[:200]}, and not {expected}"
        now, before = Identity(models[0]["id"], models[0].get("root")), member.identity
        if before and before.weights and now.weights and now.weights != before.weights:
            return (
                f"it has loaded {now.weights} in place of {before.weights}. "
                "Add its URL again if that is intended"
            )
        return None

    def _expected_names(self, member: Member, names: list[str], configured: str) -> Iterator[str]:
        """The best comes first: the name in the settings if any server has it, else the oldest."""
        known = [each for each in self.members if each.identity]
        listed = (entry["id"] for each in known for entry in each.models)
        if configured in names or configured in listed:
            yield configured
        yield from (each.identity.name for each in known if each.identity)
