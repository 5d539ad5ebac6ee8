"""The one rule for Series and mappings: labels are matched, and never dropped in silence."""

import string
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard, TypeVar

import pandas as pd

from jaxepi import bands, checks

T = TypeVar("T")

_MARKS = " _-–—,;:!?.'\"()[]{}@*/\\&#%`^+±<=>|~≤≥$£€" + string.digits


def has_labels(value: object) -> TypeGuard[pd.Series]:
    """Whether a value is a Series whose index does more than count from 0."""
    return isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value)))


def has_names(value: object) -> bool:
    """Like `has_labels`, but rising integers do not count: they are the row numbers left by filtering a table."""
    return has_labels(value) and not (value.index.dtype.kind in "iu" and value.index.is_monotonic_increasing)


def as_mapping(value: object, what: str) -> Any:
    """A Series with labels as a dict, and anything else as it is."""
    if not has_labels(value):
        return value
    if value.index.has_duplicates:
        raise ValueError(f"{what} has the label {value.index[value.index.duplicated()][0]!r} twice. Keep one.")
    return value.to_dict()


def as_rows(value: object, what: str) -> Any:
    """A DataFrame, or a mapping of Series, as a dict of its rows as dicts; and anything else as it is."""
    if isinstance(value, pd.DataFrame):
        value = as_mapping(pd.Series([row for _, row in value.iterrows()], value.index, object), what)
    return {key: as_mapping(row, what) for key, row in value.items()} if isinstance(value, Mapping) else value


def in_order(given: Mapping[Any, T] | pd.Series, names: Sequence[object], kind: str, what: str) -> list[T]:
    """The values of `given` in the order of `names`. Unknown labels and missing names are refused.

    `kind` is what messages call a name, and `what` is what they call a value.
    """
    values, known = dict(as_mapping(given, what)), set(names)
    if extra := [label for label in values if label not in known]:
        raise ValueError(f"In {what}: {checks.unknown(kind, extra[0], names)}")
    if missing := [name for name in names if name not in values]:
        raise ValueError(f"There is no {what} for {checks.listing(missing)}.")
    return [values[name] for name in names]


def places(labels: Sequence[object], levels: Sequence[object], kind: str, what: str) -> list[int]:
    """For each level, the place of the label that names it, or else of the band that holds it."""
    texts, names = list(map(str, labels)), list(map(str, levels))
    # Levels that are plain numbers may be codes, which only their own labels match.
    codes = all(bands.number(name) is not None for name in names)
    if codes or set(texts) == set(names) or not all(map(bands.parse, [*texts, *names])):
        return in_order({text: place for place, text in enumerate(texts)}, names, kind, what)
    return bands.places(names, bands.read(labels, f"The {what}s", gaps=True), f"the bands of the {what}s")


def require_unlabelled(value: Any, what: str) -> None:
    """Refuse labels where they could not be matched with anything."""
    if has_labels(value) or isinstance(value, pd.DataFrame):
        raise ValueError(
            f"{what} has labels ({checks.listing(value.index[:3])}, ...), which nothing here can match. Values by "
            "person belong in the Population, and sim[attribute].map(series) gives values by level. To take the values "
            "in their present order, give series.to_numpy()."
        )


def collated(text: str) -> tuple[list[int], str, str]:
    """A key that sorts as R does in English: punctuation, symbols, digits, letters; then by accent; then by case."""
    spelled = unicodedata.normalize("NFD", text.casefold())
    letters = [_MARKS.index(x) - 100 if x in _MARKS else ord(x) for x in spelled if not unicodedata.combining(x)]
    return letters, spelled, text.swapcase()


def by_code_point(text: str) -> tuple[str, str]:
    """The sort key that jaxepi 0.1.0 used for levels. Layers saved by that version still use it."""
    return text.casefold(), text.swapcase()


def order_has_changed(levels: Sequence[object]) -> bool:
    """Whether these levels are in R's order, and jaxepi 0.1.0 would have sorted them differently."""
    words = [level for level in levels if isinstance(level, str)]
    return sorted(words, key=collated) == words != sorted(words, key=by_code_point)
