"""What differs between code for a CPU and code for an accelerator. The law of a draw never does."""

from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import numpy as np
from jax import lax

T = TypeVar("T")

TURNS = "turns"
"""The name of the capacity that multiplies the iterations ("turns") of an accelerator's fixed-length loops."""

MOST_TURNS = 16
"""Above this multiplier, fixed-length loops become while loops again."""

# LLVM unrolls a loop over an axis this short, and then vectorises it badly. So a batch of such arrays is made flat.
_MOST_UNROLLED = 32

# Holds (whether for an accelerator, multiplier of turns). It is part of the key of `jit`'s cache, so each value gets
# its own trace.
_tracing_for = jax.make_user_context((False, 0))


def is_accelerator(device: jax.Device | None) -> bool:
    """Whether a device is a GPU or the like, where a branch means a wait for the host. None stands for a CPU."""
    return device is not None and device.platform != "cpu"


def tracing_for(device: jax.Device, turns: int = 0) -> AbstractContextManager[object]:
    """A context in which code is traced for a device. `turns` multiplies the length of fixed-length loops."""
    return _tracing_for((is_accelerator(device), turns * (is_accelerator(device) and turns <= MOST_TURNS)))


def in_loop() -> AbstractContextManager[object]:
    """The context of a loop's body. Inner loops are while loops, since no fault can be reported from there."""
    return _tracing_for((for_accelerator(), 0))


def for_accelerator() -> bool:
    """Whether the code that is being traced is for an accelerator."""
    return _tracing_for.value[0]


def turns_allowed() -> int:
    """The multiplier of a fixed-length loop's usual iterations, or 0 where while loops are used."""
    return _tracing_for.value[1]


def barrier(values: T, *, summed: bool = False) -> T:
    """An optimization barrier on a CPU, and the identity on an accelerator.

    It stops fusion, which would make XLA recompute `values` for each consumer, or fail to vectorise. Values that
    have just been `summed` along an axis keep their shape, which that sum needs.
    """
    return values if for_accelerator() else jax.tree.map(lax.optimization_barrier if summed else _barrier, values)


def _barrier(array: jax.Array) -> jax.Array:
    short = np.ndim(array) and 1 < array.shape[-1] <= _MOST_UNROLLED
    return _flat_barrier(array) if short else lax.optimization_barrier(array)


@jax.custom_batching.custom_vmap
def _flattened(array: jax.Array) -> jax.Array:
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


_flattened.def_vmap(lambda width, batched, array: (_flattened(array), True))
_flat_barrier = jax.jit(_flattened)
