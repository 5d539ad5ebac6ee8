"""Counter-based random streams: a draw depends on its key and its counter, never on what else was drawn.

The generator is Threefry-2x32 with 13 rounds, the fewest that pass BigCrush in Salmon et al. (2011), "Parallel random
numbers: as easy as 1, 2, 3". Written out in array operations it fuses with the code around it, and costs a fifth of
`jax.random`.
"""

import hashlib
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxepi.arrays.devices import barrier
from jaxepi.arrays.kinds import Integers, Numbers, PyTree
from jaxepi.arrays.loops import while_any

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_MULTIPLIERS = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)
_PARITY = np.uint32(0x1BD11BDA)


@partial(jax.jit, static_argnames="rounds")
def threefry(k0: Integers, k1: Integers, x0: Integers, x1: Integers, rounds: int = 13) -> tuple[jax.Array, jax.Array]:
    """Two uint32 words from a key and a counter of two uint32 words each. Arguments broadcast."""
    keys = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = jnp.broadcast_arrays(x0 + k0, x1 + k1)
    for done in range(1, rounds + 1):
        turn = np.uint32(_ROTATIONS[(done - 1) % 8])
        x0 = lax.add(x0, x1)
        x1 = lax.bitwise_xor(lax.shift_left(x1, turn) | lax.shift_right_logical(x1, 32 - turn), x0)
        if done % 4 == 0:
            x0 = x0 + keys[done // 4 % 3]
            x1 = x1 + np.uint32(done // 4) + keys[(done // 4 + 1) % 3]
    return x0, x1


def _word(x: Integers) -> Any:
    return np.uint32(x) if isinstance(x, int) else x.astype(np.uint32)


class Stream(NamedTuple):
    """A 64-bit key, as two uint32 scalars."""

    k0: Integers
    k1: Integers

    @staticmethod
    def of_replicates(seed: int, replicates: ArrayLike) -> "Stream":
        """The streams of some numbered replicates, made on the host by SplitMix64 (Steele et al., 2014)."""
        state: Any = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        state = state + np.asarray(replicates, np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        return Stream((state >> np.uint64(32)).astype(np.uint32), state.astype(np.uint32))

    @staticmethod
    def of_name(name: str) -> "Stream":
        """The hash of a name, as an offset for `shifted`."""
        return Stream(*np.frombuffer(hashlib.blake2b(name.encode(), digest_size=8).digest(), "<u4"))

    def shifted(self, offset: "Stream") -> "Stream":
        """An independent stream for each offset. Threefry is sound with related keys, so no hashing is needed."""
        return Stream(jnp.add(self.k0, offset.k0), jnp.bitwise_xor(self.k1, offset.k1))

    def named(self, name: str) -> "Stream":
        """An independent stream for each name."""
        return self.shifted(Stream.of_name(name))

    def at_step(self, time: Integers) -> "Stream":
        """An independent stream for each step. Use it once on the way from a replicate's stream to a draw."""
        return Stream(jnp.add(self.k0, _word(time) * np.uint32(0x9E3779B1)), self.k1)

    def at(self, index: Integers) -> "Stream":
        """An independent stream for each integer, such as the number of a sweep."""
        counters = 2 * _word(index) + np.arange(2, dtype=np.uint32)
        keys = barrier(Stream(self.k1, ~self.k0).bits(counters))
        return Stream(keys[0], keys[1])

    def bits(self, index: Integers, second: Integers = 0) -> jax.Array:
        """One uint32 word for each counter."""
        # Using the other word too would split the generator over several kernels, and save nothing.
        return threefry(self.k0, self.k1, _word(index), _word(second))[0]

    def key(self) -> jax.Array:
        """A key for `jax.random`."""
        return jax.random.wrap_key_data(jnp.stack([self.k0, self.k1]), impl="threefry2x32")


def uniform(bits: jax.Array) -> jax.Array:
    """Float32 strictly between 0 and 1, which resolves 2**-31 near 0."""
    top = (bits >> 1).astype(jnp.int32).astype(jnp.float32)
    return jnp.minimum((top + 0.5) * np.float32(2.0**-31), np.float32(1 - 2.0**-24))


def chance(bits: jax.Array, probability: Any) -> jax.Array:
    """A Bernoulli draw, exact to 2**-32 for a small probability.

    The usual float32 uniform has steps of 2**-23, and would be about a tenth off for a probability of 3e-7.
    """
    return uniform(bits) < probability


def exponential(bits: jax.Array) -> jax.Array:
    """A float32 exponential draw with mean 1."""
    return -jnp.log(uniform(bits))


def below(bits: jax.Array, limit: Integers) -> jax.Array:
    """An int32 from 0 to `limit - 1`: the high word of `bits * limit`."""
    return lax.mulhi(*jnp.broadcast_arrays(bits, _word(limit))).astype(jnp.int32)


def leading_bytes(stream: Stream, draws: int, second: Integers = 0) -> jax.Array:
    """The leading byte of each of the first `draws` words of `completed`, with shape (draws, *second.shape).

    That settles most draws of a rare event, and four bytes cost one word.
    """
    axes = (1,) * np.ndim(second)
    words = barrier(stream.named("leading").bits(lax.iota(jnp.int32, -(-draws // 4)).reshape(-1, *axes), second))
    shifted = words[:, None] >> 8 * np.arange(4, dtype=np.uint32).reshape(4, *axes)
    return shifted.astype(jnp.uint8).reshape(-1, *np.shape(second))[:draws]


def may_happen(leading: jax.Array, probability: Numbers) -> jax.Array:
    """Whether a draw with this leading byte can be below a probability."""
    return leading <= jnp.clip(probability * 256, 0, 255).astype(jnp.uint8)


def completed(stream: Stream, draw: jax.Array, second: Integers = 0) -> jax.Array:
    """A uint32 word for each numbered draw, whose leading byte can be had apart."""
    leading = stream.named("leading").bits(draw >> 2, second) >> (8 * _word(draw & 3))
    return leading << 24 | stream.bits(draw, second) >> 8


def shuffled(stream: Stream, index: jax.Array) -> jax.Array:
    """Uint32 ranks that differ wherever the indices do: a permutation, in four rounds with a key of 32 bits each."""
    keys, mixed = barrier(stream.bits(np.arange(len(_MULTIPLIERS)))), _word(index)
    for turn, multiplier in enumerate(_MULTIPLIERS):
        mixed = (mixed + keys[turn]) * np.uint32(multiplier)
        mixed ^= mixed >> (16 - turn % 2)
    return mixed


def permuted(stream: Stream, index: jax.Array, size: jax.Array) -> jax.Array:
    """The images of some indices under a random permutation of 0 to `size - 1`.

    It is a Feistel network on the rows and columns of a grid that has a few more cells than `size`. An index that lands
    in one of those is permuted again (cycle walking).
    """
    columns = jnp.ceil(jnp.sqrt(jnp.maximum(size, 1).astype(jnp.float32))).astype(jnp.int32)
    sides, wanted = (-(-jnp.maximum(size, 1) // columns), columns), index < size

    def applied(carry: PyTree) -> PyTree:
        *place, moving = carry
        new = list(place)
        for turn in range(6):
            own, side = turn % 2, sides[turn % 2]
            shifted = new[own] + below(stream.bits(new[1 - own], turn), side)
            new[own] = barrier(jnp.where(shifted >= side, shifted - side, shifted))
        row, column = (jnp.where(moving, *both) for both in zip(new, place, strict=True))
        return row, column, moving & (row * columns + column >= size)

    row = lax.div(index, columns)
    row, column, _ = while_any(lambda carry: carry[2].any(), applied, (row, index - row * columns, wanted))
    return row * columns + column


def scrambled(stream: Stream, index: jax.Array) -> jax.Array:
    """Like `shuffled`, at half the cost, for an order that has to vary but need not be uniform."""
    mixed = (_word(index) + stream.k0) * np.uint32(0x9E3779B1)
    return (mixed ^ (mixed >> 15) ^ stream.k1) * np.uint32(0x85EBCA77)
