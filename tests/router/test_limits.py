"""Overload and slow clients, through Serve."""

import resource
import time

import openai
import psutil
import pytest

from tests.harness import wait_until
from tests.router.rig import KEYS, bearer, chat
from tests.router.scripted_engine import DONE, MODEL, token_event
from tests.router.word_tokenizer import words

ADMIN = bearer(KEYS["EWSJF_ADMIN_KEY"])


def reason_of(response):
    return response.status_code, response.headers["x-ewsjf-reason"]


def router_memory(rig):
    return psutil.Process(rig.app.replicas("Router")[0]["pid"]).memory_info().rss


def test_status_and_swaps_are_answered_with_thousands_waiting(rig):
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    waiters = min(1500, rig.status()["limits"]["max_waiting"] // 2)
    rig.fill_engines()
    for number in range(waiters):
        rig.send(chat(number % 200))
    rig.expect(waiting=waiters)
    version = rig.status()["policy_version"]
    policy = rig.app.get("/ewsjf/policy").json()
    assert rig.app.request("PUT", "/ewsjf/policy", json=policy, headers=ADMIN).ok
    rig.expect(waiting=waiters, policy_version=version + 1)


@pytest.mark.parametrize("queued", [True, False])
def test_the_bodies_of_clients_that_left_are_freed(rig, queued):
    bulky = chat(stream=True, name="bulky", hold_at=0, fields={"padding": "x" * 10_000_000})
    if queued:
        rig.fill_engines()
    memory = router_memory(rig)
    for _ in range(25):
        connection = rig.send(bulky)
        rig.expect(**{"waiting" if queued else "in_flight": 1})
        connection.close()
        rig.expect(**{"waiting" if queued else "in_flight": 0})
        rig.engines.calls.clear()
    assert router_memory(rig) - memory < 100e6


class TestLittleRoom:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def limits(shared_rig):
        with shared_rig.configured(limits={"max_waiting": 10, "max_waiting_bytes": 1_000_000}):
            yield

    def test_a_flood_of_long_requests_leaves_room_for_a_short_one(self, rig, fits_openai):
        rig.fill_engines()
        for _ in range(9):
            rig.queue(chat(1000))
        refused = rig.post(chat(1000))
        assert reason_of(refused) == (429, "queue_full")
        assert int(refused.headers["retry-after"]) > 0
        fits_openai(refused.json(), "ErrorResponse")
        rig.queue(chat())
        assert reason_of(rig.post(chat())) == (429, "queue_full")

    def test_a_flood_of_bytes_leaves_room_too(self, rig):
        rig.fill_engines()
        bulky = chat(1000, fields={"padding": "x" * 290_000})
        for _ in range(3):
            rig.queue(bulky)
        assert reason_of(rig.post(bulky)) == (429, "queue_bytes_full")
        rig.queue(chat())

    def test_one_tenants_flood_leaves_room_for_another(self, rig):
        rig.fill_engines()
        for _ in range(9):
            rig.queue(chat(), bearer(KEYS["BULK_KEY"]))
        assert rig.post(chat(), headers=bearer(KEYS["BULK_KEY"])).status_code == 429
        rig.queue(chat())

    def test_bodies_that_need_no_lease_count_too(self, rig):
        bulky = {"prompt": "x" * 290_000, "script": {"name": "held", "hold_at": 0}}
        for count in (1, 2, 3):
            rig.send(bulky, "/tokenize")
            wait_until(lambda count=count: len(rig.engines.named("held")) == count)
        assert reason_of(rig.post(bulky, "/tokenize")) == (429, "queue_bytes_full")


class TestLittlePatience:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def limits(shared_rig):
        limits = {"max_wait": "3s", "max_stall": "1s"}
        with shared_rig.configured(limits=limits, router={"keepalive_after": "200ms"}):
            yield

    def test_waiting_too_long_is_a_429_or_an_error_event(self, rig):
        rig.fill_engines()
        stream = rig.app.openai().chat.completions.create(model=MODEL, messages=[], stream=True)
        assert reason_of(rig.post(chat(name="late"))) == (429, "waited_too_long")
        with pytest.raises(openai.APIError, match="No engine had room"):
            list(stream)
        assert rig.outcomes() == {"waited_too_long": 2}
        assert not rig.order()

    def test_a_waiting_stream_gets_comments_and_then_its_events(self, rig):
        response = rig.send(chat(stream=True, name="a", hold_at=0)).getresponse()
        assert [response.readline() for _ in range(4)] == [b": waiting\n", b"\n"] * 2
        rig.engines.released.add("a")
        assert response.read().replace(b": waiting\n\n", b"") == 3 * token_event() + DONE

    def test_a_silent_call_outlives_every_time_limit(self, rig):
        connection = rig.send(chat(name="a", hold_at=0))
        rig.expect(in_flight=1)
        time.sleep(5)
        assert rig.status()["in_flight"] == 1
        rig.engines.released.add("a")
        assert connection.getresponse().status == 200

    def test_a_client_that_never_reads_costs_little_and_is_dropped(self, rig):
        memory = router_memory(rig)
        rig.send(chat(stream=True, name="unread", tokens=4000, text=words(20_000)))
        (call,) = wait_until(lambda: rig.engines.named("unread"))
        assert rig.post(chat()).ok
        wait_until(lambda: not call.open)
        assert rig.outcomes() == {"completed": 1, "client_too_slow": 1}
        # The whole reply is 390 MB. What was written lies in the kernel's socket buffers.
        assert call.written < 100e6
        assert router_memory(rig) - memory < 50e6


def test_an_slo_is_set_while_serving_and_a_refusal_misses_it(rig):
    with rig.configured(slo={"ttft": "1m"}):
        assert rig.post(chat(stream=True)).ok and rig.post(chat()).ok
        assert rig.post(chat(status=400)).status_code == 400
        rig.expect(slo_attainment=2 / 3)
        assert rig.status()["slo"].items() >= {"ttft": 60, "met": 2, "missed": 1}.items()
    assert rig.status()["slo"] is rig.status()["slo_attainment"] is None
