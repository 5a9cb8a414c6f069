"""Ten minutes without a byte, under the default limits. conftest.py starts it and runs it last."""

import pytest


@pytest.mark.timeout(1200)
def test_a_silent_call_keeps_its_lease_for_ten_minutes(silent_call):
    reply = silent_call.result()
    assert reply.json()["usage"]["completion_tokens"] == silent_call.tokens
    assert reply.elapsed.total_seconds() > 600
    assert silent_call.leases_seen == {((reply.headers["x-ewsjf-engine"], 1),)}
    status = silent_call.app.status()
    assert (status["outcomes"], status["retries"], status["in_flight"]) == ({"completed": 1}, 0, 0)
