"""The two pyproject.toml files and the lock file agree with the code, and with each other."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
FULL, AGENT = "pyproject.toml", "agent/pyproject.toml"


def declared(project, *extras):
    table = tomllib.loads((ROOT / project).read_text())["project"]
    lines = table["dependencies"] + [line for extra in extras for line in table["optional-dependencies"][extra]]
    return [Requirement(line) for line in lines]


def imported_packages(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module.partition(".")[0]


@pytest.mark.parametrize(
    ("project", "extras", "folders"),
    [
        pytest.param(AGENT, [], ["protocols", "agent"], id="agent"),
        pytest.param(FULL, ["dnp3", "openadr2"], ["protocols", "agent", "controller", "simulator", "cli"], id="full"),
        pytest.param(FULL, ["dev"], ["tests"], id="tests"),
    ],
)
def test_every_library_that_is_imported_is_declared(project, extras, folders):
    names = {canonicalize_name(requirement.name) for requirement in declared(project, *extras)}
    provided = {
        package
        for package, distributions in packages_distributions().items()
        if names.intersection(map(canonicalize_name, distributions))
    }
    ours = {path.name for path in (*ROOT.iterdir(), *ROOT.glob("*/wattflock*"))}
    imported = {package for folder in folders for package in imported_packages(folder)}
    assert imported - provided - ours - sys.stdlib_module_names == set()


def test_the_agent_s_wheel_asks_for_the_same_versions_as_the_full_one():
    assert set(declared(AGENT)) - set(declared(FULL)) == set()


def test_the_lock_file_has_an_allowed_version_of_every_dependency():
    locked = [Requirement(line) for line in (ROOT / "requirements.lock").read_text().splitlines()]
    for requirement in declared(FULL, "dev", "postgres"):
        name = canonicalize_name(requirement.name)
        versions = [pin.version for entry in locked if entry.name == name for pin in entry.specifier]
        assert versions, f"{name} is not locked. Run `make lock`"
        assert all(version in requirement.specifier for version in versions), f"{requirement}: run `make lock`"
