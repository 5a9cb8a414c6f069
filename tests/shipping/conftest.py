import json
import os

import pytest

from tests import harness
from tests.harness.processes import HOST
from tests.shipping.commands import serve_deploy, succeed
from tests.shipping.installation import build_wheel, install
from tests.shipping.manifests import groups, in_the_image, only, serve_config

OVERLAY = "overlays/no-gpu"
SECRETS = {"EWSJF_API_KEY": "the-api-key", "EWSJF_ADMIN_KEY": "the-admin-key"}


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="session")
def installed(wheel, tmp_path_factory):
    """The `bin` of an environment that holds the wheel."""
    return install(wheel, tmp_path_factory.mktemp("environment"))


@pytest.fixture(scope="package")
def pod(installed):
    """The GPU-less overlay's pod, as local processes. Addresses, `state_dir` and `slo` differ."""
    config, local = serve_config(OVERLAY), harness.serve_config()
    config["http_options"] = {"host": HOST, "port": harness.free_port()}
    ports = local["controller_options"]["runtime_env"]["env_vars"]
    env = {name: value for name, value in ports.items() if name.endswith("_PORT")}
    env |= only(OVERLAY, "ConfigMap")["data"] | SECRETS
    env["RAY_SERVE_HAPROXY_BINARY_PATH"] = str(in_the_image(env["RAY_SERVE_HAPROXY_BINARY_PATH"]))
    env["PATH"] = os.pathsep.join([str(installed), os.environ["PATH"]])
    (head,) = groups(OVERLAY)

    with harness.RayCluster(cpus=head["rayStartParams"]["num-cpus"], env=env, config=config) as ray:
        (entry,) = config["applications"]
        entry["args"]["state_dir"] = str(ray.folder / "state")
        entry["args"]["slo"] = {"ttft": "1s", "tpot": "200ms"}
        app = harness.Application(ray, entry, SECRETS["EWSJF_API_KEY"])
        serve_deploy(app)
        app.wait_until_ready()
        yield app


@pytest.fixture(scope="package")
def traffic(pod):
    """Overloads the pod for a while, and returns the load client's report."""
    return json.loads(
        succeed(pod, "ewsjf", "bench", "--url", pod.url, "--requests=200", "--rate=40", "--json")
    )
