"""The wheel, outside the checkout. test_pod.py serves and tunes from it."""

import ast
import json
import re
import subprocess
import sys
import zipfile
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.shipping.manifests import ROOT


def ewsjf(installed, folder, *words):
    return subprocess.run([installed / "ewsjf", *words], cwd=folder, capture_output=True, text=True)


def brought_in(requirements, extras=("",), seen=None):
    """The (distribution, extra) pairs that installing these requirements gives."""
    seen = set() if seen is None else seen
    for wanted in map(Requirement, requirements or []):
        if not wanted.marker or any(wanted.marker.evaluate({"extra": e}) for e in extras):
            name = canonicalize_name(wanted.name)
            if new := {(name, extra) for extra in ("", *wanted.extras)} - seen:
                seen |= new
                brought_in(metadata.requires(name), [extra for _, extra in new], seen)
    return seen


def imported_by(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def test_every_import_is_met_without_the_test_extra(wheel):
    with zipfile.ZipFile(wheel) as archive:
        texts = {name: archive.read(name).decode() for name in archive.namelist()}
    (description,) = (text for name, text in texts.items() if name.endswith("/METADATA"))
    present = {
        name for name, _ in brought_in(re.findall("^Requires-Dist: (.*)", description, re.M))
    }
    modules = {m for name, text in texts.items() if name.endswith(".py") for m in imported_by(text)}
    providers = metadata.packages_distributions()
    for module in modules - sys.stdlib_module_names - {"ewsjf_ray"}:
        assert present & set(map(canonicalize_name, providers[module])), module


def test_init_writes_the_starter_config_and_overwrites_nothing(installed, tmp_path):
    written = tmp_path / "serve_config.yaml"
    assert ewsjf(installed, tmp_path, "init").returncode == 0
    assert written.read_bytes() == (ROOT / "serve_config.yaml").read_bytes()

    written.write_text("edited")
    again = ewsjf(installed, tmp_path, "init", ".")
    assert (again.returncode, written.read_text()) == (2, "edited")
    assert "exists" in again.stderr

    nowhere = ewsjf(installed, tmp_path, "init", "missing/config.yaml")
    assert nowhere.returncode == 2
    assert "missing/config.yaml: No such file" in nowhere.stderr


def test_simulates(installed, tmp_path):
    result = ewsjf(installed, tmp_path, "simulate", "mixed", "--requests=200", "--json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)
