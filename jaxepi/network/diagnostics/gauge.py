"""A layer's statistics in a population that has changed, beside its targets scaled to that population. Host code."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from jaxepi.network import features
from jaxepi.network.fitting.cells import tabulate
from jaxepi.network.fitting.fitted import FittedRule
from jaxepi.network.formula.statistics import contributions
from jaxepi.network.formula.terms import Degrees, Edges, NodeFactor, NodeMatch, NodeMix, Term, spans
from jaxepi.network.within import OddsWithin, PairCounts, host_group
from jaxepi.population import Population

_MOST_CELLS = (100, 20_000)  # profiles and pairs


@dataclass(frozen=True)
class Networks:
    """One layer in several runs, as one network in which no tie joins two runs.

    Attributes:
        population: the people who may form ties, or still have one.
        run: (people,) from 0.
        may: (people,) whether each may form ties.
        a, b: (ties,) rows, with `a < b`.
    """

    population: Population
    runs: int
    run: np.ndarray
    may: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def summed(self, rows: np.ndarray, which: np.ndarray, added: np.ndarray | None, columns: int) -> np.ndarray:
        """(runs, columns) sums of `added` by the run of each of `rows` and by column `which`. Column -1 is dropped."""
        index = self.run[rows] * (columns + 1) + which + 1
        return np.bincount(index, added, self.runs * (columns + 1)).reshape(self.runs, -1)[:, 1:].astype(float)


def measured(terms: tuple[Term, ...], networks: Networks) -> np.ndarray:
    """(2, runs, statistics) the statistics, and the variances that they would have if all ties were independent."""
    found = []
    for term in terms:
        rows, which, added = contributions(term, networks.population, networks.a, networks.b)
        if isinstance(term, Edges) and term.mean_degree:
            added = 2 / np.bincount(networks.run)[networks.run[rows]]
        # Both ends of a tie may add to the same nodefactor statistic, which at most doubles its variance.
        squares = added**2 * (1 + isinstance(term, NodeFactor))
        found.append([networks.summed(rows, which, each, len(term.names)) for each in (added, squares)])
    return np.concatenate(found, axis=2)


def expected(rule: FittedRule, population: Population) -> np.ndarray:
    """(2, 1, statistics) the expected value of `measured`, for a layer whose ties are independent and last one step."""
    fitted, solution, law = rule.specification, rule.solution, rule.law
    if isinstance(odds := law.cross_section.odds, OddsWithin):
        (bands, table), (mix,) = odds.bands, (term for term in fitted.terms if isinstance(term, NodeMix))
        counts = PairCounts(odds.within, bands, population)
        ties = counts.pairs * (1 - 1 / (1 + counts.odds(table)))
        return np.tile(np.bincount(mix.index.ravel()[counts.cell] + 1, ties, len(mix.names) + 1)[1:], (2, 1, 1))
    members = np.arange(population.size)
    cells = tabulate(dataclasses.replace(fitted, population=population, members=members), most=_MOST_CELLS)
    change = cells.change.toarray()
    for term, span in spans(fitted.terms):
        if isinstance(term, Edges) and term.mean_degree:
            change[:, span] = 2 / law.size
    log_odds = change @ np.maximum(solution.cross_section.coefficients, -1e20) + np.log(law.size / population.size)
    if law.keeping is not None:
        factor = np.bincount(cells.profile, law.keeping.on_host(population, members, law.size)) / cells.count
        log_odds += np.log(factor[cells.a] * factor[cells.b])
    ties = cells.weight * expit(log_odds) * ~cells.blocked
    for position in solution.closed:
        ties *= change[:, spans(fitted.terms)[position][1]].any(1)
    return np.stack([cells.change.power(power).T @ ties for power in (1, 2)])[:, None]


class Scaling:
    """Scales a layer's targets to a population of another size or composition.

    A statistic of some levels, such as `nodefactor` or `degree` by group, scales with the number of people in them, and
    any other scales with the whole population. With `keep_degree` by group, statistics of ties weight each person by
    their group's mean degree.
    """

    def __init__(self, rule: FittedRule) -> None:
        self._specification, self._keeping = (specification := rule.specification), rule.law.keeping
        may, none = np.zeros(specification.population.size, bool), np.zeros(0, int)
        may[specification.members] = True
        self._fitted = self._exposure(Networks(specification.population, 1, np.zeros(len(may), int), may, none, none))

    def targets(self, networks: Networks) -> np.ndarray:
        """(runs, statistics) the scaled targets, with NaN at offsets."""
        now = self._exposure(networks)
        return self._specification.targets * np.divide(now, self._fitted, out=np.ones_like(now), where=self._fitted > 0)

    def _exposure(self, networks: Networks) -> np.ndarray:
        people, rows, kept = networks.population, np.flatnonzero(networks.may), self._specification.kept
        if within := self._specification.within:
            rows = rows[host_group(within.groups, people)[rows] >= 0]
        degree = None if kept is None else self._keeping.degree[features.host_levels(kept, people)[rows]]
        found, everybody = [], np.zeros_like(rows)
        for term in self._specification.terms:
            if isinstance(term, Degrees) and term.feature is not None and not term.within:
                group, each = term.index[features.host_levels(term.feature, people)[rows]], len(term.functions)
                found.append(networks.summed(rows, group, None, len(term.names) // each).repeat(each, 1))
            elif isinstance(term, NodeFactor | NodeMatch):
                group = term.index[features.host_levels(term.feature, people)[rows]]
                found.append(networks.summed(rows, group, degree, len(term.names)))
            else:
                total = networks.summed(rows, everybody, None if isinstance(term, Degrees) else degree, 1)
                if isinstance(term, Edges) and term.mean_degree:
                    total /= np.maximum(networks.summed(rows, everybody, None, 1), 1)
                found.append(total.repeat(len(term.names), 1))
        return np.concatenate(found, axis=1)
