"""This machine's cores and devices, and the batches that suit them."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxepi import machine
from jaxepi.arrays.devices import is_accelerator
from jaxepi.compiling.program import Batching
from jaxepi.runs.runner import Runner

_WIDEST = 4096
# One thread's results come back to the host while the other's batch computes.
_ACCELERATOR_THREADS = 2
# Memory is left for capacities to grow, and for the allocator's gaps.
_HEADROOM = 1.25


@dataclass(frozen=True)
class Layout:
    """How batches are spread.

    Attributes:
        devices: the devices, which take batches in turn.
        threads: how many batches each device has at a time.
        width: the runs in a batch. Each distinct width is compiled once.
        together: how many consecutive runs of a batch are scenarios of one replicate.
    """

    devices: tuple[jax.Device, ...]
    threads: int
    width: int
    together: int = 1


def local_layout(runner: Runner, runs: int, batch_size: int | None, together: int = 1) -> Layout:
    """The layout for `runs` runs here. Refuses a batch that would not fit in memory."""
    devices, per_run = machine.devices(), runner.bytes_per_run
    free = min(map(machine.free_memory, devices))
    if is_accelerator(devices[0]):
        threads, share = _ACCELERATOR_THREADS, -(-runs // len(devices))
        width = even_width(share, int(free / (_HEADROOM * threads * per_run)))
        # The rough estimate picks a width to compile for. XLA's own figure for that code then shows whether it fits.
        while batch_size is None and (compiled := runner.compiled_bytes(Batching(width, devices[0], np.inf))):
            per_run = compiled // width
            if (most := int(free / (_HEADROOM * min(threads, -(-share // width)) * per_run))) >= width or width == 1:
                break
            width = even_width(share, min(int(free / (_HEADROOM * threads * per_run)), most))
    else:
        # Running a cache-sized batch takes far less time than compiling another width, so a few runs are padded up to
        # it.
        threads, width, free = -(-machine.cores() // len(devices)), runner.cache_width, free // len(devices)
        per_run += runner.bytes_kept
    if batch_size is not None:
        width = min(batch_size, 1 << (runs - 1).bit_length())
    if width == 1:
        machine.require_memory(per_run, "One replicate", "Use fewer people, steps or histories.", free=free)
    machine.require_memory(width * per_run, f"A batch of {width:,} replicates", "Give a smaller batch_size.", free=free)
    # What scenarios share is computed once a replicate, so a CPU's batch is widened to keep enough of those.
    wider = together * max(width // together if is_accelerator(devices[0]) else width // 2, 1)
    if together == 1 or batch_size is not None or (wider > width and _HEADROOM * threads * wider * per_run > free):
        wider, together = width, 1
    return Layout(devices, max(1, min(threads, int(free / (_HEADROOM * wider * per_run)))), wider, together)


def even_width(runs: int, most: int) -> int:
    """A batch width of at most `most` that splits `runs` evenly.

    It is rounded up by at most an eighth, so that similar jobs share compiled code.
    """

    def grid(width: int) -> int:
        return 1 << max(width.bit_length() - 4, 0)

    most = min(max(most, 1), _WIDEST)
    width = -(-runs // -(-runs // (most - most % grid(most))))
    return width + -width % grid(width)
