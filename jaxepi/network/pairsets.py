"""Sets of pairs in fixed-length buffers: degrees, repeats, and moving them into a layer's slots."""

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxepi.arrays import slots, sparse, sums
from jaxepi.arrays.devices import barrier, for_accelerator
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import NOWHERE, iota, joined, put, take
from jaxepi.arrays.kinds import Integers, Truths
from jaxepi.arrays.loops import block_for, while_bounded
from jaxepi.network.layer import FORMED, NEVER, TieSlots

_MOST_COMPARED = 128
_UNSETTLED = np.int8(2)  # A pair that is settled is 1 if it is kept, and otherwise 0.
_SEVERAL = np.uint8(255)


class Pairs(NamedTuple):
    """Pairs of people's slots, with `a < b` where `valid`. Each array has the buffer's length."""

    a: jax.Array
    b: jax.Array
    valid: jax.Array


PairBuffer: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]
"""The ends `a` and `b` of some pairs, and how many there are."""


def present(ties: TieSlots, time: Integers) -> Pairs:
    """The ties that are present at a time, given that none formed after it."""
    return Pairs(ties.a, ties.b, ties.end > time)


def no_ties(*shape: int, types: Mapping[str, DTypeLike] | None = None) -> TieSlots:
    """A layer with every slot free, on the host. `types` are those of its columns."""
    arrays: list[Any] = [np.full(shape, value, np.int32) for value in (0, 0, NEVER)]
    columns: Any = {name: np.zeros(shape, kind) for name, kind in (types or {}).items()}
    return TieSlots(arrays[0], arrays[1], arrays[2], columns)


def resized(ties: TieSlots, capacity: int) -> TieSlots:
    """A batch's ties, on the host, with free slots added."""
    free = no_ties(types={name: column.dtype for name, column in ties.columns.items()})
    return jax.tree.map(lambda old, fill: slots.padded(old, capacity, fill), ties, free)


def as_ties(like: TieSlots, pairs: Pairs, formed: Integers, end: Any) -> TieSlots:
    """The valid pairs as ties, each in its own slot. They have `FORMED` if `like` has."""
    columns = {FORMED: jnp.where(pairs.valid, formed, NEVER)} if FORMED in like.columns else {}
    return TieSlots(pairs.a, pairs.b, jnp.where(pairs.valid, end, NEVER), columns)


def ended(ties: TieSlots, time: Integers, where: Truths = True) -> TieSlots:
    """The ties, with those in `where` absent from `time` on."""
    return ties._replace(end=jnp.where(where, jnp.minimum(ties.end, time), ties.end))


def join(first: Pairs, second: Pairs) -> Pairs:
    """One buffer after the other."""
    return Pairs(*map(joined, first, second))


def compact(pairs: Pairs, length: int, *, in_order: bool = True) -> tuple[Pairs, jax.Array]:
    """The valid pairs at the front of a buffer of that length, and how many there were."""
    chosen = slots.select(pairs.valid) if in_order else sparse.find(barrier(pairs.valid))
    slot = chosen.nth(iota(length))
    return Pairs(take(pairs.a, slot), take(pairs.b, slot), iota(length) < chosen.size), chosen.size


def appended(buffer: PairBuffer, a: jax.Array, b: jax.Array, kept: jax.Array) -> PairBuffer:
    """Append the `kept` pairs. On overflow, pairs are dropped but are still counted."""
    kept = barrier(kept.astype(jnp.int32))
    before, count = sums.preceding(kept)
    return *put(buffer[:2], buffer[2] + before, (a, b), kept > 0), buffer[2] + count


def empty(length: int) -> PairBuffer:
    """A buffer for `appended`."""
    return jnp.zeros(length, jnp.int32), jnp.zeros(length, jnp.int32), jnp.int32(0)


def degrees(pairs: Pairs, people: int) -> jax.Array:
    """How many of the pairs each of `people` slots is in."""
    degree = put(jnp.zeros(people, jnp.int32), pairs.a, 1, pairs.valid, "add")
    return put(degree, pairs.b, 1, pairs.valid, "add")


def unrepeated(pairs: Pairs, people: int, faults: Faults) -> Pairs:
    """Keep only the first copy of each pair."""
    place, buckets = iota(len(pairs.a)), 2 ** (4 * len(pairs.a) - 1).bit_length()
    keys = [pairs.a, pairs.b] if people > 2**15 else [pairs.a << 16 | pairs.b]
    keys = barrier([jnp.where(pairs.valid, key, -1) for key in keys])
    if len(place) <= _MOST_COMPARED * (2 if for_accelerator() else 1):
        same = functools.reduce(operator.and_, [key[:, None] == key[None] for key in keys])
        first = jnp.where(same, place[:, None], NOWHERE).min(0)
        return pairs._replace(valid=barrier(pairs.valid & (first == place)))

    # Hash the pairs into buckets. The first pair in each bucket is kept and its copies are dropped. Other pairs that
    # collided with it try again with another hash.
    def turn(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        salt, state = carry
        bucket, unsettled = _hash(pairs, salt, buckets), state == _UNSETTLED
        first = take(put(jnp.full(buckets, NOWHERE, jnp.int32), bucket, place, unsettled, "min"), bucket)
        settled = functools.reduce(operator.and_, [take(key, first) == key for key in keys], unsettled)
        return salt + 1, jnp.where(settled, (first == place).astype(jnp.int8), state)

    start = (jnp.uint32(1), pairs.valid * _UNSETTLED)
    return pairs._replace(
        valid=while_bounded(lambda carry: carry[1].max() == _UNSETTLED, turn, start, 5, faults)[1] == 1
    )


def not_among(pairs: Pairs, held: Pairs, people: int, capacity: int, faults: Faults) -> tuple[Pairs, jax.Array]:
    """Drop repeats, and pairs that are in `held`.

    A one-byte tag of each pair's second person is stored under its first person, as a cheap filter. One pass over
    `held` then finds the few ties whose tags match ("suspects"), and only those are compared exactly. Also returns the
    number of suspects, which must not exceed `capacity`.
    """
    tags = put(jnp.zeros(people, jnp.uint8), pairs.a, _tag(pairs), pairs.valid, "max")
    tags = put(tags, pairs.a, _SEVERAL, pairs.valid & (take(tags, pairs.a) != _tag(pairs)))
    tag = barrier(take(tags, held.a))
    suspects = held._replace(valid=held.valid & ((tag == _tag(held)) | (tag == _SEVERAL)))
    suspects, found = compact(suspects, capacity, in_order=False)
    return pairs._replace(valid=unrepeated(join(suspects, pairs), people, faults).valid[capacity:]), found


def _tag(pairs: Pairs) -> jax.Array:
    return (pairs.b & 127).astype(jnp.uint8) + np.uint8(1)


def insert(ties: TieSlots, time: Integers, pairs: Pairs, formed: jax.Array, end: Any) -> tuple[TieSlots, jax.Array]:
    """Put the k-th pair into the k-th slot that is free at a time. Returns the capacity that this needs."""
    vacant, place = slots.select(ties.end <= time), iota(len(pairs.a))
    slot = jnp.where(pairs.valid & (place < vacant.size), vacant.nth(place), NOWHERE)
    needed = len(ties.end) - vacant.size + jnp.where(pairs.valid, place + 1, 0).max()
    return put(ties, slot, TieSlots(pairs.a, pairs.b, end, dict.fromkeys(ties.columns, formed))), needed


def transferred(ties: TieSlots, chosen: jax.Array, into: TieSlots, time: Integers) -> tuple[TieSlots, jax.Array]:
    """Copy the chosen ties into the slots of `into` that are free at a time. Also returns the capacity this needs."""
    ties = ties._replace(columns={name: ties.columns[name] for name in into.columns})
    vacant, moving = slots.select(into.end <= time), slots.select(chosen)

    def block(carry: tuple[jax.Array, TieSlots], slot: jax.Array, valid: jax.Array) -> tuple[jax.Array, TieSlots]:
        done, into = carry
        place = done + iota(len(slot))
        return place[-1] + 1, put(into, vacant.nth(place), at(ties, slot), valid & (place < vacant.size))

    filled = sparse.for_each(moving, block_for(len(chosen) / 4), block, (jnp.int32(0), into))[1]
    return filled, len(into.end) - vacant.size + moving.size


def at(ties: TieSlots, slot: jax.Array) -> TieSlots:
    """The ties in some slots."""
    return jax.tree.map(lambda array: take(array, slot), ties)


def _hash(pairs: Pairs, salt: jax.Array, buckets: int) -> jax.Array:
    # Multiplicative hashing. It only spreads the work: no result depends on it.
    step = salt * np.uint32(0x3C6EF372)
    mixed = pairs.a.astype(jnp.uint32) * (step + np.uint32(0x9E3779B1))
    mixed += pairs.b.astype(jnp.uint32) * (step * step + np.uint32(0x85EBCA77))
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0xC2B2AE3D)
    return (mixed >> (33 - buckets.bit_length())).astype(jnp.int32)
