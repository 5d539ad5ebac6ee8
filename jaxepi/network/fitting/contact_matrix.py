"""A layer from a matrix of contacts between groups."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxepi import bands, checks, messages
from jaxepi.bands import Band
from jaxepi.network.fitting.fitted import FittedLayer
from jaxepi.network.fitting.solution import Draw, Solution
from jaxepi.network.fitting.specification import specify
from jaxepi.network.fitting.within_groups import balanced, read_within, solved
from jaxepi.network.formula.constants import spelled
from jaxepi.network.formula.groups import Groups, read_groups
from jaxepi.network.formula.parser import parse
from jaxepi.network.within import PairCounts
from jaxepi.population import Population, complete

_FAR_FROM_RECIPROCAL = 0.15  # the share of all contacts that taking the mean moves to another group
_MANY_LOST = 0.05
_END_OF_OPEN_BAND = 90


def contact_matrix_layer(
    population: Population,
    matrix: pd.DataFrame,
    *,
    by: str = "age",
    duration: float = 1,
    departure_rate: float = 0.0,
    within: str | None = None,
    travel: pd.DataFrame | None = None,
) -> FittedLayer:
    """A layer in which groups mix as a contact matrix says, once it is made reciprocal for this population.

    With `n` people in each group, the mean number of ties between groups `i` and `j` is
    `(n[i] * matrix[i, j] + n[j] * matrix[j, i]) / 2`, and half that within a group. Contacts with a group that
    nobody is in are lost. A note says so if the two numbers are far apart.

    With `within`, `n` counts those who have a school, workplace or region, and ties stay inside those. People have
    about as many in a large one as in a small one, except where it has too few others. Contacts between two groups of
    the matrix that never share one are lost.

    Args:
        population: the people.
        matrix: how many contacts in a step a person of the row's group has with people of the column's group. Rows
            and columns have the same groups: levels of `by`, or bands, by label or by lower bound. People change band
            as they age. If the levels are themselves bands, they may be finer or coarser than the matrix's.
        by: the attribute that gives a person's group.
        duration: the mean number of steps that a tie lasts; with 1, every step has new contacts.
        departure_rate: as in `fit_network`.
        within: an attribute of whole numbers or text, such as "region". Somebody with a negative number forms no ties.
        travel: the share of the contacts of the row's people that are with the column's, for each two values of
            `within`. Rows add up to 1. It is made reciprocal as the matrix is.

    Examples:
        >>> people = je.Population({"age": [10] * 40 + [40] * 60})
        >>> matrix = pd.DataFrame([[6, 3], [2, 4]], index=[0, 18], columns=[0, 18])
        >>> je.contact_matrix_layer(people, matrix).targets.to_dict()
        {'mix.age.0.0': 120.0, 'mix.age.0.18': 120.0, 'mix.age.18.18': 120.0}
        >>> people = people.assign(region=["north", "south"] * 50)
        >>> travel = pd.DataFrame([[0.9, 0.1], [0.1, 0.9]], index=["north", "south"], columns=["north", "south"])
        >>> layer = je.contact_matrix_layer(people, matrix, within="region", travel=travel)
    """
    if not isinstance(population, Population):
        raise TypeError(f"contact_matrix_layer takes a Population first, not {type(population).__name__}.")
    attribute, groups, contacts = _aligned(population, matrix, by)
    people, places = groups.sizes.astype(float), None
    pairs = (np.outer(people, people) - np.diag(people)) / (1 + np.eye(len(people)))
    if within is not None or travel is not None:
        places = read_within(population, within, travel)
        counts, cells = PairCounts(places, groups.factor, population), np.ix_(groups.levels, groups.levels)
        people, pairs = counts.people[groups.levels].astype(float), counts.summed(1)[cells]
        _note_lost(people[:, None] * contacts, pairs > 0, within)
    _question_reciprocity(groups.labels, contacts, people, groups.sizes)
    both = people[:, None] * contacts + (people[:, None] * contacts).T
    ties = np.where(pairs > 0, both / 2, 0) / (1 + np.eye(len(people)))
    column, row = np.tril_indices(len(people))  # ergm's order of cells
    specification = specify(
        population,
        (),
        formation=f"nodemix({attribute}, levels2 = TRUE)",
        targets=ties[row, column],
        duration=duration,
        departure_rate=departure_rate,
    )
    lasting, steps = specification.durations.lasting, float(specification.durations.values[0])
    crowding, tied = 1 + lasting / steps, ties / np.where(pairs > 0, pairs, 1)
    if tied.max() * crowding >= 1:
        i, j = np.unravel_index(tied.argmax(), tied.shape)
        raise ValueError(
            f"The matrix asks for {ties[i, j]:,.1f} ties between groups {groups.labels[i]!r} and "
            f"{groups.labels[j]!r}, whose {people[i]:,.0f} and {people[j]:,.0f} people "
            f"allow fewer than {pairs[i, j] / crowding:,.1f}{f' within {within!r}' if places else ''}. "
            f"Use more people{f' in each {within}' if places else ''}, or wider groups."
        )
    # An empty group, such as a band that births will fill, has nobody to be reciprocal with. Its tie probabilities come
    # from its own row of the matrix.
    spare = np.where(people[:, None] == 0, contacts / np.maximum(people, 1) * (people > 0), 0)
    spare = spare + spare.T
    if places is None:
        tied = np.where(pairs > 0, tied, np.minimum(spare, 0.5 / crowding))
        first, later = logit(tied), logit(tied * crowding) - np.log(crowding)
    else:
        wanted = np.zeros((groups.factor.size,) * 2)
        wanted[cells] = ties
        specification = replace(specification, within=(places := balanced(places, counts, wanted, crowding)))
        counts = PairCounts(places, groups.factor, population)
        with np.errstate(divide="ignore"):
            first, later = (np.log(solved(counts, wanted, x)[cells] + spare * people.sum()) for x in (1, crowding))
    total = float(ties[row, column].sum())
    formation = Draw(later[row, column], total / steps) if lasting else None
    return FittedLayer(specification, Solution(Draw(first[row, column], total), formation, closed=(0,)))


def _note_lost(contacts: np.ndarray, possible: np.ndarray, within: str | None) -> None:
    """Tell the user if many of the contacts between groups cannot be had."""
    if not possible.any():
        raise ValueError(f"No two people have the same {within!r}, so the layer would have no ties.")
    if (lost := contacts[~possible].sum()) > _MANY_LOST * contacts.sum():
        messages.say(
            f"{lost / contacts.sum():.0%} of the matrix's contacts are lost, since they are between groups whose "
            f"people never have the same {within!r}."
        )


def _question_reciprocity(labels: list[str], contacts: np.ndarray, people: np.ndarray, everybody: np.ndarray) -> None:
    """Tell the user where groups report very different numbers of ties with each other.

    The matrix may have been made for everybody, or for the `people` who are in the layer.
    """

    def gap(matrix: np.ndarray, sizes: np.ndarray) -> float:
        ends = sizes[:, None] * matrix * (sizes > 0)
        return float(np.abs(ends - ends.T).sum() / 2 / max(ends.sum(), 1e-300))

    apart, turned_apart = (min(gap(each, people), gap(each, everybody)) for each in (contacts, contacts.T))
    reported = people[:, None] * contacts * (people > 0)
    if apart > _FAR_FROM_RECIPROCAL:
        first, second = np.unravel_index((reported - reported.T).argmax(), reported.shape)
        advice = (
            "Its transpose fits far better: try matrix.T." if turned_apart < apart / 2 else "Check that it is theirs."
        )
        messages.say(
            f"the matrix is far from reciprocal for these people. Group {labels[first]} has "
            f"{reported[first, second]:,.0f} contacts with group {labels[second]}, which has "
            f"{reported[second, first]:,.0f} with it, and the layer takes the mean. {advice}"
        )


def _aligned(population: Population, matrix: object, by: str) -> tuple[str, Groups, np.ndarray]:
    """The attribute as a formula spells it, its groups, and the matrix in their order."""
    if not isinstance(matrix, pd.DataFrame):
        raise TypeError(
            "matrix must be a DataFrame whose rows and columns name the groups, as in "
            "pandas.DataFrame(values, index=[0, 18, 65], columns=[0, 18, 65])."
        )
    labels, across = ([spelled(label) for label in axis] for axis in (matrix.index, matrix.columns))
    if sorted(labels) != sorted(across):
        meanings = dict(zip(bands.together(matrix.index), labels, strict=True))
        across = [
            band and meanings.get(band) or x for x, band in zip(across, bands.together(matrix.columns), strict=True)
        ]
    if not labels or len(set(labels)) < len(labels) or sorted(labels) != sorted(across):
        raise ValueError(
            f"The matrix needs each group once as a row and once as a column, but its rows are "
            f"{checks.listing(labels)} and its columns {checks.listing(across)}."
        )
    table = matrix.set_axis(labels).set_axis(across, axis=1)[labels].apply(pd.to_numeric, errors="coerce").astype(float)
    if not (np.isfinite(table) & (table >= 0)).all(axis=None):
        raise ValueError("Every entry of the matrix must be a finite number of contacts, from 0 up.")
    attribute, column = json.dumps(by, ensure_ascii=False), complete(population, by)
    unnamed = matrix.index.name == "group" or (isinstance(matrix.index, pd.RangeIndex) and not matrix.index.name)
    positions = unnamed and labels == list(map(str, range(len(labels))))
    if column.dtype.kind in "iuf":
        # A default index 0, 1, 2, ... is accepted as labels only if the attribute takes exactly those values.
        if (positions and set(column.unique()) != set(range(len(labels)))) or not all(map(bands.parse, matrix.index)):
            raise ValueError(
                f"{by!r} is numeric, so the matrix's labels must be lower bounds of bands, such as 0, 5 and 18, "
                f"not {checks.listing(labels[:4])}, ... Label its rows and columns so, or give the reader ages=."
            )
        own = _bands(matrix, by, older=int((column >= max(bands.of_table(matrix, "The matrix")).high).sum()))
        labels = [spelled(float(band.low)) for band in own]
        table = table.set_axis(labels).set_axis(labels, axis=1)
        attribute = f"~bands(`{by}`, c({', '.join(sorted(labels, key=float))}))"
    groups = read_groups(parse(f"nodemix({attribute})")[0].operands[0], population)
    if missing := [label for label in groups.labels if label not in labels]:
        are_bands = all(map(bands.parse, [*matrix.index, *groups.labels])) and None in map(bands.number, groups.labels)
        if are_bands and not positions:
            return attribute, groups, _for_levels(matrix, table.to_numpy(), groups, by)
        raise ValueError(
            f"The matrix has no group {checks.listing(missing)} of {by!r}; it has {checks.listing(labels)}."
        )
    _warn_of_lost([label for label in labels if label not in groups.labels], by)
    return attribute, groups, table.loc[groups.labels, groups.labels].to_numpy()


def _bands(matrix: pd.DataFrame, by: str, older: int) -> list[Band]:
    """The matrix's bands, with the last one open. `older` is the number of people who are beyond it as it stands."""
    own = bands.of_table(matrix, "The matrix")
    if older:
        messages.warn(
            f"The matrix ends with the {by} {max(own)}. The {older:,} people beyond that mix as that band does."
        )
    return [Band(band.low, np.inf) if band == max(own) else band for band in own]


def _warn_of_lost(unused: list[str], by: str) -> None:
    if unused:
        messages.warn(f"Nobody has the {by} {checks.listing(unused)}, so the matrix's contacts with them are lost.")


def _for_levels(matrix: pd.DataFrame, contacts: np.ndarray, groups: Groups, by: str) -> np.ndarray:
    """The matrix between levels that are bands too, each within one of its own or made of several."""
    levels, end = (
        bands.read(groups.labels, f"The levels of {by!r}", gaps=True),
        max(bands.of_table(matrix, "The matrix")).high,
    )
    own = _bands(matrix, by, older=sum(n for level, n in zip(levels, groups.sizes, strict=True) if level.low >= end))
    # `shares[i, j]` is the share of level i's people who are in band j.
    shares = np.zeros((len(levels), len(own)))
    for at, level in enumerate(levels):
        inside = bands.parts(level, own) or bands.places([groups.labels[at]], own, "the matrix's bands")
        years = [max(_END_OF_OPEN_BAND - own[j].low, 5) if own[j].high == np.inf else np.ptp(own[j]) for j in inside]
        shares[at, inside] = np.divide(years, sum(years))
    if (shares % 1).any():
        messages.say(f"the matrix's bands are added up into the levels of {by!r}, with people spread evenly over each.")
    people = shares * np.maximum(groups.sizes, 1e-9)[:, None]
    _warn_of_lost([str(band) for band, count in zip(own, people.sum(0), strict=True) if not count], by)
    return shares @ contacts @ (people / np.maximum(people.sum(0), 1e-300)).T
