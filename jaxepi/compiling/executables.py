"""Compiled functions, found by a digest of their traced code: in memory, then on disk, and only then by compiling."""

import contextlib
import functools
import os
import platform
import re
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jaxepi import jax_internals, machine, messages
from jaxepi.arrays.devices import tracing_for
from jaxepi.compiling import cache
from jaxepi.compiling.digests import digest
from jaxepi.jax_internals import Executable, Jaxpr, equations, type_of
from jaxepi.version import __version__

OfArrays = Callable[..., Sequence[jax.Array]]
Options = dict[str, Any]

_CPU_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    # Cores are used by running batches side by side, which beats splitting each small operation between threads.
    "xla_cpu_multi_thread_eigen": False,
    # For the same reason kernels are ordered to reuse memory, which keeps it in the cache, and not to run at once.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_CPU_PASSES_OFF = (
    "cpu-parallel-task-assigner",  # It splits long kernels between threads, and their halves do not vectorise.
    "cse_barrier_expander",  # It removes optimisation barriers, so each consumer of a draw recomputes it.
    "small-while-loop-hoisting",  # It cannot cope with barriers.
    "while-loop-invariant-code-motion",  # Each small operation that it hoists becomes a kernel to compile.
)
# This pass splits a reduction into several kernels. Only a long sum of floats needs it, to stay accurate.
_TREE_SUMS, _LONG_SUM = "tree_reduction_rewriter", 256
# Any setting of JAX may change what is compiled, but for those that say where things go and what is shown.
_IDLE_SETTINGS = re.compile("cache|log_|logging|traceback|platform|default_device|default_prng|dump|explain")
_MOST_KEPT = 256


_kept: dict[tuple[str, jax.Device], Future[Executable]] = {}
_keeping = threading.Lock()


def options(device: jax.Device, jaxpr: Jaxpr | None = None) -> Options:
    """Compiler options for a device, and for some code if that is known."""
    sums = [x for x in equations(jaxpr) if x.primitive.name == "reduce_sum"] if jaxpr else None
    ends = [(type_of(x.invars[0]), type_of(x.outvars[0])) for x in sums or ()]
    long = sums is None or any(a.dtype.kind == "f" and a.size > _LONG_SUM * b.size for a, b in ends)
    passes = ",".join(_CPU_PASSES_OFF if long else (*_CPU_PASSES_OFF, _TREE_SUMS))
    return _CPU_OPTIONS | {"xla_disable_hlo_passes": passes} if device.platform == "cpu" else _command_buffers()


def _command_buffers() -> Options:
    wanted = os.environ.get("JAXEPI_COMMAND_BUFFERS", "0")
    if wanted not in ("", "0", "1"):
        raise ValueError(f"JAXEPI_COMMAND_BUFFERS is 0 or 1, not {wanted!r}.")
    return {"xla_gpu_enable_command_buffer": "FUSION,CONDITIONAL,WHILE"} if wanted == "1" else {}


def executable(
    code: str | None, function: OfArrays, shapes: Sequence[jax.ShapeDtypeStruct], device: jax.Device
) -> Future[Executable]:
    """Start compiling a function of arrays for a device, in another thread, unless the result is cached.

    Args:
        code: a digest of all that the function does and of its shapes, or None if nothing can be reused.
        function: gives a list of arrays. It is traced only if it has to be compiled.
        shapes: the shape and type of each argument.
        device: where it runs.
    """
    if code is None:
        return _compilers().submit(_compile, _lowered(function, shapes, device), device, None)
    key = _key(code, device)
    with _keeping:
        found = _kept.pop((key, device), None)
        if found is None or (found.done() and found.exception()):
            found = _loaded(key, device) or _compilers().submit(
                _compile, _lowered(function, shapes, device), device, key
            )
        _kept[key, device] = found
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
        return found


def exists(code: str | None, device: jax.Device) -> bool:
    """Whether a function has been compiled, by this process or another."""
    if code is None:
        return False
    key = _key(code, device)
    return (key, device) in _kept or cache.read(key) is not None


def _key(code: str, device: jax.Device) -> str:
    now = jax_internals.settings()
    chosen = [(name, str(now[name])) for name in _setting_names() if now[name]]
    return digest(code, chosen, options(device), _environment(device))


@functools.cache
def _setting_names() -> list[str]:
    # They are listed once, since importing a part of JAX can add more.
    return sorted(name for name in jax_internals.settings() if not _IDLE_SETTINGS.search(name))


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    # With threads to spare, a long compilation does not queue behind short ones.
    return machine.threads(machine.cores() + 2)


def _lowered(
    function: OfArrays, shapes: Sequence[jax.ShapeDtypeStruct], device: jax.Device
) -> tuple[jax.stages.Lowered, Options]:
    def named(*arguments: jax.Array) -> Sequence[jax.Array]:
        return function(*arguments)

    # An executable loaded from JAX's own persistent cache serialises without its machine code. A unique name makes that
    # cache miss.
    named.__name__ = f"jaxepi_{uuid.uuid4().hex[:12]}" if jax_internals.can_store(device) else "jaxepi"
    sharding = jax_internals.sharding_on(device)
    placed = [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding) for each in shapes]
    with tracing_for(device):
        traced = jax.jit(named, keep_unused=True, out_shardings=sharding).trace(*placed)
        return traced.lower(), options(device, traced.jaxpr.jaxpr)


def _compile(prepared: tuple[jax.stages.Lowered, Options], device: jax.Device, key: str | None) -> Executable:
    lowered, chosen = prepared
    while True:
        try:
            compiled = Executable(lowered.compile(chosen))
            break
        except Exception as error:  # Which kind depends on the version of JAX.
            if not (dropped := [name for name in chosen if name in str(error)]):
                raise
            chosen = {name: value for name, value in chosen.items() if name not in dropped}
            _say_dropped(dropped[0])
    if key is not None and cache.folder() and jax_internals.can_store(device) and (stored := compiled.stored(device)):
        cache.write(key, stored)
    machine.release_memory()
    return compiled


@functools.cache
def _say_dropped(option: str) -> None:
    messages.say(
        f"JAX {jax.__version__} refuses the compiler option {option}. Runs go on without it, and may be slower."
    )


def _loaded(key: str, device: jax.Device) -> Future[Executable] | None:
    stored = cache.read(key) if jax_internals.can_store(device) else None
    if not (loaded := stored and Executable.loaded(stored, device)):
        return None  # An entry that XLA refuses is compiled again and replaced.
    found: Future[Executable] = Future()
    found.set_result(loaded)
    return found


@functools.cache
def _environment(device: jax.Device) -> str:
    """A digest of what compiled code depends on besides its jaxpr. Machines of several kinds may share a cache."""
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))})
    # The package's batching rules and its loop over steps are applied after tracing, so no jaxpr digest covers them.
    # Their source is hashed instead.
    files = [file for part in ("arrays", "compiling") for file in (Path(__file__).parents[1] / part).glob("*.py")]
    rules = [file.read_text(encoding="utf-8") for file in sorted(files)]
    versions = (__version__, jax_internals.VERSIONS, jax_internals.driver_of(device))
    target = (platform.machine(), processor, device.platform, device.device_kind, device.id)
    return digest(versions, target, os.environ.get("XLA_FLAGS"), rules)
