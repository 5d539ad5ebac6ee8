"""This machine's cores, devices and memory, and the settings of JAX under which the package runs on them."""

import contextlib
import ctypes
import itertools
import math
import os
import re
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import psutil

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The entries of memory.stat for what cannot be given back, in versions 2 and 1 of control groups.
_HELD = ("anon", "total_rss")
# The free bytes assumed of an accelerator that does not report its memory. If it has less, batches are halved.
_UNKNOWN_MEMORY = 4 * 10**9
# The package's code relies on JAX's defaults for these, and spare slots may hold NaN.
_SETTINGS: Any = (
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    (jax.transfer_guard, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.disable_jit, False),
    (jax.check_tracer_leaks, False),
    # This one is no default: some GPUs would otherwise multiply matrices in TF32, which keeps three decimal digits.
    (jax.default_matmul_precision, "highest"),
)
_entered = threading.local()
_memory_limit: ContextVar[float] = ContextVar("memory_limit", default=math.inf)

WORKING_COPIES = 3
"""A run's peak memory, as a rough multiple of the size of its world."""


class BatchTooWide(MemoryError):
    """A batch ran out of memory, and one with fewer replicates might fit."""


@contextlib.contextmanager
def own_settings(*, on_cpu: bool = False) -> Iterator[None]:
    """Override the user's JAX settings with the package's, as a context manager or a decorator.

    With `on_cpu`, the CPU is also made the default device.
    """
    with contextlib.ExitStack() as stack:
        for setting, value in _SETTINGS:
            stack.enter_context(setting(value))
        if on_cpu and (host := cpu()):
            stack.enter_context(jax.default_device(host))
        yield


def threads(count: int) -> ThreadPoolExecutor:
    """A thread pool with the package's JAX settings and the caller's default device, which are both thread-local."""

    def enter(device: jax.Device) -> None:
        _entered.stack = contextlib.ExitStack()
        _entered.stack.enter_context(own_settings())
        _entered.stack.enter_context(jax.default_device(device))

    return ThreadPoolExecutor(count, "jaxepi", enter, (jax.default_device.value,))


def cpu() -> jax.Device | None:
    """The CPU as a device, or None if JAX has been told to leave it out."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error says that a batch did not fit on its device."""
    refused = isinstance(error, RuntimeError | ValueError) and re.search(
        "RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)
    )
    return isinstance(error, BatchTooWide) or bool(refused)


def release_memory() -> None:
    """Give freed memory back to the system. The GNU C library would keep what each compiling thread has used."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def cores() -> int:
    """How many cores this process may use, within the CPU quota of its container or its job."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _cgroups("cpu"):
        with contextlib.suppress(ValueError):  # There is no quota, or it is "max".
            quota, period = map(int, _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
            count = min(count, -(-quota // period)) if quota > 0 else count
    return count


def devices() -> tuple[jax.Device, ...]:
    """The devices to run on: JAX's default one if the user has chosen it, and otherwise all of the default kind."""
    chosen = jax.default_device.value  # a device, a platform's name or None
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)


def free_memory(device: jax.Device | None = None) -> int:
    """The bytes that are left on an accelerator; or else for this process, within every limit that it is under."""
    if device is not None and device.platform != "cpu":
        with contextlib.suppress(Exception):  # Backends that cannot tell return None, or raise.
            stats = device.memory_stats()
            return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
        return _UNKNOWN_MEMORY
    own = psutil.Process().memory_info().rss
    free = min(psutil.virtual_memory().available, _memory_limit.get() - own)
    for group in _cgroups("memory"):
        with contextlib.suppress(ValueError):  # There is no limit, or it is "max".
            (limit,) = map(int, _words(group, "memory.max", "memory.limit_in_bytes"))
            # The group's other processes count too. Its cache of files does not, since that gives way.
            words = _words(group, "memory.stat")
            held = [int(x) for name, x in itertools.pairwise(words) if name in _HELD]
            free = min(free, limit - max(own, sum(held)))
    return max(int(free), 0)


@contextlib.contextmanager
def memory_limit(size: float) -> Iterator[None]:
    """Hold `free_memory`, in this thread, to a limit in bytes on the process that the system does not know of."""
    before = _memory_limit.set(size)
    try:
        yield
    finally:
        _memory_limit.reset(before)


def require_memory(size: float, what: str, advice: str, *, free: int | None = None) -> None:
    """Refuse something of `size` bytes that would not fit in `free` bytes, by default those of the host."""
    free = free_memory() if free is None else free
    if size > free:
        raise MemoryError(f"{what} would take about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {advice}")


def _cgroups(controller: str) -> list[Path]:
    """The folders of this process's control groups, of either version, and of all the groups above them.

    Slurm sets a job's limits some levels above its tasks. A container may see its own group as the root.
    """
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return []
    return [
        _CGROUPS / (controller if controllers else "") / group
        for _, controllers, path in (line.split(":", 2) for line in lines)
        if not controllers or controller in controllers.split(",")
        for own in [PurePosixPath(path.lstrip("/"))]
        for group in (own, *own.parents)
    ]


def _words(folder: Path, *files: str) -> list[str]:
    """What is in those of some files that can be read."""
    words: list[str] = []
    for name in files:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return words
