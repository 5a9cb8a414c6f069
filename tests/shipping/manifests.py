"""Renders k8s/ as `kubectl apply -k` does, and reads the result."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
OVERLAYS = sorted(f"overlays/{path.name}" for path in (ROOT / "k8s/overlays").iterdir())


def tool(name):
    """A program's path. Without it a test skips, but never in CI."""
    if path := shutil.which(name):
        return path
    stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    stop(f"{name} is not installed")


@cache
def render(folder):
    command = [tool("kubectl"), "kustomize", ROOT / "k8s" / folder]
    return list(yaml.safe_load_all(subprocess.check_output(command)))


def only(folder, kind):
    others = ("ewsjf-redis", "ewsjf-workers")
    ours = (each for each in render(folder) if each["metadata"]["name"] not in others)
    (found,) = (resource for resource in ours if resource["kind"] == kind)
    return found


def serve_config(overlay):
    return yaml.safe_load(only(overlay, "RayService")["spec"]["serveConfigV2"])


def groups(overlay):
    """The head group, then the worker groups."""
    cluster = only(overlay, "RayService")["spec"]["rayClusterConfig"]
    return [cluster["headGroupSpec"], *cluster.get("workerGroupSpecs", [])]


def container(template):
    (found,) = template["spec"]["containers"]
    return found


def in_the_image(path):
    """The file that the Dockerfile copies there."""
    return ROOT / "k8s/image" / Path(path).relative_to("/opt/ewsjf")
