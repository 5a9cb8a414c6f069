"""Each folder was written by the release of that name, and must open whole in every later one."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest
import yaml

from ewsjf_ray.config import load_settings
from ewsjf_ray.policies.store import PolicyStore
from ewsjf_ray.protocol.messages import Acquire, Finish, Resume, Retry, ToManager
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.protocol.wire import Connection
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.simulation.profiles import load_profile
from ewsjf_ray.tuning.edits import dotted
from ewsjf_ray.tuning.results import earlier_best
from ewsjf_ray.workloads.readers import read_trace
from tests.harness import free_port, simulated_engine
from tests.harness.in_process import in_process

FIRST, SECOND = (Path(__file__).parent / name for name in ("980efd7", "4b05ce6"))
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda path: path.name)


def holds(whole, part):
    return dict(dotted(part)).items() <= dict(dotted(whole)).items()


def stored(path):
    return json.loads(path.read_text())


def args_of(release):
    return yaml.safe_load((release / "serve_config.yaml").read_text())["applications"][0]["args"]


@each_release
def test_its_policies_keep_their_values(release):
    versions, _, pinned = PolicyStore(str(release / "state")).load()
    assert pinned == (release == FIRST)
    for number, version in zip((1, 2), versions, strict=True):
        assert holds(version.model_dump(), stored(release / f"state/policies/{number:08d}.json"))


def test_its_rounds_keep_their_values():
    assert earlier_best(str(FIRST / "state")) == []
    (winner,) = map(stored, FIRST.glob("state/tuning/*/policy.json"))
    assert holds(Policy.model_validate(winner).model_dump(), winner)

    (record,) = map(stored, SECOND.glob("state/tuning/*/round.json"))
    for policy, best in zip(earlier_best(str(SECOND / "state")), record["best"], strict=True):
        assert holds(policy.model_dump(), best)


@each_release
def test_its_trace_opens_whole(release):
    lines = [json.loads(line) for line in (release / "trace.jsonl").read_text().splitlines()[1:]]
    rows = read_trace(release / "trace.jsonl").trace.requests
    for row, line in zip(rows, lines, strict=True):
        assert row.prompt_tokens == line["prompt_tokens"]
        assert row.output_tokens == line["output_tokens"]
        assert list(row.blocks) == line.get("blocks", [])
        assert list(row.after) == line.get("after", [])
        assert row.sequences == line.get("sequences", 1)


@each_release
def test_its_profile_opens_whole(release):
    path = release / "profile.json"
    assert holds(load_profile(str(path)).model_dump(), stored(path))


def test_every_setting_keeps_its_value():
    guard = load_settings({"scheduler": {"guard": {"overdue_after": "2s"}}}).scheduler.guard
    assert (guard.overdue_after, guard.share) == (2, 0.6)
    settings = yaml.safe_load((SECOND / "every_setting.yaml").read_text())
    loaded = dict(dotted(load_settings(settings).model_dump()))
    assert {name: loaded[name] for name, _ in dotted(settings)} == dict(dotted(settings))


def test_its_adapters_are_loaded_and_its_status_keeps_every_key(tmp_path):
    state = shutil.copytree(SECOND / "state", tmp_path / "state")
    released = stored(SECOND / "status.json")
    with simulated_engine(step_s=0.001) as engine:
        args = {"engine": {"backend": "external", "urls": [engine.url]}, "state_dir": str(state)}
        with in_process(args, engines=1) as app:
            call = {"model": "sql", "prompt": "Hello", "max_tokens": 2}
            assert app.post("/v1/completions", json=call).status_code == 200
            assert app.post("/v1/completions", json=call | {"model": "old"}).status_code == 404
            status = app.status()
    assert released.keys() <= status.keys()
    for part in ("cache", "prefill_cost", "tuning", "limits", "recent"):
        assert released[part].keys() <= status[part].keys()
    for part in ("engines", "queues"):
        assert released[part][0].keys() <= status[part][0].keys()


@each_release
def test_its_config_serves_with_its_tuned_policy(release, ray_cluster, tmp_path):
    state = shutil.copytree(release / "state", tmp_path / "state")
    with ray_cluster.serve(args_of(release) | {"state_dir": str(state)}) as app:
        page = app.get("/", headers={"Accept": "text/html"})
        assert (page.url, page.status_code) == (f"{app.url}/ewsjf/ui", 200)
        call = {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 2}
        assert app.post("/v1/chat/completions", json=call).status_code == 200
        tuned = stored(release / "state/policies/00000002.json")["policy"]
        assert holds(app.get("/ewsjf/policy").json(), tuned)


def test_an_untuned_policy_gets_the_new_default(tmp_path):
    state = shutil.copytree(FIRST / "state", tmp_path / "state")
    (state / "policies/00000002.json").unlink()
    engine = {"backend": "external", "urls": [f"http://127.0.0.1:{free_port()}"]}
    with in_process({"engine": engine, "state_dir": str(state)}) as app:
        assert app.get("/ewsjf/policy").json() == Policy().model_dump()


def test_a_manager_reads_what_its_routers_say_during_an_upgrade():
    heard = []
    connection = Connection(msgspec.msgpack.Decoder(ToManager), lambda _, m: heard.extend(m), None)
    connection.data_received((SECOND / "router_messages.bin").read_bytes())
    sizes = Sizes(300, 50, sequences=2, prompts=1, streamed=False, blocks=(7, 8))
    acquire = Acquire(1, 0.5, "m", "team", Priority.BATCH, 900, sizes, adapter="sql")
    assert heard == [
        acquire,
        Resume(acquire, "http://engine", 44, 0.25, answered=True),
        Retry(1),
        Finish(1, Outcome.COMPLETED, "m", 2.0, 1.0, 1, 300, 90, tenant="team"),
    ]
