"""Imports run one way, a name has one meaning, modules keep to their own underscored names,
and importing the package does nothing but define it.
"""

import ast
import collections
import functools
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxepi

PACKAGE = Path(jaxepi.__file__).parent
ORDER = [
    *(
        "version",
        "checks",
        "dates",
        "jax_internals",
        "machine",
        "messages",
        "freezing",
        "bands",
        "labelled",
        "readers",
        "storage",
        "plotting",
        "arrays",
    ),
    *("compiling", "population", "synthetic", "network", "processes", "engine", "runs", "results", "calibration"),
    *("forecasting", "simulation", "loading", "api", "models", "__init__", "reports", "cli", "__main__"),
]
NETWORK_ORDER = [
    "law",
    "index",
    "layer",
    "edges",
    "features",
    "within",
    "pairsets",
    "moves",
    "formula",
    "sampling",
    "fitting",
    "given",
    "diagnostics",
]
CALIBRATION_ORDER = [
    "priors",
    "observation",
    "unknowns",
    "problem",
    "simulator",
    "driver",
    "search",
    "samplers",
    "fits",
    "calls",
    "__init__",
]
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


@functools.cache
def nodes(path):
    return list(ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))))


def module_of(path):
    return ".".join(("jaxepi", *path.with_suffix("").parts)).removesuffix(".__init__")


def is_underscored(name):
    return name.startswith("_") and not name.endswith("__")


def imported(path):
    """The full names that a file imports, wherever in it."""
    for node in nodes(path):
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
            if package == "jaxepi":
                assert ORDER.index(target) <= ORDER.index(part_of(path)), f"{path} imports {name}"


@pytest.mark.parametrize(("package", "order"), [("network", NETWORK_ORDER), ("calibration", CALIBRATION_ORDER)])
def test_the_parts_of_the_larger_packages_do_too(package, order):
    for path in SOURCES:
        for name in imported(path):
            if part_of(path) == package and name.startswith(f"jaxepi.{package}."):
                source = path.parts[1].removesuffix(".py")
                assert order.index(name.split(".")[2]) <= order.index(source), f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and those for type checking count too."""
    modules = {module_of(path): path for path in SOURCES}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imported(path)} & modules.keys()
        for module, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(modules)


def test_no_two_classes_have_one_name():
    homes = collections.defaultdict(list)
    for path in SOURCES:
        for node in nodes(path):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(str(path))
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}


def test_no_module_uses_the_underscored_names_of_another():
    for path in SOURCES:
        own, used = {"_replace", "_asdict", "_fields"}, set()  # Those three belong to every named tuple.
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                is_defined = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
                (own if is_defined else used).add(node.attr)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
                used.add(str(getattr(node.args[1], "value", "")))
        assert not list(filter(is_underscored, used - own)), path
        assert not [name for name in imported(path) if any(map(is_underscored, name.split(".")))], path


def test_one_module_holds_every_use_of_the_insides_of_jax():
    insides = {"client", "config", "debug_info", "source_info", "runtime_executable", "execute_sharded", "sharding"}
    for path in (path for path in SOURCES if part_of(path) != "jax_internals"):
        assert not [name for name in imported(path) if re.match(r"jaxlib|jax\.(extend|core|interpreters|lib)", name)], (
            path
        )
        used = [node for node in nodes(path) if isinstance(node, ast.Attribute) and node.attr in insides]
        assert not [x for x in used if re.search("jax|device|equation|compiled", ast.unparse(x.value))], path


def test_the_models_use_the_public_names_alone():
    assert set(jaxepi.api.__all__) == set(jaxepi.__all__) - {"models", "readers", "__version__"}
    for path in SOURCES:
        if part_of(path) == "models":
            inside = [name for name in imported(path) if name.startswith("jaxepi")]
            assert all(name == "jaxepi.api" or name.startswith("jaxepi.models.") for name in inside), path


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
