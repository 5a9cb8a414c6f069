"""What the manager charges and records for a request, on a fake clock."""

import tracemalloc
from itertools import count

import pytest

from ewsjf_ray.config import AccessSettings, Slo
from ewsjf_ray.protocol import messages
from ewsjf_ray.protocol.messages import Acquire, Finish, FirstToken, Grant, Heartbeat, Reject
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.queue_manager.routers import GRACE_S
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.sizes import Sizes
from tests.queue_manager.test_protocol import ENGINES, SLOTS, Manager


class Rig:
    """A manager with one engine, and the Router's end of its connection."""

    def __init__(self):
        self.manager, self.now, self.heard, self._ids = Manager(ENGINES[:1]), 0.0, [], count()
        self.totals, self.quotas = self.manager.model.totals, self.manager.dispatcher.quotas
        self.tell(messages.Hello("router", None), messages.Synced())
        self.now += GRACE_S

    def send(self, message):
        self.heard.append(message)

    def tell(self, *batch):
        self.manager.routers.receive(self, batch, self.now)
        self.manager.routers.dispatch(self.now)

    def ask(self, tenant="a", priority=Priority.NORMAL, streamed=True, **fields):
        sizes, number = Sizes(100, streamed=streamed), next(self._ids)
        self.tell(Acquire(number, 0.0, "", tenant, priority, 1, sizes, **fields))
        return number

    def end(self, number, outcome=Outcome.COMPLETED, tenant="a", **fields):
        self.tell(Finish(number, outcome, "", tenant=tenant, **fields))

    def granted(self):
        return [message.id for message in self.heard if isinstance(message, Grant)]


@pytest.fixture
def rig():
    return Rig()


@pytest.mark.parametrize("how", ["streamed", "its Router died", "not streamed"])
def test_a_long_reply_that_is_cut_short_is_charged_to_its_tenant(rig, how):
    limits = {"*": {"tokens_per_minute": 100_000}}
    rig.quotas.configure(AccessSettings(tenant_limits=limits), rig.now)
    leaver = rig.ask("leaver", streamed=how != "not streamed")
    blocker, *_ = (rig.ask("blocker") for _ in range(SLOTS - 1))
    rig.now += 700
    *_, later = rig.ask("another"), rig.ask("leaver"), rig.ask("another")
    if how == "not streamed":
        rig.end(leaver, Outcome.CLIENT_LEFT, "leaver", seconds=700, prompt_tokens=100)
    elif how == "streamed":
        rig.tell(FirstToken(leaver))
        rig.end(leaver, Outcome.CLIENT_LEFT, "leaver", output_tokens=30_000)
    else:
        rig.tell(FirstToken(leaver), Heartbeat(replies=((leaver, 30_000),)))
        rig.end(leaver, None)
    used = rig.quotas.status("leaver", rig.now)["tokens_per_minute"]["used"]
    assert used == pytest.approx(30_200, rel=0.25 if how == "not streamed" else 0.005)
    rig.end(blocker)
    assert rig.granted()[-1] == later


@pytest.mark.parametrize(
    ("priority", "ttft_s", "outcome", "seconds", "verdict"),
    [
        (Priority.NORMAL, None, Outcome.COMPLETED, 3, "missed"),
        (Priority.NORMAL, 5, Outcome.COMPLETED, 3, "met"),
        (Priority.INTERACTIVE, None, Outcome.COMPLETED, 1, "missed"),
        (Priority.NORMAL, None, Outcome.CLIENT_LEFT, 1, None),
        (Priority.NORMAL, None, Outcome.CLIENT_LEFT, 3, "missed"),
        (Priority.NORMAL, None, Outcome.WAITED_TOO_LONG, 1, "missed"),
        (Priority.NORMAL, None, Outcome.RATE_LIMITED, 0, None),
        (Priority.BATCH, None, Outcome.WAITED_TOO_LONG, 900, None),
        (Priority.BATCH, 5, Outcome.COMPLETED, 9, "missed"),
    ],
)
def test_a_request_is_judged_by_its_class_or_its_gateway(
    rig, priority, ttft_s, outcome, seconds, verdict
):
    rig.totals.judge_by(Slo(ttft=2, classes={"interactive": {"ttft": 0.5}}))
    number = rig.ask(priority=priority, ttft_s=ttft_s)
    rig.now += seconds
    first_token_after = seconds if outcome is Outcome.COMPLETED else None
    rig.end(
        number, outcome, priority=priority, seconds=seconds, first_token_after=first_token_after
    )
    assert rig.totals.records[-1].slo == verdict
    attainment = {"met": 1, "missed": 0, None: None}[verdict]
    assert rig.totals.status(rig.now)["slo_attainment"] == attainment


def test_a_request_on_which_the_manager_fails_costs_no_other_its_place(rig, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(rig.manager.scheduler, "submit", lambda *_: 1 / 0)
        failed = rig.ask()
    assert isinstance(refusal := rig.heard[-1], Reject)
    assert (refusal.id, refusal.outcome) == (failed, Outcome.INTERNAL_ERROR)
    assert [rig.ask()] == rig.granted()
    assert rig.manager.limits.bytes == 0


def test_tenants_that_have_gone_leave_nothing_behind(rig):
    limits = {"*": {"tokens_per_minute": 1000, "requests_per_minute": 10}}
    rig.quotas.configure(AccessSettings(tenant_limits=limits), rig.now)
    rig.totals.records = type(rig.totals.records)(maxlen=10)

    def serve(tenants):
        for tenant in map(str, tenants):
            number = rig.ask(tenant, streamed=False)
            rig.end(number, tenant=tenant, prompt_tokens=100, output_tokens=5)
            rig.heard.clear()
            rig.now += 1
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = serve(range(400)), serve(range(400, 1000))
    finally:
        tracemalloc.stop()
    assert (after - before) / 600 < 60, "bytes for each tenant"
