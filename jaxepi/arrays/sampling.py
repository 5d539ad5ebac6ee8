"""Poisson, binomial and subset draws, which take more than one random word each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import random, sparse, sums
from jaxepi.arrays.devices import barrier, for_accelerator
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota, whole
from jaxepi.arrays.kinds import Integers, Numbers, PyTree
from jaxepi.arrays.loops import only_if, while_any, while_bounded
from jaxepi.arrays.random import Stream

_BLOCK = 16
_LAST = np.uint32(2**32 - 1)
_TICK = 2.0**-18
_POISSON_PIECE, _BINOMIAL_PIECE = 32.0, 64.0
_TERMS = 12
_NEGLIGIBLE = 1e-10


def arrival_times(bits: jax.Array, reached: jax.Array) -> jax.Array:
    """The next arrival times of a unit-rate Poisson process after the time `reached`, one for each word (up to 4,096).

    The gaps are added as integers, so that the order of addition cannot matter.
    """
    ticks = whole(random.exponential(bits) * (1 / _TICK) + 0.5)
    return reached + (sums.running(ticks).astype(jnp.float32) + 0.5) * _TICK


def poisson(stream: Stream, mean: Numbers, faults: Faults) -> jax.Array:
    """An int32 Poisson count: the arrivals of a unit-rate process before `mean`, so it never falls as `mean` rises."""
    block = 8 * _BLOCK if for_accelerator() else _BLOCK

    def turn(carry: PyTree) -> PyTree:
        done, reached, count = carry
        time = arrival_times(stream.bits(done + iota(block)), reached)
        return done + block, time[-1], count + (time < mean).sum(dtype=jnp.int32)

    start = (jnp.int32(0), jnp.float32(0), jnp.int32(0))
    return while_bounded(lambda carry: carry[1] < mean, turn, start, 1, faults)[2]


def subset(stream: Stream, among: jax.Array, count: Integers) -> jax.Array:
    """A uniformly drawn mask of `count` of the slots in `among`; or of them all, if they are fewer."""
    size, count = sums.count(among), jnp.asarray(count, jnp.int32)
    needed = (count > 0) & (count < size)

    # Everybody has a rank of their own, so some limit has exactly `count` ranks below it. It lies from `low` to `high`,
    # and those ends have `below` and about `above` ranks below them.
    def drawn(chosen: jax.Array) -> jax.Array:
        rank, wanted = (
            barrier(jnp.where(among, random.shuffled(stream, iota(len(among))), _LAST)),
            count.astype(jnp.uint32),
        )

        def narrowed(ends: jax.Array) -> jax.Array:
            low, high, below, above = ends
            half = (high - low) >> 1
            # Ranks are uniform, so interpolation takes a few turns. An accelerator bisects, in a fixed number.
            ahead = half.astype(jnp.float32) * ((wanted - below + 0.5) / (above - below + 1))
            ahead = half if for_accelerator() else 2 * jnp.minimum(whole(ahead).astype(jnp.uint32), half)
            limit = jnp.minimum(low + ahead, high - 1) + 1
            found = sums.count(rank < limit).astype(jnp.uint32)
            fits, place = found <= wanted, iota(4)
            return jnp.where((place % 2 == 0) == fits, jnp.where(place < 2, limit - ~fits, found), ends)

        ends = np.array([0, _LAST, 0, 0], np.uint32) + (iota(4) == 3) * size.astype(jnp.uint32)
        if for_accelerator():
            ends = lax.fori_loop(0, 32, lambda _, ends: narrowed(ends), ends)
        else:
            ends = while_any(lambda ends: needed & (ends[2] < wanted), narrowed, ends)
        return jnp.where(needed, rank < ends[0], chosen)

    chosen = among & (count > 0)
    return only_if(needed, drawn, chosen) if sparse.pays(len(among)) else drawn(chosen)


def highest(key: jax.Array, among: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those in `among` who are surely of the `count` with the highest keys, and those who tie for the places left."""
    # As unsigned integers in the same order, the keys can be bisected.
    if jnp.issubdtype(key.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(jnp.where(key == 0, 0, key).astype(jnp.float32), jnp.int32)
        key = jnp.where(bits < 0, bits ^ (2**31 - 1), bits)
    rank = barrier(jnp.where(among, lax.bitcast_convert_type(key.astype(jnp.int32), jnp.uint32) ^ np.uint32(2**31), 0))
    needed = (count > 0) & (count < sums.count(among))

    # The limit is the highest rank that `count` people reach. It lies from `low` to `high`.
    def narrowed(ends: PyTree) -> PyTree:
        low, high = ends
        middle = high - ((high - low) >> 1)
        enough = (sums.count(rank >= middle) >= count) | (low == high)
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle - 1)

    ends = (~sums.largest(jnp.where(among, ~rank, 0)), sums.largest(rank))
    if for_accelerator():
        ends = lax.fori_loop(0, 32, lambda _, ends: narrowed(ends), ends)
    else:
        ends = while_any(lambda ends: needed & (ends[0] < ends[1]), narrowed, ends)
    return among & needed & (rank > ends[0]), among & (~needed | (rank == ends[0]))


def poissons(bits: Callable[[jax.Array], jax.Array], mean: jax.Array) -> jax.Array:
    """An int32 Poisson count for each mean.

    `bits(k)` gives the k-th random word of every draw. The cost grows with the largest mean.
    """

    def piece(mean: jax.Array) -> tuple[jax.Array, jax.Array, Numbers]:
        return jnp.exp(-mean), mean, 0.0

    return _in_pieces(bits, mean, _POISSON_PIECE, piece)


def binomials(bits: Callable[[jax.Array], jax.Array], trials: jax.Array, probability: Numbers) -> jax.Array:
    """An int32 binomial count for each number of trials. `bits` is as for `poissons`."""
    rarer = jnp.minimum(probability, 1 - probability)
    odds = rarer / (1 - rarer)

    def piece(trials: jax.Array) -> tuple[jax.Array, jax.Array, Numbers]:
        return jnp.exp(trials * jnp.log1p(-rarer)), trials * odds, odds

    drawn = _in_pieces(bits, trials.astype(jnp.float32), _BINOMIAL_PIECE, piece)
    return jnp.where(probability > 0.5, trials - drawn, drawn)


def _in_pieces(
    bits: Callable[[jax.Array], jax.Array],
    size: jax.Array,
    most: float,
    piece: Callable[[jax.Array], tuple[jax.Array, jax.Array, Numbers]],
) -> jax.Array:
    """A sum of counts drawn by inversion, in pieces small enough that the probability of 0 does not underflow.

    `piece(size)` gives that probability, and `a` and `b` such that P(k + 1) = P(k) (a - b k) / (k + 1).
    """

    def term(k: Numbers, mass: jax.Array, left: jax.Array, a: jax.Array, b: Numbers) -> tuple[jax.Array, jax.Array]:
        # After rounding, the probabilities may sum to less than the uniform. So the search also ends once it is past
        # the mode and the terms are negligible.
        left = jnp.where((mass < _NEGLIGIBLE) & (a - b * k < k + 1), -1, left - mass)
        return mass * jnp.maximum(a - b * k, 0) * (1 / (k + 1)), left

    # Most draws end within the first few terms, which are unrolled into one kernel. The loops below redo the others.
    mass, a, b = piece(jnp.minimum(size, most))
    mass, left = barrier((mass, random.uniform(bits(jnp.int32(0)))))
    quick = jnp.zeros(size.shape, jnp.int32)
    for k in range(_TERMS):
        mass, left = term(k, mass, left, a, b)
        quick += left > 0
    quick = barrier(quick)
    settled = (quick < _TERMS) & (size <= most)
    unsettled = barrier(jnp.where(settled, 0, size))

    def add_piece(carry: PyTree) -> PyTree:
        number, total = carry
        first, a, b = piece(jnp.clip(unsettled - number * most, 0, most))

        def search(carry: PyTree) -> PyTree:
            k, mass, left, count = carry
            mass, left = term(k, mass, left, a, b)
            return k + 1, mass, left, count + (left > 0)

        start = (jnp.float32(0), first, random.uniform(bits(number)), total)
        return number + 1, while_any(lambda carry: sums.count(carry[2] > 0) > 0, search, start)[3]

    largest, start = sums.largest(unsettled), (jnp.int32(0), quick * settled)
    return while_any(lambda carry: carry[0] * most < largest, add_piece, start)[1]
