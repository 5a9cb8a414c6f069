"""The manager's end of the heartbeat with one Engine replica."""

import aiohttp
import msgspec

from ewsjf_ray.protocol.heartbeat import HEARTBEAT_PATH, Beat, Relaunch, Report
from ewsjf_ray.queue_manager.pool.member import Member, Source, State, Verdict
from ewsjf_ray.vllm_api.probe import NO_ANSWER

UNHEARD = Verdict(State.DOWN, "its replica has not answered yet")
GONE = Verdict(State.DOWN, "its replica is gone")
STOPPING = Verdict(State.DRAINING, "Serve is stopping its replica")
TO_RESTART = Verdict(State.DRAINING, "it is about to restart with new settings")
RESTARTING = Verdict(State.DOWN, "it is restarting with new settings")


class Replica:
    """A replica neither stops nor restarts its server until every manager has released it."""

    def __init__(
        self, member: Member, control_url: str, manager_id: str, session: aiohttp.ClientSession
    ) -> None:
        self.member = member
        self.report = Report(stopping=False)
        self.is_listed = True
        """Serve named it at the last discovery."""
        self.relaunch: Relaunch | None = None
        self._url = control_url + HEARTBEAT_PATH
        self._manager_id = manager_id
        self._session = session

    @property
    def is_restarting(self) -> bool:
        return self.report.deployed is not None and self.report.running is None

    def order(self, relaunch: Relaunch | None) -> None:
        """It drains, and then restarts its server. None takes that back."""
        self.relaunch = relaunch
        if relaunch:
            self.member.judge(Source.REPLICA, TO_RESTART)

    async def beat(self, wanted_replicas: int | None) -> bool:
        """Returns whether the replica is still there."""
        member, report = self.member, self.report
        is_due = report.stopping or self.is_restarting or self.relaunch or member.fault
        beat = Beat(self._manager_id, released=bool(is_due) and not member.in_service, load=0.0)
        if beat.released:
            beat.fault, beat.relaunch = member.fault, self.relaunch
        elif report.deployed:
            beat.wanted_replicas = wanted_replicas
        answer = await self._send(beat)
        if answer is None:
            # Serve no longer lists a replica that is stopping, which may yet have streams.
            is_there = self.is_listed or (report.stopping and member.in_service)
        else:
            self._hear(answer, was_released=beat.released)
            is_there = not (beat.fault or (answer.stopping and beat.released))
        if not is_there:
            member.judge(Source.REPLICA, GONE)
        return is_there

    async def release(self) -> None:
        await self._send(Beat(self._manager_id, released=True, load=0.0))

    def _hear(self, report: Report, *, was_released: bool) -> None:
        self.report, self.member.reported = report, report.engines
        if self.relaunch and (report.stopping or report.last_relaunch == self.relaunch.id):
            self.relaunch = None
        if report.stopping:
            self.member.judge(Source.REPLICA, STOPPING)
        elif self.is_restarting:
            self.member.judge(Source.REPLICA, RESTARTING)
        elif not self.relaunch and not was_released:
            # Only now can it not stop behind our back.
            self.member.judge(Source.REPLICA, None)

    async def _send(self, beat: Beat) -> Report | None:
        headers = self.member.probe.headers | {"Content-Type": "application/json"}
        try:
            async with self._session.post(
                self._url, data=msgspec.json.encode(beat), headers=headers, raise_for_status=True
            ) as response:
                return msgspec.json.decode(await response.read(), type=Report)
        except (*NO_ANSWER, msgspec.DecodeError):
            return None
