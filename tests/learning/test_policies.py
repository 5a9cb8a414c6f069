"""Hot swaps and their storage."""

import asyncio
import json
import threading
from uuid import uuid4

import pytest

from ewsjf_ray.policies import versions as policies_module
from ewsjf_ray.policies.store import PolicyStore
from ewsjf_ray.policies.versions import Policies, StaleVersion, SwapRefused, Unwritable
from ewsjf_ray.scheduling.policy import Policy


def numbered(number):
    return Policy(admission={"short_tokens": number})


class Router:
    """Each instance is one life of a Router."""

    def __init__(self, state_dir):
        self.run = asyncio.Runner().run
        self.applied = []
        self.store = PolicyStore(str(state_dir))
        self.policies = Policies(self.store, numbered(1), self.applied.append)
        self.run(self.policies.load())

    def swap(self, number, source="operator", **options):
        return self.run(self.policies.swap(numbered(number), source, **options))

    def rollback(self, **options):
        return self.run(self.policies.rollback(**options))

    @property
    def state(self):
        return self.policies.current.version, self.applied[-1].admission.short_tokens


@pytest.fixture(params=["folder", "uri"])
def state_dir(request, tmp_path):
    return tmp_path / "state [1]" if request.param == "folder" else f"memory://{uuid4().hex}"


def test_policies_history_and_pin_return_after_a_restart(state_dir):
    first = Router(state_dir)
    first.swap(20)
    first.swap(30, "tuner")
    first.run(first.policies.pin(True))

    second = Router(state_dir)
    assert second.state == (3, 30)
    assert [version.source for version in second.policies.history()] == [
        "tuner",
        "operator",
        "settings",
    ]
    with pytest.raises(SwapRefused, match="pinned"):
        second.swap(40, "tuner")
    assert second.swap(40).version == 4
    second.run(second.policies.pin(False))
    assert Router(state_dir).swap(50, "tuner").version == 5


def test_rollbacks_walk_back_past_trials(tmp_path):
    router = Router(tmp_path)
    router.swap(20)
    router.swap(99, "trial")
    router.swap(30)
    assert [router.rollback().policy for _ in range(2)] == [numbered(20), numbered(1)]
    with pytest.raises(SwapRefused, match="no earlier policy"):
        router.rollback()
    assert router.state == (6, 1)


def test_a_restart_ends_a_trial(tmp_path):
    router = Router(tmp_path)
    router.swap(20)
    router.swap(99, "trial")
    assert Router(tmp_path).state == (4, 20)


def test_of_two_writers_on_one_base_the_second_is_refused(tmp_path):
    router = Router(tmp_path)

    async def race():
        swaps = (router.policies.swap(numbered(n), "tuner", base=1) for n in (20, 30))
        return await asyncio.gather(*swaps, return_exceptions=True)

    assert isinstance(router.run(race())[1], StaleVersion)
    assert router.state == Router(tmp_path).state == (2, 20)


def test_a_swap_whose_caller_leaves_is_not_left_half_done(tmp_path):
    router, writing, go_on = Router(tmp_path), threading.Event(), threading.Event()
    save = router.store.save
    router.store.save = lambda version: (writing.set(), go_on.wait(), save(version))

    async def leave():
        caller = asyncio.create_task(router.policies.swap(numbered(20), "operator"))
        await asyncio.to_thread(writing.wait)
        caller.cancel()
        go_on.set()
        await router.policies.pin(False)

    router.run(leave())
    assert router.state == Router(tmp_path).state == (2, 20)


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[: len(text) // 2],
        lambda text: "\0" * len(text),
        lambda text: "[" * 100_000,
        lambda text: text.replace('"short_tokens": 30', '"short_tokens": NaN'),
        lambda text: text.replace('"format_version": 1', '"format_version": 2'),
        lambda text: text.replace('"version": 3', '"version": 2'),
    ],
)
def test_a_damaged_file_falls_back_loudly_and_is_kept(tmp_path, damage, monkeypatch):
    router, errors = Router(tmp_path), []
    router.swap(20)
    router.swap(30)
    path = tmp_path / "policies" / "00000003.json"
    path.write_text(damaged := damage(path.read_text()))
    monkeypatch.setattr(policies_module.logger, "error", lambda text, *a: errors.append(text % a))

    restarted = Router(tmp_path)
    assert restarted.state == (4, 20)
    assert "version 3 is damaged" in restarted.policies.current.note
    assert path.name in errors[0]
    assert path.read_text() == damaged


def test_without_storage_a_swap_is_refused_but_a_return_to_safety_is_not(tmp_path):
    router = Router(tmp_path / "state")
    router.swap(99, "trial")
    (tmp_path / "state").rename(tmp_path / "gone")
    (tmp_path / "state").touch()
    with pytest.raises(Unwritable, match="state_dir"):
        router.swap(30)
    assert router.state == (2, 99)
    router.rollback(must_store=False)
    assert router.state == (3, 1)


def test_old_versions_are_pruned_but_not_the_way_back(tmp_path, monkeypatch):
    monkeypatch.setattr(policies_module, "KEPT_VERSIONS", 4)
    router = Router(tmp_path)
    router.swap(20)
    for _ in range(10):
        router.swap(99, "trial")
        router.rollback()
    assert len(list((tmp_path / "policies").iterdir())) == 5
    assert Router(tmp_path).rollback().policy == numbered(1)


def test_the_first_stored_format_stays_readable(tmp_path):
    (tmp_path / "policies").mkdir()
    stored = {"format_version": 1, "version": 7, "at": 1.5, "source": "tuner", "note": ""}
    stored |= {"parent": 6, "policy": {"admission": {"short_tokens": 70}}}
    (tmp_path / "policies" / "00000007.json").write_text(json.dumps(stored))
    assert Router(tmp_path).state == (7, 70)
