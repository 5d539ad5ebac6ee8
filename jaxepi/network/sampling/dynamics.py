"""The network step of a separable temporal ERGM: formation, and each tie's end."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.arrays import random
from jaxepi.arrays.faults import Faults, capacity_for
from jaxepi.arrays.indexing import whole
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.law import LayerLaw, LogOdds, TieLaw
from jaxepi.network.layer import FOREVER, People, Setting, Ties
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling import formation, odds
from jaxepi.network.sampling.proposal import Proposal

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ErgmDynamics:
    """The `Dynamics` of a fitted layer. Without `formation`, each step is a fresh cross-sectional draw."""

    cross_section: formation.Sampler
    formation: formation.Sampler | None
    persistence: LogOdds
    lengths: tuple[tuple[str, int], ...] = field(metadata=_STATIC)
    redraw_ends: bool = field(metadata=_STATIC)
    memory: int = field(metadata=_STATIC)

    @property
    def independent(self) -> Proposal | None:
        """The stream of the whole network, if its pairs are independent of each other and of earlier steps."""
        return self.cross_section.proposal if self.formation is None and self.cross_section.weights is None else None

    def capacities(self) -> dict[str, int]:
        return dict(self.lengths)

    def start(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        new = self._afresh(stream, people, capacities, faults)
        if (spare := capacities["ties"] - len(new.a)) >= 0:
            new = Pairs(*(jnp.pad(each, (0, spare)) for each in new))
        else:
            new, size = pairsets.compact(new, capacities["ties"])
            faults.need("ties", size)
        return pairsets.as_ties(new, time + 1 + self._steps_left(stream, people, new, faults))

    def advance(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        if self.formation is None and not self.memory:
            return self.start(stream, people, ties, time, capacities, faults)
        if self.formation is None:
            new = self._afresh(stream, people, capacities, faults)
        else:
            held = pairsets.present(ties, time - 1)
            new = formation.draw(self.formation, stream.named("formation"), people, held, capacities, faults)
            if self.redraw_ends:
                ties = self._with_new_ends(stream, people, ties, time, faults)
        end = time + 1 + self._steps_left(stream, people, new, faults)
        ties, needed = pairsets.insert(ties, ties.end <= time - self.memory, new, end)
        faults.need("ties", needed)
        return ties

    def take_over(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        return self._with_new_ends(stream.named("taking over"), people, ties, time, faults)

    def _with_new_ends(self, stream: Stream, people: People, ties: Ties, time: jax.Array, faults: Faults) -> Ties:
        """Durations are geometric, so the time that a tie has left can be drawn again at any step."""
        held = pairsets.present(ties, time - 1)
        return ties._replace(end=jnp.where(held.valid, time + self._steps_left(stream, people, held, faults), ties.end))

    def _afresh(self, stream: Stream, people: People, capacities: Mapping[str, int], faults: Faults) -> Pairs:
        own, within = {"new": capacities["cross-section new"]}, faults.within("cross-section ")
        return formation.draw(self.cross_section, independent_stream(stream), people, None, own, within)

    def _steps_left(self, stream: Stream, people: People, pairs: Pairs, faults: Faults) -> Any:
        """How many more steps each pair's tie survives: geometric, from 0."""
        if self.formation is None:
            return jnp.zeros_like(pairs.a)
        log_odds = odds.of_pairs(self.persistence, odds.read(self.persistence, people, faults), pairs.a, pairs.b)
        steps = random.exponential(stream.named("dissolution").bits(pairs.a, pairs.b)) / odds.hazard(-log_odds)
        return whole(jnp.minimum(steps, FOREVER // 2))


def independent_stream(stream: Stream) -> Stream:
    """The stream of candidates from which a layer with `independent` pairs is built, given the layer's own."""
    return stream.named("cross-section")


def ergm_dynamics(law: LayerLaw, setting: Setting) -> ErgmDynamics:
    """Plan a layer's draws for a run, on the host."""
    first = formation.plan(law.cross_section, law.eligible, law.size, setting)
    later = None if law.formation is None else formation.plan(law.formation, law.eligible, law.size, setting)
    persistence = law.adjusted if setting.leaving else law.crude
    redraw_ends = bool(odds.reads(persistence) & setting.changing)
    lengths = tuple(_capacities(law, first, later, setting).items())
    return ErgmDynamics(first, later, persistence, lengths, redraw_ends, setting.memory)


def _capacities(
    law: LayerLaw, first: formation.Sampler, later: formation.Sampler | None, setting: Setting
) -> dict[str, int]:
    """Lengths for the ties, and for the pairs that a draw keeps before it drops repeated, held and thinned ones."""
    growth = setting.population.size / law.size if law.eligible is None else 1.0

    def kept(draw: TieLaw, sampler: formation.Sampler) -> float:
        offered = 1.0 if draw.degree is None else max(draw.degree.offered, 1) ** 1.2
        return draw.expected * growth * offered * sampler.proposal.crowding[0]

    ties, at_first = law.cross_section.expected * growth, kept(law.cross_section, first)
    lengths = {"cross-section new": capacity_for(at_first)}
    if law.formation is None or later is None:
        return lengths | {"ties": capacity_for(at_first + ties * setting.memory)}
    density = min(first.proposal.crowding[1], 0.95)
    new, drawn = law.formation.expected * growth, kept(law.formation, later) / (1 - density)
    # Held ties are compared where their first person has a like new tie, or several new ones.
    each = drawn / (law.size * growth)
    suspects = min(ties, 2 * ties * (each / 64 + 2 * each**2) + drawn * density)
    ties += drawn - new + new * setting.memory
    return lengths | {"ties": capacity_for(ties), "new": capacity_for(drawn), "suspects": capacity_for(suspects)}
