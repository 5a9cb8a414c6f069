"""One call that is not streamed and takes over ten minutes, with an application to itself."""

from concurrent.futures import Future
from contextlib import contextmanager, suppress
from threading import Thread

import requests

from tests.harness.engines import write_profile
from tests.harness.processes import wait_until

STEP_S, SECONDS = 1, 610


class SilentCall(Future):
    tokens = SECONDS // STEP_S

    def __init__(self, app):
        super().__init__()
        self.app = app
        self.leases_seen = set()
        """Each look at the Router, as a pair of id and lease count for each engine."""

    def send(self):
        body = {"prompt": "Take your time.", "max_tokens": self.tokens}
        try:
            self.set_result(self.app.post("/v1/completions", json=body, timeout=2 * SECONDS))
        except requests.RequestException as error:
            self.set_exception(error)

    def look(self):
        # A look may fail while another test's deployment reloads the proxy.
        with suppress(requests.RequestException):
            status = self.app.status()
            if not status["outcomes"]:
                self.leases_seen.add(tuple((e["id"], e["in_flight"]) for e in status["engines"]))
        return self.done()


@contextmanager
def silent_call_on(cluster):
    profile = write_profile(cluster.folder / "slow.json", step_s=STEP_S)
    args = {"engine": {"profile": profile}}
    with cluster.serve(args, name="silent", route_prefix="/silent") as app:
        call = SilentCall(app)
        Thread(target=call.send, daemon=True).start()
        wait_until(lambda: app.status()["in_flight"])
        Thread(target=wait_until, args=(call.look, 3 * SECONDS, None, 5), daemon=True).start()
        yield call
