"""The wheel, and an environment outside the checkout that holds it."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from tests.shipping.manifests import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index"]


def build_wheel(folder):
    """Builds from the files that the Dockerfile copies, so that it cannot miss one."""
    source = folder / "source"
    source.mkdir()
    for line in (ROOT / "k8s/Dockerfile").read_text().splitlines():
        if line.startswith("COPY") and line.split()[-1].startswith("/src/"):
            for name in line.split()[1:-1]:
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(
                    ROOT / name, source / name
                )
    subprocess.check_call([*PIP, "wheel", *OFFLINE, "--no-build-isolation", "-w", folder, source])
    shutil.rmtree(source)
    (wheel,) = folder.glob("*.whl")
    return wheel


def install(wheel, folder):
    """Returns the new `bin`. The dependencies are borrowed from this Python, not fetched again."""
    venv.create(folder, symlinks=True)
    python = folder / "bin/python"
    subprocess.check_call([*PIP, "--python", python, "install", *OFFLINE, wheel])
    # A folder named in a .pth file has its own .pth files ignored, and with them the checkout.
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    for name in ("ray", "serve"):
        script = Path(shutil.copy(Path(sysconfig.get_path("scripts"), name), python.parent))
        script.write_text(f"#!{python}\n{script.read_text()}")
    return python.parent
