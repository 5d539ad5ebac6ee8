"""What formulas read of people: levels of factors and numbers, on the device and on the host."""

import re
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxepi import bands, checks
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import search, take
from jaxepi.arrays.kinds import Array, Level
from jaxepi.network.law import Expression, Factor, Feature, Number, Reading, Several
from jaxepi.network.layer import People
from jaxepi.population import Population, complete

OPERATIONS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
    "%%": "mod",
    "%/%": "floor_divide",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
    "&": "logical_and",
    "|": "logical_or",
    "!": "logical_not",
    "ifelse": "where",
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
    **{name: name for name in ("sqrt", "log", "exp", "abs", "floor", "round")},
}
"""R's operators and functions, with NumPy's for each."""


def attributes(read: object) -> tuple[str, ...]:
    """The attributes that a feature or an expression reads."""
    match read:
        case str():
            return (read,)
        case Expression("among", (name, _)) | Number(name):
            return attributes(name)
        case Expression(_, parts) | Factor(parts) | Several(parts):
            return tuple(dict.fromkeys(name for part in parts for name in attributes(part)))
    return ()


def single(feature: Feature) -> tuple[Factor | Number, ...]:
    """The factors and numbers in a feature."""
    return tuple(x for each in feature.features for x in single(each)) if isinstance(feature, Several) else (feature,)


def gathered(feature: Feature, value_of: Callable[[Any], Reading]) -> Reading:
    """Apply `value_of` to each factor or number in a feature, keeping the nesting of `Several` as tuples."""
    return tuple(gathered(x, value_of) for x in feature.features) if isinstance(feature, Several) else value_of(feature)


def values_of(feature: Feature, people: People, faults: Faults) -> Reading:
    """Each person's value of any feature."""
    return gathered(feature, lambda x: levels(x, people, faults) if isinstance(x, Factor) else numbers(x, people))


def host_values(feature: Feature, population: Population) -> Reading:
    """Like `values_of`, on the host."""
    return gathered(feature, lambda x: (host_levels if isinstance(x, Factor) else host_numbers)(x, population))


def at(values: Reading, index: Array) -> Reading:
    """Some people's values."""
    return jax.tree.map(lambda column: column[index] if isinstance(index, np.ndarray) else take(column, index), values)


def levels(factor: Factor, people: People, faults: Faults) -> jax.Array:
    """Each person's level, as int32 of shape (capacity,). A value that the factor does not list is a fault."""
    level = jnp.zeros(people.active.shape, jnp.int32)
    for name, values, banded in _each(factor):
        column = people.columns[name] if isinstance(name, str) else numbers(Number(name), people)
        if banded and name in people.labels:
            table = bands.places(people.labels[name], bands.read(values, name), f"the bands of {name!r}")
            position, listed = take(np.array(table, np.int32), column.astype(jnp.int32)), None
        elif banded:
            position, listed = search(jnp.asarray(values, jnp.float32), column.astype(jnp.float32)), column >= values[0]
        else:
            position, listed = _positions(column, people.labels.get(name), values)
        if listed is not None:
            faults.refuse(unlisted(name, values, banded), (people.active & ~listed).any())
        level = level * len(values) + position
    return level


def numbers(number: Number, people: People) -> jax.Array:
    """Each person's value, as float32 of shape (capacity,)."""

    def among(name: str, chosen: tuple[str, ...]) -> jax.Array:
        return take(np.isin(people.labels[name], chosen), people.columns[name].astype(jnp.int32))

    return _computed(jnp, number.attribute, people.columns.__getitem__, among, np.float32)


def host_levels(factor: Factor, population: Population) -> np.ndarray:
    """Each person's level, of shape (size,)."""
    level = np.zeros(population.size, np.int64)
    for name, values, banded in _each(factor):
        # Groups are found in the precision that a run has, so that nobody changes group between the two.
        column = complete(population, name) if isinstance(name, str) else host_numbers(Number(name), population, "f4")
        if banded:
            position = np.searchsorted(np.array(values, np.float32), np.asarray(column, np.float32), "right") - 1
        elif isinstance(column.dtype, pd.CategoricalDtype):
            position = pd.Index(values, dtype=object).get_indexer(column.array.categories)[column.array.codes]
        else:
            position = pd.Index(np.array(values, float)).get_indexer(np.asarray(column, float))
        if (position < 0).any():
            raise ValueError(unlisted(name, values, banded))
        level = level * len(values) + position
    return level


def host_numbers(number: Number, population: Population, dtype: DTypeLike = np.float64) -> Any:
    """Each person's value, of shape (size,)."""

    def among(name: str, chosen: tuple[str, ...]) -> np.ndarray:
        return complete(population, name).isin(chosen).to_numpy()

    with np.errstate(all="ignore"):
        return _computed(np, number.attribute, lambda name: complete(population, name).to_numpy(dtype), among, dtype)


def names_group(levels: Iterable[object]) -> np.ndarray:
    """For each level, whether it names a group, such as a household. A negative number means no group."""
    return np.array([not re.fullmatch(r"-\d+(\.0)?", str(level)) for level in levels], bool)


def _computed(
    xp: ModuleType,
    read: str | float | Expression,
    column: Callable[[str], Array],
    among: Callable[..., Reading],
    dtype: DTypeLike,
) -> Any:
    if not isinstance(read, Expression):
        return xp.asarray(column(read) if isinstance(read, str) else read, dtype)
    if read.operator == "among":
        return among(*read.operands).astype(dtype)
    operands = [_computed(xp, each, column, among, dtype) for each in read.operands]
    return getattr(xp, OPERATIONS[read.operator])(*operands).astype(dtype)


def _each(factor: Factor) -> Iterator[tuple[Any, tuple[Any, ...], bool]]:
    return zip(factor.attributes, factor.values, factor.banded or [False] * len(factor.values), strict=True)


def _positions(
    column: jax.Array, labels: tuple[Level, ...] | None, values: tuple[Level, ...]
) -> tuple[jax.Array, jax.Array | None]:
    """Each element's position in `values`, and a mask of those that were found; None for the mask if all must be."""
    if labels is not None:
        code = jnp.maximum(column, 0).astype(jnp.int32)
        if labels == values:
            return code, None
        table = pd.Index(values, dtype=object).get_indexer(pd.Index(labels, dtype=object)).astype(np.int32)
        position = take(table, code)
        return jnp.maximum(position, 0), None if table.min() >= 0 else position >= 0
    column = column.astype(jnp.int32) if column.dtype == bool else column
    listed = np.asarray(values, column.dtype)
    order = np.argsort(listed).astype(np.int32)
    place = search(jnp.asarray(listed[order]), column)
    return take(order, place), take(listed[order], place) == column


def unlisted(read: str | Expression, values: tuple[Level, ...], banded: bool) -> str:
    """The message for a value that a factor has no level for."""
    name = f"Attribute {read!r}" if isinstance(read, str) else f"An expression of {checks.listing(attributes(read))}"
    if banded:
        return f"{name} is below {values[0]}, where its first band starts. Start the bands lower."
    advice = "give it in the population as a pandas categorical that lists every value"
    return (
        f"{name} took a value that nobody starts with, so it has no group; the groups are {checks.listing(values)}. "
        f"Keep it to those values, or {advice if isinstance(read, str) else 'use ~bands(...)'}."
    )
