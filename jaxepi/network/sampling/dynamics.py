"""The network step of a separable temporal ERGM: formation, and each tie's end."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.arrays import random, sums
from jaxepi.arrays.faults import Faults, capacity_for
from jaxepi.arrays.indexing import whole
from jaxepi.arrays.kinds import STATIC
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.law import LayerLaw, LogOdds, TieLaw
from jaxepi.network.layer import FOREVER, FORMED, NEVER, Dynamics, MoveContext, People, Setting, TieSlots, past_capacity
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling import formation, odds
from jaxepi.network.sampling.proposal import Proposal

_FIRST = "cross-section "


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ErgmDynamics(Dynamics):
    """The `Dynamics` of a fitted layer. Without `formation`, each step is a fresh cross-sectional draw.

    `persistence` is the log-odds that a tie lasts another step if neither person leaves, and `survival` the log-odds
    with departures counted. If draws are `continued`, as in a fit, each cross-section is reached by sweeps from the one
    before.
    """

    cross_section: formation.Sampler
    formation: formation.Sampler | None
    persistence: LogOdds
    survival: LogOdds | None
    lengths: tuple[tuple[str, int], ...] = field(metadata=STATIC)
    redraw_ends: bool = field(metadata=STATIC)
    continued: bool = field(default=False, metadata=STATIC)

    @property
    def independent(self) -> Proposal | None:
        first = self.cross_section
        return None if self.formation or first.weights or first.triads else first.proposal

    def capacities(self) -> dict[str, int]:
        return dict(self.lengths)

    def like(self, other: "ErgmDynamics") -> "ErgmDynamics":
        """The same law, with another's lengths of buffers and blocks, so that the two can share compiled code."""

        def scaled(own: Any, theirs: Any) -> Any:
            return replace(own, proposal=replace(own.proposal, scale=theirs.proposal.scale)) if own and theirs else own

        first, later = scaled(self.cross_section, other.cross_section), scaled(self.formation, other.formation)
        return replace(self, cross_section=first, formation=later, lengths=other.lengths)

    def start(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        _, _, time, capacities, faults = now
        new = self._afresh(pairsets.present(ties, time - 1), now)
        if (spare := capacities["ties"] - len(new.a)) >= 0:
            new = Pairs(*(jnp.pad(each, (0, spare)) for each in new))
        else:
            new, size = pairsets.compact(new, capacities["ties"])
            faults.need("ties", size)
        formed = time - self._ages(new, now) if FORMED in ties.columns else time
        return pairsets.as_ties(ties, new, formed, time + 1 + self._steps_left(new, now))

    def advance(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        if self.formation is None:
            return self.start(ties, now)
        stream, people, time, capacities, faults = now
        held = pairsets.present(ties, time - 1)
        new = formation.draw(self.formation, stream.named("formation"), people, held, capacities, faults)
        if self.redraw_ends:
            ties = self._with_new_ends(ties, now)
        ties, needed = pairsets.insert(ties, time, new, time, time + 1 + self._steps_left(new, now))
        faults.need("ties", needed)
        return ties

    def take_over(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        now, held = now._replace(stream=now.stream.named("taking over")), pairsets.present(ties, now.time - 1)
        if FORMED in ties.columns:
            drawn, known = now.time - 1 - self._ages(held, now), ties.columns[FORMED]
            ties = ties._replace(columns={FORMED: jnp.where(held.valid & (known == NEVER), drawn, known)})
        return self._with_new_ends(ties, now)

    def _with_new_ends(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        """Durations are geometric, so the time that a tie has left can be drawn again at any step."""
        held = pairsets.present(ties, now.time - 1)
        return ties._replace(end=jnp.where(held.valid, now.time + self._steps_left(held, now), ties.end))

    def _afresh(self, last: Pairs, now: MoveContext) -> Pairs:
        stream, people, _, capacities, faults = now
        own = {name.removeprefix(_FIRST): length for name, length in capacities.items() if name.startswith(_FIRST)}
        stream, start = stream.named("cross-section"), last if self.continued else None
        return formation.draw(self.cross_section, stream, people, None, own, faults.within(_FIRST), start)

    def _steps_left(self, pairs: Pairs, now: MoveContext) -> jax.Array:
        """How many more steps each pair's tie survives: geometric, from 0."""
        if self.formation is None:
            return jnp.zeros_like(pairs.a)
        return _geometric(now.stream.named("dissolution"), pairs, self._ending(now.people, pairs, now.faults))

    def _ages(self, pairs: Pairs, now: MoveContext) -> jax.Array:
        """Tie ages at stationarity. They are geometric like the steps left, with departures as one more way to end."""
        if self.formation is None:
            return jnp.zeros_like(pairs.a)
        stream, people, _, _, faults = now
        hazard = self._ending(people, pairs, faults)
        if self.survival is not None:
            whole_hazard, own = _hazard(self.survival, people, pairs, faults), self._own_hazard(people, pairs, faults)
            hazard += jnp.where(own < jnp.inf, whole_hazard - own, 0)
        return _geometric(stream.named("ages"), pairs, hazard)

    def _ending(self, people: People, pairs: Pairs, faults: Faults) -> jax.Array:
        """The hazard that each pair's tie ends by itself in a step."""
        hazard = self._own_hazard(people, pairs, faults)
        if people.dissolution is None:
            return hazard
        ending = -jnp.expm1(-hazard) * odds.at_both_ends(people.dissolution, pairs.a, pairs.b)
        faults.refuse(
            "`dissolution` times the probability that a tie ends, which is about 1 / duration, was above 1.",
            sums.count(pairs.valid & (ending > 1 + 1e-5)) > 0,
        )
        return jnp.abs(odds.log1p(-jnp.minimum(ending, 1)))

    def _own_hazard(self, people: People, pairs: Pairs, faults: Faults) -> jax.Array:
        hazard = _hazard(self.persistence, people, pairs, faults)
        if people.leaving is None or self.survival is None:
            return hazard
        return jnp.where(people.leaving, hazard, _hazard(self.survival, people, pairs, faults))


def _hazard(persistence: LogOdds, people: People, pairs: Pairs, faults: Faults) -> jax.Array:
    return odds.hazard(-odds.of_pairs(persistence, odds.read(persistence, people, faults), pairs.a, pairs.b))


def _geometric(stream: Stream, pairs: Pairs, hazard: jax.Array) -> jax.Array:
    return whole(jnp.minimum(random.exponential(stream.bits(pairs.a, pairs.b)) / hazard, FOREVER // 2))


def ergm_dynamics(law: LayerLaw, setting: Setting) -> ErgmDynamics:
    """Plan a layer's draws for a run, on the host."""
    first = formation.plan(law.cross_section, law.eligible, law.size, setting, law.keeping)
    later = formation.plan(law.formation, law.eligible, law.size, setting, law.keeping) if law.formation else None
    persistence, survival = (law.adjusted, law.crude) if setting.leaving else (law.crude, None)
    redraw_ends = setting.dissolving or bool(odds.reads(persistence) & setting.changing)
    lengths = tuple(_capacities(law, first, later, setting).items())
    return ErgmDynamics(first, later, persistence, survival, lengths, redraw_ends)


def _capacities(
    law: LayerLaw, first: formation.Sampler, later: formation.Sampler | None, setting: Setting
) -> dict[str, int]:
    """Capacities for the ties, and for the pairs that a draw keeps before it drops repeated, held and thinned ones."""
    growth = setting.population.size / law.size if law.eligible is None else 1.0
    more = growth * setting.headroom

    def kept(draw: TieLaw, sampler: formation.Sampler) -> float:
        offered = 1.0 if draw.degree is None else max(draw.degree.offered, 1) ** 1.2
        # Ties that come in triangles vary more in number.
        clustered = 1 if draw.triads is None else 1.1 + 6 / max(draw.expected * more, 4) ** 0.5
        return draw.expected * more * offered * clustered * sampler.proposal.crowding[0]

    ties, at_first = law.cross_section.expected * more, kept(law.cross_section, first)
    lengths = {f"{_FIRST}new": capacity_for(at_first)}
    for prefix, draw in ((_FIRST, law.cross_section), ("", law.formation)):
        if draw is not None and draw.triads is not None:
            # A two-path makes an offer if both its ties are frozen and the closing pair is not. That has probability
            # 1/8 in a cross-section, and 1/2 in formation, where held ties are always frozen.
            paths = 3 * ties**2 / (law.size * growth) / (8 if prefix else 2)
            people = setting.population.size * (1.01 + 2.5 * setting.open / setting.population.size**0.5)
            lengths[f"{prefix}offers"] = capacity_for(draw.triads.offer * paths)
            lengths[f"{prefix}neighbours"] = round((people + 32 * setting.open) * draw.triads.degree)
    if law.formation is None or later is None:
        return lengths | {"ties": capacity_for(at_first)} | past_capacity(ties, setting.memory)
    density = min(first.proposal.crowding[1], 0.95)
    new, drawn = law.formation.expected * more, kept(law.formation, later) / (1 - density)
    # `pairsets.not_among` compares a held tie exactly if its first person has a new tie with the same tag, or has
    # several new ties. This estimates how many held ties that is.
    each = drawn / (law.size * growth)
    suspects = min(ties, 2 * ties * (each / 64 + 2 * each**2) + drawn * density)
    ties += drawn - new + (law.formation.triads is not None) * (8 * ties**0.5)
    lengths |= past_capacity(new, setting.memory)
    return lengths | {"ties": capacity_for(ties), "new": capacity_for(drawn), "suspects": capacity_for(suspects)}
