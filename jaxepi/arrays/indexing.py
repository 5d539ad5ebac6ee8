"""Gathers and scatters on vectors, without the index arithmetic that `x[i]` adds for negative indices."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax

_GATHER = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_SCATTERS: dict[str, Any] = {"set": lax.scatter, "add": lax.scatter_add, "max": lax.scatter_max, "min": lax.scatter_min}

NOWHERE = 2**31 - 1
"""An index past the end of any array."""


def take(values: Any, index: jax.Array) -> jax.Array:
    """`values[index]` for a vector. An index out of range gives some element."""
    values = jnp.asarray(values)
    if values.shape == (1,):
        return jnp.broadcast_to(values[0], index.shape)
    return lax.gather(values, index[..., None], _GATHER, (1,), mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS)


def put(
    target: jax.Array,
    index: jax.Array,
    values: Any,
    where: Any = None,
    how: Literal["set", "add", "max", "min"] = "set",
) -> jax.Array:
    """Write `values` at `index` where `where` holds and the index is in range.

    The result must not depend on the order of the writes, which a GPU does not fix: "set" is for indices that differ
    or values that agree, and "add" for integers.
    """
    if where is not None:
        index = jnp.where(where, index, NOWHERE)
    values = jnp.broadcast_to(jnp.asarray(values, target.dtype), index.shape)
    return _SCATTERS[how](target, index[..., None], values, _SCATTER, mode=lax.GatherScatterMode.FILL_OR_DROP)


def iota(length: int) -> jax.Array:
    """The int32 positions 0 to `length - 1`."""
    return lax.iota(jnp.int32, length)


@jax.jit
def search(ascending: jax.Array, value: jax.Array) -> jax.Array:
    """For each value, the last position whose element is at most that value; 0 if there is none."""
    found, span = jnp.zeros(value.shape, jnp.int32), len(ascending)
    while span > 1:
        probe = found + span // 2
        found = lax.select(take(ascending, probe) <= value, probe, found)
        span -= span // 2
    return found
