"""The kinds of term. Their arithmetic takes NumPy arrays on the host and JAX arrays in compiled code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxepi.network import features, law
from jaxepi.network.law import Factor, Feature, Number, OfPairs, Reading
from jaxepi.population import Population

# Stands in for -inf where a coefficient multiplies a value that may be 0.
_FORBIDDING = -1e20
_SAMPLED = 1_000

OfCounts = Callable[[Any], Any]
"""A number or a boolean for each of some degrees, or numbers of shared partners, which are given as floats."""


@dataclass(frozen=True, eq=False)
class Term:
    """One statistic or several. An `offset` has a given coefficient and no target."""

    names: tuple[str, ...]
    offset: bool = field(default=False, kw_only=True)

    @property
    def features(self) -> tuple[Factor | Number, ...]:
        """What the term reads from a person."""
        feature = getattr(self, "feature", None)
        return () if feature is None else features.single(feature)


@dataclass(frozen=True, eq=False)
class Edges(Term):
    """The number of ties, or the mean degree."""

    mean_degree: bool = False


@dataclass(frozen=True, eq=False)
class SharedPartners(Term):
    """Sums over ties a function of the number of partners that their ends share, and divides by `divisor`.

    Each function takes floats. Only a term that `forms` can be in a formation formula.
    """

    functions: tuple[OfCounts, ...]
    divisor: int = 1
    forms: bool = False


@dataclass(frozen=True, eq=False)
class Counted(Term):
    """Counts ties by their ends' levels. `index` gives the statistic that a level, or two, adds to; -1 is none."""

    feature: Factor
    index: np.ndarray

    def columns(self, x: Reading, y: Reading, xp: ModuleType = np) -> list[Reading]:
        """The statistics, or -1, to which a tie between levels `x` and `y` adds one."""
        raise NotImplementedError

    def part(self, coefficients: np.ndarray, rest: float = 0.0) -> law.Part:
        """The term's log-odds, with `rest` for whatever it does not count."""
        raise NotImplementedError

    def _table(self, coefficients: np.ndarray, rest: float) -> np.ndarray:
        return np.append(coefficients, rest)[self.index]


class NodeFactor(Counted):
    def columns(self, x: Reading, y: Reading, xp: ModuleType = np) -> list[Reading]:
        return [xp.asarray(self.index)[x], xp.asarray(self.index)[y]]

    def part(self, coefficients: np.ndarray, rest: float = 0.0) -> law.Part:
        return law.Main(self.feature, self._table(coefficients, rest))


class NodeMatch(Counted):
    def columns(self, x: Reading, y: Reading, xp: ModuleType = np) -> list[Reading]:
        return [xp.where(x == y, xp.asarray(self.index)[x], -1)]

    def part(self, coefficients: np.ndarray, rest: float = 0.0) -> law.Part:
        return law.Match(self.feature, self._table(coefficients, rest), rest)


class NodeMix(Counted):
    def columns(self, x: Reading, y: Reading, xp: ModuleType = np) -> list[Reading]:
        return [xp.asarray(self.index)[x, y]]

    def part(self, coefficients: np.ndarray, rest: float = 0.0) -> law.Part:
        return law.Mix(self.feature, self._table(coefficients, rest))


class FilteredCount(Counted):
    """A count in `F()`. Its `index` has shape (columns, levels, levels)."""

    def columns(self, x: Reading, y: Reading, xp: ModuleType = np) -> list[Reading]:
        return [xp.asarray(table)[x, y] for table in self.index]

    def part(self, coefficients: np.ndarray, rest: float = 0.0) -> law.Part:
        return law.Mix(self.feature, np.where((self.index >= 0).any(0), self._table(coefficients, 0).sum(0), rest))


@dataclass(frozen=True, eq=False)
class Summed(Term):
    """One statistic: the sum over ties of a function of their ends' values. `x` is the lower row's."""

    feature: Any

    def value(self, x: Reading, y: Reading) -> Reading:
        raise NotImplementedError

    def part(self, coefficients: np.ndarray) -> law.Part:
        return self._part(max(float(coefficients[0]), _FORBIDDING))

    def _part(self, coefficient: float) -> law.Part:
        raise NotImplementedError


class NodeCov(Summed):
    def value(self, x: Reading, y: Reading) -> Reading:
        return x + y

    def _part(self, coefficient: float) -> law.Part:
        return law.Linear(self.feature, coefficient)


@dataclass(frozen=True, eq=False)
class AbsDiff(Summed):
    power: float

    def value(self, x: Reading, y: Reading) -> Reading:
        return abs(x - y) if self.power == 1 else abs(x - y) ** self.power

    def _part(self, coefficient: float) -> law.Part:
        return law.Distance(self.feature, coefficient, self.power)


@dataclass(frozen=True, eq=False)
class PairFunction(Summed):
    function: OfPairs
    bounds: tuple[float, float]
    ordered: bool = False  # whether it matters which end has the lower row

    def value(self, x: Reading, y: Reading) -> Reading:
        return self.function(x, y) * 1.0

    def _part(self, coefficient: float) -> law.Part:
        return law.Custom(self.feature, coefficient, self.value, self.bounds, self.names[0])


@dataclass(frozen=True, eq=False)
class Degrees(Term):
    """Sums functions of degree over people. Statistics run through the functions, for one group after another.

    Attributes:
        functions: each maps degrees, as floats, to booleans or numbers.
        reach: the highest degree that the functions single out.
        feature: the factor that `index` reads; None for one group of everybody.
        index: (levels,) each level's group, or -1.
        within: whether only ties inside a group count; there is then one statistic a function.
    """

    functions: tuple[OfCounts, ...]
    reach: int
    feature: Factor | None = None
    index: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int32))
    within: bool = False

    def table(self, degrees: np.ndarray) -> np.ndarray:
        """(degrees, functions) the functions' values."""
        return np.stack([np.asarray(function(degrees.astype(float)), float) for function in self.functions], axis=1)


def sampled_pairs(feature: Feature, population: Population) -> tuple[Reading, Reading, bool]:
    """Both ends' values for all pairs of about 1,000 distinct people, and whether that covers every value."""
    values = features.host_values(feature, population)
    columns = jax.tree.leaves(values) or [np.zeros(1)]
    distinct = np.unique(np.stack(columns, 1), axis=0, return_index=True)[1]
    rows = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _SAMPLED)).round().astype(int)]
    rows = np.unique([*rows, *(end(column) for column in columns for end in (np.argmin, np.argmax))])
    x, y = (features.at(values, rows[end.ravel()]) for end in np.indices((len(rows),) * 2))
    return x, y, len(distinct) <= _SAMPLED


def sampled_range(function: OfPairs, feature: Feature, population: Population) -> tuple[float, float]:
    """The least and the greatest value of a function over those pairs."""
    values = np.asarray(function(*sampled_pairs(feature, population)[:2]), float)
    return float(values.min()), float(values.max())


def statistic_names(terms: tuple[Term, ...]) -> list[str]:
    """The names of all the terms' statistics, in order."""
    return [f"offset({name})" if term.offset else name for term in terms for name in term.names]


def spans(terms: tuple[Term, ...]) -> list[tuple[Term, slice]]:
    """Each term with the positions of its statistics."""
    ends = np.cumsum([len(term.names) for term in terms]).tolist()
    return [(term, slice(end - len(term.names), end)) for term, end in zip(terms, ends, strict=True)]
