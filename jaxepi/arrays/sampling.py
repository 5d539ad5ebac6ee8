"""Draws that take more than one word of a stream."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays import random, sums
from jaxepi.arrays.indexing import iota, whole
from jaxepi.arrays.loops import while_any
from jaxepi.arrays.random import Stream

_BLOCK = 16
_TICK = 2.0**-18


def arrival_times(bits: jax.Array, reached: jax.Array) -> jax.Array:
    """The next times of a unit-rate Poisson process that has `reached` a time, one for each of up to 4,096 words.

    The gaps are added as integers, so that the order of addition cannot matter.
    """
    ticks = whole(random.exponential(bits) * (1 / _TICK) + 0.5)
    return reached + (sums.running(ticks).astype(jnp.float32) + 0.5) * _TICK


def poisson(stream: Stream, mean: Any) -> jax.Array:
    """An int32 Poisson count: the arrivals of a unit-rate process before `mean`, so it never falls as `mean` rises."""

    def turn(carry: Any) -> Any:
        done, reached, count = carry
        time = arrival_times(stream.bits(done + iota(_BLOCK)), reached)
        return done + _BLOCK, time[-1], count + (time < mean).sum(dtype=jnp.int32)

    return while_any(lambda carry: carry[1] < mean, turn, (jnp.int32(0), jnp.float32(0), jnp.int32(0)))[2]


def subset(stream: Stream, among: jax.Array, count: Any) -> jax.Array:
    """A uniformly drawn mask of `count` of the slots in `among`; or of them all, if they are fewer."""
    rank = random.shuffled(stream, iota(len(among)))

    # Bisection for the highest limit with at most `count` ranks below it costs a seventh of a sort.
    def refine(bit: jax.Array, limit: jax.Array) -> jax.Array:
        higher = limit | (jnp.uint32(2**31) >> bit.astype(jnp.uint32))
        return jnp.where(sums.count(among & (rank < higher)) <= count, higher, limit)

    return among & ((rank < lax.fori_loop(0, 32, refine, jnp.uint32(0))) | (sums.count(among) <= count))
