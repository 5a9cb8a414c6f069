"""`files/` was written by release 980efd7, and must open whole in every later one."""

import json
import shutil
from pathlib import Path

import yaml

from ewsjf_ray.config import load_settings
from ewsjf_ray.policies.store import PolicyStore
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.profiles import load_profile
from ewsjf_ray.tuning.edits import dotted
from ewsjf_ray.tuning.results import earlier_best
from ewsjf_ray.workloads.readers import read_trace

FILES = Path(__file__).parent / "files"
ARGS = yaml.safe_load((FILES / "serve_config.yaml").read_text())["applications"][0]["args"]


def holds(whole, part):
    return dict(dotted(part)).items() <= dict(dotted(whole)).items()


def stored(path):
    return json.loads((FILES / path).read_text())


def test_its_policies_keep_their_values():
    versions, _, pinned = PolicyStore(str(FILES / "state")).load()
    assert pinned
    for number, version in zip((1, 2), versions, strict=True):
        assert holds(version.model_dump(), stored(f"state/policies/0000000{number}.json"))
    assert earlier_best(str(FILES / "state")) == []
    winner = stored("state/tuning/round-20261201-120000-abcd/policy.json")
    assert holds(Policy.model_validate(winner).model_dump(), winner)


def test_its_trace_and_profile_open_whole():
    lines = [json.loads(line) for line in (FILES / "trace.jsonl").read_text().splitlines()[1:]]
    reading = read_trace(FILES / "trace.jsonl")
    assert [
        (row.prompt_tokens, row.output_tokens, [*row.blocks]) for row in reading.trace.requests
    ] == [(line["prompt_tokens"], line["output_tokens"], line["blocks"]) for line in lines]
    assert holds(load_profile(str(FILES / "profile.json")).model_dump(), stored("profile.json"))


def test_its_guard_settings_keep_their_values():
    guard = load_settings({"scheduler": {"guard": {"overdue_after": "2s"}}}).scheduler.guard
    assert (guard.overdue_after, guard.share) == (2, 0.6)


def test_its_config_serves_with_its_tuned_policy_and_an_untuned_one_gets_the_new_default(
    ray_cluster, tmp_path
):
    state = shutil.copytree(FILES / "state", tmp_path / "state")
    with ray_cluster.serve(ARGS | {"state_dir": str(state)}) as app:
        page = app.get("/", headers={"Accept": "text/html"})
        assert (page.url, page.status_code) == (f"{app.url}/ewsjf/ui", 200)
        call = {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 2}
        assert app.post("/v1/chat/completions", json=call).status_code == 200
        assert holds(
            app.get("/ewsjf/policy").json(), stored("state/policies/00000002.json")["policy"]
        )

    (state / "policies/00000002.json").unlink()
    with ray_cluster.serve(ARGS | {"state_dir": str(state)}) as app:
        assert app.get("/ewsjf/policy").json() == Policy().model_dump()
