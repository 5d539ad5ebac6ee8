"""Drawing ties by their ends: first each person's number of new ties, and then who is paired with whom.

This serves degree terms where a pair's odds are a product `u[i] u[j]`. Over all pairings of the ends, the numbers `y`
have probability proportional to `(sum(y) - 1)!!` times the product of `f(d + y) u^y / y!`. The first factor is the mean
of `z^sum(y)` for a standard normal `z`, so given `z` people are independent. A pairing may tie somebody to themselves
or repeat a tie, which happens a few times however many people there are; those pairs are dropped.
"""

import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from jaxepi.arrays import random, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.indexing import iota, search
from jaxepi.arrays.kinds import Numbers, PyTree
from jaxepi.arrays.loops import block_for, while_any
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.pairsets import PairBuffer

MOST_DROPPED = 0.05
"""The share of pairs that a planned draw may expect to drop. The weights allow for it, to first order."""

_NEGLIGIBLE = 1e-7
_MOST_TURNS = 40


def dropped_share(ends: Numbers, doubles: Numbers, with_held: Numbers, held: Numbers) -> Any:
    """The expected share of dropped pairs, from the sums over people of E[y], E[y (y - 1)], E[y] d and d."""
    rivals = doubles / ends
    return (rivals + rivals**2 / 2 + with_held**2 / (ends * (held + 1e-9))) / ends


def paired(
    stream: Stream, log_u: jax.Array, change: jax.Array, degree: jax.Array, ties_per_odds: jax.Array, capacity: int
) -> tuple[PairBuffer, jax.Array]:
    """A buffer of pairs, and whether the draw can be trusted.

    Args:
        stream: the draw's own.
        log_u: (people,) -inf for those who may form no tie.
        change: (numbers of ties, people) log f(d + y) - log f(d).
        degree: (people,) the ties that are held.
        ties_per_odds: (people,) roughly E[y] / (u z), from which the search for z starts.
        capacity: the length of the buffer.
    """
    y = np.arange(len(change), dtype=np.float32)
    first = jnp.log(1 + sums.total(jnp.exp(log_u) * ties_per_odds))
    log_terms = change + y[:, None] * (jnp.maximum(log_u, -60) + first) - gammaln(y + 1)[:, None].astype(np.float32)
    terms = barrier(jnp.exp(log_terms - barrier(log_terms.max(0))))

    def masses(log_z: jax.Array) -> list[jax.Array]:
        scale = barrier(jnp.exp(y * (log_z - first)))
        return [terms[k] * scale[k] for k in range(len(y))]

    def moments(log_z: jax.Array) -> jax.Array:
        mass = masses(log_z)
        total = barrier(1 / _sum(mass))
        one, two, three = (barrier(total * _sum([k**power * x for k, x in enumerate(mass)])) for power in (1, 2, 3))
        each = (one, two - one**2, three - 3 * one * two + 2 * one**3, two - one, one * degree, mass[-1] * total)
        return jax.vmap(sums.total)(barrier(jnp.stack(barrier(each))))

    def improved(carry: PyTree) -> PyTree:
        """A step of Newton's method towards the mode of log z, where z^2 = 1 + E[sum(y)]."""
        turns, log_z, found, moving = carry
        found = jnp.where(moving, moments(log_z), found)
        step = (jnp.log1p(found[0]) - 2 * log_z) / jnp.maximum(2 - found[1] / (1 + found[0]), 0.2)
        return turns + 1, log_z + moving * jnp.clip(step, -1, 1), found, moving & (jnp.abs(step) > 0.01)

    start = (jnp.int32(0), first, jnp.zeros(6, jnp.float32), jnp.bool_(True))
    _, mode, found, unconverged = while_any(lambda carry: carry[3] & (carry[0] < _MOST_TURNS), improved, start)
    ends, variance, third, doubles, with_held, cut_off = found
    # log z is nearly normal, so it is drawn from a Laplace approximation, with a Cornish-Fisher term for its skew.
    curvature, normal = 2 * (1 + ends) - variance, jax.scipy.special.ndtri(random.uniform(stream.bits(0, 0)))
    log_z_var = 1 / jnp.maximum(curvature, 10)
    log_z = mode + jnp.sqrt(log_z_var) * normal + log_z_var**2 * (third - 4 * (1 + ends)) * (normal**2 + 2) / 6
    below = list(itertools.accumulate(masses(log_z)))

    def redrawn(carry: PyTree) -> PyTree:
        turns, numbers, odd = carry
        level = barrier(random.uniform(stream.bits(iota(len(log_u)), 1 + turns)) * below[-1])
        numbers = jnp.where(odd, _sum([(level > each).astype(jnp.int32) for each in below[:-1]]), numbers)
        return turns + 1, numbers, sums.total(numbers) % 2 == 1

    # Ends must pair up, so the numbers are drawn again until their sum is even.
    undrawn = (jnp.int32(0), jnp.zeros_like(degree), jnp.bool_(True))
    numbers = while_any(lambda carry: carry[2] & (carry[0] < _MOST_TURNS), redrawn, undrawn)[1]
    dropped = dropped_share(ends, doubles, with_held, sums.total(degree))
    trusted = ~unconverged & (curvature > 0.2 * ends) & (cut_off < _NEGLIGIBLE * ends) & (dropped < 2 * MOST_DROPPED)
    return _pairs(stream.named("pairing"), numbers, capacity), trusted | (ends < _NEGLIGIBLE)


def _pairs(stream: Stream, numbers: jax.Array, capacity: int) -> PairBuffer:
    """Line the ends up in a random order, and pair each with the next."""
    through = sums.running(numbers)
    before, size, block = through - numbers, through[-1], block_for(capacity / 2)

    def turn(carry: PyTree) -> PyTree:
        done, buffer = carry
        position = 2 * (done + iota(block))[None] + iota(2)[:, None]
        first, second = search(before, random.permuted(stream, position.ravel(), size)).reshape(2, -1)
        kept = (position[1] < size) & (first != second)
        return done + block, pairsets.appended(buffer, jnp.minimum(first, second), jnp.maximum(first, second), kept)

    return while_any(lambda carry: 2 * carry[0] < size, turn, (jnp.int32(0), pairsets.empty(capacity)))[1]


def _sum(terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)
