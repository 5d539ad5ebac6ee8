"""Finding the ties that transmit.

Only ties that would transmit at the highest probability are looked at, and each then has its own probability tested
with the same draw. So a change of probability keeps the draws. Where a layer can give one person's ties, only those of
the infectious are visited, and the cost follows the outbreak.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.arrays import random, sparse, sums
from jaxepi.arrays.devices import barrier, for_accelerator, in_loop
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota, joined, put, take
from jaxepi.arrays.kinds import Numbers
from jaxepi.arrays.loops import anywhere, block_for, only_if
from jaxepi.network import pairsets
from jaxepi.network.index import Visited
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling import odds
from jaxepi.network.sampling.source import Candidates
from jaxepi.processes import contacts
from jaxepi.processes.context import StepContext
from jaxepi.processes.levels import Levels
from jaxepi.processes.risk import End, Risk
from jaxepi.processes.setup import Question
from jaxepi.processes.state import State
from jaxepi.processes.ties import Ties
from jaxepi.processes.world import TieRows

# Above this probability, the roles of a tie's ends rule out more ties than its draw does.
_WORTH_SIFTING = 0.08
_INFECTORS = {"infector": jnp.int32, "layer": jnp.int32}
_DETAILS = {"inf_prob": jnp.float32, "acts": jnp.float32, "step_prob": jnp.float32}

Side = tuple[str, ...] | jax.Array
"""The susceptible or the infectious, as states or as a mask."""


class _Hits(NamedTuple):
    """For each person, the highest rank among the ties that infected them (0 for none), and that tie's details."""

    rank: jax.Array
    details: dict[str, jax.Array]
    wrong: jax.Array


class Spread:
    """One transmission process's infections, gathered layer by layer.

    Args:
        ctx: the moment.
        disease: people's states.
        susceptible, infectious: who they are.

    Attributes:
        both_ways: whether somebody may be both, so that a tie is tried in each direction.
    """

    def __init__(self, ctx: StepContext, disease: Levels, susceptible: Side, infectious: Side) -> None:
        self._ctx, self._disease, self._sides = ctx, disease, (susceptible, infectious)
        self.both_ways = not all(isinstance(side, tuple) for side in self._sides)
        masks = [ctx.is_in(side) if isinstance(side, tuple) else side for side in self._sides]
        self._carriers = self._infectious = ctx.acting(masks[1])
        # The roles of the people at a tie's ends follow from their states, if nothing else counts.
        self._everybody = None if ctx.setup.closed and not self.both_ways else barrier(_roles(disease, *masks))
        self._stream, shape, setup = ctx.stream(), disease.codes.shape, ctx.setup
        kept = _INFECTORS | _DETAILS if setup.details else _INFECTORS if ctx.disease in setup.known.infectors else {}
        details = {name: jnp.zeros(shape, dtype) for name, dtype in kept.items()}
        self._hits = _Hits(jnp.zeros(shape, jnp.uint32 if kept else jnp.uint8), details, jnp.bool_(False))

    def over(self, name: str, risk: Risk) -> None:
        """Add the infections on a layer."""
        ctx, mover = self._ctx, self._ctx.inputs.movers.get(name)
        self._infectious = contacts.if_on(contacts.is_on(ctx, name), self._carriers)
        first = name in ctx.layers.on_demand and ctx.layers.on_demand[name].untouched
        contacts.ask(ctx, name, Question(ctx.call.process, 0, not self.both_ways))
        if risk.reads_ties:
            ctx.usage.layers.built.add(name)
        if name in ctx.layers.on_demand:
            (self._from_first_parts if first and not self.both_ways else self._on_demand)(name, risk)
        elif mover and mover.dynamics.index and ctx.call.process not in ctx.setup.known.keyed:
            self._from_index(name, risk)
        else:
            self._from_slots(name, risk)

    def finish(self) -> tuple[jax.Array, dict[str, jax.Array]]:
        """For each person, a number that is above 0 if they were infected, and the details of the tie that did it."""
        self._ctx.refuse(
            "on some tie, inf_prob times infectivity and susceptibility, or contact_prob, was not from 0 to 1; "
            "or act_rate was negative; or a draw in one of them was given a value out of range.",
            self._hits.wrong,
        )
        return self._hits.rank, self._hits.details

    def _from_index(self, name: str, risk: Risk) -> None:
        """Each of an infectious person's ties has a draw of its own."""
        stream = self._stream.named(name)

        def block(hits: _Hits, found: Visited) -> _Hits:
            person, partner = found.person, found.partner
            pairs = Pairs(jnp.minimum(person, partner), jnp.maximum(person, partner), found.valid)
            return self._attempt(hits, name, risk, pairs, found.slot, person < partner, found.bits)

        self._hits = contacts.of_some(self._ctx, name, self._infectious, stream, risk.most, block, self._hits)

    def _from_first_parts(self, name: str, risk: Risk) -> None:
        """A pair has a tie that transmits if a candidate's mark is below the hazard of the two together."""

        def block(hits: _Hits, found: Candidates) -> _Hits:
            return self._attempt(hits, name, risk, Pairs(found.a, found.b, found.valid), None, None, found)

        ctx, most = self._ctx, 1.0 if risk.most is None else risk.most
        self._hits = ctx.layers.on_demand[name].first_part(ctx.call.process, self._infectious, most, block, self._hits)

    def _on_demand(self, name: str, risk: Risk) -> None:
        """Each tie of the infectious is drawn, and then has a draw of its own."""

        def block(hits: _Hits, pairs: Pairs) -> _Hits:
            forward = iota(2 * len(pairs.a)) < len(pairs.a) if self.both_ways else None
            return self._attempt(
                hits, name, risk, pairsets.join(pairs, pairs) if self.both_ways else pairs, None, forward
            )

        self._hits = self._ctx.layers.on_demand[name].around(
            self._ctx.call.process, self._infectious, 0, block, self._hits
        )

    def _from_slots(self, name: str, risk: Risk) -> None:
        """Every tie is looked at, for lack of an index. One draw, or the roles of its ends, rules most of them out."""
        ctx, ties, stream = self._ctx, self._ctx.world.ties[name], self._stream.named(name)
        most, length = None if self.both_ways else risk.most, len(ties.a)

        # Where a tie may transmit either way, a second row of positions stands for the ties in the other direction.
        def block(hits: _Hits, position: jax.Array, valid: jax.Array) -> _Hits:
            slot, forward = (position % length, position < length) if self.both_ways else (position, None)
            return self._attempt(hits, name, risk, Pairs(take(ties.a, slot), take(ties.b, slot), valid), slot, forward)

        def drawn() -> jax.Array:
            return present & random.chance(barrier(stream.bits(ties.a, ties.b)), most)

        def sifted() -> jax.Array:
            first, second = self._roles_at(ties.a), self._roles_at(ties.b)
            forward, backward = present & _infects(first, second), present & _infects(second, first)
            return joined(forward, backward) if self.both_ways else forward | backward

        def in_blocks(hits: _Hits, few: Any = False) -> _Hits:
            # Neither filter changes the result, so the one that rules out more is used.
            possible = sifted() if most is None else lax.cond(anywhere(most > _WORTH_SIFTING) | few, sifted, drawn)
            return sparse.for_each(sparse.find(barrier(possible)), block_for(length / 16), block, hits)

        present = contacts.current(ctx, name).valid
        # All ties are tried at once if they are few; if the process uses a `jax.random` key, which would give every
        # block the same numbers; or on an accelerator, which would wait for the host after each block.
        if length <= sparse.FEW or for_accelerator() or ctx.call.process in ctx.setup.known.keyed:
            valid = joined(present, present) if self.both_ways else present
            with in_loop():
                self._hits = block(self._hits, iota(len(valid)), valid)
        elif sparse.pays(length):
            infectious = sums.count(self._infectious)
            few = ~anywhere(infectious > most * len(self._infectious) / 2) if most is not None else True
            self._hits = only_if(infectious > 0, lambda hits: in_blocks(hits, few), self._hits)
        else:
            on = contacts.is_on(ctx, name)
            self._hits = in_blocks(self._hits) if on is None else only_if(on, in_blocks, self._hits)

    def _roles_at(self, slot: jax.Array) -> jax.Array:
        if self._everybody is not None:
            return barrier(take(self._everybody, slot))
        states = self._disease.with_codes(barrier(take(self._disease.codes, slot)))
        return _roles(states, *map(states.isin, self._sides))

    def _succeeds(
        self, name: str, risk: Risk, pairs: Pairs, ends: Any, drawn: Any, chance: Numbers, contact: Numbers
    ) -> jax.Array:
        """Whether ties transmit, given the draws or the candidates that they have already, if any."""
        stream = self._stream.named(name)
        if isinstance(drawn, Candidates):
            return drawn.mark < -odds.log1p(-jax.nn.sigmoid(drawn.log_odds) * chance)
        if not self.both_ways:
            return random.chance(stream.bits(pairs.a, pairs.b) if drawn is None else drawn, chance)
        own = random.chance(stream.bits(*ends) if drawn is None else drawn, chance / contact)
        return own if risk.always else own & random.chance(stream.named("contact").bits(pairs.a, pairs.b), contact)

    def _attempt(
        self, hits: _Hits, name: str, risk: Risk, pairs: Pairs, slot: Any, forward: Any, drawn: Any = None
    ) -> _Hits:
        """Try some pairs, whose ties are in the layer's slots `slot`. `forward` says which way, or None: either."""
        first, second = self._roles_at(pairs.a), self._roles_at(pairs.b)
        forward = _infects(first, second) if forward is None else forward
        possible = (forward & _infects(first, second)) | (~forward & _infects(second, first))
        (a, b, _), valid = pairs, self._ctx.acting(pairs.valid & possible)
        # Most ties are of no interest by now. Pointing those at one slot keeps later look-ups in the cache.
        ends = barrier((valid * jnp.where(forward, a, b), valid * jnp.where(forward, b, a)))
        roles = jnp.where(forward, first, second), jnp.where(forward, second, first)
        infector, infected = (End(end, self._disease.with_codes(x >> 2)) for end, x in zip(ends, roles, strict=True))
        # Inside a loop, errors cannot be recorded in the step's faults, so they are collected apart.
        ctx, keys = replace(self._ctx.calling(tracing=None), faults=Faults()), self._ctx.call.log.keys
        ties = None
        if risk.reads_ties:
            ties = Ties(ctx, name, pairsets.at(ctx.world.ties[name], slot), TieRows(valid, a, b), ends)
        details, contact, in_range = risk.of(State(ctx), ties, infector, infected)
        if ctx.call.log.keys > keys:
            ctx.usage.keyed.add(ctx.call.process)
            ctx.usage.layers.built.add(name)
        hit = valid & self._succeeds(name, risk, pairs, ends, drawn, details["step_prob"], contact)
        wrong = hits.wrong | (valid & ~in_range).any()
        for happened in ctx.faults.errors.values():
            wrong |= happened
        if not hits.details:
            return _Hits(put(hits.rank, infected.slot, 1, hit), {}, wrong)
        # A rank belongs to the pair, so a pair that the stream offers twice is no likelier to be the infector.
        rank = self._stream.named(f"{name}: ranks").bits(a, b) | 1
        best = put(hits.rank, infected.slot, rank, hit, "max")
        leads = hit & (take(best, infected.slot) == rank)
        details |= {"infector": infector.slot, "layer": list(ctx.model.rules).index(name)}
        return _Hits(best, put(hits.details, infected.slot, {key: details[key] for key in hits.details}, leads), wrong)


def _roles(states: Levels, susceptible: jax.Array, infectious: jax.Array) -> jax.Array:
    """People's states, with whether they are infectious and susceptible in two more bits."""
    kind = jnp.int8 if len(states.levels) <= 32 else jnp.int32
    return (states.codes.astype(kind) << 2) + (infectious.astype(kind) << 1) + susceptible.astype(kind)


def _infects(first: jax.Array, second: jax.Array) -> jax.Array:
    """From two people's roles, whether the first is infectious and the second susceptible."""
    return (first >> 1) & second & 1 == 1
