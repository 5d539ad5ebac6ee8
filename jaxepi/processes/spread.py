"""Finding the ties that transmit.

Only ties that would transmit at the highest probability are looked at, and each then has its own probability tested
with the same draw. So the cost follows the number of infections, and a change of probability keeps the draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays import log, random, slots
from jaxepi.arrays.indexing import put, take
from jaxepi.arrays.loops import anywhere, block_for
from jaxepi.arrays.random import Stream
from jaxepi.network.sampling import dynamics, odds
from jaxepi.network.sampling.proposal import Candidates
from jaxepi.processes import contacts
from jaxepi.processes.context import STATUS, Infections
from jaxepi.processes.levels import Levels
from jaxepi.processes.risk import End, Risk
from jaxepi.processes.state import State

_WORTH_SIFTING = 0.08

TRANSMISSION_COLUMNS = {
    **dict.fromkeys(("time", "infected", "infector", "layer"), jnp.int32),
    **dict.fromkeys(("inf_prob", "acts", "step_prob"), jnp.float32),
}


class _Hits(NamedTuple):
    """For each person, the highest rank among the ties that infected them (0 for none), and that tie's details."""

    rank: jax.Array
    details: dict[str, jax.Array]
    wrong: jax.Array


class Spread:
    """One transmission process's infections, gathered layer by layer."""

    def __init__(self, sim: State, sources: tuple[str, ...], carriers: tuple[str, ...]) -> None:
        self._sim, self._sources, self._carriers = sim, sources, carriers
        self._codes = lax.optimization_barrier(jnp.where(sim._among(None), sim[STATUS].codes, -1))
        self._stream = sim._context.stream()
        kept = ["infector"] if sim._context.plan.infectors else []
        kept += ["layer", "inf_prob", "acts", "step_prob"] if "transmissions" in sim._world.logs else []
        details = {name: jnp.zeros(sim.ids.shape, TRANSMISSION_COLUMNS[name]) for name in kept}
        self._hits = _Hits(jnp.zeros(sim.ids.shape, jnp.uint32 if kept else jnp.uint8), details, jnp.bool_(False))

    def over(self, name: str, risk: Risk) -> None:
        """Add the infections on a layer."""
        sim, stream = self._sim, self._stream.named(name)
        sim._context.usage.events.append(("transmit", name))
        if sim._context.starting:
            sim._context.usage.read.setdefault(name, 0)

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
            details |= {"infector": infector, "layer": list(sim._context.plan.layers).index(name)}
            return _Hits(
                best, {key: put(old, infected, details[key], leads) for key, old in hits.details.items()}, wrong
            )

        if name in sim._sources:
            self._from_stream(name, risk, attempt)
        else:
            self._from_ties(name, stream, risk, attempt)

    def _from_ties(self, name: str, stream: Stream, risk: Risk, attempt: Any) -> None:
        """A tie transmits if its own draw is below its probability."""
        ties = self._sim._world.ties[name]

        def block(hits: _Hits, slot: jax.Array, valid: jax.Array) -> _Hits:
            a, b = take(ties.a, slot), take(ties.b, slot)
            return attempt(hits, a, b, valid, lambda probability: random.chance(stream.bits(a, b), probability))

        def drawn() -> jax.Array:
            return contacts.current(self._sim, name).valid & random.chance(stream.bits(ties.a, ties.b), risk.most)

        # Looking up both ends of every tie pays only where the draw alone leaves many. The result is the same.
        possible = lax.cond(
            anywhere(risk.most > _WORTH_SIFTING),
            lambda: slots.select(drawn() & self._discordant(*(take(self._codes, end) for end in ties[:2]))),
            lambda: slots.select(drawn()),
        )
        self._hits = slots.for_each(possible, block_for(len(ties.a) / 16), block, self._hits)

    def _from_stream(self, name: str, risk: Risk, attempt: Any) -> None:
        """A pair has a tie that transmits if a candidate's mark is below the hazard of the two together."""

        def block(hits: _Hits, found: Candidates) -> _Hits:
            tie = jax.nn.sigmoid(found.log_odds)
            return attempt(
                hits, found.a, found.b, found.valid, lambda probability: found.mark < -odds.log1p(-tie * probability)
            )

        source = self._sim._sources[name]
        stream = dynamics.independent_stream(contacts.stream_of(self._sim, name))
        self._hits, outside = source.scan(stream, risk.most, source.proposal.block(1 / 32), block, self._hits)
        source.report(outside)

    def _status(self, codes: jax.Array) -> Levels:
        return Levels(codes, self._sim[STATUS].levels, STATUS)

    def _discordant(self, *codes: jax.Array) -> jax.Array:
        first, second = (self._status(each) for each in codes)
        forward = first.isin(self._carriers) & second.isin(self._sources)
        return forward | (second.isin(self._carriers) & first.isin(self._sources))

    def finish(self) -> tuple[State, jax.Array]:
        """The state with the infections noted, and the mask of the infected."""
        sim, (rank, details, wrong) = self._sim, self._hits
        sim._context.refuse(
            "on some tie, inf_prob times infectivity and susceptibility, or contact_prob, was not from 0 to 1, "
            "or act_rate was negative.",
            wrong,
        )
        infected, logs = rank > 0, dict(sim._world.logs)
        earlier, known = sim._infections or (False, None)
        infector = jnp.zeros(rank.shape, jnp.int32) if known is None else known
        if details:
            infector = jnp.where(infected, details["infector"], infector)

        def rows(slot: jax.Array) -> dict[str, Any]:
            ends = {"infected": take(sim.ids, slot), "infector": take(sim.ids, take(infector, slot))}
            return {name: take(column, slot) for name, column in details.items()} | ends | {"time": sim.time}

        if "transmissions" in logs:
            logs["transmissions"] = log.append(logs["transmissions"], infected, rows)
        return sim._with(logs=logs, _infections=Infections(earlier | infected, infector)), infected
