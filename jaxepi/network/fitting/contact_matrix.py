"""A layer from a matrix of contacts between groups."""

import contextlib
import json
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxepi import bands, checks, messages
from jaxepi.network.fitting.fitted import FittedLayer
from jaxepi.network.fitting.solution import Draw, Solution
from jaxepi.network.fitting.specification import specify
from jaxepi.network.formula.constants import spelled
from jaxepi.network.formula.groups import Groups, read_groups
from jaxepi.network.formula.parser import parse
from jaxepi.population import Population, complete


def contact_matrix_layer(
    population: Population, matrix: pd.DataFrame, *, by: str = "age", duration: float = 1, departure_rate: float = 0.0
) -> FittedLayer:
    """A layer in which groups mix as a contact matrix says, once it is made reciprocal for this population.

    With `n` people in each group, the mean number of ties between groups `i` and `j` is
    `(n[i] * matrix[i, j] + n[j] * matrix[j, i]) / 2`, and half that within a group. Contacts with a group that
    nobody is in are lost.

    Args:
        population: the people.
        matrix: how many contacts in a step a person of the row's group has with people of the column's group. Rows
            and columns have the same labels: levels of `by`, or, if `by` is numeric, the lower bounds of its bands,
            the last of which is open. People change band as they age.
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


def _aligned(population: Population, matrix: Any, by: str) -> tuple[str, Groups, np.ndarray]:
    """The attribute as a formula spells it, its groups, and the matrix in their order."""
    if not isinstance(matrix, pd.DataFrame):
        raise TypeError(
            "matrix must be a DataFrame whose rows and columns name the groups, as in "
            "pandas.DataFrame(values, index=[0, 18, 65], columns=[0, 18, 65])."
        )
    labels, across = ([spelled(label) for label in axis] for axis in (matrix.index, matrix.columns))
    if not labels or len(set(labels)) < len(labels) or sorted(labels) != sorted(across):
        raise ValueError(
            f"The matrix needs each group once as a row and once as a column, but its rows are "
            f"{checks.listing(labels)} and its columns {checks.listing(across)}."
        )
    table = matrix.set_axis(labels).set_axis(across, axis=1).apply(pd.to_numeric, errors="coerce").astype(float)
    if not (np.isfinite(table) & (table >= 0)).all(axis=None):
        raise ValueError("Every entry of the matrix must be a finite number of contacts, from 0 up.")
    attribute, column = json.dumps(by, ensure_ascii=False), complete(population, by)
    if column.dtype.kind in "iuf":
        bounds = pd.to_numeric(pd.Series(labels), errors="coerce")
        with contextlib.suppress(ValueError):
            bounds = (
                pd.Series([x.low for x in bands.read(matrix.index, "The matrix")]) if bounds.isna().any() else bounds
            )
        unnamed = matrix.index.name == "group" or (isinstance(matrix.index, pd.RangeIndex) and not matrix.index.name)
        # A default index 0, 1, 2, ... is accepted as labels only if the attribute takes exactly those values.
        positions = unnamed and bounds.tolist() == list(range(len(labels))) and set(column.unique()) != set(bounds)
        if bounds.isna().any() or positions:
            raise ValueError(
                f"{by!r} is numeric, so the matrix's labels must be lower bounds of bands, such as 0, 5 and 18, "
                f"not {checks.listing(labels[:4])}, ... Label its rows and columns so, or give the reader ages=."
            )
        labels = [spelled(float(bound)) for bound in bounds]
        table = table[table.index].set_axis(labels).set_axis(labels, axis=1)
        attribute = f"~bands(`{by}`, c({', '.join(sorted(labels, key=float))}))"
    groups = read_groups(parse(f"nodemix({attribute})")[0].operands[0], population)
    if missing := [label for label in groups.labels if label not in labels]:
        raise ValueError(
            f"The matrix has no group {checks.listing(missing)} of {by!r}; it has {checks.listing(labels)}."
        )
    if unused := [label for label in labels if label not in groups.labels]:
        messages.warn(f"Nobody has the {by} {checks.listing(unused)}, so the matrix's contacts with them are lost.")
    return attribute, groups, table.loc[groups.labels, groups.labels].to_numpy()
