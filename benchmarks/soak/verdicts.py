"""What must hold at the end of a soak."""

from collections import Counter
from typing import Any

from benchmarks.soak.run import CALM, CLIENTS, EARLY, WITH_ROUTER, Soak

FLAT_MIB = 16
USAGE_KEYS = ("requests", "prompt_tokens", "output_tokens")


def billed(usage: dict[str, Any], tenant: str) -> Counter[str]:
    rows = [row for row in usage["usage"] if row["tenant"] == tenant]
    return Counter({key: sum(row[key] for row in rows) for key in USAGE_KEYS})


def verdicts(soak: Soak, status: dict[str, Any], usage: dict[str, Any]) -> dict[str, bool]:
    ours, seen = soak.counted + Counter(status["outcomes"]), soak.seen
    hang_ups = seen["hung up mid-reply"] + seen["hung up before a reply"]
    named = {"completed", "invalid_request"}
    # What ends between the last status and a kill is not counted, nor what a killed Router held.
    uncounted = 2 * CLIENTS * (soak.events["manager kills"] + soak.events["Router kills"])
    unbilled = soak.usage[EARLY]["requests"] - billed(usage, EARLY)["requests"]
    unsaved = soak.ended_before_kills
    held = ("in_flight", "sequences", "prefill_tokens")
    growth = soak.memory_between(0.9, 1) - soak.memory_between(0.6, 0.7)
    return {
        "all requests were sent in time": soak.sent == soak.requests,
        "every valid call completed, unless its client left or its Router was killed": (
            soak.sent - hang_ups == sum(seen[name] for name in (*named, WITH_ROUTER))
            and seen[WITH_ROUTER] <= CLIENTS * soak.events["Router kills"]
        ),
        "the managers counted none twice, and missed only the moments of kills": (
            ours.keys() <= {*named, "client_left"}
            and ours.total() <= soak.sent
            and -seen[WITH_ROUTER] <= seen["completed"] - ours["completed"] <= uncounted
        ),
        "no lease, queue entry or body is left": not any(
            [status["waiting"], status["waiting_bytes"]]
            + [queue["waiting"] for queue in status["queues"]]
            + [engine[name] for engine in status["engines"] for name in held]
        ),
        "the usage equals what clients saw, once no Router or manager is killed": (
            billed(usage, CALM) == soak.usage[CALM] != Counter() and not usage["unreadable"]
        ),
        "before that, it lacks at most the moments of kills": (
            -seen[WITH_ROUTER] <= unbilled <= unsaved + uncounted
        ),
        "memory is flat": bool((growth < FLAT_MIB).all()),
        "every disturbance took place": len(soak.events) == 9,
    }
