"""The closed loop through real Serve, Tune and Ray jobs. One application under steady traffic."""

import json
import re
import sys
from pathlib import Path

import psutil
import pytest
import requests

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.workloads.generators import Mix, mixed
from ewsjf_ray.workloads.readers import read_trace
from tests.harness import free_port, wait_until, write_profile
from tests.harness.operating import (
    ADMIN,
    ADMIN_KEY,
    driver_of,
    failures,
    put_policy,
    rounds,
    traffic,
    tuning_jobs,
    wait_until_ended,
)
from tests.learning.monitored import POOR

TUNE_JOBS = Path(__file__).parents[2] / "tune_jobs"
TUNING = {"every": None, "trials": 2, "min_requests": 120, "replay_requests": 600, "watch": 1}
# No search would choose this policy, so it goes in by the call that ends a round.
PROMOTE = """
import sys, ray
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.queue_manager.tuning.client import ServedApplication

ray.init()
name, policy, base = sys.argv[1:]
ServedApplication(name).promote(Policy.model_validate_json(policy), "", int(base), watch_s=90)
"""


@pytest.fixture(scope="module")
def app(ray_cluster, tmp_path_factory):
    profile = write_profile(tmp_path_factory.mktemp("engine") / "fast.json", prefill_token_s=8e-5)
    args = {"engine": {"replicas": 1, "profile": profile}, "tuning": TUNING}
    with ray_cluster.serve(args, env={"EWSJF_ADMIN_KEY": ADMIN_KEY}) as app:
        yield app


@pytest.fixture(scope="module", autouse=True)
def load(app):
    with traffic(app, mixed(30_000, 12, mix=Mix(mean_output=4))) as run:
        wait_until(lambda: len(run.calls) > 150, 300)
        yield run


def ewsjf(app, *words):
    env = app.ray.env | {"EWSJF_ADMIN_KEY": ADMIN_KEY}
    done = app.ray.run("ewsjf", *words, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def live_policy(app):
    return Policy.model_validate(app.get("/ewsjf/policy").json())


def rewards_in_tensorboard(app, runs):
    port = free_port()
    url = f"http://127.0.0.1:{port}/data/plugin/scalars/scalars"

    def reward(run):
        reply = requests.get(url, {"run": run, "tag": "ray/tune/reward"}, timeout=60)
        return reply.ok and reply.json()[0][-1]

    logs = app.state_dir / "tuning"
    with app.ray.spawn("tensorboard", "--logdir", logs, "--host=127.0.0.1", "--port", port):
        return {run: wait_until(lambda run=run: reward(run)) for run in runs}


def test_a_winner_that_harms_users_is_rolled_back_with_its_tuner_gone(app, load):
    version = app.status()["policy_version"]
    done = app.ray.run(sys.executable, "-c", PROMOTE, app.name, POOR.model_dump_json(), version)
    assert done.returncode == 0, done.stderr
    wait_until(lambda: not app.status()["tuning"]["watching"], 300, every=0.5)

    rollback, winner, *_ = app.status()["tuning"]["history"]
    assert (rollback["source"], winner["source"]) == ("rollback", "tuner")
    assert re.match(f"back to version {version}: (short|long) requests waited", rollback["note"])
    assert live_policy(app) == Policy()
    assert failures(load) == []


def test_100_swaps_fail_no_request(app, load):
    first = app.status()["policy_version"]
    policies = [POOR.model_dump(), Policy().model_dump()]
    versions = [put_policy(app, policies[swap % 2]) for swap in range(100)]
    wait_until_ended(load, 300)
    assert versions == list(range(first + 1, first + 101))
    assert failures(load) == []


def test_queues_are_learned_and_the_trace_reads_back(app, load, tmp_path):
    wait_until(lambda: any(not queue["bubble"] for queue in app.status()["queues"]), 300)
    assert app.get("/ewsjf/trace").status_code in (401, 403)
    (tmp_path / "trace.jsonl").write_bytes(app.get("/ewsjf/trace", headers=ADMIN).content)
    recorded = read_trace(tmp_path / "trace.jsonl").trace.requests
    sent = {(r.prompt_tokens, r.output_tokens) for r in load.trace.requests[: len(load.calls)]}
    assert len(recorded) > 50
    assert {(r.prompt_tokens, r.output_tokens) for r in recorded} <= sent


def test_the_script_promotes_and_leaves_results_for_tune_and_tensorboard(app):
    put_policy(app, POOR.model_dump())
    done = app.ray.run(sys.executable, TUNE_JOBS / "meta_optimize.py", "--trials", 6)
    assert done.returncode == 0, done.stderr
    assert "Promoted" in done.stdout

    folder = rounds(app)[-1]
    assert live_policy(app) == Policy.model_validate_json((folder / "policy.json").read_text())
    assert app.status()["tuning"]["last_round"]["promoted"]
    assert json.loads((folder / "round.json").read_text())["trials"] == 6
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    listed = app.ray.run("tune", "list-trials", folder, "--columns", "trial_id,reward,user")
    assert all(trial.name.removeprefix("trial-") in listed.stdout for trial in folder.glob("tri*"))
    rewards = {
        f"{folder.name}/{path.parent.name}": json.loads(path.read_text().splitlines()[0])["reward"]
        for path in folder.glob("trial-*/result.json")
    }
    assert len(rewards) == 6
    assert rewards_in_tensorboard(app, rewards) == pytest.approx(rewards)


def test_a_submitted_job_respects_the_pin(app):
    version = put_policy(app, POOR.model_dump())
    ewsjf(app, "policy", "pin", "--url", app.url)
    submit = ("ray", "job", "submit", "--working-dir", TUNE_JOBS, "--")
    script = (sys.executable, "meta_optimize.py", "--experiment", "replay.yaml", "--trials", 2)
    done = app.ray.run(*submit, *script)
    ewsjf(app, "policy", "pin", "--off", "--url", app.url)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "No change" in done.stdout
    assert app.status()["policy_version"] == version


def test_live_trials_run_on_the_router_and_a_killed_tuner_leaves_the_good_policy(app, tmp_path):
    good = Policy()
    version = put_policy(app, good.model_dump())
    (tmp_path / "live.yaml").write_text("{mode: live, trials: 50, trial_interval: 5s}")
    tuner = app.ray.spawn("ewsjf", "tune", "--experiment", tmp_path / "live.yaml")
    wait_until(lambda: tuner.check_running() or live_policy(app) != good, 400, every=0.2)
    assert "Trial 1 of 50" in wait_until(lambda: "Trial" in tuner.output() and tuner.output())
    assert psutil.Process(tuner.pid).nice() == 19
    tuner.kill()

    wait_until(lambda: not app.status()["tuning"]["on_trial"], 120)
    assert live_policy(app) == good
    history = app.get("/ewsjf/policy/history").json()["versions"]
    sources = [entry["source"] for entry in history if entry["version"] > version]
    assert sources[:4] == ["rollback", "trial"] * 2


def test_periodic_rounds_outlast_a_killed_one_and_are_pruned(app, load):
    version = put_policy(app, Policy().model_dump())
    tuning = {"every": 1, "min_requests": 20, "keep_rounds": 2, "min_gain": 1}
    app.ray.deploy(app, deployments=[{"name": "Router", "user_config": {"tuning": tuning}}])
    seen = {}

    def watch():
        jobs = tuning_jobs(app)
        assert sum(job["status"] in ("PENDING", "RUNNING") for job in jobs) <= 1
        seen.update({job["submission_id"]: job for job in jobs})
        return jobs

    wait_until(lambda: (jobs := watch()) and driver_of(app, jobs[0]), 300, every=0.2).kill()
    wait_until(lambda: watch() and len(seen) >= 3, 400, every=0.5)
    app.ray.deploy(app, deployments=[{"name": "Router", "user_config": {}}])

    killed, second, _ = seen.values()
    assert (killed["status"], second["status"]) == ("FAILED", "SUCCEEDED")
    assert killed["driver_info"]["pid"] != second["driver_info"]["pid"]
    assert ADMIN_KEY not in json.dumps(second)
    assert len(tuning_jobs(app)) <= 2
    assert len(rounds(app)) <= 2
    assert app.status()["policy_version"] == version
    wait_until(lambda: all(job["end_time"] for job in tuning_jobs(app)), 300, every=0.5)
    assert failures(load) == []
