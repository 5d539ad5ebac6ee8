"""A stream of candidate partners for each person, so that one person's ties can be drawn without anybody else's.

A person's stream offers every partner at the proposal's full rate for the pair. So a pair is in the streams of both its
ends, and the caller has to say whose counts.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxepi.arrays import random, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota
from jaxepi.arrays.kinds import Numbers, PyTree
from jaxepi.arrays.loops import only_if, while_bounded
from jaxepi.arrays.random import Stream
from jaxepi.network.sampling import odds
from jaxepi.network.sampling.source import Candidates, Source

T = TypeVar("T")

# Hardly anybody has more candidates than this, where a stream is cut short by the probability of transmission.
_USUAL_CANDIDATES = 8
# Sifting takes a pass over everybody. In a large population, that costs as much as the streams of this share of them.
_LARGE, _WORTH_SIFTING = 2**16, 1 / 200


def sifted(source: Source, stream: Stream, mask: jax.Array, share: Numbers) -> jax.Array:
    """The mask, without most of those who have no candidate in the first `share` of their stream."""
    most = -1.001 * jnp.expm1(-source.cells.most_offered * share * source.stretch)

    def sift(mask: jax.Array) -> jax.Array:
        return mask & barrier(random.may_happen(random.leading_bytes(stream, len(mask)), most))

    return sift(mask) if len(mask) < _LARGE else only_if(sums.count(mask) > _WORTH_SIFTING * len(mask), sift, mask)


def scan(
    source: Source,
    stream: Stream,
    person: jax.Array,
    share: Numbers,
    body: Callable[[T, Candidates, jax.Array], T],
    state: T,
    faults: Faults,
) -> tuple[T, jax.Array]:
    """Call `body(state, candidates, partner)` on the first `share` of some people's streams, one candidate of each.

    The stream's keys and the share may be one for each of those people. Marks rise along a stream, so a larger share
    adds candidates and changes none. Returns the state, and a flag for `Source.report`.
    """
    offers = source.of_each(person)
    limit = offers.total * (share * source.stretch)

    def turn(carry: PyTree) -> PyTree:
        done, position, outside, state = carry
        gap, *words = barrier(stream.bits(person[None], 4 * done + 1 + iota(1 + offers.words)[:, None]))
        found, partner, left = offers.draw(words, position < limit, position / offers.total)
        return done + 1, position + random.exponential(gap), outside | left, body(state, found, partner)

    position = -odds.log1p(-random.uniform(random.completed(stream, person)))
    start = (jnp.int32(0), barrier(position), jnp.bool_(False), state)
    *_, outside, state = while_bounded(lambda x: (x[1] < limit).any(), turn, start, _USUAL_CANDIDATES, faults)
    return state, outside
