"""Network statistics, by ergm's names."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxepi.network.features import host_levels, host_numbers
from jaxepi.network.formula.catalogue import OwnTerm, own_terms, read_terms
from jaxepi.network.formula.monitor import Monitor
from jaxepi.network.formula.terms import Counted, Degrees, Edges, Summed, Term, statistic_names
from jaxepi.population import Population


def network_statistics(population: Population, edges: Any, formula: str, *, terms: Iterable[OwnTerm] = ()) -> pd.Series:
    """The statistics of one network, such as the targets that an observed network gives.

    Args:
        population: the people.
        edges: (ties, 2) row numbers from 0, with each tie once, in either direction.
        formula: ergm terms, such as `"edges + degree(0:3)"`.
        terms: your own terms, from `pair_term` and `degree_term`.

    Returns:
        Values by the name of the statistic.
    """
    read = read_terms(formula, population, own_terms(terms))
    a, b = _ends(edges, population.size)
    values = np.concatenate([np.atleast_1d(_statistics(term, population, a, b)) for term in read])
    return pd.Series(values, pd.Index(statistic_names(read), name="statistic"), float)


def monitor_for(formula: str, population: Population, terms: Iterable[OwnTerm] = ()) -> Monitor:
    """A formula's statistics, to compute in compiled code."""
    return Monitor(read_terms(formula, population, own_terms(terms)))


def _ends(edges: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        pairs = np.asarray(edges if hasattr(edges, "shape") else list(edges), float)
    except (TypeError, ValueError):
        raise TypeError("edges must be pairs of row numbers, as an array of shape (ties, 2).") from None
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(f"edges must have shape (ties, 2), not {pairs.shape}.")
    a, b = np.sort(pairs.reshape(-1, 2), axis=1).T
    problems = {
        f"is not a pair of row numbers from 0 to {size - 1:,}": ~((a >= 0) & (b < size) & (a % 1 == 0) & (b % 1 == 0)),
        "ties somebody to themselves": a == b,
        "repeats an earlier tie; ties have no direction, so list each once": pd.Index(a * size + b).duplicated(),
    }
    for problem, wrong in problems.items():
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(f"Row {row} of edges, ({pairs[row, 0]:.10g}, {pairs[row, 1]:.10g}), {problem}.")
    return a.astype(int), b.astype(int)


def _statistics(term: Term, population: Population, a: np.ndarray, b: np.ndarray) -> Any:
    size = population.size
    if isinstance(term, Edges):
        return len(a) * (2 / size if term.mean_degree else 1)
    if isinstance(term, Counted):
        level = host_levels(term.feature, population)
        return np.bincount(np.concatenate(term.columns(level[a], level[b])) + 1, minlength=len(term.names) + 1)[1:]
    if isinstance(term, Summed):
        number = host_numbers(term.feature, population)
        return np.asarray(term.value(number[a], number[b]), float).sum()
    if isinstance(term, Degrees):
        group = term.index[np.zeros(size, int) if term.feature is None else host_levels(term.feature, population)]
        if term.within:
            a, b, group = a[group[a] == group[b]], b[group[a] == group[b]], np.zeros(size, int)
        values = term.table(np.bincount(np.concatenate([a, b]), minlength=size))
        bins = len(term.names) // len(term.functions) + 1
        return np.stack([np.bincount(group + 1, column, bins)[1:] for column in values.T], axis=1).ravel()
    # Pointing each tie at its busier end keeps the paths of two steps few, even round a hub.
    rank = np.argsort(np.argsort(np.bincount(np.concatenate([a, b]), minlength=size)))
    upwards = sparse.csr_array((np.ones(len(a)), tuple(np.sort([rank[a], rank[b]], axis=0))), shape=(size, size))
    return (upwards @ upwards).multiply(upwards).sum()
