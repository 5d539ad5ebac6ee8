"""The source of candidates for ties within groups.

A candidate partner is anybody else in a person's own group, or anybody in a group that is drawn from its row of travel.
All come at the highest odds that the person's band has with any band, and are thinned to their own. So no table is
groups by bands, and the cost does not depend on the number of groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays import random, slots, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import looked_up, search, take, whole
from jaxepi.arrays.kinds import STATIC, Array
from jaxepi.network import features
from jaxepi.network.law import Factor
from jaxepi.network.layer import People, Setting
from jaxepi.network.sampling.source import (
    RESOLUTION,
    Candidates,
    Drawn,
    Offers,
    Source,
    can_draw,
    host_groups,
    member,
    scale_for,
)
from jaxepi.network.within import OddsWithin, PairCounts, group_of, host_group, shrinkage


class Travel(NamedTuple):
    """The tables of crossing pairs.

    Attributes:
        crossing, sizes: as `Within` has them, but flat.
        away: (groups,) the sum of somebody's weights with all the people of other groups, at those sizes.
        before: (groups * groups,) in each row, the integer share of that sum that the earlier groups have.
    """

    crossing: np.ndarray
    sizes: np.ndarray
    away: np.ndarray
    before: np.ndarray


class Membership(NamedTuple):
    """Who is in each band and group, and the rates at which they are offered partners.

    Attributes:
        band, group: each person's.
        bands, groups: the people in each.
        top: (bands,) the highest odds with a band that somebody is in.
        stay, reach: (groups,) somebody's candidates from their own group and from all, for odds of 1.
        factor: (groups,) as `shrinkage` gives it; None without travel.
        before, weight: the integer shares of the stream that the earlier bands have, and that all have.
        expected, most_offered: as `Source` describes them.
    """

    band: Array
    group: Array
    bands: slots.Grouping
    groups: slots.Grouping
    top: Array
    stay: Array
    reach: Array
    factor: Array | None
    before: Array
    weight: Array
    expected: Array
    most_offered: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupProposal:
    """`OddsWithin`, planned for a run. It can stand for a `Proposal` in a law without degree terms or clustering."""

    table: np.ndarray
    stay: np.ndarray
    travel: Travel | None
    fixed: Membership | None
    crowding: tuple[float, float]
    bands: Factor = field(metadata=STATIC)
    groups: Factor = field(metadata=STATIC)
    scale: int = field(metadata=STATIC)
    keeping: None = None

    def source(self, people: People, faults: Faults) -> "GroupSource":
        return GroupSource(self, people, faults)


def propose_within(odds: OddsWithin, setting: Setting) -> GroupProposal:
    """Plan a stream on the host."""
    within, (bands, table), people, travel = odds.within, odds.bands, setting.population, None
    if within.crossing is not None:
        weights = within.crossing * within.sizes
        through = np.pad(weights.cumsum(1), ((0, 0), (1, 0)))
        before = np.round(through[:, :-1] / np.maximum(through[:, -1:], 1e-300) * RESOLUTION).astype(np.int32)
        crossing, sizes, away = (x.astype(np.float32).ravel() for x in (within.crossing, within.sizes, through[:, -1]))
        travel = Travel(crossing, sizes, away, before.ravel())
    counts = PairCounts(within, bands, people)
    pairs, each = counts.pairs, counts.odds(table)
    ties = pairs @ (tie := each / (1 + each))
    crowding = (float(pairs @ np.log1p(each) / ties), float(pairs @ tie**2 / ties)) if ties > 0 else (1.0, 0.0)
    table, stay = table.astype(np.float32), within.stay.astype(np.float32)
    proposal = GroupProposal(table, stay, travel, None, crowding, bands, within.groups, 0)
    group, band = host_group(within.groups, people), features.host_levels(bands, people)
    rows = np.flatnonzero(group >= 0)
    sorted_by = [host_groups(rows, x[rows], factor.size) for x, factor in ((band, bands), (group, within.groups))]
    cells = _membership(np, proposal, band.astype(np.int32), np.maximum(group, 0).astype(np.int32), *sorted_by)
    changing = setting.open or setting.changing & {*features.attributes(bands), *within.groups.attributes}
    return replace(proposal, fixed=None if changing else cells, scale=scale_for(float(cells.expected)))


class GroupSource(Source):
    """A `GroupProposal`, for the people of one step."""

    def __init__(self, proposal: GroupProposal, people: People, faults: Faults) -> None:
        (may, group), cells = group_of(proposal.groups, people, faults), proposal.fixed
        if cells is None:
            band, group = barrier((features.levels(proposal.bands, people, faults), group))
            bands, groups = slots.group(band, may, proposal.bands.size), slots.group(group, may, proposal.groups.size)
            cells = barrier(_membership(jnp, proposal, band, group, bands, groups))
            possible = can_draw(cells.expected)
            faults.refuse("The people have changed so much that a draw would take billions of candidates.", ~possible)
            cells = cells._replace(expected=possible * cells.expected, top=possible * cells.top)
        super().__init__(proposal, people, faults, may, cells)

    def of_all(self) -> Offers:
        cells, most = self.cells, jnp.max(self.cells.reach)

        # A pair comes from each of its ends at half the rate. Everybody in a band is offered as many as the busiest.
        def draw(words: Sequence[jax.Array], valid: jax.Array, reached: jax.Array) -> Drawn:
            band = search(jnp.asarray(cells.before), random.below(words[0], jnp.asarray(cells.weight)))
            own = self.of_each(member(cells.bands, band, words[1]))
            return own.draw(words[2:], valid & (own.total > 0), reached * looked_up(cells.top, band) * most / own.total)

        return Offers(jnp.asarray(cells.expected), 3 if self.proposal.travel is None else 5, draw)

    def of_each(self, person: jax.Array) -> Offers:
        proposal, cells, travel = self.proposal, self.cells, self.proposal.travel
        band, group = barrier((take(cells.band, person), take(cells.group, person)))
        top = looked_up(cells.top, band)
        stay, reach, start, size = (looked_up(x, group) for x in (cells.stay, cells.reach, *cells.groups[1:]))
        last = barrier(take(cells.groups.members, jnp.maximum(start + size - 1, 0)))
        own_weight = stay / jnp.maximum(size - 1, 1)

        def draw(words: Sequence[jax.Array], valid: jax.Array, reached: jax.Array) -> Drawn:
            first, among, weight, rate = start, size - 1, own_weight, own_weight
            if travel is not None:
                other, crosses = self._destination(group, words[1]), random.uniform(words[2]) * reach >= stay
                pair = looked_up(travel.crossing, group * proposal.groups.size + other)
                here, there = looked_up(cells.factor, group), looked_up(cells.factor, other)
                abroad = [looked_up(x, other) for x in cells.groups[1:]]
                abroad += [pair * here * there, pair * there**2 * here / jnp.min(cells.factor)]
                first, among, weight, rate = (
                    jnp.where(crosses, *both) for both in zip(abroad, (first, among, weight, rate), strict=True)
                )
            drawn = barrier(take(cells.groups.members, barrier(first + random.below(words[0], jnp.maximum(among, 1)))))
            # The last of a group is left out of its own draw, and takes the place of somebody who draws themselves.
            partner = barrier(jnp.where(drawn == person, last, drawn))
            cell = band * proposal.bands.size + looked_up(cells.band, partner)
            a, b = barrier((jnp.minimum(person, partner), jnp.maximum(person, partner)))
            log_odds = self.multiplied(jnp.log(looked_up(proposal.table.ravel(), cell) * weight), a, b)
            return Candidates(a, b, valid & (among > 0), reached * top * rate, log_odds), partner, jnp.bool_(False)

        return Offers(top * reach, 1 if travel is None else 3, draw)

    def _destination(self, group: jax.Array, bits: jax.Array) -> jax.Array:
        """Another group, drawn from each of some groups' rows of travel."""
        count, share = self.proposal.groups.size, random.below(bits, int(RESOLUTION))
        other = jnp.zeros_like(group)
        for step in reversed(range((count - 1).bit_length())):
            probe = jnp.minimum(other + 2**step, count - 1)
            other = barrier(jnp.where(take(self.proposal.travel.before, group * count + probe) <= share, probe, other))
        return other


def _membership(
    xp: ModuleType, proposal: GroupProposal, band: Array, group: Array, bands: slots.Grouping, groups: slots.Grouping
) -> Membership:
    """The rates for some people, on the host or on the device."""
    tools: Any = (np.sum, np.cumsum, np.int32) if xp is np else (sums.total, sums.running, whole)
    total, running, floor = tools
    top = xp.where(bands.size[None] > 0, proposal.table, 0).max(1) * (bands.size > 0)
    reach = stay = xp.where(groups.size > 1, proposal.stay, 0)
    factor = None
    if (travel := proposal.travel) is not None:
        # Rows of travel are for the sizes at the start. They are drawn often enough for the group that has grown most.
        factor = shrinkage(xp, travel.sizes, groups.size.astype(np.float32))
        reach = stay + xp.where(groups.size > 0, travel.away * factor / factor.min(), 0)
    mass = bands.size.astype(np.float32) * top
    weight = floor(mass * (RESOLUTION / xp.maximum(total(mass), 1e-20)) + 0.5)
    through, most = running(weight).astype(np.int32), reach.max()
    shares = (through - weight, through[-1], total(mass) * most / 2, top.max() * most)
    return Membership(band, group, bands, groups, top, stay, reach, factor, *shares)
