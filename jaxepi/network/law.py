"""The law of a draw of ties, as plain data: what fitting hands to the sampler.

A set of ties has probability proportional to the product of its pairs' odds (`LogOdds`) and of each person's weight
at their degree (`DegreeWeights`), and with clustering of each tie's weight at its number of shared partners.
Tables are NumPy arrays, and -inf forbids.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True)
class Expression:
    """A value that is computed from a person's attributes, by one of `features.OPERATIONS`.

    Each operand is the name of an attribute, a number or another expression. The operator "among" takes the name of an
    attribute that holds text, and a tuple of its levels.
    """

    operator: str
    operands: tuple[Any, ...]


@dataclass(frozen=True)
class Factor:
    """One attribute or several, read as a level.

    `values[k]` lists every value that `attributes[k]` may take. A person's level is the position of their values in
    the product of those lists, with the first attribute varying slowest. Where `banded[k]` is true, the
    attribute is numeric and its values are the ascending lower bounds of bands. An `Expression` may stand for an
    attribute.
    """

    attributes: tuple[Any, ...]
    values: tuple[tuple[Any, ...], ...]
    banded: tuple[bool, ...] = ()

    @property
    def size(self) -> int:
        return int(np.prod([len(values) for values in self.values]))

    @staticmethod
    def crossing(factors: Sequence["Factor"]) -> "Factor":
        """The factor whose levels are the product of those of several, with the first varying slowest."""
        if len(factors) == 1:
            return factors[0]
        return Factor(
            tuple(name for factor in factors for name in factor.attributes),
            tuple(values for factor in factors for values in factor.values),
            tuple(flag for factor in factors for flag in factor.banded or [False] * len(factor.values)),
        )


@dataclass(frozen=True)
class Number:
    """A numeric attribute, or an expression."""

    attribute: str | Expression


@dataclass(frozen=True)
class Several:
    """Several features, whose values are read as a tuple."""

    features: tuple["Feature", ...]


Feature = Factor | Number | Several
Reading: TypeAlias = Any
"""Some people's values of a feature: a NumPy or a JAX array, or for `Several` a tuple of readings."""
OfPairs: TypeAlias = Callable[[Reading, Reading], Any]
"""A number for each pair, from the readings of its two ends."""


@dataclass(frozen=True, eq=False)
class Main:
    """Adds `table[level]` for each end of the pair."""

    feature: Factor
    table: np.ndarray


@dataclass(frozen=True, eq=False)
class Mix:
    """Adds `table[level of one end, level of the other]`. The table is symmetric."""

    feature: Factor
    table: np.ndarray


@dataclass(frozen=True, eq=False)
class Match:
    """Adds `table[level]` where both ends have that level, and `otherwise` where their levels differ."""

    feature: Factor
    table: np.ndarray
    otherwise: float = 0.0


@dataclass(frozen=True, eq=False)
class Linear:
    """Adds `coefficient * x` for each end of the pair."""

    feature: Number
    coefficient: float


@dataclass(frozen=True, eq=False)
class Distance:
    """Adds `coefficient * |x - y| ** power`, with `power > 0`."""

    feature: Number
    coefficient: float
    power: float = 1.0


@dataclass(frozen=True, eq=False)
class Custom:
    """Adds `coefficient * function(x, y)`, whose values stay within `bounds`. The lower slot's value is `x`."""

    feature: Feature
    coefficient: float
    function: OfPairs
    bounds: tuple[float, float]
    name: str


Part = Main | Mix | Match | Linear | Distance | Custom


@dataclass(frozen=True, eq=False)
class LogOdds:
    """The log-odds of a pair: a constant plus parts."""

    constant: float
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True, eq=False)
class DegreeWeights:
    """Each person's weight by degree, and how the sampler reaches the law that it gives.

    Attributes:
        by: the factor that picks a person's row of the tables; None for one row.
        log_f: (levels, degrees) log weight of each degree. Past the last column it continues with its last slope.
        log_g: (levels, degrees) log of the factor on a person's candidate pairs, by their degree before the draw.
        log_keep: (levels, degrees) log k. Somebody of degree d who gets y ties in the first draw keeps them all with
            probability f(d + y) / (f(d) k g^(y - 1)), and otherwise none.
        people: (levels, degrees) about how many people have each level and degree.
        ties_per_odds: (levels,) a person's mean number of new ties, over the odds that the other ends offer them.
        pairing: (levels, degrees, y) the log weight of gaining y ties in a draw by pairing ends, or None for sweeps.
        offered: how many candidates a draw keeps for each tie that results.
        sweeps: how many sweeps follow the first draw.
    """

    by: Factor | None
    log_f: np.ndarray
    log_g: np.ndarray
    log_keep: np.ndarray
    people: np.ndarray
    offered: float
    sweeps: int
    ties_per_odds: np.ndarray
    pairing: np.ndarray | None = None


@dataclass(frozen=True)
class TriadPlan:
    """How the sampler reaches a law with clustering.

    Attributes:
        offer: the rate at which each path of two ties offers, in a sweep, the tie that would close it.
        sweeps: how many sweeps follow the first draw.
        degree: a degree that hardly anybody exceeds.
    """

    offer: float
    sweeps: int
    degree: int


@dataclass(frozen=True, eq=False)
class TieLaw:
    """The law of a draw. `expected` is roughly how many ties it gives, and only sizes buffers.

    With clustering, `shared` is the log weight of a tie by the number of partners that its ends share, from 0.
    With a `taper`, formation is damped while there are more ties a person than that.
    """

    odds: LogOdds
    degree: DegreeWeights | None
    expected: float
    shared: np.ndarray | None = None
    triads: TriadPlan | None = None
    taper: float | None = None


@dataclass(frozen=True, eq=False)
class LayerLaw:
    """A separable temporal ERGM.

    Attributes:
        cross_section: the law of the first network, and of every network if `formation` is None.
        formation: the law of a step's new ties, given last step's; None if ties last one step.
        crude: log-odds that a tie lasts another step, where nobody leaves. Its parts are Mix or Match.
        adjusted: the same where people leave at the rate that the layer was fitted for.
        eligible: the boolean attribute that says who may form ties; None for everybody.
        size: how many people could form ties in the fit. With `n` of them, log-odds gain `log(size / n)`.
        keeping: the correction for the population's composition that `keep_degree` asks for; or None.
    """

    cross_section: TieLaw
    formation: TieLaw | None
    crude: LogOdds
    adjusted: LogOdds
    eligible: str | None
    size: int
    keeping: Any = None
