"""Finding and grouping the slots of a mask in order, at a fraction of the cost of `nonzero` or a sort."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import sums
from jaxepi.arrays.devices import barrier, for_accelerator
from jaxepi.arrays.indexing import iota, put, search, take
from jaxepi.arrays.kinds import Array, Numbers

WORD = 32
"""Masks are packed into words of this many bits."""

EACH_BYTE = np.uint32(0x01010101)
"""Multiplying a word by this gives the cumulative sums of its bytes."""

_MOST_GROUPS_BY_COUNTING = 128
# From this many slots, a few counting sorts save more on a CPU than they take to compile.
_WORTH_DIGITS, _MOST_BITS = 2**14, 6


class Selection(NamedTuple):
    """A mask as packed words, with the number of selected slots before each word and in all."""

    words: jax.Array
    before: jax.Array
    size: jax.Array

    def nth(self, rank: jax.Array) -> jax.Array:
        """The selected slot of each rank, counted from 0. Meaningless for a rank of `size` or more."""
        return _nth(self, rank)

    def ranks(self, length: int) -> jax.Array:
        """For each of the first `length` slots, how many selected slots come before it."""
        lower = (np.uint32(1) << np.arange(WORD, dtype=np.uint32)[None]) - np.uint32(1)
        return barrier(self.before[:, None] + _popcount(self.words[:, None] & lower)).ravel()[:length]


def select(mask: jax.Array) -> Selection:
    """The `Selection` of a boolean vector's true elements."""
    return _indexed(_packed(mask))


@jax.jit
def _packed(mask: jax.Array) -> jax.Array:
    mask = jnp.pad(mask, (0, -len(mask) % WORD))
    bits = mask.reshape(-1, WORD).astype(jnp.uint32) << np.arange(WORD, dtype=np.uint32)[None]
    return bits.sum(1, dtype=jnp.uint32)


def padded(values: Array, capacity: int, fill: Numbers | None = None) -> Any:
    """Pad a (runs, slots) host array to a capacity, with `fill` or else with copies of the last slot."""
    added = ((0, 0), (0, capacity - values.shape[1]))
    return np.pad(values, added, "edge") if fill is None else np.pad(values, added, constant_values=fill)


class Grouping(NamedTuple):
    """Slots sorted by group: group `k` is `members[start[k] : start[k] + size[k]]`, in slot order."""

    members: jax.Array
    start: jax.Array
    size: jax.Array


def group(label: jax.Array, included: jax.Array, groups: int) -> Grouping:
    """Sort the included slots by a label from 0 to `groups - 1`."""
    slot = iota(len(label))
    if groups > _MOST_GROUPS_BY_COUNTING:
        size = put(jnp.zeros(groups, jnp.int32), label, 1, included, "add")
        if len(label) < _WORTH_DIGITS or for_accelerator():
            members = lax.sort((jnp.where(included, label, groups), slot), num_keys=1)[1]
        else:
            members = _by_digits(label, included, groups)
        return Grouping(members, sums.running(size) - size, size)
    # A counting sort: each group has a row of bits, one a slot, and a slot's position is the number of set bits before
    # its own.
    width = -(-len(label) // WORD)
    if groups == 1:
        rows = select(included)
        place = rows.ranks(len(label))
    else:
        at, bit = label * width + (slot >> 5), jnp.uint32(1) << (slot & (WORD - 1)).astype(jnp.uint32)
        rows = _indexed(put(jnp.zeros(groups * width, jnp.uint32), at, bit, included, "add"))
        before, word = barrier((take(rows.before, at), take(rows.words, at)))
        place = before + _popcount(word & (bit - 1))
    members = put(jnp.zeros_like(slot), place, slot, included)
    start = rows.before[::width]
    return Grouping(members, start, jnp.append(start[1:], rows.size) - start)


def _by_digits(label: jax.Array, included: jax.Array, groups: int) -> jax.Array:
    """The members of a `Grouping`, by a counting sort of each digit of the labels, from the lowest."""
    bits = (groups - 1).bit_length()
    width = -(-bits // -(-bits // _MOST_BITS))
    members = group(label & (2**width - 1), included, 2**width).members
    included = iota(len(label)) < sums.count(included)
    for shift in range(width, bits, width):
        members = take(members, group(take(label, members) >> shift & (2**width - 1), included, 2**width).members)
    return members


def _popcount(words: jax.Array) -> jax.Array:
    return lax.population_count(words).astype(jnp.int32)


@jax.jit
def _indexed(words: jax.Array) -> Selection:
    return Selection(words, *sums.preceding(_popcount(words)))


@jax.jit
def _nth(chosen: Selection, rank: jax.Array) -> jax.Array:
    index = search(chosen.before, rank)
    return barrier(index * WORD + nth_bit(take(chosen.words, index), rank - take(chosen.before, index)))


def nth_bit(word: jax.Array, rank: jax.Array) -> jax.Array:
    """The int32 position in each word of its set bit of some rank."""
    # The set bits are counted in each pair of bits, each half of a byte and each byte, all within the word.
    pairs = word - ((word >> 1) & 0x55555555)
    halves = (pairs & 0x33333333) + ((pairs >> 2) & 0x33333333)
    byte, rank = byte_holding(((halves + (halves >> 4)) & 0x0F0F0F0F) * EACH_BYTE, rank.astype(jnp.uint32))
    bit = byte << 3
    for counts, width in ((halves, 4), (pairs, 2), (word, 1)):
        lower = (counts >> bit) & (2**width - 1)
        bit, rank = jnp.where(rank >= lower, bit + width, bit), jnp.where(rank >= lower, rank - lower, rank)
    return bit.astype(jnp.int32)


def byte_holding(through: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Given four cumulative counts as the bytes of a word, which of the parts holds a rank, and the rank within it."""
    part = sum((rank >= ((through >> shift) & 255)).astype(jnp.uint32) for shift in (0, 8, 16))
    return jnp.asarray(part), rank - (((through << 8) >> (part << 3)) & 255)
