"""Reductions that are quick on a CPU, and whose results depend on neither capacity nor batch width.

XLA does not vectorise the reduction of a vector. Reshaping it into rows, and reducing across those first, does.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays.devices import barrier, for_accelerator
from jaxepi.arrays.indexing import joined, put, take

# `grouped` splits each float into two fixed-point integers of this many bits. An int32 can then hold the sum of 2**18
# (about 260,000) values. Longer sums may wrap round. Sums without the lowest bits show how often, up to 2**25 values.
_FIXED_BITS, _DROPPED_BITS = 13, 7
# From this length on, a pass over a mask costs more than a kernel does.
_LONG = 2**15


def _rows(values: jax.Array, fill: float) -> jax.Array:
    """Reshape a vector into 8 to 31 rows, if possible with no padding and a multiple of 16 elements in each."""
    if for_accelerator():
        return values[None]
    rows = min(range(31, 7, -1), key=lambda rows: (len(values) % rows > 0, len(values) % (16 * rows) > 0))
    return jnp.pad(values, (0, -len(values) % rows), constant_values=fill).reshape(rows, -1)


@jax.jit
def count(mask: jax.Array) -> jax.Array:
    """How many elements of a boolean vector are true, as int32."""
    if len(mask) < _LONG or for_accelerator():
        return _rows(barrier(mask.astype(jnp.uint8)), 0).sum(0, dtype=jnp.uint8).sum(dtype=jnp.int32)
    return _long_counts([mask])[0]


def _long_counts(masks: Sequence[jax.Array]) -> list[jax.Array]:
    """The counts of one or two masks. Eight rows are added in the pass that makes them, in half a byte for each."""
    most = len(masks[0]) // 64 * 64
    byte: Any = sum(jnp.where(mask[:most], np.uint8(16**half), np.uint8(0)) for half, mask in enumerate(masks))
    byte, found = barrier(byte.reshape(8, -1).sum(0, dtype=jnp.uint8), summed=True), []
    for half, mask in enumerate(masks):
        own = barrier((byte >> 4 * half & 15).reshape(8, -1).sum(0, dtype=jnp.uint8), summed=True)
        found.append(own.sum(dtype=jnp.int32) + mask[most:].sum(dtype=jnp.int32))
    return found


@jax.jit
def counts(masks: Sequence[jax.Array]) -> jax.Array:
    """`count` of each of several masks of one length. Several are packed into a byte, to save kernels and passes."""
    if for_accelerator():
        return jnp.stack(masks).sum(1, dtype=jnp.int32)
    if len(masks[0]) >= _LONG:
        return jnp.stack([x for first in range(0, len(masks), 2) for x in _long_counts(masks[first : first + 2])])
    bits, counted = np.uint8(1) << np.arange(8, dtype=np.uint8), []
    for first in range(0, len(masks), 8):
        own = masks[first : first + 8]
        byte: Any = sum(jnp.where(mask, bit, np.uint8(0)) for mask, bit in zip(own, bits, strict=False))
        planes = _rows(barrier(byte), 0)[None] & bits[: len(own), None, None] != 0
        counted.append(planes.astype(jnp.uint8).sum(1, dtype=jnp.uint8))
    return barrier(jnp.concatenate(barrier(counted, summed=True))).sum(1, dtype=jnp.int32)


@jax.jit
def largest(values: jax.Array) -> jax.Array:
    """The maximum of a vector."""
    least = -jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else jnp.iinfo(values.dtype).min
    return _rows(values, least).max(0).max()


@jax.jit
def total(values: jax.Array) -> jax.Array:
    """The sum of a vector: int32 for integers, or else float32.

    Floats are added pairwise in a fixed order, so trailing zeros, and hence capacity, do not change the rounding.
    """
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return _rows(barrier(values.astype(jnp.int32)), 0).sum(0, dtype=jnp.int32).sum(dtype=jnp.int32)
    values = barrier(values.astype(jnp.float32))
    while len(values) > 1:
        half = 1 << ((len(values) - 1).bit_length() - 1)
        values = values[:half] + (
            values[half:] if len(values) == 2 * half else barrier(jnp.pad(values[half:], (0, 2 * half - len(values))))
        )
    return values[0]


@partial(jax.jit, static_argnums=3)
def grouped(
    values: Sequence[jax.Array], group: Sequence[jax.Array], where: Sequence[jax.Array], groups: int
) -> jax.Array:
    """Sums by group of the values that `where` selects: float32 for floats, or else int32.

    `values`, `group` and `where` are parallel lists of vectors, which all add to the one result.

    Floats are added in fixed point, scaled to the largest in their group, so that the order of addition cannot matter.
    """
    total = zeros = jnp.zeros(groups, jnp.int32)
    floats = any(jnp.issubdtype(x.dtype, jnp.floating) for x in values)
    if not floats:
        for at, each, chosen in zip(group, values, where, strict=True):
            total = put(total, at, each, chosen, "add")
        return total
    each, at, chosen = joined(*(x.astype(jnp.float32) for x in values)), joined(*group), joined(*where)
    finite = jnp.isfinite(each)
    exponent = put(zeros - 100, at, jnp.frexp(each)[1], chosen & finite & (each != 0), "max")
    scaled = jnp.ldexp(jnp.where(finite, each, 0), _FIXED_BITS - take(exponent, at))
    parts = [jnp.round(scaled), jnp.round((scaled - jnp.round(scaled)) * 2**_FIXED_BITS)]
    if len(each) >= 2 ** (31 - _FIXED_BITS):
        parts += [jnp.round(part / 2**_DROPPED_BITS) for part in parts]
    empty = (*[zeros] * len(parts), zeros.astype(jnp.float32))
    *summed, infinite = put(empty, at, (*parts, jnp.where(finite, 0, each)), chosen, "add")
    exact = [x.astype(jnp.float32) for x in summed[:2]]
    for part, rough in enumerate(summed[2:]):
        exact[part] += 2.0**32 * jnp.round((rough.astype(jnp.float32) * 2**_DROPPED_BITS - exact[part]) / 2.0**32)
    return jnp.ldexp(exact[0] + exact[1] / 2**_FIXED_BITS, exponent - _FIXED_BITS) + infinite


@jax.jit
def running(values: jax.Array) -> jax.Array:
    """Inclusive cumulative sums of an integer vector, by a triangular sum within short rows."""
    width, most = (32, 256) if for_accelerator() else (8, 32)
    if len(values) <= most:
        return barrier(_triangular(barrier(values), 0), summed=True)
    rows = barrier(jnp.pad(values, (0, -len(values) % width))).reshape(-1, width)
    within = _triangular(rows, 0)
    earlier = _triangular(within[:, -1], 1) if len(rows) <= most else running(within[:, -1]) - within[:, -1]
    return barrier(within + earlier[:, None]).ravel()[: len(values)]


def preceding(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The exclusive cumulative sums of an integer vector, and its total."""
    if for_accelerator() and len(values) <= 256:
        return _triangular(values, 1), values.sum(dtype=values.dtype)
    through = running(values)
    return through - values, through[-1]


def _triangular(values: jax.Array, lag: int) -> jax.Array:
    """Along the last axis, the sum of the elements up to `lag` places before each."""
    upper = np.triu(np.ones((values.shape[-1],) * 2, bool), lag)
    return jnp.where(upper.reshape(*[1] * (values.ndim - 1), *upper.shape), values[..., None], 0).sum(
        -2, dtype=values.dtype
    )
