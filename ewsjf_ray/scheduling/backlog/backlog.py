"""The waiting requests, filed in lines by class, stage, queue, and what they are parked for.

Tenants take turns inside each line, so the number of lines does not grow with theirs.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf

from ewsjf_ray.scheduling.backlog.line import Entry, Line, LineKey, Stage
from ewsjf_ray.scheduling.backlog.ordering import Baseline, score_in
from ewsjf_ray.scheduling.backlog.queues import Queue, QueueSet, Span
from ewsjf_ray.scheduling.backlog.refusals import Refusals
from ewsjf_ray.scheduling.backlog.tenants import Tenant, Tenants
from ewsjf_ray.scheduling.request import Priority, Request, Wait


@dataclass(slots=True)
class Place:
    tenant: Tenant
    work_s: float
    queue: Queue | None
    line: Line
    entry: Entry


class Backlog:
    def __init__(self, queues: QueueSet) -> None:
        self.queues = queues
        self.baseline: Baseline | None = None
        """In the place of the queues and Eq. 1. Call `refile` after changing it."""
        self.tenants = {priority: Tenants() for priority in Priority}
        self.refusals = Refusals()
        self.work_s = dict.fromkeys(Priority, 0.0)
        """The engine time that each class is waiting for."""
        self.adapters: Counter[str] = Counter()
        self._places: dict[Request, Place] = {}
        self._lines: dict[LineKey, Line] = {}
        self._by_age: list[Entry] = []
        """A heap of those that may yet become overdue. One that has left is dropped at the top."""

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, request: object) -> bool:
        return request in self._places

    def __iter__(self) -> Iterator[Request]:
        return iter(self._places)

    # Coming and going

    def add(self, request: Request, work_s: float, now: float) -> None:
        tenant = self.tenants[request.priority].starts_waiting(request.tenant)
        self._file(request, tenant, work_s, Stage.ON_TIME, now)
        self.work_s[request.priority] += work_s
        if request.adapter:
            self.adapters[request.adapter] += 1

    def remove(self, request: Request, now: float) -> None:
        place = self._places.pop(request)
        self._leave(place)
        if place.queue:
            self.queues.leave(request, place.queue, now)
        self.tenants[request.priority].stops_waiting(place.tenant)
        self.work_s[request.priority] = max(self.work_s[request.priority] - place.work_s, 0.0)
        if request.adapter:
            self.adapters[request.adapter] -= 1
            if not self.adapters[request.adapter]:
                del self.adapters[request.adapter]
        request.waits_for(Wait.TURN, now)

    def move(self, request: Request, stage: Stage, parked_for: Hashable, now: float) -> Line:
        """Files a request anew, in the queue for the length that it has now. Returns its line."""
        place = self._places[request]
        self._leave(place)
        if place.queue and self.queues.assign(request.length, now) is not place.queue:
            self.queues.leave(request, place.queue, now)
            place.queue = self.queues.join(request, now)
        place.line, place.entry = self._enter(request, place.tenant, place.queue, stage, parked_for)
        return place.line

    def mark_overdue(self, overdue_s: float, now: float) -> float:
        """Moves the requests that have waited that long. Returns when the next one will have."""
        while self._by_age:
            arrived_at, _, request = self._by_age[0]
            place = self._places.get(request)
            if place and arrived_at + overdue_s > now:
                return arrived_at + overdue_s
            heappop(self._by_age)
            if place:
                self.move(request, Stage.OVERDUE, place.line.key.parked_for, now)
        return inf

    def refile(self, spans: Iterable[Span], now: float) -> None:
        """Replaces the queues, and files every request anew. Ages are kept, and late stays late."""
        self.queues.replace(spans, now)
        self._by_age.clear()
        for request, place in self._places.items():
            self._leave(place)
            is_late = place.line.key.stage is Stage.LATE and request.has_deadline
            stage = Stage.LATE if is_late else Stage.ON_TIME
            self._file(request, place.tenant, place.work_s, stage, now)
        self.refusals.wake_all()

    # Order

    def score(self, request: Request, now: float) -> float:
        if queue := self._places[request].queue:
            return score_in(queue, request, now)
        assert self.baseline
        return self.baseline.score(request, now)

    def turns_ahead(self, request: Request) -> int:
        """How far the tenant of a waiting request is ahead of its share."""
        return self.tenants[request.priority].turns_ahead(self._places[request].tenant)

    def open_beside(self, line: Line) -> list[Line]:
        """The open lines of the two adjacent queues, the shorter one first."""
        if not isinstance(queue := line.key.band, Queue):
            return []
        keys = (line.key._replace(band=each) for each in self.queues.adjacent(queue))
        open_lines = self.refusals.open[line.key.priority]
        return [other for key in keys if (other := self._lines.get(key)) and other in open_lines]

    def has_line(self, key: LineKey) -> bool:
        return key in self._lines

    def _file(
        self, request: Request, tenant: Tenant, work_s: float, stage: Stage, now: float
    ) -> None:
        queue = None if self.baseline else self.queues.join(request, now)
        line, entry = self._enter(request, tenant, queue, stage, parked_for=None)
        self._places[request] = Place(tenant, work_s, queue, line, entry)
        if request.priority is not Priority.BATCH:
            heappush(self._by_age, (request.arrived_at, request.serial, request))

    def _enter(
        self,
        request: Request,
        tenant: Tenant,
        queue: Queue | None,
        stage: Stage,
        parked_for: Hashable,
    ) -> tuple[Line, Entry]:
        band: Hashable = queue
        order = request.arrived_at
        if self.baseline:
            band, order = self.baseline.band(request), self.baseline.key(request)
        elif (
            stage is Stage.OVERDUE or request.priority is Priority.BATCH or parked_for is Wait.COLD
        ):
            # These go strictly by age, whatever their lengths.
            band = None
        elif stage is Stage.ON_TIME and request.has_deadline:
            order = request.deadline

        key = LineKey(request.priority, stage, band, parked_for)
        if (line := self._lines.get(key)) is None:
            line = self._lines[key] = Line(key)
        entry = (order, request.serial, request)
        line.add(entry, tenant)
        if line.head is request:
            self.refusals.wake(line)
        return line, entry

    def _leave(self, place: Place) -> None:
        line = place.line
        was_head = line.head is place.entry[-1]
        line.remove(place.entry, place.tenant)
        if not line.size:
            del self._lines[line.key]
            self.refusals.forget(line)
        elif was_head:
            self.refusals.wake(line)
