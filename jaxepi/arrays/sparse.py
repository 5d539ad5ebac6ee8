"""Work on the few slots that a mask selects, at a cost that follows their number.

A pass over one byte a slot is cheap. Draws, gathers and scatters are not, so they are made only for the selection, a
block at a time. The order of the slots depends on the mask's length, so no result may depend on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import devices, slots, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota, joined, put, search, take
from jaxepi.arrays.kinds import STATIC, PyTree
from jaxepi.arrays.loops import anywhere, only_if, while_any

T = TypeVar("T")

FEW = 64
"""So few slots fit in one block, and are not worth selecting from."""

# Slots are counted in groups of this many words, which keeps the cumulative sums short.
_WORDS = 4
# Among this many slots or fewer, a selection saves less time than it takes to compile.
_MOST_DENSE = 8192
# Work on a selected slot costs about this many times as much as in a pass over them all.
_DENSE_GAIN = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Found:
    """The slots of a mask, in no particular order.

    The mask is folded into 8 rows of `stride` slots, and each column is packed into a byte. Unlike the packing of
    neighbouring slots, that vectorises. The slots that are left over have a byte each.

    Attributes:
        words: those bytes, folded again into words, as `_WORDS` rows.
        through: for each column of words, the selected slots up to its end.
        within: for each column, the cumulative counts of its words, a byte each.
    """

    words: jax.Array
    through: jax.Array
    within: jax.Array
    stride: int = field(metadata=STATIC)

    @property
    def size(self) -> jax.Array:
        """How many slots are selected."""
        return self.through[-1]

    @jax.jit
    def nth(self, rank: jax.Array) -> jax.Array:
        """The selected slot of each rank, counted from 0. Meaningless for a rank of `size` or more."""
        column = search(self.through - (self.within >> 24).astype(jnp.int32), rank)
        through, within = barrier((take(self.through, column), take(self.within, column)))
        row, rank = slots.byte_holding(within, (rank - through).astype(jnp.uint32) + (within >> 24))
        index = barrier(column + row.astype(jnp.int32) * len(self.within))
        bit = slots.nth_bit(barrier(take(self.words, index)), rank)
        byte = (bit >> 3) * len(self.words) + index
        return barrier(byte + self.stride * jnp.where(byte < self.stride, bit & 7, 7))


@jax.jit
def find(mask: jax.Array) -> Found:
    """The true elements of a boolean vector."""
    stride, bits = len(mask) // (32 * _WORDS) * 4 * _WORDS, np.uint8(1) << np.arange(8, dtype=np.uint8)[:, None]
    packed = jnp.where(mask[: 8 * stride].reshape(8, -1), bits, np.uint8(0)).sum(0, dtype=jnp.uint8)
    packed = barrier(packed, summed=True)
    if len(rest := mask[8 * stride :]):
        packed = joined(packed, jnp.pad(rest.astype(jnp.uint8), (0, -len(rest) % (4 * _WORDS))))
    shifts = 8 * np.arange(4, dtype=np.uint32)[:, None]
    words = barrier((packed.reshape(4, -1).astype(jnp.uint32) << shifts).sum(0, dtype=jnp.uint32), summed=True)
    counts = lax.population_count(words).reshape(_WORDS, -1)
    within = barrier((counts << shifts).sum(0, dtype=jnp.uint32) * slots.EACH_BYTE, summed=True)
    return Found(words, sums.running((within >> 24).astype(jnp.int32)), within, stride)


def for_each(chosen: Found | slots.Selection, block: int, body: Callable[[T, jax.Array, jax.Array], T], state: T) -> T:
    """Call `body(state, slots, valid)` on the selected slots, `block` at a time."""

    def turn(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        done, state = carry
        rank = done + iota(block)
        return done + block, body(state, chosen.nth(rank), rank < chosen.size)

    return while_any(lambda carry: carry[0] < chosen.size, turn, (jnp.int32(0), state))[1]


def for_each_bounded(
    chosen: Found, block: int, usual: int, body: Callable[[T, jax.Array, jax.Array], T], state: T, faults: Faults
) -> T:
    """`for_each`, for a selection that seldom has more than `usual` slots.

    An accelerator would wait for the host after each block. So it takes a single one, which grows if it is too short.
    """
    if not (allowed := devices.turns_allowed()):
        return for_each(chosen, block, body, state)
    rank = iota(min(allowed * usual, 4 * len(chosen.words) + 7 * chosen.stride))
    faults.need(devices.TURNS, allowed + (chosen.size > len(rank)))
    return body(state, chosen.nth(rank), rank < chosen.size)


class Some(NamedTuple):
    """A block of slots, of which those that are `valid` were selected. If it is `whole`, it has every slot in order."""

    slot: jax.Array
    valid: jax.Array
    whole: bool

    @staticmethod
    def all(mask: jax.Array) -> "Some":
        """The block of every slot."""
        return Some(iota(len(mask)), mask, True)

    def of(self, values: Any) -> Any:
        """The block's values, from one a slot or one for all."""
        return values if self.whole or not np.ndim(values) else barrier(take(values, self.slot))

    def put(self, target: T, values: PyTree, where: jax.Array) -> T:
        """As `indexing.put`, at the block's slots."""
        if not self.whole:
            return put(target, self.slot, values, where)
        return jax.tree.map(lambda old, new: jnp.where(where, jnp.asarray(new, old.dtype), old), target, values)


def pays(length: int) -> bool:
    """Whether `visit` would ever select among so many slots. An accelerator is quicker to take them all."""
    return length > _MOST_DENSE and not devices.for_accelerator()


def visit(mask: Callable[[T], jax.Array], block: int, body: Callable[[T, Some], T], state: T) -> T:
    """Call `body(state, some)` on the slots of `mask(state)`: in blocks while they are few, and else on all at once.

    The mask is given as a function so that it is not stored while they are few.
    """
    if not pays(len(first := mask(state))):
        return body(state, Some.all(first))
    chosen = find(first)
    many = anywhere(chosen.size > len(first) // _DENSE_GAIN)
    chosen = replace(chosen, through=jnp.where(many, 0, chosen.through))
    state = for_each(chosen, block, lambda state, slot, valid: body(state, Some(slot, valid, False)), state)
    return only_if(many, lambda state: body(state, Some.all(mask(state))), state)
