"""100,000 requests through Serve, while engines join, leave, die and are rolled.

    python -m benchmarks.soak

Clients also hang up, policies are swapped, and Routers and managers are killed. It fails unless
every request has one outcome, none fails for an engine, the usage is what the clients saw, no lease
is left and memory is flat. The engines are simulated, and far faster than any GPU.
"""

import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import typer
import uvloop

from benchmarks.output import heading, row
from benchmarks.soak.run import CALM, ENGINES, GATEWAY_KEY, ROUTERS, SLOTS, Soak, listed, run
from benchmarks.soak.verdicts import billed, verdicts
from tests.harness import RayCluster, simulated_engine, write_profile
from tests.harness.operating import ADMIN, ADMIN_KEY

PROFILE = {"step_s": 0.005, "prefill_token_s": 2e-6, "prefill_token_squared_s": 0}
PROFILE |= {"decode_sequence_s": 0, "context_token_s": 0, "max_num_seqs": SLOTS}


def main(requests: int = 100_000, max_minutes: float = 60) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        simulated_engine("--max-num-seqs", SLOTS, **PROFILE) as external,
        RayCluster() as cluster,
    ):
        profile = write_profile(Path(folder, "profile.json"), **PROFILE)
        args = {
            "engine": {
                "replicas": ENGINES,
                "profile": profile,
                "vllm_args": {"max-num-seqs": SLOTS},
            },
            "access": {"keys": [{"env": "GATEWAY_KEY", "gateway": True}]},
            "router": {"replicas": ROUTERS},
            # The history fills early, so that any later growth is a leak.
            "learning": {"history": max(requests // 10, 1), "repartition_every": 30},
        }
        keys = {"EWSJF_API_KEY": "key", "EWSJF_ADMIN_KEY": ADMIN_KEY, "GATEWAY_KEY": GATEWAY_KEY}
        with cluster.serve(args, env=keys) as app:
            started_at = time.monotonic()
            soak = Soak(app, requests, started_at + 60 * max_minutes, external.url)
            uvloop.run(run(soak))
            seconds = time.monotonic() - started_at
            time.sleep(3)
            status, usage = app.status(), app.get("/ewsjf/usage", headers=ADMIN).json()
    fifths = np.array([soak.memory_between(n / 5, (n + 1) / 5) for n in range(5)])
    router_mib, manager_mib = (", ".join(f"{mib:.0f}" for mib in each) for each in fifths.T)
    counted = soak.counted + Counter(status["outcomes"])
    checks = verdicts(soak, status, usage)
    rows = {
        "requests": f"{soak.sent:,} in {seconds:.0f} s",
        "disturbances": listed(soak.events.items()),
        "as clients saw them": listed(soak.seen.most_common()),
        "as the managers counted them": listed(counted.most_common()),
        "usage without kills, as clients saw it": listed(soak.usage[CALM].items()),
        "as billed": listed(billed(usage, CALM).items()),
        "seconds from a manager's death to a completion": ", ".join(
            f"{s:.1f}" for s in soak.outages
        ),
        "a Router's MiB, by fifth of the run": router_mib,
        "the manager's": manager_mib,
    } | {claim: "yes" if holds else "NO" for claim, holds in checks.items()}
    heading("Soak", "", "")
    for cells in rows.items():
        row(*cells)
    raise typer.Exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    typer.run(main)
