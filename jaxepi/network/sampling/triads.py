"""What a sweep needs for clustering: a table of neighbours, offers that close triangles, and their change in weight.

In each sweep a random half of the pairs is *frozen*, as held ties always are, and the other half in the next. Paths of
two frozen ties offer the pair at their ends. So a free pair's chance of being offered does not depend on any tie that
the sweep can switch, which keeps the law invariant.
"""

import functools
import operator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import random, sampling, sparse, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.indexing import NOWHERE, iota, joined, put, search, take
from jaxepi.arrays.kinds import Array, Integers, PyTree
from jaxepi.arrays.loops import block_for, while_any
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.pairsets import Pairs

_EMPTY = -2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Triads:
    """A law's clustering, for compiled code. See `TieLaw` and `TriadPlan`."""

    shared: np.ndarray
    offer: float
    sweeps: int


class Neighbours(NamedTuple):
    """Each person's neighbours, at the front of their row of a flat table.

    An entry is twice a neighbour's slot, plus 1 if the tie is held. `degree` may pass the width of a row, which is then
    too short.
    """

    table: jax.Array
    degree: jax.Array

    @property
    def width(self) -> int:
        return len(self.table) // len(self.degree)

    def rows(self, people: jax.Array) -> jax.Array:
        """(width, people) some people's entries."""
        return barrier(take(self.table, people[None] * self.width + iota(self.width)[:, None]))


class Half(NamedTuple):
    """The pairs that a sweep freezes."""

    stream: Stream
    side: jax.Array

    def has(self, a: jax.Array, b: jax.Array, held: Integers = 0) -> jax.Array:
        bit = (self.stream.bits(jnp.minimum(a, b), jnp.maximum(a, b)) >> 31).astype(jnp.int32)
        return (bit == self.side) | (held & 1 == 1)


def neighbours_of(new: Pairs, held: Pairs | None, people: int, width: int) -> Neighbours:
    """The table of neighbours. Rows are sorted, so that they do not depend on the slots that the ties are in."""
    sets = [(new, 0), *([] if held is None else [(held, 1)])]
    owner = joined(*(end for pairs, _ in sets for end in (pairs.a, pairs.b)))
    entry = joined(*(2 * end + flag for pairs, flag in sets for end in (pairs.b, pairs.a)))
    valid = joined(*(pairs.valid for pairs, _ in sets for _ in range(2)))

    def column(carry: PyTree) -> PyTree:
        place, table, left = carry
        least = put(jnp.full(people, NOWHERE, jnp.int32), owner, entry, left, "min")
        table = lax.dynamic_update_index_in_dim(table, jnp.where(least < NOWHERE, least, _EMPTY), place, 0)
        return place + 1, table, left & (entry != take(least, owner))

    start = (jnp.int32(0), jnp.full((width, people), _EMPTY, jnp.int32), valid)
    table = while_any(lambda carry: (carry[0] < width) & (sums.count(carry[2]) > 0), column, start)[1]
    return Neighbours(table.T.ravel(), put(jnp.zeros(people, jnp.int32), owner, 1, valid, "add"))


def offers(stream: Stream, rate: float, near: Neighbours, frozen: Half, capacity: int) -> tuple[Pairs, jax.Array]:
    """The free pairs that paths of two frozen ties offer, each at a rate; and how many there are."""
    degree = jnp.minimum(near.degree, near.width)
    paths = degree * (degree - 1) // 2
    through, block = sums.running(paths), block_for(2 * capacity)
    before = barrier(through - paths)

    def turn(carry: PyTree) -> PyTree:
        done, reached, buffer = carry
        gap, path, one, other = barrier(stream.bits(4 * (done + iota(block)[None]) + iota(4)[:, None]))
        time, centre = sampling.arrival_times(gap, reached), search(before, random.below(path, through[-1]))
        own = barrier(take(degree, centre))
        one, other = random.below(one, own), random.below(other, jnp.maximum(own - 1, 0))
        x, y = barrier([take(near.table, centre * near.width + k) for k in (one, other + (other >= one))])
        a, b = jnp.minimum(x, y) >> 1, jnp.maximum(x, y) >> 1
        kept = frozen.has(centre, x >> 1, x) & frozen.has(centre, y >> 1, y) & ~frozen.has(a, b)
        return done + block, time[-1], pairsets.appended(buffer, a, b, kept & (time < rate * through[-1]))

    start = (jnp.int32(0), jnp.float32(0), pairsets.empty(capacity))
    a, b, size = while_any(lambda carry: carry[1] < rate * through[-1], turn, start)[2]
    return Pairs(a, b, iota(capacity) < size), size


def changes(
    shared: Array, near: Neighbours, frozen: Half, picked: Pairs, rank: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For pairs that share no person: the change in log weight if each is tied, and its number of frozen two-paths.

    The change is NaN for a pair that must not switch in this sweep: if its tie is held, or if a shared partner is in a
    pair of higher `rank`, whose switch could alter the change.
    """
    ranks = put(
        put(jnp.zeros(len(near.degree), jnp.uint32), picked.a, rank, picked.valid), picked.b, rank, picked.valid
    )
    gain = jnp.diff(jnp.asarray(shared))

    def block(found: PyTree, place: jax.Array, valid: jax.Array) -> PyTree:
        a, b, own_rank = barrier([take(each, place) for each in (picked.a, picked.b, rank)])
        of_a, of_b = near.rows(a), near.rows(b)
        entry = jnp.where(of_a >> 1 == b[None], of_a, _EMPTY).max(0)
        is_tied, common = (entry >= 0).astype(jnp.int32), barrier(_among(of_a, of_b) & valid[None])

        def next_after(partner: jax.Array) -> jax.Array:
            return jnp.where(common & (of_a >> 1 > partner[None]), of_a, NOWHERE).min(0)

        def add_partner(carry: PyTree) -> PyTree:
            first, count, change, paths = carry
            real, partner = first < NOWHERE, barrier(jnp.where(first < NOWHERE, first >> 1, 0))
            second, theirs = jnp.where(of_b >> 1 == partner[None], of_b, _EMPTY).max(0), near.rows(partner)
            more = sum(take(gain, _among(each, theirs).sum(0, dtype=jnp.int32) - is_tied) for each in (of_a, of_b))
            more = jnp.where(take(ranks, partner) >= own_rank, jnp.nan, more)
            paths += real & frozen.has(a, partner, first) & frozen.has(b, partner, second)
            return next_after(first >> 1), count + real, change + jnp.where(real, more, 0), paths

        zeros = jnp.zeros_like(a)
        start = (next_after(zeros - 1), zeros, jnp.where(entry & 1 == 1, jnp.nan, 0).astype(jnp.float32), zeros)
        _, count, change, paths = while_any(lambda carry: carry[0].min() < NOWHERE, add_partner, start)
        return put(found, place, (change + take(shared, count), paths), valid)

    start = (jnp.zeros(len(rank), jnp.float32), jnp.zeros(len(rank), jnp.int32))
    return sparse.for_each(sparse.find(picked.valid), block_for(len(rank) / 8), block, start)


def switched(near: Neighbours, pairs: Pairs, was_on: jax.Array) -> Neighbours:
    """Update the table for switched pairs that share no person. A removed entry is replaced by the last of its row."""

    def block(near: Neighbours, place: jax.Array, valid: jax.Array) -> Neighbours:
        a, b, on = barrier([take(each, place) for each in (pairs.a, pairs.b, was_on)])
        person, partner, on, valid = joined(a, b), joined(b, a), joined(on, on), joined(valid, valid)
        rows, degree, columns = near.rows(person), take(near.degree, person), iota(near.width)[:, None]
        column = jnp.where(on, jnp.where(rows >> 1 == partner[None], columns, 0).max(0), degree)
        entry = jnp.where(on, jnp.where(columns == degree[None] - 1, rows, _EMPTY).max(0), 2 * partner)
        column, entry, degree = barrier((column, entry, degree))
        table = put(near.table, person * near.width + column, entry, valid & (column < near.width))
        table = put(table, person * near.width + degree - 1, _EMPTY, valid & on & (degree <= near.width))
        return Neighbours(table, put(near.degree, person, degree + 1 - 2 * on, valid))

    return sparse.for_each(sparse.find(pairs.valid), block_for(len(was_on) / 16), block, near)


def _among(rows: jax.Array, others: jax.Array) -> jax.Array:
    """Which entries of some rows name a neighbour who is in the other rows too."""
    return (rows >= 0) & functools.reduce(
        operator.or_, [(rows ^ others[k][None]) >> 1 == 0 for k in range(len(others))]
    )
