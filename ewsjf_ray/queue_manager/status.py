"""What the manager tells of the service: its status, its usage, and recent requests.

Each call takes the one `tenant` that its caller may learn about, or None for all of them.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from heapq import nlargest
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec.structs import replace

from ewsjf_ray.models import ONLY
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.stats.record import CLASS_NAMES, Record
from ewsjf_ray.queue_manager.stats.totals import KEPT_RECORDS, SUMS
from ewsjf_ray.queue_manager.stats.traffic import WINDOW_S, Tally
from ewsjf_ray.queue_manager.stats.usage_report import UsageQuery, UsageReport

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.manager import Manager
    from ewsjf_ray.queue_manager.model import Model

LISTED_TENANTS = 50
LISTED_SLOWEST = 10
SLOWEST_WINDOW_S = 300
_ADDED_UP = ("waiting", "in_flight", *SUMS)
_JOINED = ("engines", "backend_models")


async def status(manager: "Manager", model: str | None, tenant: str | None) -> dict[str, Any]:
    """One model's status, or with several and none named, each model's and their sums."""
    shared, now = manager.shared_status(tenant), time.monotonic()

    def in_full(own: "Model") -> dict[str, Any]:
        slowest = msgspec.to_builtins(_slowest(own.totals.records, tenant))
        return model_status(manager, own, tenant, now) | {"slowest": slowest}

    if ONLY in manager.models:
        return in_full(manager.model(model)) | shared
    if model is not None:
        return {"model": manager.model_key(model)} | in_full(manager.model(model)) | shared
    each = {name: in_full(own) for name, own in manager.models.items()}
    outcomes = (Counter(status["outcomes"]) for status in each.values())
    return {
        **{key: sum(status[key] for status in each.values()) for key in _ADDED_UP},
        **{key: [item for status in each.values() for item in status[key]] for key in _JOINED},
        "outcomes": dict(sum(outcomes, manager.without_model.outcomes)),
        **shared,
        "models": each,
    }


async def usage(manager: "Manager", query: UsageQuery) -> UsageReport:
    return await manager.ledger.usage(query)


async def recent_request(manager: "Manager", request_id: str, tenant: str | None) -> Record:
    """The latest with that id: callers may reuse theirs."""
    every_total = {manager.without_model, *(model.totals for model in manager.models.values())}
    matches = [
        record
        for totals in every_total
        for record in totals.records
        if record.id == request_id and tenant in (None, record.tenant)
    ]
    if not matches:
        message = (
            f"No recent request{'' if tenant is None else ' of this tenant'} has that id. One is "
            f"kept from its end until {KEPT_RECORDS:,} more have ended, or the manager restarts."
        )
        raise RequestError(Outcome.NOT_FOUND, message)
    return _as_shown(max(reversed(matches), key=lambda record: record.time), tenant)


def model_status(
    manager: "Manager", model: "Model", tenant: str | None, now: float
) -> dict[str, Any]:
    traffic, seconds = model.totals.traffic, model.totals.traffic.seconds(now)
    whole = Tally()
    classes: defaultdict[str, Tally] = defaultdict(Tally)
    tenants: defaultdict[str, Tally] = defaultdict(Tally)
    for (name, priority), tally in traffic.tallies(now):
        classes[priority].merge(tally)
        if tenant in (None, name):
            tenants[name].merge(tally)
    for (name, priority, is_waiting), requests in _open_requests(manager, model).items():
        classes[priority].add_open(requests, is_waiting=is_waiting)
        if tenant in (None, name):
            tenants[name].add_open(requests, is_waiting=is_waiting)
    for tally in classes.values():
        whole.merge(tally)

    return model.status(now) | {
        "traffic": {"window_s": WINDOW_S, **whole.summary(seconds)},
        "classes": [
            {"class": name, **classes[name].summary(seconds)}
            for name in CLASS_NAMES
            if name in classes
        ],
        "tenants": [
            {"tenant": name, **tally.summary(seconds), "limits": manager.quotas.status(name, now)}
            for name, tally in _busiest(tenants)
        ],
    }


def _open_requests(manager: "Manager", model: "Model") -> Counter[tuple[str, str, bool]]:
    """By tenant, class, and whether they wait."""
    waiters = manager.dispatcher.waiters
    return Counter(
        (request.tenant, CLASS_NAMES[request.priority], request in waiters)
        for session in manager.routers.sessions.values()
        for entry in session.entries.values()
        if entry.model is model and (request := entry.request)
    )


def _busiest(tenants: Mapping[str, Tally]) -> list[tuple[str, Tally]]:
    return nlargest(LISTED_TENANTS, tenants.items(), key=lambda item: item[1].size)


def _slowest(records: Iterable[Record], tenant: str | None) -> list[Record]:
    """By the time to their first token. Batch work is slow by design, so it is left out."""
    since = time.time() - SLOWEST_WINDOW_S
    recent = (
        record
        for record in records
        if record.time + record.duration_s > since
        and record.expected_uncached_tokens is not None
        and record.priority != "batch"
        and tenant in (None, record.tenant)
    )
    slowest = nlargest(LISTED_SLOWEST, recent, key=lambda record: record.ttft_s or record.wait_s)
    return [_as_shown(record, tenant) for record in slowest]


def _as_shown(record: Record, tenant: str | None) -> Record:
    """What the cache mirror expected would tell a tenant that another has sent the same prompt."""
    if tenant is None:
        return record
    return replace(record, expected_cached_tokens=None, expected_uncached_tokens=None)
