"""setup.cfg against the imports in the source."""

import ast
import configparser
import sys
from importlib.metadata import packages_distributions, version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def requirements():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    return [Requirement(line) for line in config["options"]["install_requires"].split()]


def imported():
    for folder in ("shard_nipype", "interfaces", "workflows"):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import):
                    yield from (alias.name.partition(".")[0] for alias in node.names)
                elif isinstance(node, ast.ImportFrom) and not node.level:
                    yield node.module.partition(".")[0]


def test_all_that_is_imported_is_declared():
    declared = {canonicalize_name(each.name) for each in requirements()}
    providers = packages_distributions()
    modules = set(imported()) - sys.stdlib_module_names - {"shard_nipype"}
    assert "numpy" in modules
    assert not [x for x in modules if not declared & set(map(canonicalize_name, providers[x]))]


def test_each_requirement_has_a_lower_bound_that_the_tested_version_meets():
    for requirement in requirements():
        assert ">=" in {bound.operator for bound in requirement.specifier}, requirement
        assert version(requirement.name) in requirement.specifier, requirement
