"""Ties that stay within groups, such as schools or regions, or cross between them by travel.

A pair's odds are those of its two bands, times a weight for its two groups. Within a group of `n` the weight is in
proportion to `1 / (n - 1)`, so that people have as many ties in a large group as in a small one.
"""

from dataclasses import dataclass, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import Array
from jaxepi.network import features
from jaxepi.network.law import Factor, LogOdds, Mix
from jaxepi.network.layer import People
from jaxepi.population import Population, complete


@dataclass(frozen=True, eq=False)
class Within:
    """The groups, and the weights of their pairs.

    Attributes:
        groups: one attribute, and those of its values that name a group. A negative number means no group.
        stay: (groups,) the sum of somebody's weights with all the others in their group.
        crossing: (groups, groups) the weight of a pair from two groups, with 0 on the diagonal; None without travel.
        sizes: (groups,) the people for whom `crossing` holds. It is divided by the root of each group's growth since.
    """

    groups: Factor
    stay: np.ndarray
    crossing: np.ndarray | None
    sizes: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class OddsWithin(LogOdds):
    """Log-odds with one `Mix`, of the bands, to which the log of a pair's weight is added."""

    within: Within

    @property
    def bands(self) -> tuple[Factor, np.ndarray]:
        """The factor, and the odds of each two of its levels at a weight of 1."""
        (mix,) = (part for part in self.parts if isinstance(part, Mix))
        return mix.feature, np.exp(self.constant + mix.table)


def has_group(column: pd.Series) -> np.ndarray:
    """Whose value names a group."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return features.names_group(column.cat.categories)[column.cat.codes]
    return column.to_numpy() >= 0


def host_group(groups: Factor, population: Population) -> np.ndarray:
    """Each person's group, or -1."""
    (name,) = groups.attributes
    inside, group = has_group(column := complete(population, name)), np.full(population.size, -1)
    if inside.any():
        group[inside] = features.host_levels(groups, Population({name: column.array[inside]}))
    return group


def group_of(groups: Factor, people: People, faults: Faults) -> tuple[jax.Array, jax.Array]:
    """Who has a group, and each person's, which is 0 for the others. A value that `groups` does not list is a fault."""
    (name,), (values,) = groups.attributes, groups.values
    column = people.columns[name].astype(jnp.int32)
    inside = people.active & (
        take(features.names_group(people.labels[name]), column) if name in people.labels else column >= 0
    )
    if name not in people.labels and values[-1] == len(values) - 1:  # Numbers from 0 need no search.
        faults.refuse(features.unlisted(name, values, False), (inside & (column >= len(values))).any())
        group = jnp.minimum(column, len(values) - 1)
    else:
        group = features.levels(groups, replace(people, active=inside), faults)
    return inside, jnp.where(inside, group, 0)


def shrinkage(xp: ModuleType, sizes: Array, now: Array) -> Array:
    """Each group's factor on the weights of its crossing pairs, when it has `now` people."""
    return xp.sqrt(sizes / xp.maximum(now, 1))


class PairCounts:
    """How many pairs of people there are, by their bands and their weight. Host code.

    Each row is for two bands in one group, or for two bands in all the pairs that cross between groups. Those have
    their mean weight, weighted by itself, so their expected ties are right to the second order in their odds.

    Attributes:
        people: (bands,) those who have a group.
        cell: (rows,) `low * bands + high`, for the two bands.
        group: (rows,) the group, or the number of groups for crossing pairs.
        pairs, weight: (rows,) the number of pairs, and the weight of each.
    """

    def __init__(self, within: Within, bands: Factor, population: Population) -> None:
        group, count, groups = host_group(within.groups, population), bands.size, within.groups.size
        group, band = group[group >= 0], features.host_levels(bands, population)[group >= 0]
        sizes, self.people = np.bincount(group, minlength=groups), np.bincount(band, minlength=count)
        kinds, people = np.unique(group * count + band, return_counts=True)
        group, band = np.divmod(kinds, count)
        # Each kind of person is paired with itself, and with the earlier kinds in its group.
        partners = np.arange(len(kinds)) - np.searchsorted(group, group) + 1
        high = np.arange(len(kinds)).repeat(partners)
        low = high - (np.arange(len(high)) - (partners.cumsum() - partners)[high])
        pairs = np.where(low == high, people[low] * (people[low] - 1) / 2, people[low] * people[high])
        weight = within.stay / np.maximum(sizes - 1, 1)
        rows = [(band[low] * count + band[high], group[low], pairs, weight[group[low]])]
        if within.crossing is not None:
            table, factor = np.zeros((groups, count)), shrinkage(np, within.sizes, sizes)
            table[group, band], crossing = people, within.crossing * np.outer(factor, factor)
            first, second = (np.triu(table.T @ crossing**k @ table / (1 + np.eye(count))).ravel() for k in (1, 2))
            cell = np.flatnonzero(second)
            mean = second[cell] / first[cell]
            rows.append((cell, np.full(len(cell), groups), first[cell] / mean, mean))
        columns = [np.concatenate(each) for each in zip(*rows, strict=True)]
        self.cell, self.group, self.pairs, self.weight = (x[columns[2] * columns[3] > 0] for x in columns)

    def odds(self, table: np.ndarray) -> np.ndarray:
        """(rows,) the odds of a tie, given those of the bands."""
        return table.ravel()[self.cell] * self.weight

    def summed(self, values: np.ndarray | float) -> np.ndarray:
        """(bands, bands) the symmetric table of sums over pairs, of a value for each row."""
        count = len(self.people)
        upper = np.bincount(self.cell, self.pairs * values, count**2).reshape(count, count)
        return upper + np.triu(upper, 1).T
