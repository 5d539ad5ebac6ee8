"""Readers of contact matrices and of recorded contacts."""

import itertools
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxepi import bands, checks, messages
from jaxepi.readers import strata, table, tidy
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import name_key, words
from jaxepi.readers.strata import Where

_TIME_NAMES = ("t", "time", "timestamp", "seconds", "contact_time", "datetime")
PAIR_NAMES = (
    ("i", "j"),
    ("a", "b"),
    ("id1", "id2"),
    ("node_a", "node_b"),
    ("source", "target"),
    ("from", "to"),
    ("user_a", "user_b"),
    ("node1", "node2"),
    ("ego", "alter"),
    ("head", "tail"),
)
_ROW_WORDS = {"contactor", "participant", "part", "from", "ego", "respondent", "individual", "row"}
_COLUMN_WORDS = {"contactee", "cotactee", "contact", "cnt", "to", "alter", "column"}
_CONTACT_NAMES = ("mean_number_of_contacts", "contacts", "value", "Freq")
_ID_NAMES = ("id", "i", "person", "person_id", "node", "node_id", "original_id")


def contact_matrix(
    path: Readable,
    *,
    ages: Sequence[float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
    column: str | None = None,
) -> pd.DataFrame:
    """Read a matrix of mean contacts, for `contact_matrix_layer`.

    Args:
        path: the matrix, with or without labels along its top and left. It is read as it lies, never transposed.
            Or a long table, as Prem et al. give, with a row for each group of people and group of their contacts.
        ages: the groups' lower bounds in years, for a file that has no age labels.
        decimal: "." or ",", where the decimal mark is in doubt.
        encoding: the code page of a file that is neither UTF-8 nor UTF-16.
        sheet: which sheet of a workbook, or which file of a zip archive: its name, or its position from 0.
        where: the label to keep in any other column, such as `{"iso3c": "KEN", "location_contact": "home"}`.
        column: in a long table, the column of contacts, where there are several.

    Returns:
        A frame whose index and columns are the lower age bounds (named "age"), or else the file's labels or
        0 to k - 1 (named "group"). `attrs` has the end of a last band that is closed.

    Examples:
        >>> ages = ["0-17", "18+"]
        >>> je.readers.contact_matrix(pd.DataFrame([[8.0, 4.0], [1.2, 7.5]], index=ages, columns=ages))
        age   0    18
        age
        0    8.0  4.0
        18   1.2  7.5
    """
    frame = table.read_table(path, header=False, encoding=encoding, sheet=sheet)
    source, chosen = (
        frame.attrs["path"],
        strata.filtered(table.headed(frame), where) if len(frame) > 1 or where else frame,
    )
    if pair := _long_columns(chosen):
        labels, values = _pivoted(chosen, pair, column, decimal)
    elif column is not None:
        raise ValueError(f"{source} is not a long table, with two columns of groups, so leave out column=.")
    else:
        labelling = [table.find_column(chosen, name) for name in where or ()]
        square = frame.loc[frame.index[:1].union(chosen.index), ~chosen.columns.isin(labelling)]
        labels, values = _square(square, decimal)
    index, attrs = strata.group_index(
        source, None if not labels or strata.are_numbered(labels) else labels, len(values), ages
    )
    matrix = pd.DataFrame(values, index, index)
    matrix.attrs.update(attrs)
    return matrix.sort_index().sort_index(axis=1) if index.name == "age" else matrix


def timed_contacts(
    path: Readable,
    *,
    step_seconds: int,
    people: Readable | None = None,
    start: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
    column: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read a list of timed contacts, such as those of SocioPatterns, for `Population` and `recorded_layer`.

    Args:
        path: rows of `t i j`: a time in seconds, or an ISO date and time, and two ids. Further columns are not read.
            A negative id, as Bluetooth scans give, is nobody in the study: those rows are left out, with a warning.
        step_seconds: the length of a step; 86_400 for a day.
        people: a file with a row for each person: the id, then any attributes. It may list people with no contacts.
        start: the time at which step 1 begins. By default, the last multiple of `step_seconds` that is not after the
            first contact.
        decimal, encoding, sheet, where: as for `contact_matrix`. `sheet` and `where` are for the contacts.
        column: the three columns of the time and the two ids. Without a header they are "1", "2" and so on.

    Returns:
        The people, sorted by `original_id`, with their attributes; and the contacts, one row for each pair and step:
        `time` (from 1), `a` < `b` (row numbers of people) and `records` (how many rows of the file it stands for).

    Examples:
        >>> rows = pd.DataFrame({"t": [20, 40, 3700], "i": [11, 11, 12], "j": [12, 12, 15]})
        >>> people, contacts = je.readers.timed_contacts(rows, step_seconds=3600)
        >>> contacts
           time  a  b  records
        0     1  0  1        2
        1     2  1  2        1
    """
    step_seconds = checks.whole_number("step_seconds", step_seconds, low=1)
    frame = table.read_table(path, header=False, expect=_TIME_NAMES, encoding=encoding, sheet=sheet)
    frame, (time, *pair) = _contact_columns(frame, column)
    frame = strata.filtered(frame, where)
    if (outside := frame[pair].apply(lambda ids: ids.str.fullmatch(r"-\d+")).any(axis=1)).any() and not outside.all():
        rows_out = f"{outside.sum():,} of {len(frame):,} rows, from line {outside.idxmax()},"
        messages.warn(f"{frame.attrs['path']}: {rows_out} have a negative id, and are left out.")
        frame = frame[~outside]
    if table.is_date(frame[time].iloc[0].replace("T", " ")):
        moments = pd.to_datetime(frame[time], format="ISO8601", errors="coerce", utc=True)
        seconds = (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    else:
        seconds = table.numbers(frame, time, decimal=decimal)
    table.require(frame, time, ~np.isnan(seconds), "is not a time in seconds. Fill it in, or delete the row.")
    if (
        time == "1"
        and column is None
        and (np.diff(seconds) < 0).any()
        and _looks_like_time(frame, frame.columns[-1], pair[0])
    ):
        raise ValueError(
            f"{frame.attrs['path']} seems to have its times last. Add a header that names the columns t, i and j."
        )
    if start is None:
        start = seconds.min() // step_seconds * step_seconds
    table.require(frame, time, seconds >= start, f"is before start={start}. Start earlier, or delete those rows.")
    steps = (seconds - start) // step_seconds + 1
    table.require(frame, time, steps < 2**31, "is too many steps from the start. Times must be in seconds.")

    ids = [_ids(frame, name) for name in pair]
    table.require(frame, pair[1], ids[0] != ids[1], "is in contact with itself. Delete the row.")
    seen = set(ids[0]) | set(ids[1])
    roll = pd.DataFrame(index=list(seen)) if people is None else _people(people, seen, decimal, encoding)
    numeric = all(re.fullmatch(r"\d{1,18}", name) for name in roll.index)
    roll = roll.loc[sorted(roll.index, key=int if numeric else str)]
    rows = [roll.index.get_indexer(names) for names in ids]
    for name, found in zip(pair, rows, strict=True):
        table.require(
            frame,
            name,
            found >= 0,
            f"is not in {'people' if hasattr(people, 'iloc') else people}. Add this person there.",
        )
    roll.insert(0, "original_id", roll.index.astype("int64") if numeric else roll.index)

    contacts = pd.DataFrame({"time": steps.astype(np.int64), "a": np.minimum(*rows), "b": np.maximum(*rows)})
    return roll.reset_index(drop=True), contacts.groupby(["time", "a", "b"]).size().reset_index(name="records")


def _long_columns(frame: pd.DataFrame) -> list[str] | None:
    """The two columns of a long table that have the same groups: that of the people, then that of their contacts."""
    if frame.columns.has_duplicates:
        return None
    named = [name for name in frame if not (table.is_number(name) or bands.parse(name) or re.fullmatch(r"V\d+", name))]
    groups = {name: set(map(_group_key, frame[name].unique())) for name in named}
    # Two columns of a square matrix may happen to have the same few numbers.
    square = frame.shape[1] - len(frame) in (0, 1) and all(map(table.is_number, frame.iloc[:, 1:].to_numpy().ravel()))
    side = {
        name: -1 if _ROW_WORDS & set(words(name)) else int(bool(_COLUMN_WORDS & set(words(name)))) for name in named
    }
    for first, second in itertools.combinations(sorted(named, key=side.__getitem__), 2):
        alike = not square and groups[first] == groups[second] and 1 < len(groups[first]) < len(frame)
        if frame.shape[1] > 2 and (alike or (side[first], side[second]) == (-1, 1) and groups[first] & groups[second]):
            if side[first] == side[second]:
                messages.say(f"{frame.attrs['path']}: taking {first!r} for people, and {second!r} for their contacts.")
            return [first, second]
    return None


def _pivoted(
    frame: pd.DataFrame, pair: list[str], column: str | None, decimal: str | None
) -> tuple[list[str] | None, np.ndarray]:
    """The labels and the matrix of a long table."""
    frame = table.without_row_numbers(frame)
    numeric = [name for name in frame if name not in pair and any(map(table.is_number, frame[name].unique()))]
    value = table.find_column(frame, column) if column else table.optional_column(frame, *_CONTACT_NAMES)
    if value is None and len(numeric) != 1:
        raise ValueError(
            f"{frame.attrs['path']}: cannot tell which column holds the contacts. Choose one with column=, from "
            f"{checks.listing(numeric or frame)}."
        )
    value = value or numeric[0]
    levels = strata.levels(frame, pair[1], _group_key) | strata.levels(frame, pair[0], _group_key)
    labels = sorted(map(bands.repaired, levels.values()), key=tidy.label_order)
    keys = list(map(_group_key, labels))
    places = frame[pair].apply(lambda cells: cells.map({x: keys.index(_group_key(x)) for x in cells.unique()}))
    strata.refuse_repeats(frame, places.map(labels.__getitem__), "two groups", values=[value], fix=strata.WHERE)
    matrix = np.full((len(labels), len(labels)), np.nan)
    matrix[places[pair[0]], places[pair[1]]] = _contacts(frame, value, decimal)
    for row, other in np.argwhere(np.isnan(matrix)):
        raise ValueError(
            f"{frame.attrs['path']} has no row for {pair[0]} {labels[row]!r} and {pair[1]} {labels[other]!r}. Add one, "
            "with 0 if they have no contacts."
        )
    return labels, matrix


def _square(frame: pd.DataFrame, decimal: str | None) -> tuple[list[str] | None, np.ndarray]:
    """The labels, if there are any, and the matrix of a table that lies as one."""
    top, left = frame.iloc[0].tolist(), frame.iloc[:, 0].tolist()
    extra_rows = len(left) - len(top)
    bare_top, bare_left = (2 * sum(map(table.is_number, cells)) >= len(cells) for cells in (top, left))
    alike = len(top) > 1 and "" not in top[1:] and sorted(top[1:]) == sorted(set(left[1:]))
    if extra_rows == 0 and not table.is_number(top[0]) and (alike or (_are_labels(top[1:]) and _are_labels(left[1:]))):
        frame = _aligned(frame.iloc[1:, 1:], left[1:], top[1:])
        labels = left[1:]
    elif extra_rows == 1 and bare_left and _are_labels(top):
        frame, labels = frame.iloc[1:], top
    elif extra_rows == -1 and bare_top and _are_labels(left):
        frame, labels = frame.iloc[:, 1:], left
    elif extra_rows == 0 and bare_top and bare_left:
        labels = None
    else:
        raise ValueError(
            f"{frame.attrs['path']} has {len(left)} rows and {len(top)} columns, but a contact matrix is "
            "square, with any labels in its first row and column. Add what is missing, or delete totals and notes."
        )
    return labels, np.column_stack([_contacts(frame, column, decimal) for column in frame])


def _contacts(frame: pd.DataFrame, column: str, decimal: str | None) -> np.ndarray:
    values = table.numbers(frame, column, decimal=decimal)
    table.require(frame, column, values >= 0, "is not a number of contacts. Every cell needs one, from 0 up.")
    return values


def _group_key(label: str) -> Hashable:
    """What is equal for a group's label and for the name that R gives its column."""
    return bands.parse(label) or name_key(label)


def _are_labels(cells: list[str]) -> bool:
    """Whether cells name groups: text, and whole numbers that rise from 0 or 1."""
    if not cells or "" in cells:
        return False
    numeric = [cell for cell in cells if table.is_number(cell)]
    values = [value for value in map(table.whole, numeric) if value is not None]
    rising = len(values) == len(numeric) and values == sorted(set(values)) and min(values, default=0) <= 1
    return rising and not any(cell.casefold() in table.MISSING for cell in cells)


def _aligned(frame: pd.DataFrame, rows: list[str], columns: list[str]) -> pd.DataFrame:
    """The matrix with its columns in the order of its rows."""
    row_keys, column_keys = ([_group_key(label) for label in labels] for labels in (rows, columns))
    if strata.are_numbered(columns) or row_keys == column_keys:
        return frame
    if set(row_keys) != set(column_keys):
        raise ValueError(
            f"{frame.attrs['path']}: the rows are labelled {checks.listing(rows)}, but the columns "
            f"{checks.listing(columns)}. Give both the same groups."
        )
    return frame.iloc[:, [column_keys.index(key) for key in row_keys]]


def _contact_columns(frame: pd.DataFrame, named: Sequence[str] | None) -> tuple[pd.DataFrame, list[str]]:
    """The rows of contacts, and their columns for the time and the two people."""
    if frame.shape[1] < 3:
        raise ValueError(f"{frame.attrs['path']} has too few columns. Each row needs a time in seconds and two ids.")
    bare = any(table.is_number(cell) or table.is_date(cell) for cell in frame.iloc[0])
    frame = frame if bare else table.headed(frame)
    if named is not None and len(strata.several(named)) != 3:
        raise ValueError(f"column names the time and the two ids, as in column=['t', 'i', 'j'], not {named!r}.")
    if bare or named is not None:
        return frame, [table.find_column(frame, name) for name in named or frame.columns[:3]]
    time = table.find_column(frame, *_TIME_NAMES)
    for names in PAIR_NAMES:
        if all(table.optional_column(frame, name) for name in names):
            return frame, [time, *(table.find_column(frame, name) for name in names)]
    others = [name for name in frame if name != time]
    return frame, [time, *(table.find_column(frame, name) for name in (others if len(others) == 2 else "ij"))]


def _looks_like_time(frame: pd.DataFrame, column: str, ids: str) -> bool:
    """Whether a column only rises, and mostly holds numbers that are nobody's id."""
    values = pd.to_numeric(frame[column], errors="coerce")
    return values.is_monotonic_increasing and values.nunique() > 1 and frame[column].isin(frame[ids]).mean() < 0.5


def _ids(frame: pd.DataFrame, column: str) -> pd.Series:
    """Ids as text, with one spelling for each whole number."""
    cells = frame[column]
    known = ~cells.isin(["", "NA", "NaN", "nan", "N/A", "n/a"]) & ~cells.str.fullmatch(r"#[A-Z/0]+[!?]?")
    table.require(frame, column, known, "is not an id. Fill it in, or delete the row.")
    ids = cells.map({cell: _id(cell) for cell in cells.unique()})
    table.require(frame, column, ids.notna(), "is not an id. Write ids as text or as plain whole numbers.")
    return ids


def _id(cell: str) -> str | None:
    if not table.is_number(cell):
        return cell
    number = table.whole(cell)
    return None if number is None else str(number)


def _people(path: Readable, seen: set[str], decimal: str | None, encoding: str | None) -> pd.DataFrame:
    """People's attributes, indexed by their ids."""
    frame = table.read_table(path, header=False, expect=_ID_NAMES, encoding=encoding, sparse=True)
    first, *rest = frame.iloc[:, 0]
    named = set(map(name_key, frame.iloc[0])) & set(map(name_key, _ID_NAMES))
    if first in seen or table.is_number(first):
        column = frame.columns[0]
        names = {name: "group" if at == 1 else f"group_{at}" for at, name in enumerate(frame) if at}
    elif named or (all(map(table.is_number, rest)) and _may_be_header(frame)):
        frame = table.headed(frame)
        column = table.optional_column(frame, *_ID_NAMES) or frame.columns[0]
        names = {table.find_column(frame, name): name for name in frame if name != column}
    else:
        raise ValueError(
            f"{frame.attrs['path']}, line {frame.index[0]}: {first!r} may be a column name or a person with no "
            "contacts. Give the file a header in which the column of ids is called 'id'."
        )
    ids = _ids(frame, column)
    strata.refuse_repeats(frame, ids.to_frame(), "person", values=[])
    attributes = {name: _attribute(frame, found, decimal) for found, name in names.items()}
    return pd.DataFrame(attributes, index=ids.tolist())


def _may_be_header(frame: pd.DataFrame) -> bool:
    """Whether no cell of the first row is a number, a gap, or a label that recurs below it."""
    top = frame.iloc[0]
    is_data = any(table.is_number(cell) or cell.casefold() in table.MISSING for cell in top)
    return not is_data and not (frame.iloc[1:] == top).any(axis=None)


def _attribute(frame: pd.DataFrame, column: str, decimal: str | None) -> np.ndarray:
    cells = frame[column]
    if all(table.is_number(cell) or cell.casefold() in table.MISSING for cell in cells):
        values = table.numbers(frame, column, decimal=decimal)
        return values.astype(np.int64) if (values == np.round(values)).all() and abs(values).max() < 2**53 else values
    labels = strata.levels(frame[~cells.isin(["", "NA"])], column)
    return np.array([labels.get(strata.label_key(cell)) for cell in cells], object)
