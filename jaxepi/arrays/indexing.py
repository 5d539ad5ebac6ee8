"""Gathers and scatters on vectors.

Under `vmap`, a batch of vectors is indexed as one flat vector. JAX's own batching rule would pair each index with its
row number, which costs as much as the gather and keeps it from fusing with its neighbours.
"""

from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxepi.arrays.devices import barrier, for_accelerator
from jaxepi.arrays.kinds import Array, PyTree, Truths

T = TypeVar("T")

_GATHER = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
_SCATTER = lax.ScatterDimensionNumbers((1,), (), (0,))

_PIVOTS = 32
_MOST_COMPARED = 6
_MOST_PAIRS_COMPARED = 2**12

NOWHERE = 2**31 - 1
"""An index past the end of any array."""


def take(values: Array, index: jax.Array) -> jax.Array:
    """`values[index]` for a vector. An index out of range gives an arbitrary element."""
    return _take(jnp.asarray(values), index)


def looked_up(values: Array, index: jax.Array) -> jax.Array:
    """`take`, with a barrier after it if it compiles to a gather. A fused gather stops its consumers vectorising."""
    return take(values, index) if len(values) <= _MOST_COMPARED else barrier(take(values, index))


def put(
    target: T,
    index: jax.Array,
    values: PyTree,
    where: Truths = True,
    how: Literal["set", "add", "max", "min"] = "set",
) -> T:
    """Write `values` at `index` where `where` holds and the index is in range.

    The target may be a tuple or a mapping of vectors of one length, with values to match.

    The result must not depend on the order of the writes, which a GPU does not fix: "set" is for indices that differ
    or values that agree, and "add" for integers.
    """
    return _PUTS[how](target, index, values, where)


def joined(*parts: jax.Array) -> jax.Array:
    """Concatenate vectors. The barriers make this a plain copy: fused with other work, it is thirty times slower."""
    return barrier(jnp.concatenate(barrier(parts)))


def iota(length: int) -> jax.Array:
    """The int32 positions 0 to `length - 1`."""
    return lax.iota(jnp.int32, length)


@jax.jit
def whole(values: jax.Array) -> jax.Array:
    """The int32 floor of float32 values below 2**31, and 0 for negative ones. Unlike `astype`, it vectorises."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
    shifted = lax.shift_right_logical((bits << 8) | np.uint32(2**31), np.uint32(127 + 31) - (bits >> 23))
    return shifted.astype(jnp.int32)


@jax.jit
def search(ascending: jax.Array, value: jax.Array) -> jax.Array:
    """For each value, the last position whose element is at most that value; 0 if there is none."""
    # First compare with up to 32 evenly spaced elements at once, which is as quick as two steps of bisection. Then
    # bisect the `span` elements between two of them.
    span = 1 if len(ascending) * value.size <= _MOST_PAIRS_COMPARED else -(-len(ascending) // _PIVOTS)
    if for_accelerator():  # One method alone, comparison or bisection, makes a single kernel there.
        span = 1 if len(ascending) <= 4 * _PIVOTS else len(ascending)
    value, pivots = barrier(value), ascending[span::span].reshape(-1, *[1] * value.ndim)
    pivots = barrier(pivots) if span > 1 else pivots
    found = span * (pivots <= value[None]).sum(0, dtype=jnp.int32)

    # Behind a barrier, the stride is an argument. Every turn is then the same kernel, which is compiled once.
    for turn in reversed(range((span - 1).bit_length())):
        found = barrier(found, summed=True)
        probe = jnp.minimum(found + barrier(np.int32(2**turn)), len(ascending) - 1)
        found = lax.select(take(ascending, probe) <= value, probe, found)
    return barrier(found, summed=span == 1)


def _in_batch(rows: int, length: int, index: jax.Array, batched: bool) -> tuple[jax.Array, np.ndarray]:
    """The index with a leading batch axis, and the offset of each row in the flattened batch."""
    if rows * length >= NOWHERE:
        raise MemoryError("A batch holds over two billion slots. Give a smaller batch_size.")
    index = index if batched else jnp.broadcast_to(index, (rows, *index.shape))
    return index, (np.arange(rows, dtype=np.int32) * length).reshape(-1, *[1] * (index.ndim - 1))


@custom_vmap
def _gather(values: jax.Array, index: jax.Array) -> jax.Array:
    return lax.gather(values, index[..., None], _GATHER, (1,), mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS)


@_gather.def_vmap
def _gather_batch(rows: int, batched: Sequence[bool], values: jax.Array, index: jax.Array) -> tuple[jax.Array, bool]:
    if not batched[0]:
        return _gather(values, index), True
    index, first = _in_batch(rows, values.shape[1], index, batched[1])
    return _gather(values.ravel(), lax.clamp(np.int32(0), index, np.int32(values.shape[1] - 1)) + first), True


@jax.jit
def _take(values: jax.Array, index: jax.Array) -> jax.Array:
    """A very short table is read by a chain of selects, which vectorises where a gather would not."""
    if len(values) > _MOST_COMPARED:
        return _gather(values, index)
    found = jnp.broadcast_to(values[0], index.shape)
    for position in range(1, len(values)):
        found = jnp.where(index >= position, values[position], found)
    return found


def _putter(operation: Callable[..., jax.Array]) -> Callable[..., PyTree]:
    def written(targets: list[jax.Array], index: jax.Array, values: list[jax.Array]) -> list[jax.Array]:
        # The barrier keeps the work on the indices out of the scatter, where it would not vectorise.
        index = barrier(index[..., None]).reshape(-1, 1)
        values = [barrier(new[..., None]).reshape(-1, 1) for new in values]
        return [
            operation(x.ravel(), index, new, _SCATTER, mode=lax.GatherScatterMode.FILL_OR_DROP).reshape(x.shape)
            for x, new in zip(targets, values, strict=True)
        ]

    scatter = custom_vmap(written)

    @scatter.def_vmap
    def scatter_batch(
        rows: int, batched: PyTree, targets: list[jax.Array], index: jax.Array, values: list[jax.Array]
    ) -> tuple[list[jax.Array], list[bool]]:
        length = targets[0].shape[-1]
        index, first = _in_batch(rows, length, index, batched[1])
        index = jnp.where((index >= 0) & (index < length), index + first, NOWHERE)
        targets = [jnp.broadcast_to(each, (rows, length)).ravel() for each in targets]
        results = scatter(targets, index, [jnp.broadcast_to(each, index.shape) for each in values])
        return [each.reshape(rows, length) for each in results], [True] * len(results)

    @jax.jit
    def put(target: PyTree, index: jax.Array, values: PyTree, where: Truths) -> PyTree:
        targets, structure = jax.tree.flatten(target)
        pairs = zip(targets, jax.tree.leaves(values), strict=True)
        values = [jnp.broadcast_to(jnp.asarray(new).astype(old.dtype), index.shape) for old, new in pairs]
        return jax.tree.unflatten(structure, scatter(targets, jnp.where(where, index, NOWHERE), values))

    return put


_SCATTERS = {"set": lax.scatter, "add": lax.scatter_add, "max": lax.scatter_max, "min": lax.scatter_min}
_PUTS = {how: _putter(operation) for how, operation in _SCATTERS.items()}
