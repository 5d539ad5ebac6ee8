"""One-step layers whose ties are drawn only for the people whom a process asks about.

Each person has a stream of candidate partners for each step. A pair's tie comes from the stream of whichever of the two
was asked about first, or of the lower slot if they were asked together. That choice never looks at the streams, so the
law is that of the whole network. No tie is stored: a later question draws the streams of all who have been asked about
again, and so finds the very ties that were found before.

To trace ties of earlier steps, a run keeps those steps' keys, and for each question and person the steps at which it
was asked, a bit each. A step in which the layer was off has a key of 0.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import sparse, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota, take
from jaxepi.arrays.kinds import Integers
from jaxepi.arrays.loops import block_for_few
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.layer import People
from jaxepi.network.moves import Mover, faults_of
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling import personal
from jaxepi.network.sampling.proposal import Proposal
from jaxepi.network.sampling.source import Candidates, Source
from jaxepi.processes.setup import Question, Setup
from jaxepi.processes.world import switch_of

T = TypeVar("T")

_MOST_IN_ONE_STREAM = 8192

LONGEST_WINDOW = 31
"""The most steps back that can be traced, which is what the bits of a word can remember."""


def is_small(proposal: Proposal) -> bool:
    """Whether a layer is so small that one stream for all its pairs is quicker. It then answers one question a step."""
    return proposal.scale <= _MOST_IN_ONE_STREAM


def memory_of(layer: str, questions: list[Question]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The types of the hidden attributes, and the hidden variables, with which a layer's past can be drawn again."""
    if not (window := max((each.window for each in questions), default=0)):
        return {}, {}
    names = [f"_asked.{layer}.{place + 1} of {len(questions)}.{x.window}" for place, x in enumerate(questions)]
    keys = {f"_keys.{layer}": np.zeros((2, window + 1), np.uint32)}
    return dict.fromkeys(names, np.uint8 if window < 8 else np.uint32), keys


def _has_ties(stream: Stream) -> jax.Array:
    return jnp.not_equal(stream.k0 | stream.k1, 0)


class OnDemand:
    """A layer in one step. It notes each question as it is traced.

    Args:
        name, setup, mover, faults: the layer's name, and the step's.
        people: as they were when the layer was resimulated.
        time: the step.
        memory: the hidden attributes and variables.
    """

    def __init__(
        self,
        name: str,
        setup: Setup,
        mover: Mover,
        faults: Faults,
        people: People,
        time: Integers,
        memory: dict[str, Any],
    ) -> None:
        self._questions, self._time, self._faults = (
            setup.known.layers.questions.get(name, []),
            time,
            faults_of(faults, name),
        )
        proposal: Any = mover.dynamics.independent
        self._source: Source = proposal.source(people, self._faults)
        self._names = [key for each in memory_of(name, self._questions) for key in each]
        *kept, self._keys = [memory[key] for key in self._names] or [None]
        self._asked: list[Any] = kept or [None] * len(self._questions)
        self._done: list[int] = []
        self._last_on = memory.get(switch_of(name))

    def begin(self, stream: Stream) -> None:
        """Move the memory on to a new step, whose stream is given."""
        keys = jnp.stack(stream.named("personal"))[:, None]
        keys = keys if self._last_on is None else keys * (self._last_on == self._time)
        self._keys = keys if self._keys is None else jnp.concatenate([keys, self._keys[:, :-1]], 1)
        self._asked = [x if x is None else x << 1 & np.array(2**self.steps - 1, x.dtype) for x in self._asked]

    @property
    def steps(self) -> int:
        """How many steps' ties can be drawn."""
        return self._keys.shape[1]

    @property
    def memory(self) -> dict[str, jax.Array]:
        """The hidden attributes and variables for the next step."""
        return dict(zip(self._names, [*self._asked, self._keys], strict=False))

    @property
    def untouched(self) -> bool:
        """Whether nothing has been asked in this step."""
        return not self._done

    def first_part(self, process: str, mask: jax.Array, share: Any, body: Callable[[T, Candidates], T], state: T) -> T:
        """As the step's first question, call `body` on the first `share` of the streams of those in a mask.

        Only the candidates that lead out of the mask are sure to count.
        """
        self._note(process, mask)
        stream, source = Stream(*self._keys[:, 0]), self._source
        if is_small(source.proposal):
            return self._in_one_stream(share, body, state)

        def block(state: T, person: jax.Array, valid: jax.Array) -> tuple[T, jax.Array]:
            each = lambda state, found, _: body(state, found)  # noqa: E731
            return personal.scan(source, stream, person, valid * share, each, state, self._faults)

        chosen = personal.sifted(source, stream, mask & source.may, share)
        return self._for_each(chosen, block_for_few(len(mask) // 2), block, state)

    def around(self, process: str, mask: jax.Array, within: Integers, body: Callable[[T, Pairs], T], state: T) -> T:
        """Call `body` on some ties of the last `within` steps, among which are all those of the people in a mask.

        A tie may come more than once.
        """
        steps = self._questions[self._note(process, mask)].window + 1
        asked = [x & np.array(2**steps - 1, x.dtype) != 0 for x in self._asked if x is not None]
        chosen = functools.reduce(jnp.logical_or, asked) & (sums.count(mask) > 0)
        return self._ties(chosen, np.arange(steps, dtype=np.int32), within, body, state)

    def whole(self, lag: Integers, buffer: str, capacity: int) -> Pairs:
        """All the ties of `lag` steps ago. Nobody counts as asked about, so later questions may draw others."""
        everybody, empty = jnp.ones_like(self._source.may), pairsets.empty(capacity)
        if is_small(self._source.proposal):
            a, b, size = self._in_one_stream(None, lambda x, found: pairsets.appended(x, *found.ties), empty)
        else:
            a, b, size = self._ties(everybody, jnp.full(1, lag), lag, lambda x, y: pairsets.appended(x, *y), empty)
        self._faults.need(buffer, size)
        return pairsets.unrepeated(Pairs(a, b, iota(capacity) < size), len(everybody), self._faults)

    def _in_one_stream(self, share: Any, body: Callable[[T, Candidates], T], state: T) -> T:
        stream = Stream(*self._keys[:, 0])
        if self._last_on is not None:
            share = (1.0 if share is None else share) * _has_ties(stream)
        state, outside = self._source.scan(stream, body, state, share)
        self._source.report(outside)
        return state

    def _note(self, process: str, mask: jax.Array) -> int:
        """Note who is asked about in a process's next question, and return its number."""
        place = next(k for k, each in enumerate(self._questions) if each.process == process and k not in self._done)
        self._done.append(place)
        known = self._asked[place]
        self._asked[place] = barrier(mask.astype(jnp.uint8) if known is None else known | mask.astype(known.dtype))
        return place

    def _precedence(self, person: jax.Array, lag: jax.Array) -> jax.Array:
        """How early some people's ties of `lag` steps ago were first asked about; 0 for never."""
        found, count = jnp.zeros_like(person), len(self._asked)
        for place, (question, asked) in enumerate(zip(self._questions, self._asked, strict=True)):
            if asked is not None:
                # A question covers its own step and the `window` before it.
                covering = (2 << lag) - (1 << jnp.maximum(lag - question.window, 0))
                bits = barrier(take(asked, person)).astype(jnp.int32) & covering
                found = jnp.maximum(found, (32 - lax.clz(bits)) * count - place)
        return found

    def _ties(self, chosen: jax.Array, lags: Any, within: Any, body: Callable[[T, Pairs], T], state: T) -> T:
        def block(state: T, person: jax.Array, valid: jax.Array) -> tuple[T, jax.Array]:
            person, valid, lag = barrier([x.ravel() for x in jnp.broadcast_arrays(person, valid, lags[:, None])])
            own, stream = barrier(self._precedence(person, lag)), Stream(*barrier([take(x, lag) for x in self._keys]))
            valid &= (lag <= within) & (lag < self._time) & ((own > 0) | (len(lags) == 1))
            valid = valid if self._last_on is None else valid & _has_ties(stream)

            def kept(state: T, found: Candidates, partner: jax.Array) -> T:
                theirs = self._precedence(partner, lag)
                counts = (own > theirs) | ((own == theirs) & (person < partner))
                return body(state, found._replace(valid=found.valid & counts).ties)

            return personal.scan(self._source, stream, person, 1.0 * valid, kept, state, self._faults)

        return self._for_each(
            chosen & self._source.may, max(block_for_few(len(chosen) // 4) // len(lags), 16), block, state
        )

    def _for_each(self, chosen: jax.Array, size: int, block: Callable[..., tuple[T, jax.Array]], state: T) -> T:
        def checked(carry: tuple[T, jax.Array], person: jax.Array, valid: jax.Array) -> tuple[T, jax.Array]:
            state, outside = block(carry[0], person, valid)
            return state, outside | carry[1]

        usual, start = max(len(chosen) // 16, 64), (state, jnp.bool_(False))
        state, outside = sparse.for_each_bounded(sparse.find(chosen), size, usual, checked, start, self._faults)
        self._source.report(outside)
        return state
