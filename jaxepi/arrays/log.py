"""A table that compiled code appends rows to."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.arrays import slots, sums
from jaxepi.arrays.indexing import iota, put
from jaxepi.arrays.loops import block_for


class Log(NamedTuple):
    """Columns of a fixed capacity. `size` goes on counting past it, and so tells how much room was needed."""

    columns: dict[str, jax.Array]
    size: jax.Array


def empty(dtypes: Mapping[str, Any], capacity: int) -> Log:
    """A log with no rows."""
    return Log({name: jnp.zeros(capacity, dtype) for name, dtype in dtypes.items()}, jnp.int32(0))


def append(log: Log, mask: jax.Array, rows: Callable[[jax.Array], Mapping[str, Any]]) -> Log:
    """Add `rows(slots)` for the slots that the mask selects."""

    def write(log: Log, slot: jax.Array, valid: jax.Array) -> Log:
        place, values = log.size + iota(len(slot)), rows(slot)
        columns = {name: put(column, place, values[name], valid) for name, column in log.columns.items()}
        return Log(columns, log.size + sums.count(valid))

    return slots.for_each(slots.select(mask), block_for(len(mask) / 16), write, log)
