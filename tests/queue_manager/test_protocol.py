"""Routers and managers on a fake clock, joined by connections that stall and get cut."""

import random
from collections import Counter, deque

import msgspec
import pytest

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.messages import TICK_S, Acquire, Finish, Hold, ToManager, ToRouter
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.dispatcher import Dispatcher
from ewsjf_ray.queue_manager.limits import QueueLimits
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.queue_manager.pool.member import Member
from ewsjf_ray.queue_manager.routers import GRACE_S, Routers
from ewsjf_ray.queue_manager.stats.totals import Totals
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.sizes import Sizes

SLOTS = 3
SETTINGS = Settings(state_dir="memory://protocol", limits={"max_waiting": 40})
ENGINES = [EngineInfo(name, name, Capacity(10**6, SLOTS), ({"id": "m"},)) for name in "ab"]


class Manager:
    def __init__(self, engines=()):
        self.model = Model(SETTINGS, Totals("", None), lambda: self.dispatcher.due.add(self.model))
        self.model.pool.inherit = lambda theirs, is_ours: list(map(self.find, theirs.engines))
        self.scheduler = self.model.scheduler
        models, self.limits = {"": self.model}, QueueLimits(SETTINGS.limits)
        self.dispatcher = Dispatcher(models, self.limits, self.model.totals)
        self.routers = Routers(models, self.dispatcher, lambda *_: None)
        for engine in engines:
            self.find(engine)

    def find(self, engine):
        roster = self.model.roster
        if roster.member_at(engine.url) is None:
            roster.members.append(member := Member(engine.id, None, roster))
            member.enter([engine])


class End:
    """What one side sends, until the test delivers it."""

    def __init__(self, kinds):
        self.sent, self.is_closed = deque(), False
        self._decode = msgspec.msgpack.Decoder(kinds).decode

    def send(self, message):
        if not self.is_closed:
            self.sent.append(self._decode(msgspec.msgpack.encode(message)))

    def close(self):
        self.is_closed = True


class World:
    def __init__(self, routers=2):
        self.now = 0.0
        self.managers = [Manager(ENGINES)]
        self.routers, self.lines = [], []
        self.grants, self.attempts, self.ended = Counter(), Counter(), 0
        for _ in range(routers):
            self.add_router()

    def add_router(self):
        self.routers.append(Tickets(SETTINGS.limits, lambda state: None))
        self.connect(self.routers[-1], self.managers[-1])

    def connect(self, router, manager):
        if router.peer:
            router.peer.close()
        self.lines.append((router, End(ToManager), manager, End(ToRouter)))
        router.attach(self.lines[-1][1], self.now)

    def deliver(self, line, up=10**6, down=10**6):
        router, upward, manager, downward = line
        batch = [upward.sent.popleft() for _ in range(min(up, len(upward.sent)))]
        if not downward.is_closed:
            manager.routers.receive(downward, batch, self.now)
            if upward.is_closed and not upward.sent:
                manager.routers.lost(downward, self.now)
                downward.close()
            manager.routers.dispatch(self.now)
        batch = [downward.sent.popleft() for _ in range(min(down, len(downward.sent)))]
        router.receive(upward, batch, self.now)
        if downward.is_closed and not downward.sent:
            router.lost(upward)
            self.lines.remove(line)

    def cut(self, line):
        for end in line[1::2]:
            end.sent.clear()
        line[1].close()
        line[0].lost(line[1])

    def kill(self, process):
        for line in [line for line in self.lines if process in line]:
            self.cut(line)
            if process is line[2]:
                self.lines.remove(line)
        (self.routers if process in self.routers else self.managers).remove(process)

    def tick(self):
        self.now += TICK_S
        for router in self.routers:
            router.beat()
        for manager in self.managers:
            manager.routers.tick(self.now)
            manager.routers.dispatch(self.now)

    def settle(self, seconds=GRACE_S + TICK_S):
        for _ in range(round(seconds / TICK_S) + 1):
            for line in 2 * list(self.lines):
                if line in self.lines:
                    self.deliver(line)
            self.tick()
        for line in list(self.lines):
            self.deliver(line)

    def arrive(self, router, tokens=100, *, upload=False):
        def granted():
            self.grants[ticket] += 1
            assert self.grants[ticket] <= self.attempts[ticket]

        ticket = router.issue(self.now, granted, lambda _: self.finish(router, ticket))
        self.ask(router, ticket, tokens, upload=upload)
        return ticket

    def ask(self, router, ticket, tokens=100, *, upload=False):
        who = ("default", Priority.NORMAL, 1000)
        asked = Acquire(ticket.id, self.now - ticket.arrived_at, "", *who, Sizes(tokens))
        self.attempts[ticket] += not upload
        try:
            router.ask(ticket, Hold(ticket.id, *who) if upload else asked)
        except RequestError:
            self.finish(router, ticket)

    def finish(self, router, ticket):
        self.ended += 1
        router.finish(ticket, Finish(ticket.id, Outcome.COMPLETED, "", output_tokens=5))

    def tickets(self):
        return [(router, each) for router in self.routers for each in router.open.values()]


def disturb(world, chance):
    router, line = chance.choice(world.routers), world.lines and chance.choice(world.lines)
    match chance.choice(["cut", "connect", "connect", "successor", "kill manager", "kill router"]):
        case "cut" if line:
            world.cut(line)
        case "connect":
            world.connect(router, chance.choice(world.managers))
        case "successor" if len(world.managers) < 2:
            world.managers.append(Manager(ENGINES[: chance.randint(0, 2)]))
        case "kill manager" if len(world.managers) > 1:
            world.kill(world.managers[0])
        case "kill router":
            world.kill(router)
            world.add_router()


def step(world, chance):
    draw, tickets = chance.random(), world.tickets()
    if draw < 0.2:
        tokens = chance.choice([10, 100, 5000])
        world.arrive(chance.choice(world.routers), tokens, upload=chance.random() < 0.2)
    elif draw < 0.5 and tickets:
        router, ticket = chance.choice([each for each in tickets if each[1].grant] or tickets)
        router, ticket = chance.choice([(router, ticket), chance.choice(tickets)])
        if not isinstance(ticket.asked, Acquire):
            world.ask(router, ticket)
        elif ticket.grant and not ticket.answered:
            chance.choice([router.first_token, router.first_token, router.retry])(ticket)
        elif ticket.grant or chance.random() < 0.3:
            world.finish(router, ticket)
    elif draw < 0.88 and world.lines:
        world.deliver(chance.choice(world.lines), chance.randint(0, 9), chance.randint(0, 9))
    elif draw < 0.96:
        world.tick()
    else:
        disturb(world, chance)


def leases_by_engine(manager):
    return +Counter({name: len(load.leases) for name, load in manager.scheduler.engines.items()})


@pytest.mark.parametrize("seed", range(60))
def test_whatever_is_lost_both_sides_come_to_agree_and_nothing_is_granted_twice(seed):
    world, chance = World(routers=3), random.Random(seed)
    for _ in range(1500):
        step(world, chance)

    newest = world.managers[-1]
    for engine in ENGINES:
        newest.find(engine)
    for router in world.routers:
        world.connect(router, newest)
    world.settle(8)
    for router in (router for router in world.routers if router.peer is None):
        world.connect(router, newest)
    world.settle()
    asked = [ticket for _, ticket in world.tickets() if isinstance(ticket.asked, Acquire)]
    assert leases_by_engine(newest) == Counter(each.grant.url for each in asked if each.grant)
    assert newest.scheduler.waiting == sum(not each.grant for each in asked)

    while tickets := world.tickets():
        served = [each for each in tickets if each[1].grant or each[1] not in asked]
        assert served, "requests wait for idle engines"
        for router, ticket in served:
            world.finish(router, ticket)
        world.settle(0)
    for manager in world.managers:
        assert not (
            manager.scheduler.waiting or manager.scheduler.in_flight or manager.limits.bytes
        )
        assert not any(session.entries for session in manager.routers.sessions.values())
    assert sum(each.model.totals.outcomes.total() for each in world.managers) <= world.ended


@pytest.fixture
def full():
    """Each of two Routers holds half of the leases."""
    world = World()
    world.settle()
    world.held = [world.arrive(router) for router in world.routers for _ in range(SLOTS)]
    world.settle()
    assert all(ticket.grant for ticket in world.held)
    return world


def test_two_routers_share_one_order(full):
    first, second = full.routers
    earlier = full.arrive(second)
    full.settle(0)
    later = full.arrive(first)
    full.finish(first, full.held[0])
    full.settle(0)
    assert (bool(earlier.grant), bool(later.grant)) == (True, False)


def test_two_routers_share_one_limit(full):
    for _ in range(30):
        for router in full.routers:
            full.arrive(router)
        full.settle(0)
    assert full.managers[0].scheduler.waiting == 36


def test_a_dead_routers_leases_are_free_within_two_seconds(full):
    waiters = [full.arrive(full.routers[1]) for _ in range(SLOTS)]
    full.kill(full.routers[0])
    died_at = full.now
    while not all(ticket.grant for ticket in waiters):
        full.settle(0)
    assert full.now - died_at <= 2


def test_a_cut_that_heals_at_once_gives_no_lease_away(full):
    waiter = full.arrive(full.routers[1])
    full.cut(full.lines[0])
    full.settle(0)
    full.connect(full.routers[0], full.managers[0])
    full.settle()
    assert not waiter.grant


def test_a_silent_router_is_hung_up_on(full):
    del full.lines[0]
    full.settle(8)
    assert full.managers[0].scheduler.in_flight == SLOTS


def test_a_successor_waits_for_every_router_and_keeps_ages_queues_and_the_hash_key(full):
    spans = [Span(1, 500, 100), Span(500, 9000, 5000)]
    full.managers[0].scheduler.repartition(spans, full.now)
    full.managers[0].model.controller.on_change()
    first, second = full.routers
    waiter = full.arrive(first)
    full.settle(5)
    key = first.state.hash_key
    full.kill(full.managers[0])
    full.finish(second, full.held[-1])
    full.managers.append(successor := Manager())

    full.connect(first, successor)
    full.settle(0)
    assert (successor.scheduler.in_flight, waiter.grant) == (SLOTS, None)
    oldest = max(queue.oldest_wait_s for queue in successor.scheduler.snapshot(full.now).queues)
    assert oldest == full.now - waiter.arrived_at
    full.connect(second, successor)
    full.deliver(full.lines[-1])
    full.deliver(full.lines[-2])
    assert waiter.grant
    assert successor.scheduler.in_flight == 2 * SLOTS
    assert (successor.scheduler.spans, first.state.hash_key) == (spans, key)
    assert successor.model.totals.outcomes == {"completed": 1}
