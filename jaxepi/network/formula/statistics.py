"""Network statistics, by ergm's names."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxepi import machine
from jaxepi.network import features
from jaxepi.network.edges import EdgeList, pairs_of
from jaxepi.network.features import host_levels
from jaxepi.network.formula.catalogue import OwnTerm, own_terms, read_terms
from jaxepi.network.formula.monitor import Monitor
from jaxepi.network.formula.terms import Counted, Degrees, Edges, SharedPartners, Summed, Term, statistic_names
from jaxepi.population import Population


@machine.own_settings(on_cpu=True)
def network_statistics(
    population: Population, edges: EdgeList, formula: str, *, terms: Iterable[OwnTerm] = ()
) -> pd.Series:
    """The statistics of one network, such as the targets that an observed network gives.

    Args:
        population: the people.
        edges: pairs of ids, with each tie once, as for `fixed_layer`.
        formula: ergm terms, such as `"edges + degree(0:3)"`.
        terms: your own terms, from `pair_term` and `degree_term`.

    Returns:
        Values by the name of the statistic.

    Examples:
        >>> people = je.Population({"sex": ["f", "f", "m", "m"]})
        >>> je.network_statistics(people, [(0, 1), (1, 2)], 'edges + nodematch("sex") + isolates').to_dict()
        {'edges': 2.0, 'nodematch.sex': 1.0, 'isolates': 1.0}
    """
    read = read_terms(formula, population, own_terms(terms))
    a, b = pairs_of(population, edges).T.astype(int)
    values = np.concatenate([_totals(term, *contributions(term, population, a, b)[1:]) for term in read])
    return pd.Series(values, pd.Index(statistic_names(read), name="statistic"), float)


def monitor_for(formula: str, population: Population, terms: Iterable[OwnTerm] = ()) -> Monitor:
    """A formula's statistics, to compute in compiled code."""
    return Monitor(read_terms(formula, population, own_terms(terms)))


def _totals(term: Term, which: np.ndarray, added: np.ndarray) -> np.ndarray:
    totals = np.bincount(which, added, len(term.names))
    return totals.round() if getattr(term, "divisor", 1) > 1 else totals


def contributions(
    term: Term, population: Population, a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A term's contributions, as three parallel arrays: a person's row, the statistic, and the amount added to it.

    A tie's contribution is listed under its end `a`.
    """
    size = population.size
    if isinstance(term, Edges):
        return a, np.zeros_like(a), np.full(len(a), 2 / size if term.mean_degree else 1.0)
    if isinstance(term, Counted):
        level = host_levels(term.feature, population)
        which = np.concatenate(columns := term.columns(level[a], level[b]))
        return np.tile(a, len(columns))[which >= 0], which[which >= 0], np.ones((which >= 0).sum())
    if isinstance(term, Summed):
        values = features.host_values(term.feature, population)
        added = np.asarray(term.value(features.at(values, a), features.at(values, b)), float)
        return a, np.zeros_like(a), np.broadcast_to(added, a.shape)
    if isinstance(term, SharedPartners):
        shared = _shared_partners(a, b, size).astype(float)
        rows, first, table = a, 0 * a, np.stack([each(shared) / term.divisor for each in term.functions], 1)
    elif isinstance(term, Degrees):
        group = term.index[np.zeros(size, int) if term.feature is None else host_levels(term.feature, population)]
        if term.within:
            a, b, group = a[group[a] == group[b]], b[group[a] == group[b]], np.zeros(size, int)
        rows = np.flatnonzero(group >= 0)
        first, table = group[rows] * len(term.functions), term.table(np.bincount(np.append(a, b), minlength=size)[rows])
    entry, column = np.nonzero(table)
    return rows[entry], first[entry] + column, table[entry, column]


def _shared_partners(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    """For each tie, the triangles that it is in."""
    # Orienting each tie towards its end of higher degree keeps the two-paths to check few, even round a hub.
    rank = np.argsort(np.argsort(np.bincount(np.append(a, b), minlength=size)))
    low, high = np.sort([rank[a], rank[b]], axis=0)
    order = np.lexsort((high, low))
    low, high, shared, first = low[order], high[order], np.zeros(len(a), int), np.arange(len(a))
    keys = low * size + high
    for gap in itertools.count(1):
        first = first[first + gap < len(a)]
        if not len(first := first[low[first + gap] == low[first]]):
            break
        third = np.minimum(np.searchsorted(keys, wanted := high[first] * size + high[first + gap]), len(a) - 1)
        closed = keys[third] == wanted
        np.add.at(shared, order[np.concatenate([first[closed], first[closed] + gap, third[closed]])], 1)
    return shared
