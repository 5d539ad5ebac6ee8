"""`keep_degree`: holding mean degrees as the population's composition changes, by a factor on each group's odds.

People are counted in fine classes, between which the odds of a tie are known. Iterative scaling finds the factors at
which each group's odds, summed over all partners, are on average what they were in the fit.
"""

import math
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import sums
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import put, take, whole
from jaxepi.arrays.kinds import STATIC, Array
from jaxepi.network import features
from jaxepi.network.law import Factor, Number, Reading, TieLaw
from jaxepi.network.layer import People
from jaxepi.network.sampling import odds
from jaxepi.population import Population

_MOST_CLASSES, _MOST_BINS = 256, 32
_TURNS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DegreeScaling:
    """The classes of a layer that keeps its degrees.

    Attributes:
        odds: (classes, classes) the fitted odds of a tie between two people.
        degree: (groups,) the mean of those odds summed over partners, in the fit; 0 for a group that nobody was in.
        ranges: (features, 2) the range of each number, which is cut into bins of equal width.
        binned: each feature with its number of bins. The first varies slowest, and is the groups' if there are several.
    """

    odds: np.ndarray
    degree: np.ndarray
    ranges: np.ndarray
    binned: tuple[tuple[Factor | Number, int], ...] = field(metadata=STATIC)

    def on_device(self, people: People, may: jax.Array, size: int, faults: Faults) -> tuple[jax.Array, jax.Array]:
        """The multiplier of formation, as `People` has it, and the most that it is for a pair that can be tied."""
        label = self._classes(jnp, [features.values_of(x, people, faults) for x, _ in self.binned], may.shape)
        count = put(jnp.zeros(len(self.odds), jnp.int32), label, 1, may, "add").astype(jnp.float32)
        factor, most = self._factors(jnp, count, size)
        return most if len(self.degree) == 1 else take(factor, label // (len(self.odds) // len(factor))), most

    def on_host(self, population: Population, members: np.ndarray, size: int) -> np.ndarray:
        """Each member's factor."""
        label = self._host_classes(population, members)
        factor = self._factors(np, np.bincount(label, minlength=len(self.odds)).astype(float), size)[0]
        return factor[label // (len(self.odds) // len(factor))]

    def _host_classes(self, population: Population, members: np.ndarray) -> np.ndarray:
        return self._classes(np, [features.host_values(x, population)[members] for x, _ in self.binned], members.shape)

    def _classes(self, xp: ModuleType, values: list[Reading], shape: tuple[int, ...]) -> Any:
        label = xp.zeros(shape, np.int32)
        for (feature, count), value, (low, high) in zip(self.binned, values, self.ranges, strict=True):
            if isinstance(feature, Number):
                value = (np.int32 if xp is np else whole)(xp.clip((value - low) / (high - low) * count, 0, count - 1))
            label = label * count + value
        return label

    def _between(self, xp: ModuleType, count: Array) -> tuple[Any, Any]:
        """The odds summed over the ordered pairs of each two groups, and the groups' sizes."""
        groups = len(self.degree)
        each = ((xp.outer(count, count) - xp.diag(count)) * self.odds).reshape(groups, -1, groups, len(count) // groups)
        blocks = each.swapaxes(1, 2).reshape(groups**2, -1)
        return _row_sums(xp, blocks).reshape(groups, groups), count.reshape(groups, -1).sum(1)

    def _factors(self, xp: ModuleType, count: Array, size: int) -> tuple[Any, Any]:
        between, people = self._between(xp, count)
        between = between * (size / xp.maximum(people.sum(), 1))

        def improved(turn: int, factor: Array) -> Array:
            reached = factor * _row_sums(xp, between * factor[None])
            known = (reached > 0) & (self.degree > 0)
            return factor * xp.sqrt(xp.where(known, self.degree * people / xp.where(known, reached, 1), 1))

        factor = improved(0, xp.ones(len(people), np.float32))
        if len(people) > 1 and xp is jnp:
            factor = lax.fori_loop(0, _TURNS, improved, factor)
        for turn in range(_TURNS if xp is np else 0):
            factor = improved(turn, factor)
        return factor, xp.where(between > 0, xp.outer(factor, factor), 0).max()


def keeping_for(law: TieLaw, groups: Factor | None, population: Population, members: np.ndarray) -> DegreeScaling:
    """Plan the correction for a cross-section's law, on the host. Without `groups`, everybody is in one."""
    by = None if law.degree is None else law.degree.by
    read = [each for part in law.odds.parts for each in features.single(part.feature)]
    read = list(dict.fromkeys(each for each in (groups, by, *read) if each is not None))
    levels, numbers = math.prod(x.size for x in read if isinstance(x, Factor)), sum(isinstance(x, Number) for x in read)
    if levels * 4**numbers > _MOST_CLASSES:
        raise ValueError(
            f"keep_degree follows at most {_MOST_CLASSES} kinds of people, and this layer's attributes make more. "
            "Leave it out, and use je.refit on the model."
        )
    bins = min(int((_MOST_CLASSES / levels) ** (1 / max(numbers, 1)) + 1e-9), _MOST_BINS)
    binned = tuple((x, x.size if isinstance(x, Factor) else bins) for x in read)
    columns = [features.host_values(each, population)[members] for each in read]
    ranges = np.array([(x.min(), x.max() + (x.min() == x.max())) for x in columns], np.float32).reshape(-1, 2)
    classes = math.prod(counts := [count for _, count in binned])
    typical = {
        feature: digit if isinstance(feature, Factor) else low + (digit + 0.5) * (high - low) / bins
        for feature, digit, (low, high) in zip(
            read, np.indices(counts).reshape(len(read), classes), ranges, strict=True
        )
    }
    values = {part.feature: features.gathered(part.feature, typical.get) for part in law.odds.parts}
    a, b = (jnp.asarray(end.ravel()) for end in np.indices((classes, classes)))
    table = np.exp(np.asarray(odds.of_pairs(law.odds, values, a, b))).reshape(classes, classes)
    if law.degree is not None:
        ties_per_odds = law.degree.ties_per_odds[np.zeros(classes, int) if by is None else typical[by]]
        table = table * np.outer(ties_per_odds, ties_per_odds)
    plan = DegreeScaling(table.astype(np.float32), np.zeros(groups.size if groups else 1), ranges, binned)
    between, people = plan._between(np, np.bincount(plan._host_classes(population, members), minlength=classes))
    return replace(plan, degree=(between.sum(1) / np.maximum(people, 1)).astype(np.float32))


def _row_sums(xp: ModuleType, rows: Array) -> Array:
    return rows.sum(1) if xp is np else jax.vmap(sums.total)(rows)
