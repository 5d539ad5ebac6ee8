"""The people that a network or a model starts with."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks


class Population:
    """People and their attributes. A person's id is their row number, from 0.

    Args:
        attributes: one value a person for each attribute, as a mapping or a DataFrame. Values are numbers, booleans
            or text. Text levels are sorted as in R; a pandas categorical keeps its own levels and their order.
        size: the number of people, where there are no attributes.
    """

    def __init__(self, attributes: Mapping[str, Any] | pd.DataFrame | None = None, *, size: int | None = None) -> None:
        if attributes is not None and not isinstance(attributes, Mapping | pd.DataFrame):
            raise TypeError(
                "Population takes a mapping or a DataFrame of attributes, or a size, as in Population(size=500)."
            )
        given = [] if attributes is None else list(attributes.items())
        self._columns = {name: _column(name, values) for name, values in given}
        if len(self._columns) < len(given):
            raise ValueError("Two attributes have the same name.")
        lengths = {name: len(column) for name, column in self._columns.items()}
        if size is not None:
            lengths["size"] = checks.whole_number("size", size, low=1)
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Every attribute needs one value a person, but the lengths differ: {lengths}.")
        self._size = next(iter(lengths.values()), 0)
        if not self._size:
            raise ValueError("A population needs people: give attributes or a size.")

    @property
    def size(self) -> int:
        """The number of people."""
        return self._size

    @property
    def attributes(self) -> tuple[str, ...]:
        """The names of the attributes."""
        return tuple(self._columns)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, name: str) -> np.ndarray:
        """A copy of an attribute's values."""
        checks.require_known("attribute", name, self._columns)
        return self._columns[name].to_numpy(copy=True)

    def assign(self, **attributes: Any) -> "Population":
        """A copy with these attributes added or replaced."""
        return Population({**self._columns, **attributes}, size=self._size)

    def to_frame(self) -> pd.DataFrame:
        """One row a person, indexed by id."""
        return pd.DataFrame(self._columns, index=pd.RangeIndex(self._size, name="id"))

    def __repr__(self) -> str:
        lines = [f"Population of {self._size:,}"]
        for name, column in self._columns.items():
            levels = labels(self).get(name)
            lines.append(f"  {name}: {checks.listing(levels) if levels else f'{column.min():g} to {column.max():g}'}")
        return "\n".join(lines)


def labels(population: Population) -> dict[str, tuple[Any, ...]]:
    """The levels of each categorical attribute, in the order of their codes."""
    return {
        name: tuple(column.cat.categories.tolist())
        for name, column in population._columns.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }


def complete(population: Population, name: str) -> pd.Series:
    """An attribute that is about to be used, refused if it is unknown or has gaps."""
    checks.require_known("attribute", name, population.attributes)
    column = population._columns[name]
    missing = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
    if missing.any():
        raise ValueError(
            f"Attribute {name!r} is missing, NaN or infinite for {missing.sum():,} of {len(column):,} people "
            f"(the first is row {missing.idxmax()}). Fill those values in, or drop those people."
        )
    return column


def encode(population: Population, name: str) -> np.ndarray:
    """An attribute as compiled code holds it: codes for a categorical, or else bool, int32 or float32."""
    column = complete(population, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(code_type(column.cat.categories))
    if column.dtype.kind in "iu" and not column.between(-(2**31), 2**31 - 1).all():
        raise ValueError(f"Attribute {name!r} does not fit 32-bit integers. Renumber it, or give it as text.")
    return column.to_numpy({"b": np.bool_, "f": np.float32}.get(column.dtype.kind, np.int32))


def code_type(levels: Sized) -> Any:
    """The type that holds the codes of some levels."""
    return np.int8 if len(levels) <= 127 else np.int32


def _column(name: Any, values: Any) -> pd.Series:
    if not isinstance(name, str):
        raise TypeError(f"Attribute names must be text, not {name!r}.")
    if isinstance(values, str) or np.ndim(values) != 1:
        raise ValueError(f"Attribute {name!r} must be a sequence with one value a person.")
    column = pd.Series(values if hasattr(values, "iloc") or hasattr(values, "codes") else _plain(values))
    column = column.reset_index(drop=True).infer_objects().copy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        if all(isinstance(level, str | int | float) for level in column.cat.categories.tolist()):
            return column
        return column.cat.rename_categories(str)  # such as the intervals of pandas.cut
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan) if column.isna().any() else column.to_numpy())
    levels = column.dropna().unique()
    if not all(isinstance(level, str) for level in levels):
        raise TypeError(f"Attribute {name!r} must hold only numbers, only booleans or only text.")
    # R collates by letter first and by case second, and ergm's level numbers follow it.
    return column.astype(pd.CategoricalDtype(sorted(map(str, levels), key=lambda x: (x.casefold(), x.swapcase()))))


def _plain(values: Any) -> Any:
    return np.asarray(values) if hasattr(values, "dtype") else list(values)
