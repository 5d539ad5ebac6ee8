"""Draws that take more than one word of a stream."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays import random, sums
from jaxepi.arrays.indexing import iota
from jaxepi.arrays.loops import while_any
from jaxepi.arrays.random import Stream

_BLOCK = 16


def poisson(stream: Stream, mean: Any) -> jax.Array:
    """An int32 Poisson count: the arrivals of a unit-rate process before `mean`, so it never falls as `mean` rises."""

    def turn(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        done, reached, count = carry
        position = reached + sums.running(random.exponential(stream.bits(done + iota(_BLOCK))))
        return done + _BLOCK, position[-1], count + (position < mean).sum(dtype=jnp.int32)

    return while_any(lambda carry: carry[1] < mean, turn, (jnp.int32(0), jnp.float32(0), jnp.int32(0)))[2]


def subset(stream: Stream, among: jax.Array, count: Any) -> jax.Array:
    """A mask of `count` of the slots in `among`, all subsets being equally likely; or of them all, if they are fewer."""
    rank = random.shuffled(stream, iota(len(among)))

    # Bisection for the highest limit with at most `count` ranks below it costs a seventh of a sort.
    def refine(bit: jax.Array, limit: jax.Array) -> jax.Array:
        higher = limit | (jnp.uint32(2**31) >> bit.astype(jnp.uint32))
        return jnp.where(sums.count(among & (rank < higher)) <= count, higher, limit)

    return among & ((rank < lax.fori_loop(0, 32, refine, jnp.uint32(0))) | (sums.count(among) <= count))
