"""The `Dynamics` of layers that need no fit."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import slots, sums
from jaxepi.arrays.faults import capacity_for
from jaxepi.arrays.indexing import NOWHERE, iota, put, search, take
from jaxepi.arrays.kinds import STATIC
from jaxepi.network import features, pairsets
from jaxepi.network.index import TieIndex
from jaxepi.network.layer import FOREVER, NEVER, Dynamics, MoveContext, People, TieSlots, original, past_capacity
from jaxepi.network.pairsets import Pairs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedDynamics(Dynamics):
    """The (m, 2) `pairs` of rows, as ties that never dissolve."""

    pairs: np.ndarray
    memory: int = field(metadata=STATIC)
    index: TieIndex | None = field(default=None, compare=False)

    def capacities(self) -> dict[str, int]:
        return {"ties": len(self.pairs) // slots.WORD * slots.WORD + slots.WORD} | past_capacity(0, self.memory)

    def start(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        return _in_own_slots(self.pairs, ties, now)

    take_over = start

    def advance(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        return ties


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RecordedDynamics(Dynamics):
    """Step `t` has the rows `first[t - 1] : first[t]`, of which there are at most `widest`.

    A pair that is recorded in consecutive steps is one tie. A row holds its two ends, its age, and its steps to come.
    A step's new ties come first.
    """

    rows: np.ndarray
    first: np.ndarray
    widest: int = field(metadata=STATIC)
    repeat: bool = field(metadata=STATIC)
    memory: int = field(metadata=STATIC)

    def capacities(self) -> dict[str, int]:
        return {"ties": capacity_for(self.widest)} | past_capacity(self.widest, self.memory)

    def start(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        return self.advance(ties._replace(end=jnp.full_like(ties.end, NEVER)), now)

    def advance(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        if not self.repeat:
            steps = len(self.first) - 1
            message = f"The recording has {steps:,} steps. Run no more, or give it repeat=True."
            now.faults.refuse(message, now.time > steps)
        return self._added(ties, now, new=True)

    def take_over(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        return self._added(pairsets.ended(ties, now.time), now, new=False)

    def _added(self, ties: TieSlots, now: MoveContext, *, new: bool) -> TieSlots:
        """Insert the step's recorded ties: those that begin in it if `new`, or else those that carry on into it."""
        _, people, time, _, faults = now
        step = (time - 1) % (len(self.first) - 1)
        row, recorded = take(self.first, step) + iota(self.widest), original(people.active, people.ids)
        a, b, age, left = (take(column, row) for column in self.rows.T)
        valid = (row < take(self.first, step + 1)) & ((age == 0) == new) & take(recorded, a) & take(recorded, b)
        ties, needed = pairsets.insert(ties, time, Pairs(a, b, valid), time - age, time + 1 + left)
        faults.need("ties", needed)
        return ties


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CliqueDynamics(Dynamics):
    """Ties between all who share a value of `attribute`. A step visits only the households that somebody joined."""

    attribute: str = field(metadata=STATIC)
    people: int = field(metadata=STATIC)
    ties: int = field(metadata=STATIC)
    changing: bool = field(metadata=STATIC)
    memory: int = field(metadata=STATIC)
    index: TieIndex | None = field(default=None, compare=False)

    def capacities(self) -> dict[str, int]:
        if not self.changing:
            return {"ties": capacity_for(self.ties)} | past_capacity(0, self.memory)
        size = 1 + 2 * self.ties / self.people
        members = min(self.people, 4 * size + self.people / 100)
        return {
            "ties": capacity_for(1.2 * self.ties),
            "members": capacity_for(members),
            "pairs": capacity_for(members * size / 2),
        } | past_capacity(self.ties / 200, self.memory)

    def start(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        if self.index is not None:
            return _in_own_slots(self.index.pairs, ties, now)
        household = self._household(now.people)
        pairs, needed = _cliques(iota(len(household)), household, now.capacities["ties"])
        now.faults.need("ties", needed)
        return pairsets.as_ties(ties, pairs, now.time, FOREVER)

    take_over = start

    def advance(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        _, people, time, capacities, faults = now
        if people.changed is None:
            return ties
        changed, household = people.changed, self._household(people)
        ties = pairsets.ended(ties, time, take(changed, ties.a) | take(changed, ties.b))
        # Households are hashed into buckets. One that collides with a joined household is visited too, but gains no
        # ties, since none of its members has changed.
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
        ties, held = pairsets.insert(ties, time, new, time, FOREVER)
        for buffer, length in (("members", chosen.size), ("pairs", needed), ("ties", held)):
            faults.need(buffer, length)
        return ties

    def _household(self, people: People) -> jax.Array:
        household = people.columns[self.attribute].astype(jnp.int32)
        if not (named := features.names_group(people.labels.get(self.attribute, ()))).all():
            household = jnp.where(take(named, household), household, -1)
        return jnp.where(people.active & (household >= 0), household, NOWHERE)


def _in_own_slots(pairs: np.ndarray, ties: TieSlots, now: MoveContext) -> TieSlots:
    """The k-th pair as the tie in slot k, if both its people are still there."""
    a, b = jnp.pad(pairs, ((0, len(ties.a) - len(pairs)), (0, 0))).T
    there = original(now.people.active, now.people.ids)
    return pairsets.as_ties(ties, Pairs(a, b, (a < b) & take(there, a) & take(there, b)), now.time, FOREVER)


def _cliques(member: jax.Array, household: jax.Array, capacity: int) -> tuple[Pairs, jax.Array]:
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
