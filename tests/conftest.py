import contextlib
import functools
import logging
import os
import sys
from pathlib import Path

import jax
import matplotlib
import pytest

from jaxepi.arrays import devices
from jaxepi.compiling import executables, loop
from jaxepi.engine import engine

matplotlib.use("Agg")

_USERS_OPTIONS = executables._CPU_OPTIONS


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test's code as it is compiled for users")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests run small models for a moment, so their time goes on compiling. Unoptimised, that takes a third."""
    quick = not (item.config.getoption("optimised") or item.get_closest_marker("optimised"))
    if quick != jax.config.values["jax_disable_most_optimizations"]:
        # The two kinds of code may round differently, so neither takes over from the other.
        engine._kept.clear()
        loop._lent.clear()
    jax.config.update("jax_disable_most_optimizations", quick)
    executables._CPU_OPTIONS = _USERS_OPTIONS | (_quick_options() if quick else {})


@functools.cache
def _quick_options():
    """Those of XLA's options that shorten compiling which this version of it knows."""
    known = {}
    for name, value in {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Compiled code is kept in a new folder, which the workers of one run of the tests and their children share."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        jax.config.update("jax_compilation_cache_dir", folder)
        yield


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("/backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def notes():
    """A list that gains the text of each note to the user."""
    seen, handler = [], logging.Handler()
    handler.emit = lambda record: seen.append(record.getMessage())
    logging.getLogger("jaxepi").addHandler(handler)
    yield seen
    logging.getLogger("jaxepi").removeHandler(handler)


@pytest.fixture(scope="session")
def real_data():
    """The folder of downloaded surveillance and demographic files, which the project does not ship."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files are not beside the checkout")
    return folder


@pytest.fixture
def accelerator(monkeypatch):
    """A function that has the CPU run the code that an accelerator would get."""

    def pretend():
        real = devices.is_accelerator
        for module in list(sys.modules.values()):
            if module and module.__name__.startswith("jaxepi") and getattr(module, "is_accelerator", None) is real:
                monkeypatch.setattr(module, "is_accelerator", lambda device: True)
        monkeypatch.setattr(engine, "_kept", [])

    return pretend
