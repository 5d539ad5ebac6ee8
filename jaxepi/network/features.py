"""What formulas read of people: levels of factors and transformed numbers, on the device and on the host."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import search, take
from jaxepi.network.law import Factor, Number
from jaxepi.network.layer import People
from jaxepi.population import Population, complete


def attributes(feature: Factor | Number) -> tuple[str, ...]:
    """The attributes that a feature reads."""
    return feature.attributes if isinstance(feature, Factor) else (feature.attribute,)


def levels(factor: Factor, people: People, faults: Faults) -> jax.Array:
    """Each person's level, as int32 of shape (capacity,). A value that the factor does not list is a fault."""
    level = jnp.zeros(people.active.shape, jnp.int32)
    for name, values, banded in _each(factor):
        column = people.columns[name]
        if banded:
            position, listed = search(jnp.asarray(values, jnp.float32), column.astype(jnp.float32)), column >= values[0]
        else:
            position, listed = _positions(column, people.labels.get(name), values)
        if listed is not None:
            faults.refuse(_unlisted(name, values, banded), (people.active & ~listed).any())
        level = level * len(values) + position
    return level


def numbers(number: Number, people: People) -> jax.Array:
    """Each person's value, as float32 of shape (capacity,)."""
    return _transform(jnp, number, people.columns[number.attribute].astype(jnp.float32))


def host_levels(factor: Factor, population: Population) -> np.ndarray:
    """Each person's level, of shape (size,)."""
    level = np.zeros(population.size, np.int64)
    for name, values, banded in _each(factor):
        column = complete(population, name)
        if banded:
            position = np.searchsorted(np.array(values, np.float32), column.to_numpy(np.float32), "right") - 1
        else:
            position = pd.Index(values, dtype=object).get_indexer(column.astype(object))
        if (position < 0).any():
            raise ValueError(_unlisted(name, values, banded))
        level = level * len(values) + position
    return level


def host_numbers(number: Number, population: Population) -> np.ndarray:
    """Each person's value, as float64 of shape (size,)."""
    return _transform(np, number, complete(population, number.attribute).to_numpy(np.float64))


def _each(factor: Factor) -> Iterator[tuple[str, tuple[Any, ...], bool]]:
    return zip(factor.attributes, factor.values, factor.banded or [False] * len(factor.values), strict=True)


def _transform(xp: Any, number: Number, values: Any) -> Any:
    return values if number.transform == "identity" else getattr(xp, number.transform)(values)


def _positions(column: jax.Array, labels: tuple[Any, ...] | None, values: tuple[Any, ...]) -> tuple[jax.Array, Any]:
    """Where each element stands among `values`, and whether it does; None if it must."""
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


def _unlisted(name: str, values: tuple[Any, ...], banded: bool) -> str:
    if banded:
        return f"Attribute {name!r} is below {values[0]}, where its first band starts. Start the bands lower."
    return (
        f"Attribute {name!r} took a value that the formula was not set up for; it knows {checks.listing(values)}. "
        "Keep the attribute to those values, or make the layer from a population whose column is a pandas "
        "categorical that lists every value."
    )
