import os
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from tests.harness import RayCluster
from tests.harness.silent_call import silent_call_on
from tests.shipping.manifests import tool

# Settling a vLLM backend asks the Hub for the model's config.
os.environ["HF_HUB_OFFLINE"] = "1"

SLOW_FIXTURES = {"ray_cluster", "pod", "wheel", "browser"}
SLOW_FILES = {
    "test_applications.py",
    "test_cluster.py",
    "test_real_vllm.py",
    "test_same_as_vllm.py",
}
QUICK_THROUGH_SERVE = {"test_requests.py"}
"""So that even the quick tests send real calls through a real Serve instance."""
OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        needs_ray = SLOW_FIXTURES & set(item.fixturenames) or item.path.name in SLOW_FILES
        if needs_ray and item.path.name not in QUICK_THROUGH_SERVE:
            item.add_marker(pytest.mark.slow)
    items.sort(key=turn)


def turn(item):
    folder, fixtures = item.path.parent.name, item.fixturenames
    return (
        "silent_call" in fixtures,
        # Trials yield the CPU, so they go before CI's other half starts its vLLM servers.
        folder != "tuning",
        # Even an idle Ray takes much of a core, so that half starts the shared one last.
        folder == "engines" and "ray_cluster" in fixtures,
    )


@pytest.fixture(scope="session")
def test_data():
    """The folder of public traces, timings and schemas."""
    folder = os.environ.get("EWSJF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set EWSJF_TEST_DATA to the folder of public test data")
    return Path(folder)


@pytest.fixture(scope="session")
def fits_openai(test_data):
    """Checks a value against a schema of OpenAI's spec, by name."""

    def with_nulls(node):
        if isinstance(node, list):
            return [with_nulls(item) for item in node]
        if not isinstance(node, dict):
            return node
        node = {key: with_nulls(value) for key, value in node.items()}
        return {"anyOf": [node, {"type": "null"}]} if node.get("nullable") is True else node

    spec = yaml.load((test_data / "openai/openapi.yaml").read_bytes(), yaml.CSafeLoader)
    components = with_nulls(spec["components"])

    def check(value, name):
        schema = {"$ref": f"#/components/schemas/{name}", "components": components}
        Draft202012Validator(schema).validate(value)

    return check


@pytest.fixture(scope="session")
def ray_cluster():
    """One node without GPUs, shared by every test: `with ray_cluster.serve(args) as app`."""
    with RayCluster() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def silent_call(ray_cluster):
    with silent_call_on(ray_cluster) as call:
        yield call


@pytest.fixture(scope="session", autouse=True)
def start_the_silent_call_early(request):
    """Its ten minutes then pass while the other tests run."""
    if any("silent_call" in item.fixturenames for item in request.session.items):
        request.getfixturevalue("silent_call")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFF_THE_NETWORK)


@pytest.fixture
def anyio_backend():
    return "asyncio"
