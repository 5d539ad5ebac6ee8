"""A text file as a table of strings, and its columns as numbers and dates.

A table's index holds the line number of each row and its `attrs` describe the file, so that a message about any
selection of rows can say where the fault is.
"""

import re
from collections.abc import Collection, Iterable
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.readers.splitting import COMMENT, SPACES, UNDECODED, FilePath, Row, split_file

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "x", "."})
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_MOST_TITLE_ROWS = 50
_VALUE = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?")
_MONTH = f"({'|'.join(MONTHS)})[a-z]*"
_DATE = re.compile(rf"\d{{1,4}}([-/.])\d\d?\1\d+\b.*|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d+", re.I)
_NOTE = re.compile(r"[*†‡§©]|(data )?(source|note|footnote)s?\b.*:|[^\d]\S*( \S+){3,}\.$", re.I)
_SHORT_LABEL = re.compile(r"\S+|(?=.*\d)\S+( \S+){1,2}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
_TIME_OF_DAY = re.compile(r"[T ]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")
_DATE_ORDERS = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")


def read_table(
    path: FilePath, *, header: bool = True, expect: Collection[str] = (), encoding: str | None = None
) -> pd.DataFrame:
    """Read a delimited text file, without its titles, notes, padding and empty rows.

    Args:
        path: the file, of at most 50 MB.
        header: whether the columns have names. If not, they are called "1", "2" and so on.
        expect: column names, any of which marks the header row. A caller that gives them finds its columns with
            `find_column`, and other columns may then share a name.
        encoding: the code page of a file that is neither UTF-8 nor UTF-16.

    Returns:
        Strings ("" for an empty cell), indexed by line number.
    """
    rows, separator = split_file(path, encoding)
    if any(_filled(row) > 1 for row in rows):
        rows = _without_notes(rows, separator)
    if not rows:
        raise ValueError(f"{path} is empty. Download or export it again.")
    rows = rows[_header_row(path, rows, expect) if header else _first_row(rows, separator) :]
    for line, cells in rows:
        if UNDECODED in "".join(cells):
            raise ValueError(
                f"{path}, line {line}: {next(cell for cell in cells if UNDECODED in cell)[:60]!r} is not "
                f"{encoding or 'UTF-8'} text. Save the file as CSV UTF-8, or name its code page, as in "
                "encoding='cp1252' (Windows in western Europe and the Americas)."
            )
    frame = _rectangle(path, rows, header)
    if header and not expect and frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{path}, line {rows[0].line}: two columns are called {name!r}. Rename or remove one.")
    if frame.empty:
        raise ValueError(f"{path} has a header, on line {rows[0].line}, but no rows of data. Export it again.")
    cells_seen = {cell for row in rows[header:] for cell in row.cells}
    frame.attrs = {"path": str(path), "separator": separator, "decimal marks": set(_decimal_marks(cells_seen))}
    return frame


def headed(frame: pd.DataFrame) -> pd.DataFrame:
    """A table that was read without a header, with its first row as the names of its columns."""
    if len(frame) == 1:
        raise ValueError(f"{frame.attrs['path']} has a header but no rows of data. Export it again.")
    return frame.iloc[1:].set_axis([name or number for number, name in frame.iloc[0].items()], axis=1)


def fault(frame: pd.DataFrame, column: str, line: int, problem: str) -> ValueError:
    """The error for one cell. `problem` follows the cell's text, and ends with the fix."""
    cell = frame.at[line, column][:60]
    return ValueError(f"{frame.attrs['path']}, line {line}, column {column!r}: {cell!r} {problem}")


def require(frame: pd.DataFrame, column: str, valid: Any, problem: str) -> None:
    """Refuse the first cell of a column for which `valid`, one boolean a row, is false."""
    valid = np.asarray(valid, bool)
    if not valid.all():
        raise fault(frame, column, frame.index[valid.argmin()], problem)


def name_key(name: Any) -> str:
    """A column name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def optional_column(frame: pd.DataFrame, *names: str) -> str | None:
    """The file's spelling of the first of these column names that it has."""
    for name in names:
        found = [column for column in frame.columns if column == name]
        found = found or [column for column in frame.columns if name_key(column) == name_key(name)]
        if len(found) > 1:
            raise ValueError(f"{frame.attrs['path']}: {len(found)} columns are called {name!r}. Keep one of them.")
        if found:
            return found[0]
    return None


def find_column(frame: pd.DataFrame, *names: str) -> str:
    """As `optional_column`, for a column that must be there."""
    found = optional_column(frame, *names)
    if found is None:
        wanted = " or ".join(map(repr, names))
        raise ValueError(f"{frame.attrs['path']} has no column {wanted}. Its columns are {checks.listing(frame)}.")
    return found


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def whole(cell: str) -> int | None:
    """The whole number that a label or an id spells, as 6, 06, 6.0 and 6e+00 all do."""
    if found := re.fullmatch(r"(\d{1,30})([.,]0*)?", cell):
        return None if re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell) else int(found[1])
    if re.fullmatch(r"\d([.,]\d+)?[eE][+-]\d\d?", cell):
        value = float(cell.replace(",", "."))
        # Spreadsheets shorten longer numbers to this form, and lose their last digits.
        return int(value) if value.is_integer() and value < 1e11 else None
    return None


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date."""
    return bool(_DATE.fullmatch(cell))


def numbers(frame: pd.DataFrame, column: str, *, decimal: str | None = None) -> np.ndarray:
    """A column as float64, with NaN where a cell is empty or marked as missing.

    Args:
        frame: from `read_table`.
        column: the name of the column.
        decimal: "." or ",". By default the column, or else the rest of the file, must show which it is.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    cells = frame[column]
    texts = [text for text in cells.unique().tolist() if text.casefold() not in MISSING]
    for text in texts:
        if not is_number(text):
            raise _fault_at(frame, column, text, "is not a number. Correct it, or leave it empty if it is unknown.")
    mark = decimal or _decimal_mark(frame, column, texts)
    values = {}
    for text in texts:
        if not _NUMBER[mark].fullmatch(text):
            raise _fault_at(frame, column, text, f"does not have the decimal mark {mark!r}. Use one mark throughout.")
        values[text] = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        if np.isinf(values[text]):
            raise _fault_at(frame, column, text, "is too large. Correct it.")
    return np.array([values.get(text, np.nan) for text in cells.tolist()], float)


def dates(frame: pd.DataFrame, column: str, *, date_format: str | None = None) -> np.ndarray:
    """A column as datetime64[D]. A time of day is dropped.

    Args:
        frame: from `read_table`.
        column: the name of the column.
        date_format: as for `datetime.strptime`. By default only one order of day and month may fit the whole column.
    """
    texts = frame[column].unique().tolist()
    if date_format is None:
        days = _recognised_dates(frame, column, texts)
        advice = "is not a date. Write it as YYYY-MM-DD, give date_format=, or delete the row if it holds no data."
    else:
        days = _parsed({text: text for text in texts}, date_format)
        advice = f"does not fit date_format={date_format!r}. Correct the one or the other."
    for text in texts:
        if text not in days:
            if date_format is None and re.fullmatch(r"\d{5}([.,]\d*)?", text):
                advice = "may be a spreadsheet's day number, whose origin varies. Format the column as dates."
            raise _fault_at(frame, column, text, advice)
    return np.array(list(map(days.get, texts)), "datetime64[D]")[pd.Index(texts).get_indexer(frame[column])]


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell)) or is_date(cell)


def _text_of(row: Row, separator: str) -> str | None:
    """The row as one piece of text, unless it has the look of data."""
    cells = [cell for cell in row.cells if cell]
    is_text = (len(cells) == 1 or separator == SPACES) and not _is_value(cells[0])
    return " ".join(cells) if is_text else None


def _without_notes(rows: list[Row], separator: str) -> list[Row]:
    """Drop the closing lines of text, from the first that is plainly a note: one cell alone may be a sparse row."""
    end = len(rows)
    for position in reversed(range(1, len(rows))):
        text = _text_of(rows[position], separator)
        if text is not None and (COMMENT.match(text) or _NOTE.match(text)):
            end = position
        elif text is None or separator == SPACES:
            break
    return rows[:end]


def _first_row(rows: list[Row], separator: str) -> int:
    """Where a table that may have no header starts, below any titles."""
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        # Among rows of a label and a value, a short label whose value is missing is not a title.
        labelled = len(row.cells) > 1 and _filled(rows[-1]) == 2 and _SHORT_LABEL.fullmatch(row.cells[0])
        if _filled(row) > 1 or labelled:
            return position
        if not row.cells[0] or _text_of(row, separator) is None:
            break
    return 0


def _header_row(path: FilePath, rows: list[Row], expect: Collection[str]) -> int:
    """The fullest row with an expected name, or else the fullest row above the data."""
    top = rows[:_MOST_TITLE_ROWS]
    usual = np.median([_filled(row) for row in rows[-_MOST_TITLE_ROWS:]])
    wide = [position for position, row in enumerate(top) if _filled(row) > 1] or [0]
    keys = set(map(name_key, expect))
    named = [at for at in wide if keys & set(map(name_key, top[at].cells)) and not any(map(is_date, top[at].cells))]
    data = next((at for at in wide if _filled(top[at]) >= usual and any(map(_is_value, top[at].cells))), len(top))
    position = max(named or [at for at in wide if at < data] or [data], key=lambda at: _filled(top[at]))
    line, cells = top[position]
    if any(map(is_date, cells)) or all(_is_value(cell) for cell in cells if cell):
        raise ValueError(f"{path}, line {line}: {checks.listing(cells[:4])} are values. Add a row of column names.")
    return position


def _rectangle(path: FilePath, rows: list[Row], header: bool) -> pd.DataFrame:
    """The rows as a frame. A ragged row is refused, because nothing shows which of its cells are out of place."""
    first = rows[0]
    width = max(at for at, cell in enumerate(first.cells) if cell) + 1
    if not header:  # the first row may end in a gap
        width = max(at for row in rows[:_MOST_TITLE_ROWS] for at, cell in enumerate(row.cells) if cell) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"{path}, line {line}: {checks.listing(cells[:8])} is a row of {len(cells)} cells, in a table of "
                f"{width} columns. Give each row one cell a column, name every column, put quotes round a value "
                "with a separator in it, and delete any line that is not data."
            )
    names = first.cells[:width] if header else [""] * width
    body = rows[header:]
    used = [at for at, name in enumerate(names) if name or any(row.cells[at] for row in body)]
    return pd.DataFrame(
        [[row.cells[at] for at in used] for row in body],
        index=pd.Index([row.line for row in body], name="line"),
        columns=[names[at] or str(at + 1) for at in used],
        dtype=object,
    )


def _fault_at(frame: pd.DataFrame, column: str, text: str, problem: str) -> ValueError:
    return fault(frame, column, (frame[column] == text).idxmax(), problem)


def _decimal_marks(texts: Iterable[str]) -> list[str]:
    """The decimal mark of each text that is a number with one mark only."""
    marked = (text for text in texts if "." in text or "," in text)
    fits = ([mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)] for text in marked)
    return [marks[0] for marks in fits if len(marks) == 1]


def _decimal_mark(frame: pd.DataFrame, column: str, texts: list[str]) -> str:
    if shown := _decimal_marks(texts):
        return max(".,", key=shown.count)
    if len(frame.attrs["decimal marks"]) == 1:
        return next(iter(frame.attrs["decimal marks"]))
    # Software that separates cells with commas or spaces writes decimal points.
    doubtful = "," if frame.attrs["separator"] in (",", SPACES) and not frame.attrs["decimal marks"] else ".,"
    for text in texts:
        if set(text) & set(doubtful):
            problem = "may have a decimal mark or a thousands mark. Name the decimal mark: decimal='.' or decimal=','."
            raise _fault_at(frame, column, text, problem)
    return "."


def _parsed(spellings: dict[str, str], date_format: str) -> dict[str, date]:
    """The dates of those texts whose spelling fits the format."""
    days = {}
    for text, spelling in spellings.items():
        try:
            day = datetime.strptime(spelling, date_format).date()
        except ValueError:
            continue
        # strptime would put the pandemics of '57 and '68 in the future.
        days[text] = day.replace(year=day.year - 100) if "%y" in date_format and day.year >= 2050 else day
    return days


def _recognised_dates(frame: pd.DataFrame, column: str, texts: list[str]) -> dict[str, date]:
    left = {}
    for text in texts:
        spelling = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _TIME_OF_DAY.sub("", text))
        left[text] = re.sub(r"[-/., ]+", " ", re.sub(r"(?i)\bsept\b", "Sep", spelling)).strip()
    days: dict[str, date] = {}
    for date_format in _PLAIN_DATES:
        days |= _parsed(left, date_format)
        left = {text: spelling for text, spelling in left.items() if text not in days}
    readings = {order: _parsed(left, order) for order in _DATE_ORDERS}
    best, *others = sorted(readings, key=lambda order: -len(readings[order]))
    for text in left:
        if text not in readings[best] and any(text in readings[order] for order in others):
            raise _fault_at(frame, column, text, "is not spelled like the other dates. Write them all as YYYY-MM-DD.")
    for other in others:
        if len(readings[other]) == len(left) and readings[other] != readings[best]:
            text = next(text for text in left if readings[other][text] != readings[best][text])
            mark = re.findall(r"\D", text)[0]
            choices = [f"{readings[it][text]} (date_format={it.replace(' ', mark)!r})" for it in (best, other)]
            raise _fault_at(frame, column, text, f"may be {' or '.join(choices)}. Give one, or write YYYY-MM-DD.")
    return days | readings[best]
