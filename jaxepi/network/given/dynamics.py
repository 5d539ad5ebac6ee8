"""The `Dynamics` of layers that need no fit."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import slots, sums
from jaxepi.arrays.faults import Faults, capacity_for
from jaxepi.arrays.indexing import NOWHERE, iota, put, search, take
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.layer import FOREVER, People, Ties
from jaxepi.network.pairsets import Pairs

_STATIC = {"static": True}


class _Lasting(abc.ABC):
    """A layer whose ties follow from who is there, and last until that changes."""

    memory: int

    @abc.abstractmethod
    def start(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties: ...

    def take_over(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        own, ties = self.start(stream, people, ties, time, capacities, faults), pairsets.ended(ties, time)
        ties, needed = pairsets.insert(ties, ties.end <= time - self.memory, pairsets.present(own, time), own.end)
        faults.need("ties", needed)
        return ties


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedDynamics(_Lasting):
    """The (m, 2) pairs, for ever."""

    pairs: np.ndarray
    memory: int = field(metadata=_STATIC)

    def capacities(self) -> dict[str, int]:
        return {"ties": len(self.pairs) // slots.WORD * slots.WORD + slots.WORD}

    def start(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        a, b = jnp.pad(self.pairs, ((0, capacities["ties"] - len(self.pairs)), (0, 0))).T
        there = _original(people)
        return pairsets.as_ties(Pairs(a, b, (a < b) & take(there, a) & take(there, b)), FOREVER)

    def advance(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        return ties


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RecordedDynamics:
    """Step `t` has the ties `pairs[first[t - 1] : first[t]]`, of which there are at most `widest`."""

    pairs: np.ndarray
    first: np.ndarray
    widest: int = field(metadata=_STATIC)
    repeat: bool = field(metadata=_STATIC)
    memory: int = field(metadata=_STATIC)

    def capacities(self) -> dict[str, int]:
        return {"ties": capacity_for(self.widest * (1 + self.memory))}

    def start(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        return self.advance(stream, people, pairsets.no_ties(capacities["ties"]), time, capacities, faults)

    def advance(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        steps = len(self.first) - 1
        if not self.repeat:
            faults.refuse(f"The recording has {steps:,} steps. Run no more, or give it repeat=True.", time > steps)
        step = (time - 1) % steps
        row = take(self.first, step) + iota(self.widest)
        a, b = take(self.pairs[:, 0], row), take(self.pairs[:, 1], row)
        recorded = _original(people)
        new = Pairs(a, b, (row < take(self.first, step + 1)) & take(recorded, a) & take(recorded, b))
        ties, needed = pairsets.insert(ties, ties.end <= time - self.memory, new, time + 1)
        faults.need("ties", needed)
        return ties

    def take_over(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        return pairsets.ended(ties, time)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CliqueDynamics(_Lasting):
    """Ties between all who share a value of `attribute`. A step visits only the households that somebody joined."""

    attribute: str = field(metadata=_STATIC)
    people: int = field(metadata=_STATIC)
    ties: int = field(metadata=_STATIC)
    changing: bool = field(metadata=_STATIC)
    memory: int = field(metadata=_STATIC)

    def capacities(self) -> dict[str, int]:
        if not self.changing:
            return {"ties": capacity_for(self.ties)}
        size = 1 + 2 * self.ties / self.people
        members = min(self.people, 4 * size + self.people / 100)
        return {
            "ties": capacity_for(1.2 * self.ties),
            "members": capacity_for(members),
            "pairs": capacity_for(members * size / 2),
        }

    def start(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        household = self._household(people)
        pairs, needed = _cliques(iota(len(household)), household, capacities["ties"])
        faults.need("ties", needed)
        return pairsets.as_ties(pairs, FOREVER)

    def advance(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        if people.changed is None:
            return ties
        changed, household = people.changed, self._household(people)
        ties = pairsets.ended(ties, time, take(changed, ties.a) | take(changed, ties.b))
        # Households that share a bucket with a joined one are visited too, and gain nothing.
        buckets = 2 ** len(household).bit_length()
        bucket = household & (buckets - 1)
        joined = put(jnp.zeros(buckets, bool), bucket, True, changed & (household != NOWHERE))
        chosen = slots.select(take(joined, bucket) & (household != NOWHERE))
        rank = iota(capacities["members"])
        member = chosen.nth(rank)
        pairs, needed = _cliques(
            member, jnp.where(rank < chosen.size, take(household, member), NOWHERE), capacities["pairs"]
        )
        new = pairs._replace(valid=pairs.valid & (take(changed, pairs.a) | take(changed, pairs.b)))
        ties, held = pairsets.insert(ties, ties.end <= time - self.memory, new, jnp.int32(FOREVER))
        for buffer, length in (("members", chosen.size), ("pairs", needed), ("ties", held)):
            faults.need(buffer, length)
        return ties

    def _household(self, people: People) -> jax.Array:
        household = people.columns[self.attribute].astype(jnp.int32)
        return jnp.where(people.active & (household >= 0), household, NOWHERE)


def _original(people: People) -> jax.Array:
    """Who is still in the slot of their row in the population. A newcomer in that slot is somebody else."""
    return people.active & (people.ids == iota(len(people.ids)))


def _cliques(member: jax.Array, household: jax.Array, capacity: int) -> tuple[Pairs, Any]:
    """Every pair of the ascending `member` slots who share a household, and how many there are."""
    household, member = lax.sort((household, member), num_keys=1)
    place = iota(len(member))
    opens = jnp.append(True, household[1:] != household[:-1])
    earlier = jnp.where(household == NOWHERE, 0, place - lax.cummax(jnp.where(opens, place, 0)))
    through = sums.running(earlier)
    number = iota(capacity)
    later = search(through - earlier, number)
    former = later - (take(through, later) - number)
    return Pairs(take(member, former), take(member, later), number < through[-1]), through[-1]
