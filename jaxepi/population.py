"""The people that a network or a model starts with."""

import copy
import decimal
from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxepi import checks, labelled, messages
from jaxepi.arrays.kinds import Level

Column: TypeAlias = Sequence[Any] | np.ndarray | pd.Series | pd.Index | pd.Categorical
"""A value for each person."""


class Population:
    """People and their attributes.

    Args:
        attributes: one value a person for each attribute, as a mapping or a DataFrame. Series are matched by their
            index. Models read numbers, booleans and text; a table may have other columns, as long as nothing reads
            them. Text levels are sorted as in R; a pandas categorical keeps its own levels and their order.
        size: the number of people, where there are no attributes.
        ids: people's own ids, by which ties are given and histories show them: the name of a column, or numbers or
            text. By default they are the index, if it has a name or is text, and otherwise row numbers from 0.

    Examples:
        >>> je.Population({"age": [4, 31, 67], "sex": ["m", "f", "f"]})
        Population of 3
          age: 4 to 67
          sex: 'f', 'm'
    """

    def __init__(
        self,
        attributes: Mapping[str, Column] | pd.DataFrame | None = None,
        *,
        size: int | None = None,
        ids: str | Column | None = None,
    ) -> None:
        if attributes is not None and not isinstance(attributes, Mapping | pd.DataFrame):
            raise TypeError(
                "Population takes a mapping or a DataFrame of attributes, or a size, as in Population(size=500)."
            )
        is_frame, pairs = isinstance(attributes, pd.DataFrame), [] if attributes is None else list(attributes.items())
        given = {str(name) if is_frame else name: values for name, values in pairs}
        if len(given) < len(pairs):
            raise ValueError("Two attributes have the same name.")
        indexes = [x.index for x in (attributes, *given.values()) if isinstance(x, pd.DataFrame | pd.Series)]
        self._index: pd.Index | None = indexes[0] if indexes else None
        self._given: dict[str, pd.Series] = {}
        self._columns: dict[str, pd.Series] = {}
        for name, values in given.items():
            self._add(name, _aligned(name, values, self._index), strict=not is_frame)
        if isinstance(ids, str):
            checks.require_known("column for ids:", ids, [*given, *(name for x in indexes[:1] for name in x.names)])
            self._columns.pop(ids, None)
            ids = self._given.pop(ids).array if ids in given else indexes[0].get_level_values(ids)
        lengths = {name: len(column) for name, column in self._columns.items()}
        lengths |= {} if size is None else {"size": checks.whole_number("size", size, low=1)}
        lengths |= {} if ids is None else {"ids": len(ids := _aligned("ids", ids, self._index))}
        self._size = _one_length(lengths or {"": len(indexes[0]) if indexes else 0})
        self._ids, self._chosen = _own_ids(ids, self._index), ids is not None

    @property
    def size(self) -> int:
        """The number of people."""
        return self._size

    @property
    def attributes(self) -> tuple[str, ...]:
        """The names of the attributes."""
        return tuple(self._columns)

    @property
    def ids(self) -> pd.Index:
        """Each person's id: their own, or else their row number from 0."""
        return pd.RangeIndex(self._size, name="id") if self._ids is None else self._ids

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, name: str) -> np.ndarray:
        """A copy of an attribute's values."""
        checks.require_known("attribute", name, self._columns)
        return self._given[name].to_numpy(copy=True)

    def assign(self, **attributes: Column) -> "Population":
        """A copy with these attributes added or replaced. A Series is matched by its index, as in pandas."""
        people = copy.copy(self)
        people._given, people._columns = dict(self._given), dict(self._columns)
        for name, values in attributes.items():
            people._add(name, _aligned(name, values, self._index_for(values)), strict=False)
            _one_length({name: len(people._columns[name]), "size": self._size})
        return people

    def to_frame(self) -> pd.DataFrame:
        """One row a person, indexed by id."""
        return pd.DataFrame(self._given, index=pd.RangeIndex(self._size)).set_axis(self.ids)

    def __repr__(self) -> str:
        lines = [f"Population of {self._size:,}"]
        lines += [] if self._ids is None else [f"  ids: {checks.listing(self._ids[:3].tolist())}, ..."]
        for name, column in self._columns.items():
            levels, is_number = labels(self).get(name), column.dtype.kind in "biuf"
            other = f"{column.min():g} to {column.max():g}" if is_number else "neither numbers nor text"
            lines.append(f"  {name}: {checks.listing(levels) if levels else other}")
        return "\n".join(lines)

    def _add(self, name: object, values: Column, *, strict: bool) -> None:
        if not isinstance(name, str):
            raise TypeError(f"Attribute names must be text, not {name!r}.")
        if isinstance(values, str | Mapping) or (not isinstance(values, pd.Series) and np.ndim(values) != 1):
            raise ValueError(f"Attribute {name!r} must be a sequence with one value a person.")
        column = self._given[name] = _column(values)
        if strict and column.dtype == object:
            raise TypeError(f"Attribute {name!r} must hold only numbers, only booleans or only text.")
        self._columns[name] = _within_32_bits(column)

    def _index_for(self, values: Column) -> pd.Index | None:
        """The labels to match a Series with: those of `to_frame`, or those of the table that the people came from."""
        if not isinstance(values, pd.Series):
            return None
        own = [self.ids, *([] if self._index is None else [self._index])]
        fitting = [x for x in own if len(x) == len(values) and values.index.isin(x).all()]
        if not fitting and not labelled.has_labels(values):
            return None
        return next((x for x in fitting if x.name == values.index.name), (fitting or own)[-1])


def require_population(population: object) -> None:
    """Refuse anything else as a call's first argument."""
    if not isinstance(population, Population):
        raise TypeError(
            f"The first argument must be a Population, not {type(population).__name__}. Make one with je.Population."
        )


def columns_of(population: Population) -> Mapping[str, pd.Series]:
    """The attributes as models hold them, by row."""
    return population._columns


def own_ids(population: Population) -> pd.Index | None:
    """People's own ids, or None if they have only row numbers."""
    return population._ids


def rows_of(population: Population, ends: np.ndarray) -> np.ndarray:
    """The row of the person that each id names, or -1 for an unknown id. Warns if the ids could be read two ways."""
    ends, ids, numbered = pd.Index(ends.ravel()).infer_objects(), population._ids, pd.RangeIndex(population.size)
    as_rows = numbered.get_indexer(ends)
    if ids is None:
        others = {"the index of the people's table": population._index, "the column 'id'": population._given.get("id")}
        for what, labels in others.items():
            found = as_rows if labels is None or not labels.is_unique else pd.Index(labels).get_indexer(ends)
            if (found >= 0).all() and (as_rows >= 0).all() and (found != as_rows).any():
                messages.warn(
                    f"These ties are read as row numbers, but could also go by {what}. Say which: make the Population "
                    "with ids= those labels, or with ids=range(size)."
                )
        return as_rows
    by_id = ids.get_indexer(ends)
    if population._chosen or (as_rows < 0).any():
        return by_id
    if (by_id >= 0).all():
        if (by_id != as_rows).any():
            messages.warn(
                f"These ties are read as the ids in the index {ids.name!r}, but could also be row numbers. Say which: "
                f"make the Population with ids={ids.name!r}, or with ids=range(size)."
            )
        return by_id
    messages.warn("These ties are not all among the people's ids, so they are read as row numbers.")
    return as_rows


def labels(population: Population) -> dict[str, tuple[Level, ...]]:
    """The levels of each categorical attribute, in the order of their codes."""
    return {
        name: tuple(column.cat.categories.tolist())
        for name, column in population._columns.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }


def obstacle(population: Population, name: str) -> str | None:
    """Why a model or a formula cannot read an attribute, if it cannot."""
    column = population._columns[name]
    if column.dtype.kind not in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
        held = "dates or times" if column.dtype.kind in "mM" else "values of several kinds, or of no simple one"
        return f"Attribute {name!r} holds {held}. Make it numbers, such as steps, or text."
    missing = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
    if missing.any():
        return (
            f"Attribute {name!r} is missing, NaN or infinite for {missing.sum():,} of {len(column):,} people "
            f"(the first is row {missing.idxmax()}). Fill those values in, or drop those people."
        )
    return None


def complete(population: Population, name: str) -> pd.Series:
    """An attribute that is about to be used, refused if it is unknown or cannot be read."""
    checks.require_known("attribute", name, population.attributes)
    if reason := obstacle(population, name):
        raise ValueError(reason)
    return population._columns[name]


def encode(population: Population, name: str) -> np.ndarray:
    """An attribute as compiled code holds it: codes for a categorical, or else bool, int32 or float32."""
    column = complete(population, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(code_type(column.cat.categories))
    return column.to_numpy({"b": np.bool_, "f": np.float32}.get(column.dtype.kind, np.int32))


def code_type(levels: Sized) -> type[np.integer]:
    """The type that holds the codes of some levels."""
    return np.int8 if len(levels) <= 127 else np.int32


def _one_length(lengths: Mapping[str, int]) -> int:
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Every attribute needs one value a person, but the lengths differ: {lengths}.")
    if not (size := max(lengths.values())):
        raise ValueError("A population needs people: give attributes or a size.")
    return size


def _aligned(name: str, values: Column, index: pd.Index | None) -> Column:
    if index is None or not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    if not (
        index.is_unique and values.index.is_unique and len(index) == len(values) and index.isin(values.index).all()
    ):
        raise ValueError(
            f"The index of {name!r} ({checks.listing(values.index[:3])}, ...) does not name each person once, as "
            f"({checks.listing(index[:3])}, ...) does. To take its values in their order, give series.to_numpy()."
        )
    return values.reindex(index)


def _own_ids(given: Column | None, index: pd.Index | None) -> pd.Index | None:
    """People's own ids, or None for row numbers."""
    if given is None and (index is None or not (any(index.names) or index.inferred_type == "string")):
        return None
    ids = pd.Index(np.asarray(index if given is None else given, object).tolist(), tupleize_cols=False)
    ids = ids.astype(np.int64) if ids.dtype.kind == "f" and (ids % 1 == 0).all() and abs(ids).max() < 2**53 else ids
    if ids.inferred_type not in ("integer", "string") or ids.has_duplicates or ids.hasnans:
        if given is not None:
            twice = f", and {ids[ids.duplicated()][0]!r} is there twice" if ids.has_duplicates else ""
            raise ValueError(f"ids must be whole numbers or text, with another for each person{twice}.")
        messages.warn("The index cannot serve as ids, and is not read. reset_index() makes it an attribute.")
        return None
    name = "id" if index is None or given is not None else index.name or "id"
    return None if given is None and ids.equals(pd.RangeIndex(len(ids))) else ids.rename(name)


def _column(values: Column) -> pd.Series:
    """The values as a NumPy column of numbers or booleans, or as a categorical, where they allow it."""
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values) if hasattr(values, "dtype") else list(values)
    column = pd.Series(values).reset_index(drop=True).copy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        if all(isinstance(level, str | int | float) for level in column.cat.categories.tolist()):
            return column
        return column.cat.rename_categories(str)  # such as the intervals of pandas.cut
    if column.dtype.kind not in "biufmM":
        column = column.astype(object).map(lambda x: float(x) if isinstance(x, decimal.Decimal) else x).infer_objects()
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan) if column.isna().any() else column.to_numpy())
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column.dropna()) not in ("string", "empty"):
        return column
    return column.astype(pd.CategoricalDtype(sorted(map(str, column.dropna().unique()), key=labelled.collated)))


def _within_32_bits(column: pd.Series) -> pd.Series:
    """Keep large whole numbers, such as household ids, distinct in compiled code, which has 32 bits.

    If float32 would merge some of them they become integers, and if they overflow int32 they become text levels.
    """
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or not (abs(values) > 2**24).any():
        return column
    distinct, is_float = np.unique(values), values.dtype.kind == "f"
    fits = bool(distinct[0] >= -(2**31) and distinct[-1] < 2**31)
    if column.isna().any() or (
        (distinct % 1).any() or len(np.unique(distinct.astype(np.float32))) == len(distinct) if is_float else fits
    ):
        return column
    if fits:
        return column.astype(np.int64)
    return pd.Series(pd.Categorical(np.asarray(column), distinct).rename_categories([str(int(x)) for x in distinct]))
