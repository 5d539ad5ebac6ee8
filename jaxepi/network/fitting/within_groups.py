"""Fitting a contact matrix within groups: reading the groups and their travel, and solving for the odds."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi import checks, labelled
from jaxepi.network.features import names_group
from jaxepi.network.formula.constants import spelled
from jaxepi.network.law import Factor
from jaxepi.network.within import PairCounts, Within, has_group, host_group
from jaxepi.population import Population, complete, labels

_ROUNDING = 1e-3  # by which a row of travel may miss 1
_MOST_GROUPS_WITH_TRAVEL = 10_000
_MOST_RAISED = 2  # how far a small group's own weight is raised, to make up for pairs that can be tied only once
_ROUNDS, _MOST_STEPS = 8, 100


def read_within(population: Population, attribute: object, travel: object) -> Within:
    """Check `contact_matrix_layer`'s arguments `within` and `travel`."""
    if attribute is None:
        raise ValueError('travel is between the groups of within, so give that too, as in within="region".')
    if not isinstance(attribute, str):
        raise TypeError(f'within must be the name of one attribute, such as "region", not {type(attribute).__name__}.')
    column, levels = complete(population, attribute), labels(population).get(attribute)
    if levels is None and (column.dtype.kind == "b" or (column % 1 != 0).any()):
        raise ValueError(f"Attribute {attribute!r} must hold whole numbers or text, to name groups.")
    values = column[has_group(column)].drop_duplicates().sort_values().tolist()
    if not values:
        raise ValueError(f"Nobody has a group: every {attribute!r} is negative.")
    if levels is not None and travel is None:
        values = [level for level, named in zip(levels, names_group(levels), strict=True) if named]
    groups = Factor((attribute,), (tuple(values),))
    sizes = np.bincount(host_group(groups, population) + 1, minlength=len(values) + 1)[1:]
    if travel is None:
        return Within(groups, np.ones(len(values)), None, sizes)
    flow = sizes[:, None] * _shares(travel, [spelled(value) for value in values], attribute)
    crossing = (flow + flow.T) / 2 / np.outer(sizes, sizes)
    np.fill_diagonal(crossing, 0)
    return Within(groups, flow.diagonal() / sizes, crossing, sizes)


def _shares(travel: object, names: list[str], attribute: str) -> np.ndarray:
    """The matrix of travel, in the order of the groups."""
    if not isinstance(travel, pd.DataFrame):
        raise TypeError(
            f"travel must be a DataFrame whose rows and columns name the groups of {attribute!r}, as in "
            "pandas.DataFrame([[0.9, 0.1], [0.05, 0.95]], index=names, columns=names)."
        )
    if len(names) > _MOST_GROUPS_WITH_TRAVEL:
        raise ValueError(f"travel is for at most {_MOST_GROUPS_WITH_TRAVEL:,} groups, not {len(names):,}.")
    order = []
    for axis, what in ((travel.index, "row of travel"), (travel.columns, "column of travel")):
        places = pd.Series(np.arange(len(axis)), pd.Index([spelled(label) for label in axis], dtype=object))
        order.append(labelled.in_order(places, names, attribute, what))
    shares = travel.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)[np.ix_(*order)]
    if not (np.isfinite(shares) & (shares >= 0)).all():
        raise ValueError("Every entry of travel must be a share of contacts, from 0 to 1.")
    totals = shares.sum(1)
    if abs(totals[worst := int(np.abs(totals - 1).argmax())] - 1) > _ROUNDING:
        raise ValueError(
            f"Each row of travel must add up to 1, with the share that stays on the diagonal, but row "
            f"{checks.listing([names[worst]])} adds up to {totals[worst]:.4g}. For numbers of people or trips, give "
            "travel.div(travel.sum(axis=1), axis=0)."
        )
    return shares / totals[:, None]


def solved(counts: PairCounts, ties: np.ndarray, crowding: float) -> np.ndarray:
    """The odds of each two bands that give `ties`, if a pair of odds x is tied with probability x / (1 + crowding x).

    That is concave, so Newton's method rises to the solution from 0.
    """
    table = np.zeros_like(ties)
    for _ in range(_MOST_STEPS):
        free = 1 / (1 + crowding * counts.odds(table))
        short = ties - table * counts.summed(counts.weight * free)
        if (short <= 1e-10 * ties).all():
            break
        table += short / np.maximum(counts.summed(counts.weight * free**2), 1e-300)
    return table


def balanced(within: Within, counts: PairCounts, ties: np.ndarray, crowding: float) -> Within:
    """The weights at which the share of ties that stay is that of the travel, which `within` has as its odds.

    A pair is tied at most once, which costs the pairs within a small group more than the rarer ones that cross.
    """
    if within.crossing is None:
        return within
    plain, raised, trial = counts.weight, np.ones(len(within.stay) + 1), copy.copy(counts)
    for _ in range(_ROUNDS):
        trial.weight = plain * raised[counts.group]
        table = solved(trial, ties, crowding)
        each = (counts.odds(table), (odds := trial.odds(table)) / (1 + crowding * odds))
        wanted, reached = (np.bincount(counts.group, counts.pairs * x, len(raised)) + 1e-300 for x in each)
        raised[:-1] = np.minimum(raised * wanted / reached, _MOST_RAISED)[:-1]
    return replace(within, stay=within.stay * raised[:-1])
