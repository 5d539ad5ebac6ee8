"""How long ties last, and the coefficients that say so."""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import checks, labelled
from jaxepi.network.features import host_levels
from jaxepi.network.formula.catalogue import read_terms
from jaxepi.network.formula.parser import parse
from jaxepi.network.formula.terms import NodeFactor, NodeMatch, NodeMix
from jaxepi.network.law import LogOdds
from jaxepi.population import Population

ByStatistic: TypeAlias = ArrayLike | Mapping[str, float]
"""Numbers in the order of a formula's statistics, or by their names."""

_LONGEST = 1e8
_MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Durations:
    """Mean durations in steps: first of the ties that `term` does not count, then of each of its statistics.

    With `nodefactor`, the user gives only the first `given` durations, for ties with at most one end in a level that
    the term counts. The rest are derived, for ties with both ends in such levels. For each of those, `sums` names the
    two given kinds whose effects on the log-odds of persistence add up to its own.
    """

    values: np.ndarray
    term: NodeMatch | NodeMix | None
    departure_rate: float
    sums: tuple[tuple[int, int], ...] = ()

    @property
    def given(self) -> int:
        return len(self.values) - len(self.sums)

    @property
    def names(self) -> list[str]:
        return ["edges", *(() if self.term is None else self.term.names)]

    @property
    def lasting(self) -> bool:
        """Whether any tie outlasts its first step."""
        return bool(self.values.max() > 1)

    def kinds(self, population: Population, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """For the ties between rows `a` and `b`, the place of each one's duration."""
        if self.term is None:
            return np.zeros(len(a), int)
        level = host_levels(self.term.feature, population)
        return self.term.columns(level[a], level[b])[0] + 1

    def persistence(self, *, adjusted: bool) -> np.ndarray:
        """The log-odds that a tie of each kind lasts another step, if neither of its people leaves."""
        survival = 1 - 1 / self.values
        with np.errstate(divide="ignore"):
            if not adjusted:
                return np.log(self.values - 1)
            return np.log(survival / ((1 - self.departure_rate) ** 2 - survival))

    def log_odds(self, by_kind: np.ndarray) -> LogOdds:
        """The log-odds that give each kind of tie its value."""
        if self.term is None:
            return LogOdds(float(by_kind[0]))
        return LogOdds(0.0, (self.term.part(by_kind[1:], float(by_kind[0])),))

    def table(self) -> pd.DataFrame:
        """Durations, with coefficients as EpiModel gives them: after the first, differences from the first."""
        columns = {"duration": self.values}
        for name in ("crude", "adjusted"):
            first, *others = self.persistence(adjusted=name == "adjusted").tolist()
            columns[name] = np.array([first, *(0.0 if other == first else other - first for other in others)])
        return pd.DataFrame(columns, index=pd.Index(self.names, name="statistic"))[: self.given]

    def formation_shifts(self) -> dict[str, float]:
        """By statistic, the log of the duration as a coefficient, which formation subtracts."""
        first = np.log(self.values[0])
        shifts = np.append(first, np.log(self.values[1:]) - first)
        shifts[self.given :] -= [shifts[k] + shifts[m] for k, m in self.sums]
        return dict(zip(self.names, shifts.tolist(), strict=True))


def read_durations(
    population: Population, duration: ByStatistic, departure_rate: float, dissolution: str | None
) -> Durations:
    """Check `fit_network`'s arguments of these names."""
    term = None if dissolution is None else dissolution_term(dissolution, population)
    names = ["edges", *(() if term is None else term.names)]
    if isinstance(duration, Mapping) or labelled.has_names(duration):
        duration = labelled.in_order(duration, names, "statistic", "duration")
    try:
        values = np.atleast_1d(np.asarray(duration, float))
    except (TypeError, ValueError):
        raise TypeError(f"duration must be a number of steps, or a list of them, not {duration!r}.") from None
    if isinstance(departure_rate, bool) or not isinstance(departure_rate, numbers.Real):
        raise TypeError(f"departure_rate must be one number, the mean rate a step, not {departure_rate!r}.")
    if values.shape != (len(names),):
        hint = ' For several, give dissolution="offset(edges) + offset(nodematch(...))".' * (term is None)
        raise ValueError(
            f"duration needs {len(names)} value{'s' * (term is not None)}, for "
            f"{checks.listing(names)}, but has {values.size}.{hint}"
        )
    if not ((values >= 1) & (values <= _LONGEST)).all():
        raise ValueError(
            f"duration must be from 1 to {_LONGEST:,.0f} steps, not {duration}. For ties that never end, use "
            "fixed_layer."
        )
    rate = float(departure_rate)
    durations = _by_ends(values, term, rate) if isinstance(term, NodeFactor) else Durations(values, term, rate)
    values = durations.values
    if not 0 <= rate < 1:
        raise ValueError(f"departure_rate must be at least 0 and below 1, not {departure_rate}.")
    highest = 1 - np.sqrt(1 - 1 / values.max())
    if departure_rate >= highest:
        raise ValueError(
            f"At a departure_rate of {departure_rate:g}, departures alone end ties sooner than their mean duration of "
            f"{values.max():g} steps. The highest rate that works is just under {highest:.6g}; or shorten the "
            f"duration to under {1 / (1 - (1 - durations.departure_rate) ** 2):.6g}."
        )
    return durations


def _by_ends(values: np.ndarray, term: NodeFactor, departure_rate: float) -> Durations:
    """Durations by `nodefactor`, each of whose ends adds to the log-odds that a tie lasts another step."""
    if values[0] == 1 or term.feature.size > _MOST_LEVELS:
        raise ValueError(f"Durations by nodefactor need a first one above 1, and at most {_MOST_LEVELS} levels.")
    sums = tuple(itertools.combinations_with_replacement(range(1, len(values)), 2))
    kinds = np.zeros((len(values),) * 2, np.int32)
    kinds[0] = kinds[:, 0] = np.arange(len(values))
    for kind, (k, m) in enumerate(sums, len(values)):
        kinds[k, m] = kinds[m, k] = kind
    both = [min(1 + (values[k] - 1) * (values[m] - 1) / (values[0] - 1), _LONGEST) for k, m in sums]
    names = (*term.names, *(f"{term.names[k - 1]} & {term.names[m - 1]}" for k, m in sums))
    mix = NodeMix(names, term.feature, kinds[np.ix_(term.index + 1, term.index + 1)] - 1)
    return Durations(np.append(values, both), mix, departure_rate, sums)


def dissolution_term(dissolution: str, population: Population) -> Any:
    """The term by which durations differ, or None."""
    first, *others = terms = read_terms(dissolution, population)
    wrong = [
        first.names != ("edges",),
        *(not isinstance(term, NodeMatch | NodeMix | NodeFactor) for term in others[:1]),
        True,
    ]
    if wrong.index(True) < len(terms):
        raise parse(dissolution)[wrong.index(True)].error(
            "A dissolution formula is offset(edges), then at most one offset of nodematch, nodemix or nodefactor."
        )
    return next(iter(others), None)
