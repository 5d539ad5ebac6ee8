"""Finding the ties that transmit.

Only ties that would transmit at the highest probability are looked at, and each then has its own probability tested
with the same draw. So the cost follows the number of infections, and a change of probability keeps the draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays import random, slots
from jaxepi.arrays.indexing import put, take
from jaxepi.arrays.loops import anywhere, block_for
from jaxepi.arrays.random import Stream
from jaxepi.network.moves import faults_of
from jaxepi.network.sampling import dynamics, odds
from jaxepi.network.sampling.proposal import Candidates, Source
from jaxepi.processes import contacts
from jaxepi.processes.levels import Levels
from jaxepi.processes.risk import End, Risk
from jaxepi.processes.turn import Infections, Turn

_WORTH_SIFTING = 0.08
_FEW_TIES = 64
_DETAILS = {"layer": jnp.int32, "inf_prob": jnp.float32, "acts": jnp.float32, "step_prob": jnp.float32}


class _Hits(NamedTuple):
    """For each person, the highest rank among the ties that infected them (0 for none), and that tie's details."""

    rank: jax.Array
    details: dict[str, jax.Array]
    wrong: jax.Array


class Spread:
    """One transmission process's infections, gathered layer by layer."""

    def __init__(self, turn: Turn, disease: Levels, sources: tuple[str, ...], carriers: tuple[str, ...]) -> None:
        self._turn, self._disease, self._sources, self._carriers = turn, disease, sources, carriers
        self._codes = lax.optimization_barrier(jnp.where(turn.among(), disease.codes, -1))
        self._stream, shape = turn.stream(), disease.codes.shape
        kept = ({"infector": jnp.int32} if turn.setup.infectors else {}) | (_DETAILS if turn.setup.details else {})
        details = {name: jnp.zeros(shape, dtype) for name, dtype in kept.items()}
        self._hits = _Hits(jnp.zeros(shape, jnp.uint32 if kept else jnp.uint8), details, jnp.bool_(False))

    def over(self, name: str, risk: Risk) -> None:
        """Add the infections on a layer."""
        turn, stream = self._turn, self._stream.named(name)
        turn.usage.events.append(("transmit", name))
        if turn.starting:
            turn.usage.read.setdefault(name, 0)

        def attempt(hits: _Hits, a: jax.Array, b: jax.Array, valid: jax.Array, succeeds: Any) -> _Hits:
            first, second = lax.optimization_barrier((take(self._codes, a), take(self._codes, b)))
            valid, forward = valid & self._discordant(first, second), self._status(first).isin(self._carriers)
            # Most ties are of no interest by now. Pointing those at one slot keeps later look-ups in the cache.
            ends = valid * jnp.where(forward, a, b), valid * jnp.where(forward, b, a)
            infector, infected = lax.optimization_barrier(ends)
            details, in_range = risk.of(
                End(infector, self._status(jnp.where(forward, first, second))),
                End(infected, self._status(jnp.where(forward, second, first))),
            )
            hit, wrong = valid & succeeds(details["step_prob"]), hits.wrong | (valid & ~in_range).any()
            if not hits.details:
                return _Hits(put(hits.rank, infected, 1, hit), {}, wrong)
            # A rank belongs to the pair, so a pair that the stream offers twice is no likelier to be the infector.
            rank = stream.bits(b, a) | 1
            best = put(hits.rank, infected, rank, hit, "max")
            leads = hit & (take(best, infected) == rank)
            details |= {"infector": infector, "layer": list(turn.setup.rules).index(name)}
            return _Hits(best, put(hits.details, infected, {key: details[key] for key in hits.details}, leads), wrong)

        if name in turn.drawn_among:
            self._from_stream(name, risk, attempt)
        else:
            self._from_ties(name, stream, risk, attempt)

    def _from_ties(self, name: str, stream: Stream, risk: Risk, attempt: Any) -> None:
        """A tie transmits if its own draw is below its probability."""
        ties = self._turn.world.ties[name]

        def tried(hits: _Hits, a: jax.Array, b: jax.Array, valid: jax.Array) -> _Hits:
            return attempt(hits, a, b, valid, lambda probability: random.chance(stream.bits(a, b), probability))

        def block(hits: _Hits, slot: jax.Array, valid: jax.Array) -> _Hits:
            return tried(hits, take(ties.a, slot), take(ties.b, slot), valid)

        def drawn() -> jax.Array:
            return contacts.current(self._turn, name).valid & random.chance(stream.bits(ties.a, ties.b), risk.most)

        if len(ties.a) <= _FEW_TIES:
            self._hits = tried(self._hits, ties.a, ties.b, drawn())
            return
        # Looking up both ends of every tie pays only where the draw alone leaves many. The result is the same.
        possible = lax.cond(
            anywhere(risk.most > _WORTH_SIFTING),
            lambda: slots.packed(drawn() & self._discordant(*(take(self._codes, end) for end in ties[:2]))),
            lambda: slots.packed(drawn()),
        )
        self._hits = slots.for_each(slots.indexed(possible), block_for(len(ties.a) / 16), block, self._hits)

    def _from_stream(self, name: str, risk: Risk, attempt: Any) -> None:
        """A pair has a tie that transmits if a candidate's mark is below the hazard of the two together."""

        def block(hits: _Hits, found: Candidates) -> _Hits:
            tie = jax.nn.sigmoid(found.log_odds)
            return attempt(
                hits, found.a, found.b, found.valid, lambda probability: found.mark < -odds.log1p(-tie * probability)
            )

        turn = self._turn
        mover: Any = turn.inputs.movers[name]
        source = Source(mover.dynamics.independent, turn.drawn_among[name], faults_of(turn.faults, name))
        stream = dynamics.independent_stream(mover.stream(turn.inputs.stream, turn.world.time))
        self._hits, outside = source.scan(stream, risk.most, block_for(source.proposal.scale / 64), block, self._hits)
        source.report(outside)

    def _status(self, codes: jax.Array) -> Levels:
        return self._disease.with_codes(codes)

    def _discordant(self, *codes: jax.Array) -> jax.Array:
        first, second = (self._status(each) for each in codes)
        forward = first.isin(self._carriers) & second.isin(self._sources)
        return forward | (second.isin(self._carriers) & first.isin(self._sources))

    def finish(self) -> tuple[Turn, jax.Array]:
        """The turn with the infections noted, and the mask of the infected."""
        turn, (rank, details, wrong) = self._turn, self._hits
        turn.refuse(
            "on some tie, inf_prob times infectivity and susceptibility, or contact_prob, was not from 0 to 1, "
            "or act_rate was negative.",
            wrong,
        )
        infected, ids, transmitted = rank > 0, turn.world.ids, turn.transmitted
        earlier, known = turn.infections or (False, None)
        infector = jnp.zeros(rank.shape, jnp.int32) if known is None else known
        if details:
            infector = jnp.where(infected, details["infector"], infector)
        if turn.setup.details:
            ends = {"infected": ids, "infector": jnp.where(infected, take(ids, infector), -1)}
            transmitted += (details | ends,)
        return turn.changed(infections=Infections(earlier | infected, infector), transmitted=transmitted), infected
