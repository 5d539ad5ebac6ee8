"""The source of candidates for a formula: people are sorted into classes, and each pair of classes has a rate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import random, slots, sums
from jaxepi.arrays.devices import barrier
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import looked_up, search, take, whole
from jaxepi.arrays.kinds import STATIC, Array, Numbers
from jaxepi.network import features
from jaxepi.network.law import Custom, Distance, Factor, Linear, LogOdds, Number, Reading
from jaxepi.network.layer import People, Setting
from jaxepi.network.sampling import odds, partition
from jaxepi.network.sampling.degree_scaling import DegreeScaling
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


class Allocation(NamedTuple):
    """Who is in each class and cluster, and how candidates are shared among the cells that pair them.

    Attributes:
        groups: the classes, then each kind in each level of the cluster.
        labels: each person's class, and then any group in the cluster.
        rate: for each cell, candidates per pair.
        before: for each cell, the integer weight of the cells before it.
        weight: the integer weight of all cells.
        expected: candidates in all.
        rows: the same as `before` for the first cell of each group, and then `weight`.
        offered: for each group, the candidates that pair one of its members with anybody.
        most_offered: the most of those that anybody has.
    """

    groups: slots.Grouping
    labels: tuple[Array, ...]
    rate: Array
    before: Array
    weight: Array
    expected: Array
    rows: Array
    offered: Array
    most_offered: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proposal:
    """The plan of a stream of candidates, made on the host.

    If the people never change, `fixed` is its allocation, and `values` has the features that its log-odds read.
    """

    odds: LogOdds
    bound: np.ndarray
    limits: tuple[np.ndarray, ...]
    fixed: Allocation | None
    values: tuple[Reading, ...] = field(compare=False)
    shift: float
    crowding: tuple[float, float]
    keeping: DegreeScaling | None
    binned: tuple[tuple[Factor | Number, int], ...] = field(metadata=STATIC)
    cluster: Factor | None = field(metadata=STATIC)
    kinds: int = field(metadata=STATIC)
    eligible: str | None = field(metadata=STATIC)
    fitted_size: int = field(metadata=STATIC)
    scale: int = field(metadata=STATIC)

    @property
    def classes(self) -> int:
        return int(np.prod([count for _, count in self.binned]))

    @property
    def exact(self) -> bool:
        """Whether a pair's classes determine its log-odds, so that each cell's bound is exact."""
        whole = all(getattr(feature, "size", None) == count for feature, count in self.binned)
        return whole and self.cluster is None and not any(isinstance(part, Custom) for part in self.odds.parts)

    def source(self, people: People, faults: Faults) -> "ClassSource":
        return ClassSource(self, people, faults)


def propose(
    log_odds: LogOdds, eligible: str | None, size: int, setting: Setting, volatile: Factor | None = None, draws: int = 1
) -> Proposal:
    """Plan a stream on the host. See `LayerLaw` for `eligible` and `size`, and `partition.choose` for the rest."""
    people = setting.population
    may = np.ones(people.size, bool) if eligible is None else people[eligible].astype(bool)
    shift = float(np.log(size / max(may.sum(), 1)))
    changing = setting.open or bool(setting.changing & (odds.reads(log_odds) | {eligible}))
    shifted = LogOdds(log_odds.constant + shift, log_odds.parts)
    plan = partition.choose(shifted, people, may, changing=changing, volatile=volatile, draws=draws)
    scale = scale_for(plan.candidates)
    fixed, values = None, ()
    if not plan.changing:
        values = odds.on_host(log_odds, people, volatile)
        label = np.zeros(people.size, np.int32)
        label[may] = partition.class_of(plan.bins, int(may.sum()))
        level = None if plan.cluster is None else features.host_levels(plan.cluster, people).astype(np.int32)
        labels = _labels(label, level, plan)
        groups = [host_groups(np.flatnonzero(may), each[may], count) for each, count in labels]
        fixed = _cells(np, groups, labels, plan.kinds, np.logaddexp(0, plan.bound))
    return Proposal(
        log_odds,
        plan.bound - shift,
        tuple(_limits(*each) for each in plan.bins.items()),
        fixed,
        values,
        shift,
        plan.crowding(),
        None,
        tuple((feature, len(bins)) for feature, bins in plan.bins.items()),
        plan.cluster,
        plan.kinds,
        eligible,
        size,
        scale,
    )


class ClassSource(Source):
    """A `Proposal`, for the people of one step."""

    def __init__(self, proposal: Proposal, people: People, faults: Faults) -> None:
        self.proposal, self._faults = proposal, faults
        self._values = odds.read(proposal.odds, people, faults, proposal.values)
        self._shift: Numbers = proposal.shift
        may = people.active
        if proposal.eligible is not None:
            may &= people.columns[proposal.eligible].astype(bool)
        super().__init__(proposal, people, faults, may, proposal.fixed or self._sort(may))

    def log_odds(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The log-odds of pairs from their attributes, with the correction for population size and any multiplier."""
        own = odds.of_pairs(self.proposal.odds, self._values, a, b)
        return self.multiplied(own + jnp.asarray(self._shift, jnp.float32), a, b)

    def of_all(self) -> Offers:
        cells = self.cells

        def draw(words: Sequence[jax.Array], valid: jax.Array, reached: jax.Array) -> Drawn:
            cell = search(jnp.asarray(cells.before), random.below(words[-1], jnp.asarray(cells.weight)))
            i, j = (member(cells.groups, side, bits) for side, bits in zip(self._sides(cell), words, strict=False))
            return self._candidates(i, j, valid, cell, reached)

        return Offers(jnp.asarray(cells.expected, jnp.float32), 2 + (len(self.proposal.bound) > 1), draw)

    def of_each(self, person: jax.Array) -> Offers:
        cells, classes, kinds = self.cells, self.proposal.classes, self.proposal.kinds
        groups = barrier([take(label, person) for label in cells.labels])
        offered = [looked_up(cells.offered, group) for group in groups]
        total: Any = sum(offered)

        def draw(words: Sequence[jax.Array], valid: jax.Array, reached: jax.Array) -> Drawn:
            group, cell, other = groups[0], groups[0] * classes, jnp.int32(0)
            if len(groups) > 1:
                inside = random.uniform(words[-1]) * total > offered[0]
                group = barrier(jnp.where(inside, groups[1], group))
                cell = jnp.where(inside, classes**2 + (group - classes) * kinds, cell)
                other = jnp.where(inside, group - (group - classes) % kinds, 0)
            first = cell
            if classes > 1:
                low, high = looked_up(cells.rows[:-1], group), looked_up(cells.rows[1:], group)
                weight = barrier(low + random.below(words[1], high - low))
                for step in reversed(range((classes - 1).bit_length())):
                    probe = jnp.minimum(cell + 2**step, len(cells.before) - 1)
                    cell = barrier(jnp.where(take(cells.before, probe) <= weight, probe, cell))
            return self._candidates(person, member(cells.groups, other + cell - first, words[0]), valid, cell, reached)

        return Offers(total, 1 + (classes > 1) + (len(groups) > 1), draw)

    def _candidates(
        self, i: jax.Array, j: jax.Array, valid: jax.Array, cell: jax.Array, reached: jax.Array
    ) -> tuple[Candidates, jax.Array, jax.Array]:
        """What `Offers.draw` gives, for the pairs that some cells offered."""
        proposal, (a, b) = self.proposal, barrier((jnp.minimum(i, j), jnp.maximum(i, j)))
        valid &= a != b
        if proposal.cluster is not None:
            cluster = self._values[proposal.cluster]
            valid &= (cell >= proposal.classes**2) | (looked_up(cluster, a) != looked_up(cluster, b))
        bounds = jnp.asarray(proposal.bound + self._shift, jnp.float32)
        log_odds = self.multiplied(looked_up(bounds, cell), a, b) if proposal.exact else self.log_odds(a, b)
        found = Candidates(a, b, valid, reached * looked_up(self.cells.rate, cell), log_odds)
        return found, j, odds.outside_bounds(proposal.odds, self._values, a, b, valid)

    def report(self, outside: jax.Array) -> None:
        own = [f"{part.name} {part.bounds}" for part in self.proposal.odds.parts if isinstance(part, Custom)]
        if own:
            self._faults.refuse(f"A pair term left its bounds: {', '.join(own)}. Give it wider `bounds`.", outside)

    def _sides(self, cell: jax.Array) -> list[jax.Array]:
        """The two groups that each of some cells pairs."""
        classes, kinds = np.int32(self.proposal.classes), np.int32(self.proposal.kinds)
        row = lax.div(cell, classes)
        sides = [row, cell - row * classes]
        if self.proposal.cluster is None:
            return sides
        inner = cell - classes**2
        row = lax.div(inner, kinds)
        within = (row, row - lax.rem(row, kinds) + lax.rem(inner, kinds))
        return [jnp.where(inner >= 0, classes + own, side) for own, side in zip(within, sides, strict=True)]

    def _sort(self, may: jax.Array) -> Allocation:
        """Sort this step's people into classes, and allocate the stream among the cells."""
        proposal = self.proposal
        label, excess = jnp.zeros(may.shape, jnp.int32), jnp.float32(0)
        for (feature, count), limits in zip(proposal.binned, proposal.limits, strict=True):
            value = self._values[feature]
            if isinstance(feature, Factor):
                position = value if count == feature.size else take(limits, value)
            else:
                low, high = limits
                position = whole(jnp.minimum((value - low) * (count / (high - low)), count - 1))
                excess += self._excess(feature, may, low, high)
            label = label * count + position if count > 1 else label
        labels = _labels(barrier(label), proposal.cluster and self._values[proposal.cluster], proposal)
        groups = [slots.group(each, may, count) for each, count in labels]
        size = groups[0].start[-1] + groups[0].size[-1]
        self._shift = jnp.log(proposal.fitted_size / jnp.maximum(size, 1).astype(jnp.float32))
        # The allowance covers the rounding of a value that lies on the edge of a bin.
        rate = odds.hazard(jnp.asarray(proposal.bound, jnp.float32) + (self._shift + excess + 1e-3))
        cells = _cells(jnp, groups, labels, proposal.kinds, rate)
        possible = can_draw(cells.expected)
        self._faults.refuse(
            "An attribute that formation reads became NaN, or moved so far beyond its range at the start that a draw "
            "would take billions of candidates. Keep it in range, or start with somebody at its extreme.",
            ~possible,
        )
        expected, offered = (jnp.where(possible, count, 0) for count in (cells.expected, cells.offered))
        return cells._replace(expected=expected, offered=offered)

    def _excess(self, feature: Number, may: jax.Array, low: Numbers, high: Numbers) -> jax.Array:
        """How far values that drifted outside the outer bins can lift the log-odds above their bound."""
        value = self._values[feature]
        over = jnp.maximum(sums.largest(jnp.where(may, value, -jnp.inf)) - high, 0)
        under = jnp.maximum(sums.largest(jnp.where(may, -value, -jnp.inf)) + low, 0)
        excess = 0 * (over + under)  # NaN if any value is
        for part in self.proposal.odds.parts:
            if isinstance(part, Linear) and part.feature == feature:
                excess += 2 * jnp.maximum(part.coefficient * over, -part.coefficient * under)
            elif isinstance(part, Distance) and part.feature == feature:
                span, more = high - low, over + under
                growth = jnp.maximum((span + more) ** part.power - span**part.power, more**part.power)
                excess += jnp.maximum(part.coefficient, 0) * growth
        return excess


def _limits(feature: Factor | Number, bins: partition.Bins) -> np.ndarray:
    """What compiled code needs to bin a feature: each level's bin for a factor, or the range of a number."""
    if isinstance(feature, Factor):
        return np.searchsorted(bins.low[1:], np.arange(feature.size), "right").astype(np.int32)
    return np.array([bins.low[0], bins.high[-1]], np.float32)


def _labels(label: Reading, level: Reading, plan: Proposal | partition.Partition) -> list[tuple[Reading, int]]:
    """Each person's class, and any kind in their level of the cluster; each with the number that there can be."""
    inner = [(level * plan.kinds + label % plan.kinds, plan.cluster.size * plan.kinds)] if plan.cluster else []
    return [(label, plan.classes), *inner]


def _joined(xp: ModuleType, groups: list[slots.Grouping]) -> slots.Grouping:
    if len(groups) == 1:
        return groups[0]
    classes, clusters = groups
    clusters = clusters._replace(start=clusters.start + len(classes.members))
    return slots.Grouping(*(xp.concatenate(pair) for pair in zip(classes, clusters, strict=True)))


def _cells(
    xp: ModuleType, parts: list[slots.Grouping], labels: list[tuple[Array, int]], kinds: int, rate: Array
) -> Allocation:
    """Share the stream among cells. Pairs are proposed in both orders, each at half the rate."""
    on_host = (np.sum, np.cumsum, np.int32, np.asarray)
    tools: Any = on_host if xp is np else (sums.total, sums.running, whole, barrier)
    (total, running, floor, settled), groups, classes = tools, _joined(xp, parts), labels[0][1]
    size, rate = settled(groups.size.astype(rate.dtype)), settled(rate)
    mass = (xp.outer(size[:classes], size[:classes]) * rate[: classes**2].reshape(classes, classes) / 2).ravel()
    if len(size) > classes:
        inner = size[classes:].reshape(-1, kinds)
        mass = xp.concatenate([mass, (inner[:, :, None] * inner[:, None]).ravel() * rate[classes**2 :] / 2])
    mass = settled(mass)
    expected = total(mass)
    weight = settled(floor(mass * (RESOLUTION / xp.maximum(expected, 1e-20)) + 0.5))
    through = running(weight).astype(np.int32)
    before = through - weight
    rows = xp.concatenate([before[: classes**2 : classes], before[classes**2 :: kinds], through[-1:]])
    offered = (xp.diff(rows) * (2 * expected / xp.maximum(through[-1], 1)) / xp.maximum(size, 1)).astype(np.float32)
    most = offered[:classes].max() + offered[classes:].max(initial=0)
    own = tuple(label + classes * place for place, (label, _) in enumerate(labels))
    return Allocation(
        groups, own, rate.astype(np.float32), before, through[-1], expected.astype(np.float32), rows, offered, most
    )
