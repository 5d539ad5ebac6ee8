"""Imports run one way, and importing the package does nothing but define it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxepi

PACKAGE = Path(jaxepi.__file__).parent
ORDER = [
    *("_version", "checks", "readers", "storage", "plotting", "arrays", "population", "network", "processes", "engine"),
    *("results", "runs", "calibration", "loading", "models", "__init__", "reports", "cli", "__main__"),
]
NETWORK_ORDER = ["law", "layer", "features", "pairsets", "formula", "sampling", "fitting", "given", "diagnostics"]
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imported(path):
    """The full names that a file imports, wherever in it."""
    for node in ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def part_of(path):
    return path.parts[0].removesuffix(".py")


def test_every_part_imports_only_from_those_before_it():
    for path in SOURCES:
        for name in imported(path):
            package, _, rest = name.partition(".")
            target = rest.partition(".")[0] if rest.partition(".")[0] in ORDER else "__init__"
            if package == "jaxepi" and part_of(path) != "models":
                assert ORDER.index(target) <= ORDER.index(part_of(path)), f"{path} imports {name}"


def test_the_parts_of_the_network_package_do_too():
    for path in SOURCES:
        for name in imported(path):
            if part_of(path) == "network" and name.startswith("jaxepi.network."):
                source = path.parts[1].removesuffix(".py")
                assert NETWORK_ORDER.index(name.split(".")[2]) <= NETWORK_ORDER.index(source), f"{path} imports {name}"


def test_the_models_use_the_public_names_alone():
    for path in SOURCES:
        if part_of(path) == "models":
            inside = [name for name in imported(path) if name.startswith("jaxepi.")]
            assert all(name.startswith("jaxepi.models.") for name in inside), path
            tree = ast.parse((PACKAGE / path).read_text(encoding="utf-8"))
            used = [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
            assert not [name for name in used if name.startswith("_") and not name.endswith("__")], path


@pytest.mark.parametrize("part", ["arrays", "processes"])
def test_code_under_jit_keeps_clear_of_tables_files_and_plots(part):
    found = {name.partition(".")[0] for path in SOURCES if part_of(path) == part for name in imported(path)}
    assert not found & {"pandas", "pyarrow", "matplotlib", "pathlib"}


def test_importing_changes_no_jax_setting_and_loads_no_optional_package():
    code = (
        "import jax, sys; before = dict(jax.config.values); import jaxepi; "
        "assert dict(jax.config.values) == before; "
        "assert not {'dask', 'matplotlib.pyplot', 'networkx', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
