"""Choosing one stratum of a table. Rows are only ever kept or left out, never added up."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import bands, checks
from jaxepi.readers.table import find_column, require, whole

Where = Mapping[str, object] | None
"""The label, or the labels, to keep in each of some columns. None or "" is an empty cell."""

AGE_NAMES: tuple[str, ...] = ("age", "age (years)", "age (x)", "age group", "age interval", "exact age", "age class")
AGE_NAMES += ("age band", "age category", "AgeGrp", "AgeGrpStart", "lower.age.limit")
WHERE = "Choose one, as in where={{{column!r}: {label!r}}}"

_SYNONYMS = {"males": "male", "females": "female", "entirenetwork(rsv-net)": "entirenetwork"}
_SYNONYMS |= dict.fromkeys(("overall", "allsexes", "bothsexes", "allrace/ethnicities", "allraces"), "all")


def label_key(label: object) -> str:
    """A label without what a spreadsheet or a typist may change: case, spacing, a full stop, the zero of 06.

    Agencies' several words for a season, a sex or everybody have one key too.
    """
    text = "".join(str(label).removesuffix(" 00:00:00").casefold().split()).rstrip(".")
    if season := re.fullmatch(r"(\d{4})[-/–](?:\d\d)?(\d\d)", text):
        return f"{season[1]}-{season[2]}"
    number = whole(text)
    return _SYNONYMS.get(text, text) if number is None else str(number)


def age_key(label: object) -> Hashable:
    """A key that is equal for all labels of one age group, such as 65+ and ≥65 years."""
    return found if isinstance(found := bands.key(label), bands.Band) else label_key(label)


def several(value: object) -> list[Any]:
    """One choice or several, as a list."""
    chosen = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not chosen:
        raise ValueError("An empty list chooses no rows. Name at least one label.")
    return chosen


def levels(frame: pd.DataFrame, column: str, key: Callable[[str], Hashable] = label_key) -> dict[Hashable, str]:
    """The labels of a column by their key, each in its commonest spelling."""
    require(frame, column, frame[column] != "", "is empty. Give every row its label, and unmerge any merged cells.")
    found: dict[Hashable, str] = {}
    for label in frame[column].value_counts().sort_index().sort_values(ascending=False, kind="stable").index:
        found.setdefault(key(label), label)
    return found


def keep(
    frame: pd.DataFrame, column: str, wanted: list[Any], key: Callable[[str], Hashable] = label_key
) -> pd.DataFrame:
    """The rows that have any of the wanted labels, all of which must be there."""
    keys, cells = {label: key(label) for label in frame[column].unique()}, frame[column]
    empty = (cells == "").to_numpy()
    # Merged cells leave a label in the first of its rows alone, whose others would be lost.
    if (
        empty.any()
        and not empty[0]
        and "" not in wanted
        and empty[1:][~empty[:-1]].mean() > 0.5
        and cells[~empty].is_unique
    ):
        levels(frame, column)
    for label in wanted:
        if key(label) not in keys.values():
            message = checks.unknown(column, label, sorted(levels(frame[~empty], column, key).values()))
            # The nearest spelling of a band is seldom the nearest in meaning.
            message = re.sub(r" Did you mean .*\?(?= Choose)", "", message) if bands.parse(label) else message
            raise ValueError(f"{frame.attrs['path']}: {message}")
    chosen = set(map(key, wanted))
    return frame[cells.isin([label for label, each in keys.items() if each in chosen])]


def choose(frame: pd.DataFrame, column: str | None, option: str, wanted: object, *overall: str) -> pd.DataFrame:
    """The rows of one stratum: the one wanted, or else the only one, or else the first of `overall` that is there."""
    if column is None:
        if wanted is not None:
            raise ValueError(f"{frame.attrs['path']} has no column from which to choose {option}={wanted!r}.")
        return frame
    if wanted is None:
        found = levels(frame, column)
        if len(found) == 1:
            return frame
        if (wanted := next((label for label in overall if label_key(label) in found), None)) is None:
            raise ValueError(
                f"{frame.attrs['path']} holds more than one {column}. "
                f"Choose one with {option}{'=' * option.isidentifier()}, from {checks.listing(sorted(found.values()))}."
            )
    return keep(frame, column, [wanted])


def filtered(frame: pd.DataFrame, where: Where) -> pd.DataFrame:
    """The rows that have, in each column that `where` names, the label or one of the labels that it gives."""
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(f"where must map column names to labels, as in where={{'sex': 'female'}}, not {where!r}.")
    for name, wanted in (where or {}).items():
        frame = keep(frame, find_column(frame, name), ["" if x is None else x for x in several(wanted)], age_key)
    return frame


def refuse_repeats(
    frame: pd.DataFrame, keys: pd.DataFrame, what: str, *, values: Iterable[str], fix: str = "", hint: str = ""
) -> None:
    """Refuse two rows with the same keys, and name the columns, other than `values`, that tell them apart.

    Args:
        frame: the table.
        keys: one row for each of its rows.
        what: the name of a key, for the message.
        values: the columns that hold measurements.
        fix: how to choose between them, where the reader has an option for it. `WHERE` shows the fields.
        hint: the end of the message.
    """
    repeats = keys.duplicated().to_numpy()
    if not repeats.any():
        return
    second = repeats.argmax()
    first = (keys == keys.iloc[second]).all(axis=1).to_numpy().argmax()
    pairs = zip(frame.columns, frame.iloc[first], frame.iloc[second], strict=True)
    differing = [(name, one, other) for name, one, other in pairs if one != other and name not in values]
    advice = "Delete one of them"
    if differing:
        name, one, other = differing[0]
        advice = f"They differ in {name!r} ({one!r} and {other!r}). {fix.format(column=name, label=one) or advice}"
    shown = ", ".join(str(key).removesuffix(" 00:00:00") for key in keys.iloc[second])
    raise ValueError(
        f"{frame.attrs['path']}, lines {frame.index[first]} and {frame.index[second]} are for the same {what} "
        f"({shown}). {advice}: rows are never added up.{hint}"
    )


def group_index(
    source: str, labels: Sequence[str] | None, count: int, ages: Sequence[float] | None
) -> tuple[pd.Index, dict[str, tuple[float, float]]]:
    """An index for `count` groups, and the `attrs` that note a closed last band.

    The index has lower age bounds, and is named "age"; or else it has labels or positions, and is named "group".
    """
    bounds, attrs = None, {}
    if labels is not None:
        if len(set(labels)) < count:
            raise ValueError(f"{source}: two groups are called {max(labels, key=labels.count)!r}. Keep one of them.")
        odd = [label for label in labels if not bands.parse(label)]
        if 0 < len(odd) <= count / 2:
            raise ValueError(
                f"{source}: {odd[0]!r} is not an age group, as the others are. Write it like 5-9, or leave it out."
            )
        if not odd:
            found = bands.read(labels, source)
            bounds = [band.low for band in found]
            attrs = {bands.LAST_BAND: (max(found).low, max(found).high)} if max(found).high < np.inf else {}
    if ages is not None:
        given = np.asarray(ages)
        if given.dtype.kind not in "iuf" or given.shape != (count,) or not (np.diff(given) > 0).all() or given[0] < 0:
            raise ValueError(f"{source} has {count} groups, so ages must be {count} rising lower bounds, not {ages}.")
        if bounds is not None and sorted(bounds) != given.tolist():
            raise ValueError(f"{source} has groups that start at {bounds}, not at ages={ages}. Leave ages out.")
        bounds = bounds or given.tolist()
    if bounds is not None:
        return pd.Index([int(age) if float(age).is_integer() else age for age in bounds], name="age"), attrs
    return pd.Index(range(count) if labels is None else labels, name="group"), attrs


def are_numbered(labels: Sequence[str]) -> bool:
    """Whether labels just count from 0 or 1, as 0, 1, 2 or R's V1, V2, V3 do."""
    plain = [bands.number(re.sub(r"^[VvXx]", "", label)) for label in labels]
    return any(plain == list(range(first, first + len(labels))) for first in (0, 1))
