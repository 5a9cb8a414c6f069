"""Small periodic tuning rounds back to back under `serve run`, the third of them killed.

python -m benchmarks.tuning_live
"""

import time

import typer

from ewsjf_ray.workloads.generators import Mix, mixed
from tests.harness import serve_run
from tests.harness.operating import driver_of, failures, rounds, traffic, tuning_jobs

ENGINE = {"replicas": 2, "profile": "llama3.1-8b-a100"}
MIX = Mix(mean_output=16)
"""The mixed workload with shorter replies, so that relaying tokens leaves CPU for the trials."""


def main(count: int = 20):
    tuning = {"every": 1, "trials": 2, "min_requests": 20, "replay_requests": 200}
    tuning |= {"keep_rounds": 5, "min_gain": 1}
    seen, most_at_once, killed = {}, 0, False
    with (
        serve_run({"engine": ENGINE, "tuning": tuning}) as service,
        traffic(service, mixed(50_000, 5, mix=MIX)) as run,
    ):
        while sum(bool(job["end_time"]) for job in seen.values()) < count:
            jobs = tuning_jobs(service)
            seen |= {job["submission_id"]: job for job in jobs}
            most_at_once = max(most_at_once, sum(not job["end_time"] for job in jobs))
            if len(seen) == 3 and not killed and (driver := driver_of(service, jobs[-1])):
                driver.kill()
                killed = True
            time.sleep(0.5)
        ended = [job for job in seen.values() if job["end_time"]]
        print("Statuses:", [job["status"] for job in ended])
        print("Distinct processes:", len({job["driver_info"]["pid"] for job in ended}))
        print("Most at once:", most_at_once)
        print(f"Kept: {len(rounds(service))} folders and {len(jobs)} jobs")
        print("Policy version:", service.status()["policy_version"])
        print(f"{len(failures(run))} of {len(run.calls)} requests failed.")


if __name__ == "__main__":
    typer.run(main)
