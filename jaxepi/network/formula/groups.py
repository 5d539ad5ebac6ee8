"""How a term reads people: as groups with ergm's labels and order, or as a number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi import checks, labelled
from jaxepi.network.features import attributes, host_levels, host_numbers
from jaxepi.network.formula import constants, expressions
from jaxepi.network.formula.parser import Node, bind
from jaxepi.network.law import Expression, Factor, Number
from jaxepi.population import Population, complete

_MOST_LEVELS = 20_000_000
_MOST_MIXED = 1_000


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that a term can name, in ergm's order.

    Attributes:
        name: the attribute, as it appears in the names of statistics.
        factor: what is read from a person.
        levels: (groups,) the factor's level for each group. Levels that nobody has are not groups.
        labels: each group's label.
        sizes: (groups,) people in each.
    """

    name: str
    factor: Factor
    levels: np.ndarray
    labels: list[str]
    sizes: np.ndarray

    def index(self, chosen: list[int]) -> np.ndarray:
        """(factor levels,) each level's position among the chosen groups, or -1."""
        index = np.full(self.factor.size, -1, np.int32)
        index[self.levels[chosen]] = np.arange(len(chosen))
        return index

    def of_people(self, population: Population) -> np.ndarray:
        """Each person's group, or -1."""
        return self.index(list(range(len(self.labels))))[host_levels(self.factor, population)]

    def choose(self, node: Node | None, default: slice = slice(None)) -> list[int]:
        """The groups that a `levels` argument picks."""
        if node is None:
            return list(range(len(self.labels)))[default]
        negated = node.kind == "operator" and node.word == "-" and len(node.operands) == 1
        inner = node.operands[0] if negated else node
        if inner.kind != "text" and inner.word in ("LARGEST", "SMALLEST"):
            many = constants.whole_number(bind(inner, "n", 1)["n"], 1) if inner.kind == "call" else 1
            order = np.argsort(-self.sizes if inner.word == "LARGEST" else self.sizes, kind="stable").tolist()
            return sorted(order[many:]) if negated else order[:many]
        values = constants.constant(node).ravel()
        if values.dtype != object and node.word != "I":
            return positions(node, len(self.labels))
        known = {label: group for group, label in enumerate(self.labels)}
        for value in map(constants.spelled, values):
            if value not in known:
                raise node.error(checks.unknown(f"level of {self.name}", value, known))
        return _once(node, [known[constants.spelled(value)] for value in values])

    def mixing(self, call: Node, given: dict[str, Node], default: slice) -> tuple[np.ndarray, list[str]]:
        """The cells that `levels` and `levels2` pick: a (levels, levels) table of positions or -1, and their labels."""
        if self.factor.size > _MOST_MIXED:
            raise call.error(f"{call.word} takes at most {_MOST_MIXED:,} levels, not {self.factor.size:,}.")
        chosen = self.choose(given.get("levels"))
        cells = [(row, column) for column in range(len(chosen)) for row in range(column + 1)]
        pooled: dict[str, list[int]] = {}
        if "levels2" in given:
            picked, pooled = _cells(given["levels2"], cells, len(chosen))
        else:
            picked = without(given["base"], len(cells)) if "base" in given else list(range(len(cells)))[default]
        labels = [*pooled, *(".".join(self.labels[chosen[end]] for end in cells[cell]) for cell in picked)]
        table = np.full((self.factor.size,) * 2, -1, np.int32)
        levels = self.levels[chosen]
        for position, members in enumerate([*pooled.values(), *([cell] for cell in picked)]):
            for row, column in (cells[cell] for cell in members):
                table[levels[row], levels[column]] = table[levels[column], levels[row]] = position
        return table, labels


class AllLevels(Population):
    """A population for which formulas treat every level as a group, even one that nobody has yet."""


class OldOrder(Population):
    """A population whose crossed levels are sorted as in jaxepi 0.1.0, for layers that were saved by that version."""


def read_groups(node: Node, population: Population) -> Groups:
    """The groups of `"sex"`, `~sex`, `c("sex", "risk")`, `~age < 30` or `~bands(age, c(0, 18, 65))`."""
    inner = node.right_side
    if inner is not None and (inner.kind, inner.word) == ("call", "bands"):
        return _bands(inner, population)
    if inner is not None and inner.kind != "name":
        read = expressions.read_expression(inner, population)
        values = np.unique(host_numbers(Number(read), population, np.float32)).tolist()
        factor = Factor((read,), ((False, True) if expressions.is_logical(read) else tuple(values),))
        return groups_of(factor, population, _name(node))
    names = [inner.word] if inner is not None else attribute_names(node)
    try:
        return groups_of(factor_of(names, population), population)
    except ValueError as error:
        raise node.error(str(error)) from None


def factor_of(names: Sequence[str], population: Population) -> Factor:
    """The factor that crosses attributes, with every value that they are known to take."""
    factor = Factor(tuple(names), tuple(_values(complete(population, name)) for name in names))
    if math.prod(map(len, factor.values)) > _MOST_LEVELS:
        raise ValueError("These attributes have too many combinations. Combine them into one attribute.")
    return factor


def groups_of(factor: Factor, population: Population, name: str = "") -> Groups:
    """The groups of a factor: the levels that somebody has, or else every band."""
    sizes = np.bincount(host_levels(factor, population), minlength=factor.size)
    every = any(factor.banded) or isinstance(population, AllLevels)
    levels = np.arange(factor.size) if every else np.flatnonzero(sizes)
    digits = np.unravel_index(levels, [len(values) for values in factor.values])
    # R turns booleans into numbers when it pastes them to numbers alone.
    kinds = {type(values[0]) for values in factor.values}
    as_numbers = str not in kinds and kinds != {bool}
    words = [
        [constants.spelled(int(value) if as_numbers and isinstance(value, bool) else value) for value in values]
        for values in factor.values
    ]
    labels = [".".join(word[digit] for word, digit in zip(words, row, strict=True)) for row in np.transpose(digits)]
    order = list(range(len(labels)))
    if len(factor.values) > 1:
        key = labelled.by_code_point if isinstance(population, OldOrder) else labelled.collated
        order.sort(key=lambda group: key(labels[group]))
    name = name or ".".join(attributes(factor))
    return Groups(name, factor, levels[order], [labels[group] for group in order], sizes[levels[order]])


def read_number(node: Node, population: Population) -> tuple[str, Number]:
    """The name and the reading of `"age"`, `~age` or an expression such as `~sqrt(age)`."""
    if node.right_side is not None:
        return _name(node), Number(expressions.read_expression(node.right_side, population))
    if len(names := attribute_names(node)) > 1:
        raise node.error("This term takes one attribute.")
    return names[0], Number(expressions.numeric(node, population, names[0]))


def attribute_names(node: Node) -> list[str]:
    """The attributes that `"sex"` or `c("sex", "risk")` names."""
    values = constants.constant(node).ravel().tolist()
    if not values or not all(isinstance(value, str) for value in values):
        raise node.error('Expected the name of an attribute here, such as "age".')
    return values


def positions(node: Node, length: int) -> list[int]:
    """What R's index `node` picks from `length` things, counted from 0."""
    values = constants.constant(node).ravel()
    if values.dtype == bool:
        if not 0 < values.size <= length:
            raise node.error(f"There are {values.size} TRUE or FALSE values for {length} choices.")
        return np.flatnonzero(np.resize(values, length)).tolist()
    picked = [value for value in constants.whole_numbers(node, -(2**31), 2**31) if value]
    if any(abs(value) > length for value in picked):
        raise node.error(f"Numbers here are positions, from 1 to {length}. To pick by value, write I(...) or text.")
    if picked and min(picked) < 0 < max(picked):
        raise node.error("Positions must be all positive, to keep, or all negative, to leave out.")
    if picked and picked[0] < 0:
        return sorted(set(range(length)) - {-value - 1 for value in picked})
    return _once(node, [value - 1 for value in picked])


def without(node: Node, length: int) -> list[int]:
    """The positions that ergm's older `base` argument leaves."""
    return sorted(set(range(length)) - set(positions(node, length)))


def _cells(node: Node, cells: list[tuple[int, int]], size: int) -> tuple[list[int], dict[str, list[int]]]:
    values = constants.constant(node)
    if values.ndim == 1 and values.dtype != object:
        return positions(node, len(cells)), {}
    if values.dtype == float:
        if values.shape[1] != 2 or not np.isin(values, np.arange(size + 1)).all():
            raise node.error(f"A matrix of numbers lists cells in two columns, by positions from 1 to {size}.")
        listed = {(min(row) - 1, max(row) - 1) for row in values.astype(int).tolist()}
        return [position for position, cell in enumerate(cells) if cell in listed], {}
    if values.shape != (size, size):
        raise node.error(f"levels2 takes positions of cells, or a matrix of {size} by {size}.")
    both = [(values[row, column], values[column, row]) for row, column in cells]
    if values.dtype == bool:
        return [position for position, pair in enumerate(both) if any(pair)], {}
    pools = sorted({value for value in values.ravel() if isinstance(value, str) and value}, key=str.casefold)
    pooled = {pool: [position for position, pair in enumerate(both) if pool in pair] for pool in pools}
    return [position for position, pair in enumerate(both) if "" in pair], pooled


def _bands(node: Node, population: Population) -> Groups:
    given = bind(node, "attr bounds", 2)
    attribute, bounds = given["attr"], constants.numbers(given["bounds"]).ravel()
    read: str | Expression
    if attribute.kind == "text":
        read = name = expressions.numeric(attribute, population, attribute.word)
    else:
        read, name = expressions.read_expression(attribute, population), attribute.spelled
    if not bounds.size or not np.isfinite(bounds).all() or (np.diff(bounds) <= 0).any():
        raise given["bounds"].error("bands takes the lower bound of each band, in rising order.")
    if (least := host_numbers(Number(read), population).min()) < bounds[0]:
        raise node.error(f"The first band starts at {bounds[0]:g}, but {name!r} reaches {least:g}.")
    return groups_of(Factor((read,), (tuple(bounds.tolist()),), (True,)), population, name)


def _name(formula: Node) -> str:
    return formula.spelled[1:]


def _values(column: pd.Series) -> tuple:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(column.cat.categories.tolist())
    return (False, True) if column.dtype == bool else tuple(np.unique(column).tolist())


def _once(node: Node, picked: list[int]) -> list[int]:
    if len(set(picked)) < len(picked):
        raise node.error("The same level is picked twice.")
    return picked
