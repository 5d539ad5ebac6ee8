"""Any source as a table of strings, and its columns as numbers.

A table's index holds the line number of each row and its `attrs` describe the source, so that a message about any
selection of rows can say where the fault is.
"""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import checks, dates
from jaxepi.readers.sources import Readable, Sheet, cells_of
from jaxepi.readers.splitting import COMMENT, SPACES, UNDECODED, Row, is_prose, name_key

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "x", "."})

_MOST_TITLE_ROWS = 50
_VALUE = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?")
_MONTH = f"({'|'.join(dates.MONTHS)})[a-z]*"
_DATE = re.compile(rf"\d{{1,4}}([-/.])\d\d?\1\d+\b.*|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d+", re.I)
_NOTE = re.compile(r"[*†‡§©]|[^\d]\S*( \S+){3,}\.$")
_HEADED_NOTE = re.compile(r"(data )?(source|note|footnote|disclaimer|citation)s?\b.*:", re.I)
_SHORT_LABEL = re.compile(r"\S+|(?=.*\d)\S+( \S+){1,2}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def read_table(
    source: Readable,
    *,
    header: bool = True,
    expect: Collection[str] = (),
    encoding: str | None = None,
    sheet: Sheet = None,
    prefer: str = "",
    sparse: bool = False,
    dates_across: bool = False,
) -> pd.DataFrame:
    """Read a table, without its titles, notes, padding and empty rows.

    Args:
        source, encoding, sheet: as the readers take them.
        header: whether the columns have names. If not, they are called "1", "2" and so on.
        expect: column names, any of which marks the header row. A caller that gives them finds its columns with
            `find_column`, and other columns may then share a name.
        prefer: the sheet or the file to take where there are several.
        sparse: whether a row of data may have just one cell. Such a row then counts as a note only after a blank line.
        dates_across: whether the header may have a date for each column of values.

    Returns:
        Strings ("" for an empty cell), indexed by line number. The attribute "above" has the rows over the header.
    """
    path, rows, given = cells_of(source, sheet, encoding, expect, prefer)
    separator = given or ","
    if any(_filled(row) > 1 for row in rows):
        rows = _without_notes(rows, separator, sparse)
    if not rows:
        raise ValueError(f"{path} is empty. Download or export it again.")
    start = _row_of_dates(rows) if dates_across else None
    if start is None:
        start = _header_row(path, rows, expect) if header else given and _first_row(rows, separator) or 0
    above, rows = rows[:start], _with_row_names(rows[start:], separator)
    cells_seen = {cell for row in rows for cell in row.cells}
    if any(UNDECODED in cell for cell in cells_seen):
        line, cell = next((line, cell) for line, cells in rows for cell in cells if UNDECODED in cell)
        raise ValueError(
            f"{path}, line {line}: {cell[:60]!r} is not {encoding or 'UTF-8'} text. Save the file as CSV UTF-8, or "
            "name its code page, as in encoding='cp1252' (Windows in western Europe and the Americas)."
        )
    frame, used = _rectangle(path, rows, header)
    if header and not expect and frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{path}, line {rows[0].line}: two columns are called {name!r}. Rename or remove one.")
    if frame.empty:
        raise ValueError(f"{path} has a header, on line {rows[0].line}, but no rows of data. Export it again.")
    frame.attrs = {"path": path, "separator": separator, "decimal marks": set(_decimal_marks(cells_seen))}
    frame.attrs["header line"] = rows[0].line
    frame.attrs["above"] = tuple(tuple("".join(row.cells[at : at + 1]) for at in used) for row in above[-3:])
    return frame


def headed(frame: pd.DataFrame) -> pd.DataFrame:
    """A table that was read without a header, with its first row as the names of its columns."""
    if len(frame) == 1:
        raise ValueError(f"{frame.attrs['path']} has a header but no rows of data. Export it again.")
    return frame.iloc[1:].set_axis([name or number for number, name in frame.iloc[0].items()], axis=1)


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """A table without the unnamed first column in which R and pandas number its rows."""
    first = frame.iloc[:, 0]
    numbered = frame.shape[1] > 2 and first.name == "1" and first.is_unique and first.str.isdecimal().all()
    return frame.iloc[:, 1:] if numbered else frame


def fault(frame: pd.DataFrame, column: str, line: int, problem: str) -> ValueError:
    """The error for one cell. `problem` follows the cell's text, and ends with the fix."""
    cell = frame.loc[[line], column].iloc[0][:60]
    return ValueError(f"{frame.attrs['path']}, line {line}, column {column!r}: {cell!r} {problem}")


def require(frame: pd.DataFrame, column: str, valid: ArrayLike, problem: str) -> None:
    """Refuse the first cell of a column for which `valid`, one boolean a row, is false."""
    valid = np.asarray(valid, bool)
    if not valid.all():
        raise fault(frame, column, frame.index[valid.argmin()], problem)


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


def dates_among(names: list[str]) -> list[str]:
    """The column names that are dates, if several are. R puts an X before each."""
    found = [name for name in names if is_date(name.lstrip("Xx"))]
    return found if len(found) > 1 else []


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
            advice = "Correct it, leave it empty if it is unknown, or choose other rows with where=."
            raise fault_at(frame, column, text, f"is not a number. {advice}")
    mark = decimal or _decimal_mark(frame, column, texts)
    values = {}
    for text in texts:
        if not _NUMBER[mark].fullmatch(text):
            raise fault_at(frame, column, text, f"does not have the decimal mark {mark!r}. Use one mark throughout.")
        values[text] = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        if np.isinf(values[text]):
            raise fault_at(frame, column, text, "is too large. Correct it.")
    return np.array([values.get(text, np.nan) for text in cells.tolist()], float)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell[:400])) or is_date(cell)


def _text_of(row: Row, separator: str) -> str | None:
    """The row as one piece of text, unless it has the look of data."""
    cells = [cell for cell in row.cells if cell]
    is_text = (len(cells) == 1 or separator == SPACES) and not _is_value(cells[0])
    return " ".join(cells) if is_text else None


def _without_notes(rows: list[Row], separator: str, sparse: bool) -> list[Row]:
    """Drop the notes below a table, from the first line that is clearly one. A single cell may also be sparse data."""
    end = len(rows)
    for position in reversed(range(1, len(rows))):
        (line, cells), before = rows[position], rows[position - 1]
        whole_line, text = separator.join(filter(None, cells)), _text_of(rows[position], separator)
        if text is None and (any(map(_is_value, cells)) or not is_prose(whole_line)):
            break
        apart, in_line = line > before.line + 1, len(cells) == len(before.cells) > 1
        if (
            COMMENT.match(whole_line)
            or _HEADED_NOTE.match(whole_line)
            or text is not None
            and _NOTE.match(text)
            and (apart or not (sparse and in_line))
            or apart
            and is_prose(whole_line)
            and not (in_line and (sparse or text is None))
        ):
            end = position
        elif separator == SPACES:
            break
    return rows[:end]


def _with_row_names(rows: list[Row], separator: str) -> list[Row]:
    """Add the header cell that R leaves out above its row names.

    In a comma-separated file a row's extra cell might come from a decimal comma, so there the names must be 1, 2, 3.
    """
    (line, names), body = rows[0], rows[1:]
    if (
        not body
        or any(len(cells) != len(names) + 1 or not cells[-1] for _, cells in body)
        or all(map(is_number, names))
    ):
        return rows
    first = [cells[0] for _, cells in body]
    counted = first == [str(at + 1) for at in range(len(body))]
    return [Row(line, ["", *names]), *body] if counted or (separator != "," and len(set(first)) == len(body)) else rows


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


def _row_of_dates(rows: list[Row]) -> int | None:
    """The only row near the top that has dates, if it has several and is followed by numbers."""
    top = rows[:_MOST_TITLE_ROWS]
    # A title may have a date too, but has fewer cells than the table.
    full = [at for at, row in enumerate(top) if 2 * _filled(row) > _filled(top[-1]) and _filled(row) > 1]
    dated = [at for at in full if any(is_date(cell.lstrip("Xx")) for cell in top[at].cells)]
    if len(dated) != 1 or dated != full[:1] or not dates_among(top[dated[0]].cells):
        return None
    return dated[0] if any(is_number(cell) for row in top[dated[0] + 1 :] for cell in row.cells) else None


def _header_row(path: str, rows: list[Row], expect: Collection[str]) -> int:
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


def _rectangle(path: str, rows: list[Row], header: bool) -> tuple[pd.DataFrame, list[int]]:
    """The rows as a frame, and its columns' places. A ragged row is refused: nothing shows which cells are astray."""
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
    columns = {at: np.array([row.cells[at] for row in body], object) for at in used}
    frame = pd.DataFrame(columns, index=pd.Index([row.line for row in body], name="line"), dtype=object)
    return frame.set_axis([names[at] or str(at + 1) for at in used], axis=1), used


def fault_at(frame: pd.DataFrame, column: str, text: str, problem: str) -> ValueError:
    """The error for the first cell that has some text."""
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
            raise fault_at(frame, column, text, problem)
    return "."
