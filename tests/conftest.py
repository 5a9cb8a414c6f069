import os
from pathlib import Path

import pytest

from tests.harness import RayCluster


@pytest.fixture(scope="session")
def test_data():
    """The folder of public traces, timings and schemas."""
    folder = os.environ.get("EWSJF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set EWSJF_TEST_DATA to the folder of public test data")
    return Path(folder)


@pytest.fixture(scope="session")
def ray_cluster():
    """One node without GPUs, shared by every test: `with ray_cluster.serve(args) as app`."""
    with RayCluster() as cluster:
        yield cluster


@pytest.fixture
def anyio_backend():
    return "asyncio"
