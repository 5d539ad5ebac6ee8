"""A layer from a matrix of contacts between groups."""

import json

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxepi import bands, checks, messages
from jaxepi.bands import Band
from jaxepi.network.fitting.fitted import FittedLayer
from jaxepi.network.fitting.solution import Draw, Solution
from jaxepi.network.fitting.specification import specify
from jaxepi.network.formula.constants import spelled
from jaxepi.network.formula.groups import Groups, read_groups
from jaxepi.network.formula.parser import parse
from jaxepi.population import Population, complete

_FAR_FROM_RECIPROCAL = 0.15  # the share of all contacts that taking the mean moves to another group
_END_OF_OPEN_BAND = 90


def contact_matrix_layer(
    population: Population, matrix: pd.DataFrame, *, by: str = "age", duration: float = 1, departure_rate: float = 0.0
) -> FittedLayer:
    """A layer in which groups mix as a contact matrix says, once it is made reciprocal for this population.

    With `n` people in each group, the mean number of ties between groups `i` and `j` is
    `(n[i] * matrix[i, j] + n[j] * matrix[j, i]) / 2`, and half that within a group. Contacts with a group that
    nobody is in are lost. A note says so if the two numbers are far apart.

    Args:
        population: the people.
        matrix: how many contacts in a step a person of the row's group has with people of the column's group. Rows
            and columns have the same groups: levels of `by`, or bands, by label or by lower bound. People change band
            as they age. If the levels are themselves bands, they may be finer or coarser than the matrix's.
        by: the attribute that gives a person's group.
        duration: the mean number of steps that a tie lasts; with 1, every step has new contacts.
        departure_rate: as in `fit_network`.

    Examples:
        >>> people = je.Population({"age": [10] * 40 + [40] * 60})
        >>> matrix = pd.DataFrame([[6, 3], [2, 4]], index=[0, 18], columns=[0, 18])
        >>> je.contact_matrix_layer(people, matrix).targets.to_dict()
        {'mix.age.0.0': 120.0, 'mix.age.0.18': 120.0, 'mix.age.18.18': 120.0}
    """
    if not isinstance(population, Population):
        raise TypeError(f"contact_matrix_layer takes a Population first, not {type(population).__name__}.")
    attribute, groups, contacts = _aligned(population, matrix, by)
    people = groups.sizes.astype(float)
    pairs = np.outer(people, people) - np.diag(people)
    both = people[:, None] * contacts + (people[:, None] * contacts).T
    _question_reciprocity(groups.labels, people, contacts)
    ends = np.where(pairs > 0, both / 2, 0)
    # An empty group, such as a band that births will fill, has nobody to be reciprocal with. Its tie probabilities come
    # from its own row of the matrix.
    one_sided = contacts / np.maximum(people, 1) * (people > 0)
    spare = np.where(people[:, None] == 0, one_sided, 0)
    tied = np.where(pairs > 0, ends / np.maximum(pairs, 1), spare + spare.T)
    column, row = np.tril_indices(len(people))  # ergm's order of cells
    ties, tied = (ends / (1 + np.eye(len(people))))[row, column], tied[row, column]
    specification = specify(
        population,
        (),
        formation=f"nodemix({attribute}, levels2 = TRUE)",
        targets=ties,
        duration=duration,
        departure_rate=departure_rate,
    )
    lasting, steps = specification.durations.lasting, float(specification.durations.values[0])
    crowding = 1 + lasting / steps
    tied = np.where(pairs[row, column] > 0, tied, np.minimum(tied, 0.5 / crowding))
    if tied.max() * crowding >= 1:
        cell = int(tied.argmax())
        raise ValueError(
            f"The matrix asks for {ties[cell]:,.1f} ties between groups {groups.labels[row[cell]]!r} and "
            f"{groups.labels[column[cell]]!r}, whose {people[row[cell]]:,.0f} and {people[column[cell]]:,.0f} people "
            f"allow fewer than {ties[cell] / tied[cell] / crowding:,.1f}. Use more people, or wider groups."
        )
    formation = Draw(logit(tied * crowding) - np.log(crowding), float(ties.sum()) / steps) if lasting else None
    return FittedLayer(specification, Solution(Draw(logit(tied), float(ties.sum())), formation, closed=(0,)))


def _question_reciprocity(labels: list[str], people: np.ndarray, contacts: np.ndarray) -> None:
    """Tell the user where groups report very different numbers of ties with each other."""
    reported, turned = (people[:, None] * each * (people > 0) for each in (contacts, contacts.T))
    apart, turned_apart = (np.abs(each - each.T).sum() / 2 / max(each.sum(), 1e-300) for each in (reported, turned))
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
