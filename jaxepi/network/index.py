"""Ties that keep their slots, indexed by person once for all replicates. Visiting a person's then costs no search."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.arrays import random, sparse
from jaxepi.arrays.devices import barrier, for_accelerator, in_loop
from jaxepi.arrays.indexing import iota, joined, take
from jaxepi.arrays.kinds import STATIC, Numbers
from jaxepi.arrays.loops import block_for_few
from jaxepi.arrays.random import Stream

T = TypeVar("T")

_WIDTHS = (4, 8, 12, 16, 20, 24, 32, 48, 64)
# Rough costs, in units of a row's place: of a visit to a row; and, where one in a hundred is visited, of looking up
# whose a further row is, and of having further rows at all.
_ROW, _FURTHER_ROW, _ANY_FURTHER_ROWS = 16, 120, 8


class Visited(NamedTuple):
    """A block of ties, each seen from one end. `slot` is the tie's, and `bits` its draw in this direction."""

    person: jax.Array
    partner: jax.Array
    valid: jax.Array
    slot: jax.Array
    bits: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TieIndex:
    """Each person's ties, in rows of at most `width`.

    Row `k` is that of the person in slot `k`. Those with more ties have further rows, after everybody's first. So a few
    people with very many ties cost only their own.

    Attributes:
        pairs: (ties, 2) the ends of the tie in each slot, the lower first.
        owners: whose each of the further rows is.
        first, length: (rows,) where each row lies in `partners` and `slots`.
    """

    pairs: np.ndarray
    owners: np.ndarray
    first: np.ndarray
    length: np.ndarray
    partners: np.ndarray
    slots: np.ndarray
    width: int = field(metadata=STATIC)

    def slots_of(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """The slots of some of these ties, on the host."""
        own, wanted = (np.asarray(low, np.int64) << 32 | np.asarray(high) for low, high in (self.pairs.T, (a, b)))
        order = np.argsort(own)
        return order[np.searchsorted(own, wanted, sorter=order)]

    def visit(
        self, mask: jax.Array, stream: Stream, most: Numbers | None, body: Callable[[T, Visited], T], state: T
    ) -> T:
        """Call `body(state, ties)` on the ties of those in a mask, but for most whose draws are above `most`."""
        people = len(self.first) - len(self.owners)
        rows = joined(mask[:people], take(mask, jnp.asarray(self.owners))) if len(self.owners) else mask[:people]

        def of_rows(state: T, row: jax.Array, valid: jax.Array) -> T:
            first, length = barrier((take(self.first, row), jnp.where(valid, take(self.length, row), 0)))
            person = jnp.where(row < people, row, take(self.owners, row - people)) if len(self.owners) else row
            wanted = iota(self.width)[:, None] < length[None]
            if most is not None:
                wanted &= random.may_happen(random.leading_bytes(stream, self.width, row), most)

            def of_ties(state: T, position: jax.Array, valid: jax.Array) -> T:
                place, at = jnp.divmod(position.astype(jnp.uint32), np.uint32(len(row)))
                place, at = barrier((place.astype(jnp.int32), at.astype(jnp.int32)))
                own, entry = barrier((take(row, at), take(first, at) + place))
                ends = barrier((take(person, at) if len(self.owners) else own, take(self.partners, entry)))
                return body(state, Visited(*ends, valid, take(self.slots, entry), random.completed(stream, place, own)))

            if for_accelerator():
                return of_ties(state, iota(wanted.size), wanted.ravel())
            return sparse.for_each(sparse.find(barrier(wanted).ravel()), max(len(row) // 2, 32), of_ties, state)

        if for_accelerator():
            with in_loop():
                return of_rows(state, iota(len(rows)), rows)
        return sparse.for_each(sparse.find(rows), block_for_few(people), of_rows, state)


def index_of(pairs: np.ndarray, people: int) -> TieIndex | None:
    """The index of some (ties, 2) pairs, on the host; or None for so few that it is quicker to try them all."""
    if len(pairs) <= sparse.FEW:
        return None
    from scipy.sparse import csc_array

    # The transpose of the matrix of each tie's two ends lists the ties by person, in linear time.
    ends = (pairs[:, ::-1].ravel(), pairs.ravel(), np.arange(0, pairs.size + 1, 2, dtype=np.int32))
    by_person = csc_array(ends, shape=(people, len(pairs))).tocsr()
    degree = np.diff(by_person.indptr)
    counts = np.bincount(degree)

    def cost(width: int) -> float:
        further = counts @ (np.maximum(np.arange(len(counts)) - 1, 0) // width) / people
        return (1 + further) * (_ROW + width) + further * _FURTHER_ROW + (further > 0) * _ANY_FURTHER_ROWS

    width = min(_WIDTHS, key=cost)
    further = np.maximum(degree - 1, 0) // width
    owners = np.repeat(np.arange(people), further)
    skipped = np.append(np.zeros(people, int), 1 + np.arange(len(owners)) - (np.cumsum(further) - further)[owners])
    whose = np.append(np.arange(people), owners)
    first, length = by_person.indptr[whose] + skipped * width, np.minimum(degree[whose] - skipped * width, width)
    arrays = (pairs, owners, first, length, by_person.data, by_person.indices)
    parts: Any = [*(each.astype(np.int32, copy=False) for each in arrays), width]
    return TieIndex(*parts)
