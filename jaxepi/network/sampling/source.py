"""A Poisson stream of candidate pairs, whose rate for every pair bounds that pair's hazard of a tie.

A pair with log-odds x has a tie with probability `1 - exp(-h)`, for the hazard `h = log(1 + exp(x))`. Keeping the
candidates whose mark is below their pair's hazard therefore draws all pairs exactly and independently, at a cost of
about the number of ties. A `Source` says which pairs come, and at what rate.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays import random, sampling, slots, sums
from jaxepi.arrays.devices import barrier, for_accelerator
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota, looked_up, take
from jaxepi.arrays.kinds import Numbers, PyTree
from jaxepi.arrays.loops import block_for, while_bounded
from jaxepi.arrays.random import Stream
from jaxepi.network.layer import People
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling import odds

T = TypeVar("T")

_LONGEST_BLOCK = 4096
_MOST_CANDIDATES = 2.0**30  # each takes four of a stream's counters

RESOLUTION = 2.0**30
"""The sum of the integer weights by which a stream chooses among its parts."""


class Candidates(NamedTuple):
    """A block of the stream. `mark` is uniform up to the proposal's rate for the pair, times the share of it drawn."""

    a: jax.Array
    b: jax.Array
    valid: jax.Array
    mark: jax.Array
    log_odds: jax.Array

    @property
    def ties(self) -> Pairs:
        """Those that are ties."""
        return Pairs(self.a, self.b, self.valid & (self.mark < odds.hazard(self.log_odds)))


Drawn = tuple[Candidates, jax.Array, jax.Array]
"""Some candidates, the second person of each, and a flag for `Source.report`."""


class Offers(NamedTuple):
    """How to draw the candidates of a stream.

    Attributes:
        total: how many are expected.
        words: how many random words each takes.
        draw: from those words, whether each counts, and the share of the stream that has passed, it draws them.
    """

    total: jax.Array
    words: int
    draw: Callable[[Sequence[jax.Array], jax.Array, jax.Array], Drawn]


class Source(abc.ABC):
    """A proposal, for the people of one step.

    Attributes:
        may: who may form ties.
        cells: how candidates are shared among them. It has `expected`, for all, and `most_offered`, for one person.
        stretch: how many times its usual length the stream has to be, for the largest multiplier of formation.
    """

    def __init__(self, proposal: Any, people: People, faults: Faults, may: jax.Array, cells: Any) -> None:
        self.proposal, self._faults, self.may, self.cells = proposal, faults, may, cells
        self._multipliers: list[jax.Array] = []
        self.stretch: Numbers = 1.0
        most: Numbers = 1.0
        if people.formation is not None:
            self._multipliers.append(people.formation)
            most = sums.largest(people.formation) ** 2 if people.formation.ndim else people.formation
        if proposal.keeping is not None:
            factor, largest = proposal.keeping.on_device(people, self.may, proposal.fitted_size, faults)
            self._multipliers.append(barrier(factor))
            most *= largest
        if self._multipliers:
            # The hazard log(1 + odds) is concave, so multiplying the odds by m > 1 multiplies it by less than m. A
            # stream that is m times as long is therefore enough.
            possible = can_draw(most * self.cells.expected)
            faults.refuse("`formation` is so large that a draw would take billions of candidates.", ~possible)
            self.stretch = jnp.where(possible, jnp.maximum(most, 1), 0)

    @abc.abstractmethod
    def of_all(self) -> Offers:
        """The one stream of all pairs."""

    @abc.abstractmethod
    def of_each(self, person: jax.Array) -> Offers:
        """The streams of some people, each of which offers every partner at the full rate."""

    def report(self, outside: jax.Array) -> None:  # noqa: B027
        """Report a fault if a stream found a user's term outside its bounds. Call it outside any loop."""

    def multiplied(self, log_odds: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        """The log-odds of some pairs, with any multipliers of formation."""
        return sum((jnp.log(odds.at_both_ends(each, a, b)) for each in self._multipliers), log_odds)

    def scan(
        self, stream: Stream, body: Callable[[T, Candidates], T], state: T, share: Numbers | None = None
    ) -> tuple[T, jax.Array]:
        """Call `body(state, candidates)` on the stream, or on its first `share`, a block at a time.

        Marks rise along the stream, so a larger share adds candidates and changes none. Returns the state, and a
        flag for `report`.
        """
        # An accelerator takes the whole stream in one block if it can.
        scale, offers = self.proposal.scale, self.of_all()
        usual = scale + 5 * math.isqrt(scale)
        block = min(usual, _LONGEST_BLOCK) if for_accelerator() else _block(scale)
        if share is not None:
            usual, block = -(-usual // 4), -(-block // 4) if for_accelerator() else max(block // 8, 64)
        limit = offers.total * self.stretch * (1 if share is None else share)

        def turn(carry: PyTree) -> PyTree:
            done, reached, outside, state = carry
            gap, *choices = barrier(_words(stream, done + iota(block)[None], 1 + offers.words))
            position = sampling.arrival_times(gap, reached)
            found, _, left = offers.draw(choices, position < limit, position / offers.total)
            return done + block, position[-1], outside | left, body(state, found)

        start = (jnp.int32(0), jnp.float32(0), jnp.bool_(False), state)
        *_, outside, state = while_bounded(
            lambda carry: carry[1] < limit, turn, start, -(-usual // block), self._faults
        )
        return state, outside


def _block(scale: int) -> int:
    """How many candidates to take at a time, for a whole draw. A short one takes a single turn."""
    return scale if scale <= 256 else max(128, block_for(scale / 4))


def _words(stream: Stream, candidate: jax.Array, count: int) -> jax.Array:
    """A row of random words for each of `count`. Those after the fourth use the stream's second counter."""
    word = iota(count)[:, None]
    return stream.bits(4 * candidate + word) if count <= 4 else stream.bits(4 * candidate + (word & 3), word >> 2)


def member(groups: slots.Grouping, group: jax.Array, bits: jax.Array) -> jax.Array:
    """A uniformly drawn member of each of some groups."""
    members, start, size = groups
    # Without the barrier, the arithmetic is fused into the gather, which does not vectorise.
    return barrier(take(members, barrier(looked_up(start, group) + random.below(bits, looked_up(size, group)))))


def host_groups(people: np.ndarray, label: np.ndarray, groups: int) -> slots.Grouping:
    """`slots.group` on the host, for some rows and their labels."""
    size = np.bincount(label, minlength=groups)
    members = np.append(people[np.argsort(label, kind="stable")], 0)  # never empty
    arrays: list[Any] = [array.astype(np.int32) for array in (members, np.cumsum(size) - size, size)]
    return slots.Grouping(*arrays)


def can_draw(candidates: Numbers) -> Any:
    """Whether a stream has enough counters for so many candidates."""
    return candidates < _MOST_CANDIDATES


def scale_for(candidates: float) -> int:
    """About the most candidates that a replicate of a batch has, rounded so that similar layers share compiled code."""
    if candidates >= _MOST_CANDIDATES:
        raise ValueError(f"A draw of this layer would take {candidates:.0e} candidate pairs, which is too many.")
    most = candidates + 2.5 * math.sqrt(candidates)
    return 32 * (int(most) // 32 + 1) if most < 256 else 2 ** int(most).bit_length()
